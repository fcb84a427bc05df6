"""Beat files: a time on each row, and optionally the beat's place in its bar."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from chordnet.errors import InputError
from chordnet.io.text import read_text, seconds
from chordnet.theory.beats import Beats


def read_beats(path: Path) -> Beats:
    """Read ``time [... position]`` rows. A last column that reads 1 marks a downbeat."""
    lines = [(n, line) for n, line in enumerate(read_text(path).split("\n"), 1) if line.strip() and line[0] != "#"]
    # A comma is a decimal comma unless the file also has decimal points.
    separators = ';",' if any("." in line for _, line in lines) else ';"'
    beats: dict[float, float | None] = {}
    for number, line in lines:
        cells = line.translate(str.maketrans(separators, " " * len(separators))).split() or [""]
        time = seconds(cells[0])
        if time is None and not beats and not line.strip()[0].isdigit():
            continue
        if time is None or not 0 <= time < np.inf:
            raise InputError(f"{path}, line {number}: {cells[0][:40]!r} is not a time in seconds")
        beats[time] = seconds(cells[-1]) if len(cells) > 1 else None
    if len(beats) < 2:
        raise InputError(f"{path}: a beat file needs at least two rows, each beginning with a time in seconds")
    times = sorted(beats)
    downbeat = np.array([beats[time] == 1 for time in times])
    counted = all(position in (None, *range(33)) for position in beats.values())
    return Beats(np.array(times), downbeat if counted and downbeat.any() and not downbeat.all() else None)
