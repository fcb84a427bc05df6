import contextlib
import json
import shutil

import pytest
import safetensors.torch
import torch
from helpers import FIXTURES, cli, python
from hypothesis import given
from hypothesis import strategies as st

import chordnet
from chordnet.errors import InputError, UsageError
from chordnet.io.tensors import read_tensors, write_tensors
from chordnet.model.file import load_model
from chordnet.model.hybrid import Hybrid
from chordnet.model.rhythm import BUNDLED_RHYTHM

MODEL = FIXTURES / "format1/run/model.safetensors"


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "model.safetensors"


def test_the_file_alone_reproduces_predictions(tiny_run, corpus, tmp_path):
    assert cli("export", tiny_run, "--format", "safetensors", "--out", tmp_path / "copy") == 0
    assert chordnet.load(tmp_path / "copy").predict(corpus / "song00.npz") == chordnet.load(tiny_run).predict(
        corpus / "song00.npz"
    )


def test_format_1_model_predicts_as_it_did():
    expected = json.loads((FIXTURES / "format1/song00.json").read_text())["segments"]
    segments = chordnet.load(MODEL, "cpu").predict(FIXTURES / "format1/songs/song00.npz")
    assert [s.label for s in segments] == [row["label"] for row in expected]
    assert [(s.end, s.confidence) for s in segments] == [
        pytest.approx((r["end"], r["confidence"]), abs=2e-3) for r in expected
    ]


def test_format_1_state_resumes(tmp_path, capsys):
    shutil.copytree(FIXTURES / "format1/stopped", tmp_path / "run")
    record = json.loads((tmp_path / "run/run.json").read_text())
    record["config"]["data"]["root"] = str((FIXTURES / "format1/songs").resolve())
    (tmp_path / "run/run.json").write_text(json.dumps(record))
    overrides = json.loads((FIXTURES / "format1/overrides.json").read_text())
    assert cli("train", *overrides, f"data.root={FIXTURES / 'format1/songs'}", f"run_dir={tmp_path / 'run'}") == 0
    assert "at joint, epoch 2" in capsys.readouterr().err
    torch.testing.assert_close(
        load_model(tmp_path / "run/model.safetensors").state_dict(), load_model(MODEL).state_dict(), atol=0.02, rtol=0
    )


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255), st.booleans())
def test_damage_is_noticed(scratch, place, change, cut):
    data = bytearray(MODEL.read_bytes())
    index = int(place * len(data))
    data[index] ^= change
    scratch.write_bytes(data[:index] if cut else data)
    with contextlib.suppress(InputError):  # only a change to the header's white space can pass
        torch.testing.assert_close(load_model(scratch).state_dict(), load_model(MODEL).state_dict(), atol=0, rtol=0)


values = (
    st.none()
    | st.booleans()
    | st.integers(-5, 10**12)
    | st.floats()
    | st.text(max_size=4)
    | st.lists(st.integers(), max_size=2)
)


@given(st.data(), values)
def test_any_description_loads_or_is_refused(scratch, data, value):
    header, tensors = read_tensors(MODEL, "model", 1)
    place = header
    while (
        isinstance(place[key := data.draw(st.sampled_from(sorted(place)))], dict)
        and place[key]
        and data.draw(st.integers(0, 5))
    ):
        place = place[key]
    place[key] = value
    write_tensors(scratch, "model", 1, header, tensors)
    with contextlib.suppress(InputError):
        assert isinstance(load_model(scratch), Hybrid)


def test_other_files_are_named_for_what_they_are(scratch):
    header, tensors = read_tensors(MODEL, "model", 1)
    write_tensors(scratch, "model", 1, header | {"format_version": 2}, tensors)
    with pytest.raises(InputError, match="format version is 2.*Upgrade"):
        chordnet.load(scratch)
    header["spec"]["frontend"] = {"kind": "os.system"}
    write_tensors(scratch, "model", 1, header, tensors)
    with pytest.raises(InputError, match="frontend.kind must be one of"):
        chordnet.load(scratch)
    safetensors.torch.save_file({"a": torch.ones(1)}, scratch)
    with pytest.raises(InputError, match="not a chordnet model"):
        chordnet.load(scratch)
    with pytest.raises(InputError, match="this is a rhythm model"):
        chordnet.load(BUNDLED_RHYTHM)
    with pytest.raises(UsageError, match="Did you mean 'bundled'"):
        chordnet.load("bundle")
    with pytest.raises(UsageError, match="trained first"):
        chordnet.load("crf")


def test_recognition_is_silent_and_imports_little(song):
    code = """
import sys
sys.modules["torchaudio"] = None
import chordnet
assert len(chordnet.load().predict(sys.argv[1])) == 4 and chordnet.load("fmp_hmm").predict(sys.argv[1])
heavy = {"hydra", "mir_eval", "matplotlib", "scipy", "librosa", "chordnet.training", "chordnet.data"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    assert python(code, song) == ""
