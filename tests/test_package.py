import ast
import shutil
import subprocess
import sys
import zipfile

from helpers import ROOT

LAYERS = ["theory", "io", "features", "hmm", "language", "model", "data", "evaluation", "training", "cli"]


def test_a_package_imports_only_those_above_it():
    for rank, layer in enumerate(LAYERS):
        forbidden = tuple(f"chordnet.{name}" for name in LAYERS[rank + 1 :]) + ("hydra", "omegaconf") * (rank < 8)
        forbidden += ("chordnet.theory", "chordnet.io", "chordnet.features") * (layer == "hmm")
        for path in (ROOT / "chordnet" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    names = [f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names]
                    assert not any(name.startswith(forbidden) for name in names), path


def test_the_wheel_holds_every_file(tmp_path):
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
