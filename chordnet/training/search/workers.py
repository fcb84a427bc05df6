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
    """Workers take turns at the GPUs, unless one device is named."""
    return f"cuda:{number % gpus}" if device in ("auto", "cuda") and gpus > 1 else device


def _start(sweep: Sweep, device: str, threads: int) -> subprocess.Popen:
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
    process = subprocess.Popen([sys.executable, "-m", __name__], stdin=subprocess.PIPE, env=environment)
    assert process.stdin is not None
    with process.stdin:
        pickle.dump(dataclasses.replace(sweep, overrides=[*sweep.overrides, f"device={device}"]), process.stdin)
    return process


def work_together(sweep: Sweep, workers: int, device: str) -> None:
    """Work on ``sweep`` in this process and ``workers - 1`` more. If this one is stopped, they save and stop too."""
    threads, gpus = max(1, torch.get_num_threads() // workers), torch.cuda.device_count()
    others: list[subprocess.Popen] = []
    with Signals():  # a signal becomes an exception between trials too, so that the others are told
        try:
            for number in range(1, workers):
                others.append(_start(sweep, device_of_worker(device, number, gpus), threads))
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
        sweep.work()  # any trial whose worker died


if __name__ == "__main__":
    try:
        pickle.load(sys.stdin.buffer).work()
    except ChordnetError as error:
        sys.exit(f"chordnet: {error}")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
