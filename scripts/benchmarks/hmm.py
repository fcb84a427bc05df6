"""Times the HMM layer beside pytorch-crf, librosa and hmmlearn, and prints a Markdown table.

    python -m scripts.benchmarks.hmm [--device cuda]

It needs the dev extra. Each time is the best of several calls after a warm-up, on random dense transitions.
"""

from __future__ import annotations

import argparse
import gc
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

from chordnet import hmm

warnings.filterwarnings("ignore", module="torchcrf")

BATCH, FRAMES = 16, 1000
Call = Callable[[], object]


def inputs(states: int, frames: int, device: str, batch: int = BATCH) -> list[torch.Tensor]:
    torch.manual_seed(0)
    shapes = ((batch, frames, states), (states, states), (states,))
    return [torch.randn(shape).log_softmax(-1).to(device).requires_grad_() for shape in shapes]


def best_time(call: Call, device: str = "cpu", budget: float = 0.7) -> float:
    call()
    times: list[float] = []
    while len(times) < 3 or (sum(times) < budget and len(times) < 100):
        start = time.perf_counter()
        call()
        if device != "cpu":
            torch.accelerator.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def gradient(model: list[torch.Tensor], backend: str, *, labelled: bool = True) -> Call:
    """The likelihood of labels, which is pytorch-crf's public call, or else the sum over all paths alone."""
    emission, transition, initial = model
    labels = torch.randint(len(initial), emission.shape[:2], device=emission.device)
    if backend != "pytorch-crf":

        def likelihood() -> torch.Tensor:
            everything = hmm.log_likelihood(emission, transition, initial, backend=backend)
            return hmm.path_score(emission, transition, initial, labels) - everything if labelled else everything

        return lambda: torch.autograd.grad(likelihood().sum(), model)
    from torchcrf import CRF

    peer = CRF(len(initial), batch_first=True).to(emission.device)
    peer.transitions.data, peer.start_transitions.data = transition.detach(), initial.detach()
    mask = torch.ones_like(labels.T, dtype=torch.bool)
    theirs = (
        partial(peer, emission, labels)
        if labelled
        else partial(peer._compute_normalizer, emission.transpose(0, 1), mask)
    )
    return lambda: torch.autograd.grad(theirs().sum(), [emission, *peer.parameters()])


def peers(model: list[torch.Tensor]) -> dict[str, tuple[str, Call]]:
    import librosa
    from hmmlearn.base import BaseHMM

    emission, transition, initial = (x.detach().cpu().double().softmax(-1).numpy() for x in model)
    logs = model[0].detach().cpu().double().flatten(0, 1).numpy()

    class Given(BaseHMM):
        def _compute_log_likelihood(self, scores: object) -> object:
            return scores

    # "scaling" is the faster of hmmlearn's two implementations.
    scaled, by_state = Given(len(initial), implementation="scaling"), emission.transpose(0, 2, 1).copy()
    scaled.startprob_, scaled.transmat_ = initial, transition
    return {
        "likelihood and gradient": ("pytorch-crf", gradient(model, "pytorch-crf")),
        "the same, normaliser alone": ("pytorch-crf", gradient(model, "pytorch-crf", labelled=False)),
        "Viterbi": ("librosa", lambda: librosa.sequence.viterbi(by_state, transition, p_init=initial)),
        "posteriors": ("hmmlearn", lambda: scaled.predict_proba(logs, [FRAMES] * BATCH)),
    }


def ours(job: str, model: list[torch.Tensor], backend: str) -> Call:
    if job not in ("Viterbi", "posteriors"):
        return gradient(model, backend, labelled=job == "likelihood and gradient")
    return partial(hmm.viterbi if job == "Viterbi" else hmm.posteriors, *model, backend=backend)


def peak_memory(backend: str, frames: int, device: str) -> float:
    """MB above the resting level, for one gradient at 170 states."""
    gradient(inputs(170, 4, device), backend)()
    call = gradient(inputs(170, frames, device), backend)
    gc.collect()
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        resting = torch.cuda.memory_allocated()
        call()
        return (torch.cuda.max_memory_allocated() - resting) / 2**20

    def status(field: str) -> float:
        return float(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 1024

    Path("/proc/self/clear_refs").write_text("5")
    level = status("VmRSS")
    call()
    return status("VmHWM") - level


def memory_in_new_process(backend: str, frames: int, device: str) -> float:
    command = [sys.executable, __file__, "--device", device, "--memory-of", backend, str(frames)]
    return float(subprocess.check_output(command, env=os.environ | {"MALLOC_MMAP_THRESHOLD_": "65536"}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu", choices=("cpu", "cuda"))
    parser.add_argument("--memory-of", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    device, fast = options.device, "triton" if options.device == "cuda" else "numba"
    if options.memory_of:
        print(peak_memory(options.memory_of[0], int(options.memory_of[1]), device))
        return
    print(f"{device}, {torch.get_num_threads()} threads, batch {BATCH} x {FRAMES} frames\n")
    print(f"| Job | States | Peer | {fast} | torch | {fast}, 10 times the frames |\n|---|---|---|---|---|---|")
    for states in (25, 170):
        model, long = inputs(states, FRAMES, device), inputs(states, 10 * FRAMES, device)
        for job, (name, call) in peers(model).items():
            peer, times = best_time(call, device), [best_time(ours(job, model, b), device) for b in (fast, "torch")]
            cells = " | ".join(f"{1000 * t:.1f} ms, {peer / t:.1f}x" for t in times)
            longer = best_time(ours(job, long, fast), device)
            print(f"| {job} | {states} | {name} {1000 * peer:.0f} ms | {cells} | {1000 * longer:.0f} ms |", flush=True)
    if device == "cuda" or sys.platform == "linux":
        peer, *own = (memory_in_new_process(backend, FRAMES, device) for backend in ("pytorch-crf", fast, "torch"))
        cells = " | ".join(f"{size:.0f} MB, 1/{peer / size:.0f}" for size in own)
        longer = memory_in_new_process(fast, 10 * FRAMES, device)
        print(f"| peak extra memory of the gradient | 170 | pytorch-crf {peer:.0f} MB | {cells} | {longer:.0f} MB |")
    print("\n| 600 states, 1 x 2,600 frames | Viterbi | posteriors |\n|---|---|---|")
    emission, matrix, initial = (x.detach() for x in inputs(600, 2600, device, batch=1))
    state = torch.arange(600, device=device)
    structures: dict[str, Any] = {
        "dense": matrix,
        "stay or switch": hmm.stay_or_switch(0 * initial, initial, initial),
        "left to right": hmm.sparse(
            torch.cat([state, state[:-1]]), torch.cat([state, state[1:]]), matrix.flatten()[:1199], 600
        ),
        "24 keys x 25 chords": hmm.factored(matrix[:24, :24], matrix[:25].reshape(24, 25, 25)),
    }
    for name, structure in structures.items():
        times = [best_time(partial(f, emission, structure, initial), device) for f in (hmm.viterbi, hmm.posteriors)]
        print(f"| {name} | {1000 * times[0]:.0f} ms | {1000 * times[1]:.0f} ms |")


if __name__ == "__main__":
    main()
