"""Runs a ``chordnet train`` command, and prints the mean seconds of its joint steps, ten at a time.

After each line it waits for a line on standard input, and it ends when that is closed. So two versions of chordnet can
take turns. This file uses only names that the earlier releases have too.
"""

from __future__ import annotations

import sys
import time
from typing import Any

from chordnet.cli import main as run_command
from chordnet.training import loop

_WARM_UP_STEPS = 1  # after each wait
_TIMED_STEPS = 10


def main() -> None:
    """Put a timer around the loop's gradient step, and run the command on this script's own command line."""
    owner: Any = getattr(loop, "steps", loop)  # release 0.1 has the function in the loop's own module
    gradient_step = owner.gradient_step
    starts: list[float] = []

    def timed_step(stage: Any, *arguments: Any, **keywords: Any) -> Any:
        if stage.name == "joint":
            starts.append(time.perf_counter())

        if len(starts) > _WARM_UP_STEPS + _TIMED_STEPS:
            print((starts[-1] - starts[_WARM_UP_STEPS]) / _TIMED_STEPS, flush=True)
            starts.clear()
            if not sys.stdin.readline():
                sys.exit()
        return gradient_step(stage, *arguments, **keywords)

    owner.gradient_step = timed_step
    run_command(sys.argv[1:])


if __name__ == "__main__":
    main()
