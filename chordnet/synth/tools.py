"""The outside programs and soundfonts that synthesis uses."""

from __future__ import annotations

import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from chordnet.errors import ChordnetError

# The default soundfonts, by the Debian package that installs each.
SOUNDFONTS = {
    "fluid-soundfont-gm": Path("/usr/share/sounds/sf2/FluidR3_GM.sf2"),
    "musescore-general-soundfont-small": Path("/usr/share/sounds/sf3/MuseScore_General_Lite.sf3"),
    "timgm6mb-soundfont": Path("/usr/share/sounds/sf2/TimGM6mb.sf2"),
}


def require_program(name: str) -> None:
    """Raise an error that says how to install the program ``name``, unless it is on the path."""
    if shutil.which(name) is None:
        raise ChordnetError(f"this needs the {name} program. On Debian or Ubuntu: sudo apt install {name}")


def installed_soundfonts() -> list[Path]:
    """Those of the default soundfonts that can be played here. Without FluidSynth there are none."""
    if shutil.which("fluidsynth") is None:
        return []
    return [path for path in SOUNDFONTS.values() if path.is_file()]


def default_soundfonts() -> list[Path]:
    """All the default soundfonts. If any is missing, an error says how to install it."""
    missing = [package for package, path in SOUNDFONTS.items() if not path.is_file()]
    if missing:
        raise ChordnetError(
            f"soundfonts are missing. On Debian or Ubuntu: sudo apt install {' '.join(missing)}; "
            "or name your own with --soundfont"
        )
    return list(SOUNDFONTS.values())


def run(command: Sequence[str], folder: Path) -> None:
    """Run a program in ``folder``. If it fails, the error quotes the end of what it printed."""
    require_program(command[0])
    done = subprocess.run(
        command,
        cwd=folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        raise ChordnetError(f"{command[0]} failed: {(done.stderr or done.stdout).strip()[-300:]}")
