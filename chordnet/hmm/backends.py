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
from chordnet.hmm.chain_tables import suits_kernels
from chordnet.hmm.numerics import Mode, real_frames
from chordnet.hmm.structure import Dense, Staged, Structure, stay_or_switch

NAMES = ("auto", "torch", "numba", "triton")
_FASTEST = {"cpu": "numba", "cuda": "triton"}


class Backend(Protocol):
    """What runs the recursions.

    ``emission`` is contiguous (B, T, S), with the initial and final scores in each sequence's first and last frames.
    ``entry`` is contiguous (B, T, S) or (B, T, 1). They, the transitions and the results are all probabilities in
    scaled mode, and logarithms otherwise.
    """

    def sweep(
        self,
        mode: Mode,
        emission: Tensor,
        transition: Structure,
        lengths: Tensor | None,
        reverse: bool,
        entry: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Run one recursion, from each sequence's last frame if ``reverse``.

        Returns ``arriving`` (B, T, S), what reaches each state before the frame's emission, and ``norm``
        (B, T), the total (or maximum) after it, by which the vector is normalised before it moves on.
        Past a length they are any value but NaN.
        """

    def best_path(
        self, emission: Tensor, transition: Structure, lengths: Tensor | None, entry: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The best path (B, T), and the ``norm`` of the sweep in max mode."""


def _agree_on(backend: Backend, mode: Mode, emission: Tensor, transition: Structure, entry: Tensor | None) -> bool:
    """Whether ``backend`` gives the torch back end's results for a batch of three sequences."""
    frames = emission.shape[1]
    lengths = torch.tensor([frames, 1, frames // 2], device=emission.device)
    is_real = real_frames(emission, lengths)

    def results(runner: Backend) -> list[Tensor]:
        if mode == Mode.MAX:
            return [*runner.best_path(emission, transition, lengths, entry)]
        forwards = runner.sweep(mode, emission, transition, lengths, False, entry)
        backwards = runner.sweep(mode, emission, transition, lengths, True, entry)
        return [*forwards, *backwards]

    pairs = zip(results(backend), results(torch_backend), strict=True)
    return all(torch.allclose(found[is_real], wanted[is_real], rtol=1e-3, atol=1e-4) for found, wanted in pairs)


def _agrees_with_torch(backend: Backend, device: torch.device) -> bool:
    generator = torch.Generator().manual_seed(0)

    def random(*shape: int, dtype: torch.dtype) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=dtype).to(device)

    for states, mode, dtype, has_entries in (
        (25, Mode.SCALED, torch.float32, True),
        (170, Mode.SCALED, torch.float32, False),
        (70, Mode.LOG, torch.float64, True),
        (70, Mode.MAX, torch.float32, False),
        (25, Mode.MAX, torch.float64, True),
    ):
        emission = random(3, 12, states, dtype=dtype)
        transition = Dense(random(states, states, dtype=dtype))
        entry = random(3, 12, states, dtype=dtype) if has_entries else None
        if not _agree_on(backend, mode, emission, transition, entry):
            return False

    emission = random(3, 12, 70, dtype=torch.float64)
    stay, leave, enter = random(3, 70, dtype=torch.float64)
    sparse = stay_or_switch(stay, -leave, -enter)
    return all(_agree_on(backend, mode, emission, sparse, entry=emission) for mode in (Mode.LOG, Mode.MAX))


def _load(name: str) -> Backend:
    return cast(Backend, importlib.import_module(f"chordnet.hmm.{name}_backend"))


def _works(name: str, backend: Backend, device: torch.device) -> bool:
    """Numba's kernels take seconds to compile, so only the parts of them that rest on its internals are tried."""
    if name == "numba":
        return importlib.import_module("chordnet.hmm.mixing_kernels").vectors_work()
    return _agrees_with_torch(backend, device)


@cache
def _compiled(name: str, device: torch.device) -> Backend:
    """A compiled back end if it works on this device; else, with one warning, the torch back end."""
    try:
        backend = _load(name)
        if _works(name, backend, device):
            return backend
        cause = "its results are wrong"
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
    """The back end called ``name``, else the one in $CHORDNET_HMM_BACKEND, else the fastest on the device."""
    name = _asked_for(name)
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"the numba back end needs tensors on the CPU, not on {device}")
    if name == "triton" and device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError(f"the triton back end needs tensors on a CUDA device, not on {device}")

    wanted = _FASTEST.get(device.type, "torch") if name == "auto" else name
    if wanted == "torch":
        return torch_backend
    if wanted == "triton" and isinstance(transition, Staged) and not suits_kernels(transition):
        return torch_backend

    may_fall_back = name == "auto" or device.type == "cuda"
    return _compiled(wanted, device) if may_fall_back else _load(wanted)
