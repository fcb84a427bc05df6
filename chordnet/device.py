"""The choice of torch device, and running out of its memory."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator

import torch

from chordnet.errors import ChordnetError, UsageError, suggest, warn

_FAILURES = (RuntimeError, AssertionError, ImportError, TypeError)  # how torch says that a device is no good
_NO_MEMORY = ("out of memory", "can't allocate memory", "not enough memory")  # the last is Windows'


class OutOfMemory(ChordnetError):
    """The message says which setting to lower."""


def _first_sentence(message: object) -> str:
    return (str(message).strip().splitlines() or [""])[0].split(". ")[0][:160]


def _run_a_kernel(device: torch.device) -> None:
    """Memory can be had on a GPU for which torch was built with no kernels, so this computes and waits."""
    ones = torch.ones(8, 8, device=device)
    product = (ones @ ones).sum()
    if device.type != "meta" and float(product) != 512:
        raise RuntimeError("a test product came out wrong")


def _best_device() -> torch.device:
    # With an old driver torch finds no CUDA, and says why in a warning alone.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    if caught and not present["cuda"]:
        warn(f"cuda cannot be used ({_first_sentence(caught[0].message)}); falling back")

    for name in filter(present.get, present):
        try:
            _run_a_kernel(torch.device(name))
        except _FAILURES as error:
            warn(f"{name} cannot be used ({_first_sentence(error)}); falling back")
        else:
            return torch.device(name)
    return torch.device("cpu")


def choose_device(device: str | torch.device | None = None) -> torch.device:
    """Resolve ``auto`` or None to the best device that works, and check any other name."""
    if device is None or device == "auto":
        return _best_device()
    try:
        chosen = torch.device(device)
        _run_a_kernel(chosen)
    except _FAILURES as error:
        hint = suggest(device, {"auto", "cpu", "cuda", "mps"} - {str(device).split(":")[0]})
        raise UsageError(f"device {str(device)!r} cannot be used here ({_first_sentence(error)}).{hint}") from None
    return chosen


def device_of_rank(device: str | torch.device | None, local_rank: int) -> torch.device:
    """As ``choose_device``, but ``auto`` and ``cuda`` mean this process's own GPU."""
    if device in (None, "auto", "cuda") and local_rank and torch.cuda.is_available():
        # Slurm may show each task its own GPU alone.
        torch.cuda.set_device(local_rank % torch.cuda.device_count())
    chosen = choose_device(device)
    if chosen.type != "cuda":
        return chosen
    return torch.device("cuda", torch.cuda.current_device() if chosen.index is None else chosen.index)


def describe_device(device: torch.device) -> str:
    """The device's name, with its make if it is a CUDA GPU."""
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_name(device)})"
    return str(device)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether ``error`` is any allocator's way of saying that it has no more memory."""
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    # The CPU's and MPS's allocators raise a plain RuntimeError.
    return isinstance(error, RuntimeError) and any(words in str(error) for words in _NO_MEMORY)


@contextlib.contextmanager
def on_out_of_memory(advice: str) -> Iterator[None]:
    """Turn any allocator's failure into ``OutOfMemory``."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        raise OutOfMemory(f"out of memory; {advice}") from None
