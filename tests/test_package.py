import ast
import graphlib
import shutil
import subprocess
import sys
import zipfile

import pytest
from helpers import ROOT

LAYERS = [
    *("theory", "io", "features", "hmm", "language", "model", "inference", "export", "synth", "data"),
    *("evaluation", "training", "cli"),
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "chordnet").rglob("*.py")
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


def test_a_package_imports_only_those_above_it():
    assert set(LAYERS) == {path.parent.name for path in (ROOT / "chordnet").glob("*/__init__.py")}
    for rank, layer in enumerate(LAYERS):
        forbidden = [f"chordnet.{name}" for name in LAYERS[rank + 1 :]]
        if layer not in ("training", "cli"):
            forbidden += ["hydra", "omegaconf"]
        if layer == "hmm":
            forbidden += ["chordnet.theory", "chordnet.io", "chordnet.features"]
        if layer == "features":
            forbidden += ["chordnet.io"]
        for path in (ROOT / "chordnet" / layer).rglob("*.py"):
            assert not [name for name in imports(path) if name.startswith(tuple(forbidden))], path


def test_files_do_not_import_each_other_in_a_circle():
    # The top level only names what it loads on first use.
    graph = {name: set(imports(path)) & MODULES.keys() for name, path in MODULES.items() if name != "chordnet"}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("chordnet.language.tables") < order.index("chordnet.language.backoff")


def test_the_wheel_holds_every_file(tmp_path):
    pytest.importorskip("packaging.licenses", reason="setuptools needs a newer packaging to build")
    source = tmp_path / "source"
    for folder in ("chordnet", "configs"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    wanted = {"chordnet/" + p.relative_to(source).as_posix().removeprefix("chordnet/") for p in source.rglob("*.*")}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = f"from setuptools import build_meta; build_meta.build_wheel({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("chordnet/")} == wanted
