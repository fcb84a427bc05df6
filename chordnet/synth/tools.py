"""The outside programs and soundfonts that synthesis uses."""

from __future__ import annotations

import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from chordnet.errors import ChordnetError

SOUNDFONTS = {
    "fluid-soundfont-gm": Path("/usr/share/sounds/sf2/FluidR3_GM.sf2"),
    "musescore-general-soundfont-small": Path("/usr/share/sounds/sf3/MuseScore_General_Lite.sf3"),
    "timgm6mb-soundfont": Path("/usr/share/sounds/sf2/TimGM6mb.sf2"),
}


def require_program(name: str) -> None:
    if shutil.which(name) is None:
        raise ChordnetError(f"this needs the {name} program. On Debian or Ubuntu: sudo apt install {name}")


def installed_soundfonts() -> list[Path]:
    """Those of the default ones that can be played here."""
    return [path for path in SOUNDFONTS.values() if path.is_file() and shutil.which("fluidsynth")]


def default_soundfonts() -> list[Path]:
    if missing := [package for package, path in SOUNDFONTS.items() if not path.is_file()]:
        raise ChordnetError(
            f"soundfonts are missing. On Debian or Ubuntu: sudo apt install {' '.join(missing)}; "
            "or name your own with --soundfont"
        )
    return list(SOUNDFONTS.values())


def run(command: Sequence[str], folder: Path) -> None:
    require_program(command[0])
    done = subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        raise ChordnetError(f"{command[0]} failed: {(done.stderr or done.stdout).strip()[-300:]}")
