"""The code of the tutorials and of the docstrings, run as it is printed."""

import doctest
import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, python

import chordnet
from chordnet import registry


def blocks(page):
    """The page's code by language, after its files are written to the current folder."""
    code = {}
    text = (ROOT / "docs/tutorials" / page).read_text(encoding="utf-8")
    for language, title, body in re.findall(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', text, re.M | re.S):
        if title:
            Path(title).parent.mkdir(parents=True, exist_ok=True)
            Path(title).write_text(body)
        else:
            code[language] = code.get(language, "") + body
    return code


def test_training_from_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("python.md")["python"], names)
    assert names["scores"]["tracks"].keys() == {"song"} and isinstance(names["result"], chordnet.InputError)
    assert len(list(Path("runs/search/trials").glob("*/model.safetensors"))) == 2
    spec = names["run"].recognizer.model.spec
    assert (spec["frontend"]["power"], spec["transitions"]["kind"]) == (0.5, "circle_of_fifths")


def test_parts_in_an_installed_package(tmp_path, monkeypatch, corpus, song):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(corpus, "my_songs")
    code, pip = blocks("own-parts.md"), [sys.executable, "-m", "pip", "install", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "--target", "site", "./my_chords"], check=True, capture_output=True)
    commands = [shlex.split(line)[1:] for line in code["sh"].splitlines()]
    script = f"{code['python']}\nfrom chordnet.cli import main\nassert not any(map(main, {commands}))"
    score, *printed = python(script, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}).splitlines()
    assert float(score) > 0.8 and printed[-1].split()[1].startswith("8.0") and Path("attention.pt2").exists()
    with pytest.raises(
        chordnet.InputError, match="frontend 'attention' comes from 'my-chords', which is not installed"
    ):
        chordnet.load("runs/attention")


@pytest.mark.parametrize(
    "path", [x for x in sorted((ROOT / "chordnet").rglob("*.py")) if ">>>" in x.read_text("utf-8")]
)
def test_examples_in_docstrings(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(
        registry.PARTS, "frontend", {x: registry.lookup("frontend", x) for x in registry.names("frontend")}
    )
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    failed, attempted = doctest.testmod(importlib.import_module(name), extraglobs={"__name__": "example"})
    assert attempted and not failed
