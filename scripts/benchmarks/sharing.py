"""Rebuilds the table in docs/results/speed.md of how a training run fares on cores that it must share.

Run it on a quiet machine.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from scripts.shared.tables import markdown, publish

# The default model, for a few dozen steps.
_SHORT_RUN = ("data.clips=24", "pretrain.epochs=1", "joint.epochs=2", "trainer.report=false", "device=cpu")


def _seconds_for_runs(count: int) -> float:
    """Start so many runs at once, and return the time until the last has ended."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "chordnet", "train", *_SHORT_RUN]
        began = time.perf_counter()
        runs = [
            subprocess.Popen([*command, f"run_dir={Path(folder, str(number))}"], stdout=subprocess.DEVNULL)
            for number in range(count)
        ]
        statuses = [run.wait() for run in runs]
        if any(statuses):
            raise SystemExit("a run failed")
        return time.perf_counter() - began


@contextlib.contextmanager
def _busy_programs(count: int) -> Iterator[None]:
    programs = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
    try:
        yield
    finally:
        for program in programs:
            program.kill()
            program.wait()


def main() -> None:
    """Time a run alone, beside another, and beside programs that keep every core busy."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    _seconds_for_runs(1)  # this fills the caches of clips, features and kernels

    seconds = {"One run alone": _seconds_for_runs(1), "Two runs at once": _seconds_for_runs(2)}
    with _busy_programs(os.cpu_count() or 1):
        seconds["One run, with another busy program on each core"] = _seconds_for_runs(1)

    alone = seconds["One run alone"]
    rows = [[title, f"{own:.0f}", f"{own / alone:.1f}"] for title, own in seconds.items()]
    publish("sharing", markdown(["What runs", "Seconds", "Ratio to one run alone"], rows))


if __name__ == "__main__":
    main()
