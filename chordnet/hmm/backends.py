"""The choice of back end, and what a back end must do."""

from __future__ import annotations

import importlib
import os
from functools import cache
from typing import Protocol, cast

import torch
from torch import Tensor

from chordnet.errors import one_of, warn
from chordnet.hmm import torch_backend
from chordnet.hmm.numerics import Mode
from chordnet.hmm.structure import Dense, Structure

NAMES = ("auto", "torch", "numba", "triton")


class Backend(Protocol):
    """``emission`` is contiguous (B, T, S), with the initial distribution in frame 0."""

    def sweep(
        self, mode: Mode, emission: Tensor, transition: Structure, lengths: Tensor | None, reverse: bool
    ) -> tuple[Tensor, Tensor]:
        """Run one recursion, from each sequence's last frame if ``reverse``.

        Returns ``arriving`` (B, T, S), what reaches each state before the frame's emission, and ``norm``
        (B, T), the total (or maximum) after it, by which the vector is normalised before it moves on. Both
        are probabilities in scaled mode and logarithms otherwise. Past a length they are any non-NaN value.
        """

    def best_path(self, emission: Tensor, transition: Structure, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """The best path (B, T), and the ``norm`` of the sweep in max mode."""


def _agrees_with_torch(backend: Backend, device: torch.device) -> bool:
    generator = torch.Generator().manual_seed(0)
    lengths = torch.tensor([12, 1, 7], device=device)
    real = torch.arange(12, device=device) < lengths[:, None]
    for states, mode, dtype in (
        (25, Mode.SCALED, torch.float32),
        (170, Mode.SCALED, torch.float32),
        (70, Mode.LOG, torch.float64),
        (70, Mode.MAX, torch.float32),
    ):
        emission = torch.rand(3, 12, states, generator=generator, dtype=dtype).to(device)
        transition = Dense(torch.rand(states, states, generator=generator, dtype=dtype).to(device))
        results = [
            (*b.best_path(emission, transition, lengths),)
            if mode == Mode.MAX
            else (
                *b.sweep(mode, emission, transition, lengths, False),
                *b.sweep(mode, emission, transition, lengths, True),
            )
            for b in (backend, torch_backend)
        ]
        if not all(torch.allclose(a[real], b[real], rtol=1e-3, atol=1e-4) for a, b in zip(*results, strict=True)):
            return False
    return True


def _load(name: str) -> Backend:
    return cast(Backend, importlib.import_module(f"chordnet.hmm.{name}_backend"))


@cache
def _compiled(name: str, device: torch.device) -> Backend:
    """A compiled back end if it works on this device; else, with one warning, the torch back end."""
    try:
        backend = _load(name)
        if name != "triton" or _agrees_with_torch(backend, device):
            return backend
        cause = "its results differ from the torch back end's"
    except Exception as error:  # a compiler or driver can fail in any way
        cause = f"{type(error).__name__}: {str(error)[:200]}"
    warn(f"the {name} HMM back end does not work on {device} ({cause}); using a slower one")
    return torch_backend


def _asked_for(name: str | None) -> str:
    return one_of("backend", name or os.environ.get("CHORDNET_HMM_BACKEND") or "auto", NAMES)


def runs_on_host(name: str | None, device: torch.device, transition: Structure) -> bool:
    """Whether ``auto`` copies the work to the CPU: a GPU without a kernel for it needs several launches a frame."""
    is_gpu = device.type in ("cuda", "mps")
    return is_gpu and _asked_for(name) == "auto" and choose(name, device, transition) is torch_backend


def choose(name: str | None, device: torch.device, transition: Structure) -> Backend:
    """``name``, else $CHORDNET_HMM_BACKEND, else the fastest on the device."""
    name = _asked_for(name)
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"the numba back end needs tensors on the CPU, not on {device}")
    if name == "triton" and device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError(f"the triton back end needs tensors on a CUDA device, not on {device}")
    wanted = {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch") if name == "auto" else name
    if wanted == "torch" or (wanted == "triton" and not isinstance(transition, Dense)):
        return torch_backend
    return _compiled(wanted, device) if name == "auto" or device.type == "cuda" else _load(wanted)
