"""Rebuilds the HMM layer's tables in docs/results/speed.md, beside pytorch-crf, librosa and hmmlearn.

It needs the dev extra and a quiet machine. The tables of a GPU are only printed, since the manual's are for a CPU.
"""

from __future__ import annotations

import argparse
import gc
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from chordnet import hmm
from chordnet.hmm.structure import Structure
from scripts.benchmarks.hmm_jobs import JOBS, LIKELIHOOD, Call, random_problem
from scripts.shared import ROOT
from scripts.shared.tables import NOT_MEASURED, markdown, publish

_BATCH = 16
_FRAMES = 1000
_LONG_FRAMES = 10 * _FRAMES
_STATES = (25, 170)
_FAST_BACKENDS = {"cpu": "numba", "cuda": "triton"}

# The structured transitions are timed on one four-minute song, with a state for each key and chord.
_SONG_FRAMES = 2600
_KEYS = 24
_CHORDS = 25

# A job is repeated until it has taken so many seconds, within these numbers of calls.
_TIME_BUDGET = 0.7
_FEWEST_CALLS = 3
_MOST_CALLS = 100


def best_milliseconds(call: Call, device: str) -> float:
    """Return the shortest time of several calls, after one that is not timed."""
    call()

    times: list[float] = []
    while len(times) < _FEWEST_CALLS or (sum(times) < _TIME_BUDGET and len(times) < _MOST_CALLS):
        start = time.perf_counter()
        call()
        if device != "cpu":
            torch.accelerator.synchronize()
        times.append(time.perf_counter() - start)
    return 1000 * min(times)


def speed_table(device: str) -> str:
    """Return each job's time with its peer and with two of chordnet's back ends."""
    fast = _FAST_BACKENDS[device]
    backends = (fast, "torch")

    rows = []
    for states in _STATES:
        problem = random_problem(_BATCH, _FRAMES, states, device)
        long_problem = random_problem(_BATCH, _LONG_FRAMES, states, device)
        for job in JOBS:
            peer_time = best_milliseconds(job.theirs(problem), device)
            row = [job.title, str(states), job.peer, f"{peer_time:.0f}"]
            for backend in backends:
                own_time = best_milliseconds(job.ours(problem, backend), device)
                row += [f"{own_time:.1f}", f"{peer_time / own_time:.1f}"]

            long_time = best_milliseconds(job.ours(long_problem, fast), device)
            rows.append([*row, f"{long_time:.0f}"])

    header = ["Job", "States", "Peer", "Peer, ms"]
    for backend in backends:
        header += [f"`{backend}`, ms", f"`{backend}`, speed-up"]
    return markdown([*header, f"`{fast}` on {_LONG_FRAMES:,} frames, ms"], rows)


def _status_megabytes(field: str) -> float:
    """A figure that Linux gives in KB for this process."""
    _, _, rest = Path("/proc/self/status").read_text().partition(f"{field}:")
    return float(rest.split()[0]) / 1024


def peak_megabytes(implementation: str, frames: int, device: str) -> float:
    """Return the memory that one likelihood and gradient takes above the resting level, by a back end or the peer."""

    def prepare(frames: int) -> Call:
        problem = random_problem(_BATCH, frames, max(_STATES), device)
        if implementation == LIKELIHOOD.peer:
            return LIKELIHOOD.theirs(problem)
        return LIKELIHOOD.ours(problem, implementation)

    warm_up = prepare(4)
    warm_up()
    call = prepare(frames)
    gc.collect()

    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        resting_bytes = torch.cuda.memory_allocated()
        call()
        return (torch.cuda.max_memory_allocated() - resting_bytes) / 2**20

    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    resting = _status_megabytes("VmRSS")
    call()
    return _status_megabytes("VmHWM") - resting


def _peak_in_new_process(implementation: str, frames: int, device: str) -> float:
    arguments = ["--device", device, "--memory-of", implementation, str(frames)]
    environment = os.environ | {"MALLOC_MMAP_THRESHOLD_": "65536"}  # so that freed arrays go back to the system
    command = [sys.executable, "-m", "scripts.benchmarks.hmm", *arguments]
    return float(subprocess.check_output(command, cwd=ROOT, env=environment))


def memory_table(device: str) -> str:
    """Return the peak memory of the likelihood and its gradient, with the peer and with two of chordnet's back ends."""
    fast = _FAST_BACKENDS[device]
    peer_peak = _peak_in_new_process(LIKELIHOOD.peer, _FRAMES, device)
    rows = [[LIKELIHOOD.peer, f"{_FRAMES:,}", f"{peer_peak:.0f}", NOT_MEASURED]]

    for backend in (fast, "torch"):
        peak = _peak_in_new_process(backend, _FRAMES, device)
        rows.append([f"`{backend}`", f"{_FRAMES:,}", f"{peak:.0f}", f"1/{peer_peak / peak:.0f}"])

    long_peak = _peak_in_new_process(fast, _LONG_FRAMES, device)
    rows.append([f"`{fast}`", f"{_LONG_FRAMES:,}", f"{long_peak:.0f}", NOT_MEASURED])
    return markdown(["Implementation", "Frames", "Peak memory in MB", "Share of pytorch-crf's"], rows)


def _structures(matrix: Tensor, initial: Tensor) -> dict[str, Tensor | Structure]:
    """Transitions of each kind, whose weights are cut from a random ``matrix`` (S, S) and ``initial`` (S,)."""
    states = torch.arange(len(initial), device=initial.device)
    sources = torch.cat([states, states[:-1]])  # each state stays, or moves on to the next
    targets = torch.cat([states, states[1:]])
    chain = hmm.sparse(sources, targets, matrix.flatten()[: len(sources)], len(states))

    between_keys = matrix[:_KEYS, :_KEYS]
    within_keys = matrix[:_CHORDS].reshape(_KEYS, _CHORDS, _CHORDS)

    return {
        "A dense matrix": matrix,
        "`stay_or_switch`": hmm.stay_or_switch(torch.zeros_like(initial), initial, initial),
        "`sparse`, as a left-to-right chain": chain,
        f"`factored`, as {_KEYS} keys of {_CHORDS} chords": hmm.factored(between_keys, within_keys),
    }


def structure_table(device: str) -> str:
    """Return the times of Viterbi and of the posteriors with each kind of transitions."""
    problem = random_problem(1, _SONG_FRAMES, _KEYS * _CHORDS, device)
    emission, matrix, initial = (scores.detach() for scores in problem)

    rows = []
    for title, transition in _structures(matrix, initial).items():
        calls = [partial(algorithm, emission, transition, initial) for algorithm in (hmm.viterbi, hmm.posteriors)]
        rows.append([title, *(f"{best_milliseconds(call, device):.0f}" for call in calls)])
    return markdown(["Transitions", "Viterbi, ms", "Posteriors, ms"], rows)


def main() -> None:
    """Measure the layer, and print its tables. Those of a CPU also go into the manual."""
    parser = argparse.ArgumentParser(description=__doc__)
    default_device = "cuda" if torch.cuda.is_available() else "cpu"
    parser.add_argument("--device", choices=_FAST_BACKENDS, default=default_device, help="by default, a GPU if found")
    parser.add_argument("--memory-of", nargs=2, help=argparse.SUPPRESS)  # how the script calls itself
    options = parser.parse_args()
    device = options.device

    if options.memory_of:
        implementation, frames = options.memory_of
        print(peak_megabytes(implementation, int(frames), device))
        return

    tables = {"hmm-speed": speed_table, "hmm-memory": memory_table, "hmm-structures": structure_table}
    if device == "cpu" and sys.platform != "linux":
        print("skipping the memory, which is measured on Linux only", file=sys.stderr)
        del tables["hmm-memory"]

    print(f"On {device}, with {torch.get_num_threads()} threads:\n")
    for mark, make_table in tables.items():
        if device == "cpu":
            publish(mark, make_table(device))
        else:
            print(make_table(device), flush=True)


if __name__ == "__main__":
    main()
