"""The processes that a sweep adds to its own. Each reads the sweep from its standard input."""

from __future__ import annotations

import dataclasses
import os
import pickle
import signal
import subprocess
import sys

import torch

from chordnet.errors import ChordnetError
from chordnet.threads import limited_threads
from chordnet.training.search.sweep import Sweep
from chordnet.training.signals import Signals


def device_of_worker(device: str, number: int, gpus: int) -> str:
    """Return the device of worker ``number``. Workers are dealt out over the ``gpus``, unless one device is named."""
    if device in ("auto", "cuda") and gpus > 1:
        return f"cuda:{number % gpus}"
    return device


def _start_worker(sweep: Sweep, device: str, threads: int) -> subprocess.Popen:
    """Run this module in a new process, and send it the sweep."""
    on_device = dataclasses.replace(sweep, overrides=[*sweep.overrides, f"device={device}"])
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)}

    process = subprocess.Popen([sys.executable, "-m", __name__], stdin=subprocess.PIPE, env=environment)
    assert process.stdin is not None
    with process.stdin:
        pickle.dump(on_device, process.stdin)
    return process


def work_together(sweep: Sweep, workers: int, device: str) -> None:
    """Work on ``sweep`` in this process and ``workers - 1`` more. If this one is stopped, they save and stop too."""
    threads = max(1, torch.get_num_threads() // workers)
    gpus = torch.cuda.device_count()
    others: list[subprocess.Popen] = []

    with Signals():  # a signal becomes an exception between trials too, so that the others are told
        try:
            for number in range(1, workers):
                others.append(_start_worker(sweep, device_of_worker(device, number, gpus), threads))

            with limited_threads(threads):
                sweep.work()
            for process in others:
                process.wait()
        finally:
            for process in others:
                process.terminate()
            for process in others:
                process.wait()

    if others:
        sweep.work()  # this resumes any trial whose worker died


def _main() -> None:
    try:
        sweep = pickle.load(sys.stdin.buffer)
        sweep.work()
    except ChordnetError as error:
        sys.exit(f"chordnet: {error}")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)  # the shell's exit status for a signal


if __name__ == "__main__":
    _main()
