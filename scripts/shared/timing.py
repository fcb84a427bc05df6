"""Measuring time and memory."""

from __future__ import annotations

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

# A small parent in between keeps the script's own memory out of the child's peak. Linux counts it in KB.
_PRINT_PEAK_OF_CHILD = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Cost(NamedTuple):
    """The wall time and the peak resident memory of a process."""

    seconds: float
    peak_megabytes: float


def in_new_process(*arguments: object) -> Cost:
    """Run Python with these arguments, and return what it cost."""
    command = [sys.executable, *map(str, arguments)]
    start = time.perf_counter()
    peak_kilobytes = subprocess.check_output([sys.executable, "-c", _PRINT_PEAK_OF_CHILD, *command])
    return Cost(time.perf_counter() - start, int(peak_kilobytes) / 1024)


def side_by_side(*jobs: Callable[[], object], rounds: int = 3) -> list[float]:
    """Return each job's median seconds. The jobs take turns, so that a slow spell of the machine touches them all."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds):
        for job, job_times in zip(jobs, times, strict=True):
            start = time.perf_counter()
            job()
            job_times.append(time.perf_counter() - start)
    return [statistics.median(job_times) for job_times in times]
