"""The ONNX file that gives the whole answer, held to ``predict``."""

import json
import lzma
import re
import shutil
import subprocess

import numpy as np
import pytest
import soundfile
import torch
from helpers import FIXTURES, PROGRESSION, ROOT, SHARED, cli, needs, play, python, same_chords, timed

import chordnet
from chordnet import registry
from chordnet.export import export_model
from chordnet.io.labels import format_lab
from chordnet.io.songs import find_sources

slow = pytest.mark.slow
GUIDE = (ROOT / "docs/guides/export.md").read_text(encoding="utf-8")
CLIPS = [
    play(["F:maj", "C:maj/3", "D:min7", "N", "Bb:maj", "C:7"] * 4, 11025),
    np.zeros(5, np.float32),
    np.zeros(30000, np.float32),
]
ONSET_SECONDS = 1e-4  # the bundled model's changes lie between frames, where rounding moves them a little


@pytest.fixture
def graph(hub_folder):
    return hub_folder / "model.onnx"


def assert_same(found, expected, seconds=1e-6):
    assert [x.label for x in found.segments] == [x.label for x in expected.segments]
    np.testing.assert_allclose([x[:2] for x in found.segments], [x[:2] for x in expected.segments], atol=seconds)
    np.testing.assert_allclose([x[3] for x in found.segments], [x[3] for x in expected.segments], atol=0.01)
    assert found.key == expected.key
    assert [x.label for x in found.local_keys] == [x.label for x in expected.local_keys]
    assert found.tuning == (expected.tuning and pytest.approx(expected.tuning, abs=0.05))


@slow
def test_the_bundled_model_on_made_clips(graph, bundled):
    export = chordnet.load(graph)
    for clip in CLIPS:
        assert_same(export.analyse(clip, 11025), bundled.analyse(clip, 11025), ONSET_SECONDS)

    flat = play(rate=11025, cents=-100)
    expected = bundled.analyse(flat, 11025, tuning=415.3)
    assert_same(export.analyse(flat, 11025, tuning=415.3), expected, ONSET_SECONDS)


@slow
@pytest.mark.skipif(not SHARED.is_dir(), reason="needs ../shared/data")
@pytest.mark.filterwarnings("ignore::chordnet.ChordnetWarning")
def test_the_bundled_model_on_real_songs(graph, bundled):
    export = chordnet.load(graph)
    for song in [*find_sources(SHARED / "guitarset"), *find_sources(SHARED / "sung")[::4]]:
        assert_same(export.analyse(song), bundled.analyse(song), seconds=1e-5)


@slow
def test_settings_and_detail_are_fixed_in_the_file(tmp_path):
    settings = ["decoder.method=posterior", "decoder.change_cost=0.5", "decoder.key=krumhansl"]
    assert cli("export", "fmp_hmm", *settings, "--detail", "plain", "--out", tmp_path / "own.onnx") == 0
    assert json.loads((tmp_path / "own.onnx.json").read_text())["spec"]["decoder"]["change_cost"] == 0.5

    model = chordnet.load("fmp_hmm").model
    chordnet.model.hybrid.change_decoder(model, {"method": "posterior", "change_cost": 0.5, "key": "krumhansl"})
    export = chordnet.load(tmp_path / "own.onnx")
    assert_same(export.analyse(CLIPS[0], 11025), chordnet.Recognizer(model).analyse(CLIPS[0], 11025, detail="plain"))
    with pytest.raises(chordnet.UsageError, match="--detail rich"):
        export.predict(CLIPS[0], 11025, detail="rich")


@slow
def test_a_users_own_recurrent_front_end(tmp_path, monkeypatch):
    known = {name: registry.lookup("frontend", name) for name in registry.names("frontend")}
    monkeypatch.setitem(registry.PARTS, "frontend", known)

    @chordnet.register("frontend", "own_lstm")
    class Own(chordnet.FrontEnd):
        def __init__(self, inputs):
            super().__init__()
            self.inputs = inputs
            self.lstm = torch.nn.LSTM(inputs, 6, batch_first=True, bidirectional=True)

        def forward(self, features, lengths=None):
            return 20 * features[..., -12:] - 6 + self.lstm(features)[0]

    model = chordnet.Hybrid(**chordnet.load("fmp_hmm").model.spec | {"frontend": "own_lstm"}).eval()
    export_model(model, "onnx", tmp_path / "own.onnx")

    # With no pause: this model scores all chords alike in silence, so a change there could fall on any frame.
    clip = play(["C:maj", "F#:min", "Eb:maj", "A:min"] * 4, 11025)
    expected = chordnet.Recognizer(model).analyse(clip, 11025)
    assert len(expected.segments) > 4
    assert_same(chordnet.load(tmp_path / "own.onnx").analyse(clip, 11025), expected)


@slow
def test_predict_evaluate_and_info_never_import_torch(graph, song):
    song.with_suffix(".lab").write_text(format_lab(timed()))
    script = """
import sys
from chordnet.cli import main
model, song, folder = sys.argv[1:]
assert main(["predict", song, "--model", model, "--format", "json"]) == 0
assert main(["evaluate", "--reference", folder, "--model", model, "--json"]) == 0
assert main(["info", model]) == 0
assert "torch" not in sys.modules
"""
    printed = python(script, graph, song, song.parent)
    assert '"key": "C major"' in printed
    assert float(re.search(r'"majmin": ([\d.]+)', printed)[1]) > 0.9
    assert "licence: MIT" in printed


@slow
def test_what_an_export_cannot_give_is_refused_by_name(graph, song, corpus, capsys):
    for command, cause in (
        (["predict", song, "--format", "chart"], "bars"),
        (["predict", song, "--beats"], "beats"),
        (["predict", song, "--plot"], "--plot"),
        (["predict", song, "--vocabulary", "majmin"], "vocabulary"),
        (["align", song, "C G"], "alignment"),
        (["edit", song, "--out", song.parent], "ONNX export"),
    ):
        assert cli(*command, "--model", graph) == 2
        assert cause in capsys.readouterr().err

    assert cli("predict", corpus / "song00.npz", "--model", graph) == 1
    assert "chroma file" in capsys.readouterr().err


@slow
@pytest.mark.parametrize("language", ["python", pytest.param("js", marks=needs("node", "ffmpeg"))])
def test_the_guides_examples(graph, tmp_path, language):
    shutil.copy(graph, tmp_path / "chords.onnx")
    soundfile.write(tmp_path / "song.mp3", play(), 22050)
    code = re.search(rf"```{language}\n(.*?)```", GUIDE, re.DOTALL)[1]

    if language == "python":
        printed = python(f"{code}\nimport sys\nassert not {{'torch', 'chordnet'}} & sys.modules.keys()", cwd=tmp_path)
    else:
        if not (ROOT / "docs/browser/node_modules").exists():
            pytest.skip("needs npm install in docs/browser")
        (tmp_path / "node_modules").symlink_to(ROOT / "docs/browser/node_modules")
        (tmp_path / "chords.mjs").write_text(code)
        printed = subprocess.run(
            ["node", "chords.mjs"], cwd=tmp_path, check=True, capture_output=True, text=True
        ).stdout

    key, *rows = printed.splitlines()
    assert key == "C major"
    assert [row.split()[2] for row in rows if " N" not in row] == list(PROGRESSION)


def test_an_export_of_the_last_release_is_run_with_a_warning(tmp_path, song):
    (tmp_path / "old.onnx").write_bytes(lzma.decompress((FIXTURES / "242fe8f/fmp_hmm.onnx.xz").read_bytes()))
    with pytest.warns(chordnet.ChordnetWarning, match="earlier release"):
        export = chordnet.load(tmp_path / "old.onnx")

    expected = chordnet.load(FIXTURES / "242fe8f/fmp_hmm.safetensors").predict(song)
    assert [x[:3] for x in export.predict(song)] == [(pytest.approx(a), pytest.approx(b), c) for a, b, c, _ in expected]
    assert same_chords(expected, PROGRESSION)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["decoder.repeat=0"], "repeats"),
        (["bundled", "trainer.batch_size=2"], "decoder.KEY=VALUE"),
        (["decoder.repeats=7"], "from 0 to 1"),
        (["decoder.beat_synchronous=true"], "beat tracker"),
        (["--format", "pt2", "--detail", "rich"], "only an ONNX file"),
        (["--licence", "all mine"], "short name"),
    ],
)
def test_a_wrong_call_is_refused_before_any_work(tmp_path, capsys, words, cause):
    assert cli("export", *words, "--out", tmp_path / "model.onnx") == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_part_that_cannot_be_traced_is_refused_by_name(tmp_path):
    model = chordnet.Hybrid(frontend="mlp")
    model.frontend.exportable = False
    with pytest.raises(chordnet.UsageError, match="front end 'mlp'"):
        export_model(model, "hub", tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_file_that_is_no_export(tmp_path):
    (tmp_path / "text.onnx").write_text("chords")
    with pytest.raises(chordnet.InputError, match="not an ONNX file"):
        chordnet.load(tmp_path / "text.onnx")
