"""Runs the tests in fresh environments: with every declared lower bound, and with each supported Python.

    python scripts/check_versions.py                       # all that can be had here
    python scripts/check_versions.py lowest -- tests/io    # what follows -- goes to pytest

A Python is found as python3.N on the path, or in pyenv. One that is absent is skipped by name.
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PYTHONS = {"lowest": "3.11", "3.12": "3.12", "3.13": "3.13"}


def lower_bounds() -> list[str]:
    """Each requirement that users get, pinned to its lower bound."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [names for extra, names in project["optional-dependencies"].items() if extra not in ("all", "dev")]
    return [name.split(",")[0].replace(">=", "==") for names in (project["dependencies"], *extras) for name in names]


def find_python(version: str) -> str | None:
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    found = [*map(str, sorted(pyenv.glob(f"versions/{version}.*/bin/python"))), shutil.which(f"python{version}")]
    return next((x for x in found if x and subprocess.run([x, "-V"], capture_output=True).returncode == 0), None)


def check(name: str, work: Path, pytest_arguments: list[str]) -> str:
    if (python := find_python(PYTHONS[name])) is None:
        return f"skipped: there is no Python {PYTHONS[name]}"
    own, pins = work / name / "bin/python", lower_bounds() if name == "lowest" else []
    steps: dict[str, list] = {
        "making the environment": [python, "-m", "venv", work / name],
        "installing": [own, "-m", "pip", "install", "--quiet", "--editable", ".[dev]", *pins],
        "the tests": [own, "-m", "pytest", "-q", *pytest_arguments],
    }
    for step, command in steps.items():
        if subprocess.run(command, cwd=ROOT).returncode:
            return f"FAILED in {step}"
    return "passed"


def main() -> int:
    split = [*sys.argv, "--"].index("--")
    own, for_pytest = sys.argv[1:split], sys.argv[split + 1 :]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(PYTHONS)}")
    parser.add_argument("--work", type=Path, default=Path("work/versions"), help="for the environments, 6 GB each")
    options = parser.parse_args(own)
    if unknown := set(options.names) - PYTHONS.keys():
        parser.error(f"{', '.join(unknown)} is none of {', '.join(PYTHONS)}")
    outcomes = {name: check(name, options.work.resolve(), for_pytest) for name in options.names or PYTHONS}
    for name, outcome in outcomes.items():
        print(f"{name}: {outcome}")
    return int(any(outcome.startswith("FAILED") for outcome in outcomes.values()))


if __name__ == "__main__":
    sys.exit(main())
