"""The code of the README, the manual and the docstrings, run as it is printed."""

import doctest
import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, cli, python

import chordnet
from chordnet import registry

CODE_BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "chordnet").rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def unpack(page):
    """Write a page's titled blocks as files in the current folder, and return its other code by language."""
    code = defaultdict(str)
    for language, title, body in CODE_BLOCK.findall((ROOT / page).read_text(encoding="utf-8")):
        if title:
            Path(title).parent.mkdir(parents=True, exist_ok=True)
            Path(title).write_text(body)
        else:
            code[language] += body
    return code


def run_python_of(page):
    """Run a page's Python blocks in order, and return the names that they define."""
    names = {}
    exec(unpack(page)["python"], names)
    return names


def test_the_chart_in_the_readme(capfd):
    echo, synth, predict, *chart = unpack("README.md")["console"].splitlines()

    _prompt, _echo, sheet, _redirect, sheet_file = shlex.split(echo)
    Path(sheet_file).write_text(sheet)
    for line in (synth, predict):
        assert cli(*shlex.split(line.removeprefix("$ scripts/run"))) == 0

    assert capfd.readouterr().out.splitlines() == chart


def test_the_test_in_the_notes_for_contributors(bundled):
    [test] = [value for name, value in run_python_of("CONTRIBUTING.md").items() if name.startswith("test_")]
    test(bundled)


def test_the_hmm_layer():
    names = run_python_of("docs/reference/hmm.md")
    assert names["crf_loss"] > 0
    assert names["emission"].grad.any()
    assert names["last_five"].shape == (16, 5, 25)


@pytest.mark.slow
def test_working_from_python():
    names = run_python_of("docs/guides/python.md")
    assert names["scores"]["tracks"].keys() == {"song"}
    assert isinstance(names["result"], chordnet.InputError)
    assert len(list(Path("runs/search/trials").glob("*/model.safetensors"))) == 2

    spec = names["run"].recognizer.model.spec
    assert spec["frontend"]["power"] == 0.5
    assert spec["transitions"]["kind"] == "circle_of_fifths"


def test_writing_an_extractor(song, monkeypatch):
    extractors = {name: registry.lookup("features", name) for name in registry.names("features")}
    monkeypatch.setitem(registry.PARTS, "features", extractors)
    unpack("docs/guides/own-parts.md")
    exec(Path("mel.py").read_text(), {"__name__": "mel"})

    small = ["data.clips=6", "data.seconds=4", "frontend.hidden=4", "trainer.min_steps=2", "joint.epochs=1"]
    run = chordnet.train("features=mel", "frontend=gru", "vocabulary=majmin", "trainer.report=false", *small)
    frames = run.recognizer.analyse(song).frames
    loudness = frames.values.sum(1).numpy()
    assert frames.times[15 + np.diff(loudness)[15:30].argmax()] == pytest.approx(2, abs=0.2)  # the second chord starts


def test_writing_a_callback():
    names = run_python_of("docs/guides/tracking.md")
    assert names["callback"].steps > 0
    assert "joint" not in names["run"].metrics["stages"]


@pytest.mark.slow
def test_the_notebook(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "docs/guides/sweep-to-export.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert (tmp_path / "winner.onnx").exists()


@pytest.mark.slow
def test_parts_in_an_installed_package(tmp_path, corpus, song):
    shutil.copytree(corpus, "my_songs")
    code = unpack("docs/guides/own-parts.md")
    pip = [sys.executable, "-m", "pip", "install", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "--target", "site", "./my_chords"], check=True, capture_output=True)

    commands = [shlex.split(line)[1:] for line in code["sh"].splitlines()]
    script = f"{code['python']}\nfrom chordnet.cli import main\nassert not any(map(main, {commands}))"
    score, *chords = python(script, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}).splitlines()

    _start, end, _label = chords[-1].split()
    assert float(score) > 0.8
    assert end.startswith("8.0")
    assert Path("attention.pt2").exists()

    with pytest.raises(chordnet.InputError, match="'attention' comes from 'my-chords', which is not installed"):
        chordnet.load("runs/attention")


@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_examples_in_docstrings(module, monkeypatch):
    # One example registers a front end, which must not outlast the test.
    frontends = {name: registry.lookup("frontend", name) for name in registry.names("frontend")}
    monkeypatch.setitem(registry.PARTS, "frontend", frontends)

    failed, attempted = doctest.testmod(importlib.import_module(module), extraglobs={"__name__": "example"})
    assert attempted
    assert not failed
