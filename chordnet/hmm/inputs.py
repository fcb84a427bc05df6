"""The inputs of the layer's functions: checking them, and bringing them into one form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from chordnet.hmm.checks import checked
from chordnet.hmm.structure import Dense, Staged, Structure

Lengths = Tensor | Sequence[int] | None


class Inputs(NamedTuple):
    """A batch and its model, with every shape checked. All scores are logarithms, and all lie on one device.

    Attributes:
        emission: (B, T, S).
        transition: In any structured form.
        initial: (B, S).
        lengths: (B,) from 1 to T, or None if every sequence has T frames.
        entry: (B, T, S) or None. It is a view, which repeats the given values without copying them.
        final: (B, S) or None.
    """

    emission: Tensor
    transition: Structure
    initial: Tensor
    lengths: Tensor | None
    entry: Tensor | None
    final: Tensor | None


def integers(name: str, values: Tensor, shape: tuple[int, ...], low: int, high: int, check: bool) -> Tensor:
    """Require integers of a ``shape``. Those outside ``low`` to ``high`` are an error, or clamped without ``check``."""
    if values.shape != shape or values.is_floating_point() or values.dtype == torch.bool:
        raise ValueError(f"{name} must be integers of shape {shape}, not {values.dtype} of shape {tuple(values.shape)}")

    values = values.long()
    clamped = values.clamp(low, high)
    if not check:
        return clamped
    return checked(values, clamped != values, name + " must lie from {} to {}, not {value}", low, high)


def require_scores(name: str, scores: object, emission: Tensor) -> None:
    """Require a floating-point tensor on the device of ``emission``."""
    if not isinstance(scores, Tensor) or not scores.is_floating_point():
        raise ValueError(f"{name} must be a floating-point tensor, not {getattr(scores, 'dtype', type(scores))!r}")
    if scores.device != emission.device:
        raise ValueError(f"{name} is on {scores.device} but log_emission is on {emission.device}")


def _structure(transition: Tensor | Structure, emission: Tensor) -> Structure:
    batch, _, states = emission.shape
    structure = transition if isinstance(transition, (Dense, Staged)) else Dense(transition)
    weights = structure.weights[0]
    require_scores("log_transition", weights, emission)

    shape = tuple(weights.shape) if isinstance(structure, Dense) else (structure.states, structure.states)
    if shape != (states, states):
        raise ValueError(f"log_transition must have shape {(states, states)}, not {shape}")

    is_stacked = isinstance(structure, Staged) and weights.ndim == 2
    if is_stacked and weights.shape[0] != batch:
        raise ValueError(f"log_transition is stacked for {len(weights)} sequences, but log_emission has {batch}")
    return structure


def for_each_sequence(name: str, scores: Tensor, emission: Tensor) -> Tensor:
    """Require ``scores`` of a shape (S,) or (B, S) that suits ``emission`` (B, T, S), and give them as (B, S)."""
    require_scores(name, scores, emission)
    batch, _, states = emission.shape
    if scores.shape != ((states,) if scores.ndim == 1 else (batch, states)):
        raise ValueError(f"{name} must have shape {(states,)} or {(batch, states)}, not {tuple(scores.shape)}")
    return scores.expand(batch, states)


def for_each_frame(log_entry: Tensor, emission: Tensor) -> Tensor:
    """Require entry scores that broadcast to ``emission``, and give them in its shape."""
    require_scores("log_entry", log_entry, emission)
    sizes = zip(reversed(log_entry.shape), reversed(emission.shape), strict=False)
    if log_entry.ndim > emission.ndim or not all(own == 1 or own == wanted for own, wanted in sizes):
        raise ValueError(f"log_entry must broadcast to {tuple(emission.shape)}, not be {tuple(log_entry.shape)}")
    return log_entry.expand(emission.shape)


def require_two_stages_at_most(structure: Structure) -> None:
    """Require transitions that can be split into stays and moves, as entry scores need."""
    if isinstance(structure, Staged) and len(structure.stages) > 2:
        raise ValueError(f"log_entry needs transitions of one or two stages, not {len(structure.stages)}")


def checked_inputs(
    emission: Tensor,
    transition: Tensor | Structure,
    initial: Tensor,
    lengths: Lengths,
    entry: Tensor | None,
    final: Tensor | None,
    check: bool,
) -> Inputs:
    """Check the arguments that the layer's functions share. With ``check``, the lengths' values are looked at too."""
    require_scores("log_emission", emission, emission)
    if emission.ndim != 3 or emission.numel() == 0:
        raise ValueError(f"log_emission must have a non-empty shape (B, T, S), not {tuple(emission.shape)}")
    batch, frames, _ = emission.shape

    structure = _structure(transition, emission)
    initial = for_each_sequence("log_initial", initial, emission)
    if final is not None:
        final = for_each_sequence("log_final", final, emission)
    if entry is not None:
        require_two_stages_at_most(structure)
        entry = for_each_frame(entry, emission)

    sizes = None
    if lengths is not None:
        sizes = integers("lengths", torch.as_tensor(lengths), (batch,), 1, frames, check).to(emission.device)
    return Inputs(emission, structure, initial, sizes, entry, final)
