"""The processes that a sweep adds to its own. Each reads the sweep from its standard input."""

from __future__ import annotations

import dataclasses
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable

import torch
from optuna.samplers import BaseSampler

from chordnet.errors import ChordnetError
from chordnet.threads import limited_threads
from chordnet.training.search.sweep import Sweep
from chordnet.training.signals import Signals

Task = Callable[[Sweep], None]


def device_of_worker(device: str, number: int, gpus: int) -> str:
    """Return the device of worker ``number``. Workers are dealt out over the ``gpus``, unless one device is named."""
    if device in ("auto", "cuda") and gpus > 1:
        return f"cuda:{number % gpus}"
    return device


def _start_worker(sweep: Sweep, task: Task, device: str, threads: int) -> subprocess.Popen:
    """Run this module in a new process, and send it the sweep and its task."""
    message = pickle.dumps((dataclasses.replace(sweep, device=device), task))
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)}

    process = subprocess.Popen([sys.executable, "-m", __name__], stdin=subprocess.PIPE, env=environment)
    assert process.stdin is not None
    with process.stdin:
        process.stdin.write(message)
    return process


def _share(sweep: Sweep, task: Task, workers: int, device: str) -> None:
    """Do ``task`` in this process and ``workers - 1`` more, and wait for them all."""
    threads = max(1, torch.get_num_threads() // workers)
    gpus = torch.cuda.device_count()
    others: list[subprocess.Popen] = []

    try:
        for number in range(1, workers):
            others.append(_start_worker(sweep, task, device_of_worker(device, number, gpus), threads))

        with limited_threads(threads):
            task(sweep)
        for process in others:
            process.wait()
    finally:
        for process in others:
            process.terminate()
        for process in others:
            process.wait()

    if others:
        task(sweep)  # this resumes any run whose worker died


def work_together(sweep: Sweep, workers: int, device: str) -> None:
    """Work on ``sweep`` in this process and ``workers - 1`` more. If this one is stopped, they save and stop too.

    The trials come first, and then the runs that show what the winner gained.
    """
    with Signals():  # a signal becomes an exception between trials too, so that the others are told
        _share(sweep, Sweep.work, workers, device)
        if remaining := sweep.runs_to_follow():
            _share(sweep, Sweep.follow_up, min(workers, len(remaining)), device)


def _main() -> None:
    try:
        sweep, task = pickle.load(sys.stdin.buffer)
        if isinstance(sweep.sampler, BaseSampler):
            sweep.sampler.reseed_rng()  # or every worker's copy would draw the same values
        with Signals():
            task(sweep)
    except ChordnetError as error:
        sys.exit(f"chordnet: {error}")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)  # the shell's exit status for a signal


if __name__ == "__main__":
    _main()
