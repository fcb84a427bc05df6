"""Stores what the installed chordnet gives, for test_release.py to hold later versions to.

    python tests/release/make_fixtures.py tests/fixtures/NAME

Run it with the release installed. Stored folders are never made again.
"""

import argparse
import contextlib
import importlib
import inspect
import io
import json
import os
import pkgutil
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

import soundfile
import yaml

import chordnet
from chordnet.cli import common, main

sys.path.insert(0, str(Path(__file__).parent.parent))
from helpers import FIXTURES, play  # noqa: E402

SONGS = FIXTURES / "format1/songs"
QUICK = ["trainer.report=false", "trainer.min_steps=12", "trainer.batch_size=4", "trainer.crop_seconds=4", "device=cpu"]
QUICK += ["trainer.precision=fp32"]
NETWORK = ["frontend.channels=4", "frontend.dilations=[1,2]", "frontend.context=8", "frontend.filters=2"]
NETWORK += ["joint.epochs=2", "pretrain.learning_rate=0.05"]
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
    "hybrid": [*CHROMA, *NETWORK],
}
# Runs chordnet, and kills it after the n-th save of a resume state.
KILLED = """
import os, signal, sys
from chordnet.cli import main
from chordnet.training import loop
save, left = loop.save_state, [int(sys.argv[1])]
def counted(*arguments):
    save(*arguments)
    left[0] -= 1
    if not left[0]:
        os.kill(os.getpid(), signal.SIGKILL)
loop.save_state = counted
main(sys.argv[2:])
"""


def run(*arguments):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), write_through=True)) as out:
        assert main([str(argument) for argument in arguments]) == 0
    return out.buffer.getvalue().decode()


def store(path, value):
    path.write_text(json.dumps(value, indent=1) + "\n")


def parameters(function):
    return list(inspect.signature(function).parameters)


def names():
    """Each public function's parameters, each class's own public members, and the constants."""
    found = {}
    for module in pkgutil.walk_packages(chordnet.__path__, "chordnet."):
        if module.name.endswith(("__main__", "configs")):
            continue
        listed = {}
        for name, value in vars(importlib.import_module(module.name)).items():
            if name.startswith("_") or getattr(value, "__module__", None) != module.name:
                continue
            if inspect.isclass(value):
                listed[name] = " ".join(member for member in vars(value) if not member.startswith("_"))
            elif inspect.isfunction(value):
                listed[name] = f"({', '.join(parameters(value))})"
        found[module.name] = listed
    return found


def flags():
    commands, found = argparse.ArgumentParser().add_subparsers(), {}
    for name in ("predict", "align", "evaluate", "train", "sweep", "synth", "export", "info"):
        parser = common.add_command(commands, importlib.import_module(f"chordnet.cli.{name}"))
        found[name] = " ".join(flag for action in parser._actions for flag in action.option_strings)
    return found


def models(out):
    predictions = {}
    soundfile.write("song.wav", play(), 22050)
    for name, overrides in EXPERIMENTS.items():
        run("train", f"experiment={name}", *QUICK, *overrides, f"run_dir={name}")
        shutil.copy(f"{name}/model.safetensors", out / f"{name}.safetensors")
        recognizer = chordnet.load(name + "/model.safetensors", "cpu")
        sources = {"audio": "song.wav"} | ({} if AUDIO[0] in overrides else {"chroma": SONGS / "song00.npz"})
        predictions[name] = {}
        for kind, source in sources.items():
            analysis = recognizer.analyse(source)
            rows = [f"{s.end:.4f} {s.label} {s.confidence:.4f}" for s in analysis.segments]
            predictions[name][kind] = {"key": str(analysis.key), "segments": rows}
    store(out / "predictions.json", predictions)
    command = ["predict", SONGS / "song00.npz", "--model", out / "hybrid.safetensors"]
    store(out / "results.json", {form: run(*command, "--format", form) for form in ("lab", "json", "csv", "jams")})


def stopped(out, name, saves, command):
    """Keep a killed command's folder, with this machine's paths taken out, and what the unbroken one gives."""
    subprocess.run([sys.executable, "-c", KILLED, str(saves), *command, *CHROMA, f"run_dir={name}"], check=False)
    run(*command, *CHROMA, f"run_dir={name}-unbroken")
    ignored = shutil.ignore_patterns(".*", "config.yaml", "best.safetensors", "study.db")
    shutil.copytree(name, out / name, ignore=ignored)
    if Path(name, "study.db").exists():
        with contextlib.closing(sqlite3.connect(f"{name}/study.db")) as study:
            (out / name / "study.sql").write_text("\n".join(study.iterdump()) + "\n")
    for path in [*(out / name).rglob("run.json"), *(out / name).glob("study.sql")]:
        path.write_text(path.read_text().replace(str(SONGS.resolve()), "SONGS"))
    store(out / name / "command.json", command)
    if Path(f"{name}-unbroken/metrics.jsonl").exists():
        shutil.copy(f"{name}-unbroken/metrics.jsonl", out / name / "unbroken.jsonl")


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        os.environ["CHORDNET_CACHE"] = work
        configs = {x: yaml.safe_load(run("train", "--show", f"experiment={x}", "run_dir=run")) for x in EXPERIMENTS}
        (folder / "configs.yaml").write_text(yaml.safe_dump(configs, default_flow_style=None, sort_keys=False))
        store(folder / "interface.json", {"flags": flags(), "names": names()})
        models(folder)
        stopped(folder, "run", 10, ["train", *QUICK, *NETWORK, "vocabulary=majmin", "trainer.checkpoint_seconds=0"])
        Path("space.yaml").write_text("emissions.variance_floor: [0.001, 0.1]\n")
        sweep = ["sweep", "experiment=gaussian_hmm", "hmm.epochs=2", "device=cpu", "--space=space.yaml", "--trials=3"]
        stopped(folder, "sweep", 4, sweep)
        shutil.copy("space.yaml", folder / "sweep")
