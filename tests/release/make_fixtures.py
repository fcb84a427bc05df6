"""Stores what the installed chordnet gives, for the tests beside this file to hold later versions to.

    python tests/release/make_fixtures.py tests/fixtures/NAME

Run it with the release installed. Stored folders are never made again.
"""

import contextlib
import io
import json
import lzma
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

import mido
import numpy as np
import soundfile
import yaml

import chordnet
from chordnet.cli import main
from chordnet.data.cache import FeatureCache
from chordnet.model.named import experiment_names

sys.path.insert(0, str(Path(__file__).parent.parent))
from helpers import FIXTURES, chroma_song, click_corpus, play  # noqa: E402
from release import calls, interface  # noqa: E402

SONGS = (FIXTURES / "format1/songs").resolve()
QUICK = ["trainer.report=false", "trainer.min_steps=12", "trainer.batch_size=4", "trainer.crop_seconds=4"]
QUICK += ["device=cpu", "trainer.precision=fp32"]
NETWORK = ["frontend.channels=4", "frontend.dilations=[1,2]", "frontend.filters=2"]
SCHEDULE = ["joint.epochs=2", "pretrain.learning_rate=0.05"]
CONV = [*NETWORK, "frontend.context=8", *SCHEDULE]
PRIORS = ["decoder.rare_cost=0.3", "decoder.cache_weight=0.5", "decoder.sharpness=4"]
AUDIO = ["data.clips=12", "data.seconds=8"]
CHROMA = [f"data.root={SONGS}"]
EXPERIMENTS = {
    "template": CHROMA,
    "fmp_hmm": CHROMA,
    "circle_of_fifths": CHROMA,
    "gaussian_hmm": CHROMA,
    "key_chord": CHROMA,
    "crf": [*AUDIO, "joint.epochs=3"],
    "khadkevich2009": [*CHROMA, "emissions.components=2", "hmm.epochs=2"],
    "steenbergen2013": [*AUDIO, "frontend.hidden=16", "emissions.components=1", "joint.epochs=1", "hmm.epochs=2"],
    "hybrid": [*CHROMA, *CONV],
    "large": [*AUDIO, *CONV, *PRIORS],
    "crnn": [*CHROMA, "frontend.hidden=8", *SCHEDULE],
    "live": [*AUDIO, *NETWORK, *SCHEDULE, "vocabulary=majmin"],
}
RHYTHM = ["experiment=rhythm", "rhythm.network.channels=12", "rhythm.network.dilations=[1,4]", "rhythm.epochs=2"]
RHYTHM += ["rhythm.learning_rate=0.05", *QUICK, "trainer.min_steps=30"]

# Runs chordnet, and kills it when it has saved the resume state "FOLDER STAGE EPOCH STEP", counted from 0.
KILLED = """
import os, signal, sys
from chordnet.cli import main
from chordnet.training import loop
save = loop.save_state
def watched(path, state):
    save(path, state)
    progress = state.progress
    if f"{path.parent.parent.name} {progress.stage} {progress.epoch} {progress.step}" == sys.argv[1]:
        os.kill(os.getpid(), signal.SIGKILL)
loop.save_state = watched
main(sys.argv[2:])
"""


def run(*arguments):
    """What a command prints."""
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), write_through=True)) as out:
        assert main([str(argument) for argument in arguments]) == 0
    return out.buffer.getvalue().decode()


def store(path, value):
    path.write_text(json.dumps(value, indent=1) + "\n")


def store_configs(out):
    configs = {}
    for name in experiment_names():
        configs[name] = yaml.safe_load(run("train", "--show", f"experiment={name}", "run_dir=run"))
    (out / "configs.yaml").write_text(yaml.safe_dump(configs, default_flow_style=None, sort_keys=False))


def store_models(out):
    """A small model of each kind, with its chords for audio and for a chroma file."""
    predictions = {}
    for name, overrides in EXPERIMENTS.items():
        run("train", f"experiment={name}", *QUICK, *overrides, f"run_dir={name}")
        shutil.copy(f"{name}/model.safetensors", out / f"{name}.safetensors")

        recognizer = chordnet.load(out / f"{name}.safetensors", "cpu")
        sources = {"audio": "song.wav"}
        if AUDIO[0] not in overrides:
            sources["chroma"] = SONGS / "song00.npz"

        predictions[name] = {}
        for kind, source in sources.items():
            analysis = recognizer.analyse(source)
            predictions[name][kind] = {"key": str(analysis.key), "segments": calls.rows(analysis.segments)}
    store(out / "predictions.json", predictions)


def store_results(out):
    command = ["predict", SONGS / "song00.npz", "--model", out / "hybrid.safetensors"]
    store(out / "results.json", {form: run(*command, "--format", form) for form in ("lab", "json", "csv", "jams")})


def store_calls(out):
    clicks = click_corpus(Path("clicks"))
    run("train", *RHYTHM, f"data.root={clicks}", "run_dir=rhythm")
    shutil.copy("rhythm/model.safetensors", out / "rhythm.safetensors")
    with_own_rhythm = chordnet.load(device="cpu", rhythm=out / "rhythm.safetensors")

    listen = [sys.executable, "-m", "chordnet", "listen", "-", "--json", "--model", out / "live.safetensors"]
    changes = subprocess.check_output(listen, input=Path("song.wav").read_bytes())

    results = {
        "recognition": calls.recognition("bundled"),
        "below_the_manual": calls.below_the_manual("bundled"),
        "beat_synchronous": calls.beat_synchronous(out / "hybrid.safetensors"),
        "streamed": calls.streamed(out / "live.safetensors"),
        "listen": [json.loads(line) for line in changes.splitlines()],
        "own_beats": with_own_rhythm.analyse(clicks / "0.wav", beats=True).beats.times.tolist(),
    }
    store(out / "calls.json", results)


def store_exports(out):
    """The ONNX file of the smallest model is kept. Of the others, the description and the outputs are."""
    run("export", out / "fmp_hmm.safetensors", "--out", "fmp_hmm.onnx")
    (out / "fmp_hmm.onnx.xz").write_bytes(lzma.compress(Path("fmp_hmm.onnx").read_bytes()))

    results = {}
    run("export", out / "large.safetensors", "--out", "large.onnx")
    for name in ("fmp_hmm", "large"):
        about = json.loads(Path(f"{name}.onnx.json").read_text())
        about["log_transition"] = about["log_transition"][:2]
        results[name] = {"about": about, "outputs": calls.onnx_outputs(f"{name}.onnx")}

    run("export", out / "live.safetensors", "--stream", "--out", "live.onnx")
    about = json.loads(Path("live.onnx.json").read_text())
    results["live"] = {"about": about, "chords": calls.onnx_stream_chords("live.onnx", about)}
    (out / "exports.json").write_text(json.dumps(results) + "\n")


def store_data(out):
    """A corpus's record, an entry of the feature cache, and the name under which a page keeps its unsaved edits."""
    Path("published").mkdir()
    Path("published/info.csv").write_text("midi_filename,split\nbeat.mid,train\n")
    mido.MidiFile(tracks=[[mido.Message("note_on", note=36, time=960)]]).save("published/beat.mid")
    run("data", "groove", "groove", "--from", "published")
    shutil.copy("groove/.corpus.json", out / "corpus.json")

    chroma_song(out / "short", ["C:maj", "G:maj"], np.random.default_rng(0))
    model = chordnet.load(out / "hybrid.safetensors", "cpu").model
    FeatureCache(out / "cache", model.features, model.spec["features"]).get(out / "short.npz")

    store(out / "page.json", {"id": calls.page_id("song.wav")})


def store_stopped(out, name, state, command):
    """Keep a killed command's folder, with this machine's paths taken out, and what the unbroken one gives."""
    subprocess.run([sys.executable, "-c", KILLED, state, *command, *CHROMA, f"run_dir={name}"], check=False)
    run(*command, *CHROMA, f"run_dir={name}-unbroken")

    ignored = shutil.ignore_patterns(".*", "config.yaml", "best.safetensors", "study.db")
    shutil.copytree(name, out / name, ignore=ignored)
    if Path(name, "study.db").exists():
        with contextlib.closing(sqlite3.connect(f"{name}/study.db")) as study:
            (out / name / "study.sql").write_text("\n".join(study.iterdump()) + "\n")
    for path in [*(out / name).rglob("run.json"), *(out / name).glob("study.sql")]:
        path.write_text(path.read_text().replace(str(SONGS), "SONGS"))

    store(out / name / "command.json", command)
    if Path(f"{name}-unbroken/metrics.jsonl").exists():
        shutil.copy(f"{name}-unbroken/metrics.jsonl", out / name / "unbroken.jsonl")


def store_stopped_commands(out):
    train = ["train", *QUICK, *CONV, "vocabulary=majmin", "trainer.checkpoint_seconds=0"]
    store_stopped(out, "run", "run joint 0 10", train)

    Path("space.yaml").write_text("emissions.variance_floor: [0.001, 0.1]\n")
    sweep = ["sweep", "experiment=gaussian_hmm", "hmm.epochs=2", "device=cpu", "--space=space.yaml", "--trials=3"]
    store_stopped(out, "sweep", "1 hmm 1 0", sweep)
    shutil.copy("space.yaml", out / "sweep")


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        os.environ["CHORDNET_CACHE"] = work
        soundfile.write("song.wav", play(), 22050)

        store(folder / "interface.json", {"flags": interface.flags(), "names": interface.names()})
        store_configs(folder)
        store_models(folder)
        store_results(folder)
        store_data(folder)
        store_calls(folder)
        store_exports(folder)
        store_stopped_commands(folder)
