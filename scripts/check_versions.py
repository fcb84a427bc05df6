"""Runs the tests in fresh environments: with the lowest versions, with the newest, and with each supported Python.

    python -m scripts.check_versions                       # all that can be had here
    python -m scripts.check_versions lowest -- tests/io    # what follows -- goes to pytest

`lowest` pins every requirement to its declared lower bound. `newest` upgrades everything, torch included, to the latest
release that the requirements allow. Each outcome names the torch that was tested.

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
_THIS_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_PRINT_TORCH_VERSION = "from importlib.metadata import version; print(version('torch'))"

# Each environment's name, and the version of Python that it has.
PYTHONS = {"lowest": "3.11", "newest": _THIS_PYTHON, "3.12": "3.12", "3.13": "3.13"}


def lower_bounds() -> list[str]:
    """Return each requirement that users get, pinned to its lower bound."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    requirements = list(project["dependencies"])
    for extra, requirements_of_extra in project["optional-dependencies"].items():
        if extra not in ("all", "dev"):
            requirements += requirements_of_extra

    without_upper_bounds = [requirement.split(",")[0] for requirement in requirements]
    return [requirement.replace(">=", "==") for requirement in without_upper_bounds]


def find_python(version: str) -> str | None:
    """Return the path of a working Python of a version such as 3.12, or None."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    in_pyenv = sorted(pyenv.glob(f"versions/{version}.*/bin/python"))
    for python in (*map(str, in_pyenv), shutil.which(f"python{version}")):
        if python and subprocess.run([python, "-V"], capture_output=True).returncode == 0:
            return python
    return None


def install_commands(name: str, python: Path) -> list[list[str | Path]]:
    """Return the commands that install the project into the environment ``name``, whose interpreter is ``python``."""
    pip: list[str | Path] = [python, "-m", "pip", "install", "--quiet"]
    project = ["--editable", ".[dev]"]
    if name == "lowest":
        return [[*pip, *project, *lower_bounds()]]
    if name != "newest":
        return [[*pip, *project]]

    # Where pip is configured with constraints, it would install an older torch. uv resolves from the index alone.
    uv: list[str | Path] = [python, "-m", "uv", "pip", "install", "--quiet", "--python", python]
    return [[*pip, "uv"], [*uv, "--upgrade", "--compile-bytecode", *project]]


def _succeeds(command: list[str | Path]) -> bool:
    return subprocess.run(command, cwd=ROOT).returncode == 0


def check(name: str, work: Path, pytest_arguments: list[str]) -> str:
    """Install the project into the environment ``name``, run the tests there, and return the outcome in words."""
    base_python = find_python(PYTHONS[name])
    if base_python is None:
        return f"skipped: there is no Python {PYTHONS[name]}"

    if not _succeeds([base_python, "-m", "venv", work / name]):
        return "FAILED in making the environment"

    python = work / name / "bin/python"
    if not all(map(_succeeds, install_commands(name, python))):
        return "FAILED in installing"

    torch_version = subprocess.check_output([python, "-c", _PRINT_TORCH_VERSION], text=True).strip()
    if not _succeeds([python, "-m", "pytest", "-q", *pytest_arguments]):
        return f"FAILED in the tests, with torch {torch_version}"
    return f"passed, with torch {torch_version}"


def main() -> int:
    """Check each environment, print the outcomes, and return 1 if any failed."""
    separator = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    pytest_arguments = sys.argv[separator + 1 :]

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(PYTHONS)}")
    parser.add_argument("--work", type=Path, default=Path("work/versions"), help="for the environments, 6 GB each")
    options = parser.parse_args(sys.argv[1:separator])
    if unknown := set(options.names) - PYTHONS.keys():
        parser.error(f"{', '.join(unknown)} is none of {', '.join(PYTHONS)}")

    outcomes = {name: check(name, options.work.resolve(), pytest_arguments) for name in options.names or PYTHONS}
    for name, outcome in outcomes.items():
        print(f"{name}: {outcome}")
    return int(any(outcome.startswith("FAILED") for outcome in outcomes.values()))


if __name__ == "__main__":
    sys.exit(main())
