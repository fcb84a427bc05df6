"""Choosing how to run a batch: on which device, with which back end, and in which arithmetic."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from chordnet.hmm import backends
from chordnet.hmm.inputs import Inputs
from chordnet.hmm.numerics import real_frames, result_type, widest
from chordnet.hmm.structure import MIXING_RANGE, Dense, Structure
from chordnet.hmm.trellis import BaseTrellis, TrellisOptions

# As MIXING_RANGE, for rescaled products in float64. Entry scores often take a model past the range of float32.
_FLOAT64_MIXING_RANGE = 150.0


class Plan(NamedTuple):
    """The arguments of a trellis, on the device that will do the work."""

    emission: Tensor
    initial: Tensor
    settings: TrellisOptions

    def trellis(self, *, best: bool = False) -> BaseTrellis:
        """The fastest trellis for the batch. It is for Viterbi if ``best``."""
        return self.settings.trellis(self.emission, self.initial, best=best)


def _spread(values: Tensor) -> float:
    low, high = values.detach().aminmax()
    return float(high - low)


def with_known_mixing(
    transition: Structure, entry: Tensor | None, check: bool, *, widest_range: float = MIXING_RANGE
) -> tuple[Structure, float]:
    """Settle whether ``transition`` is mixing, with the ``entry`` scores, which include a 0, added to its moves.

    Returns:
        The transitions, and the nats that their scores span. That is infinite if the values were not looked at.
    """
    if not isinstance(transition, Dense) or transition.mixing is False:
        return transition, math.inf

    may_look = check or transition.matrix.device.type == "cpu"
    if not may_look:
        is_promised = bool(transition.mixing) and entry is None
        return Dense(transition.matrix, is_promised), math.inf

    spread = _spread(transition.matrix)
    if entry is not None:
        spread += _spread(entry)
    return Dense(transition.matrix, spread <= widest_range), spread


def _compact(entry: Tensor) -> Tensor:
    """(B, T, 1) in place of entry scores (B, T, S) that were only repeated over the states."""
    return entry[..., :1] if entry.stride(2) == 0 else entry


def _on_cpu(inputs: Inputs) -> Inputs:
    return Inputs._make(None if value is None else value.cpu() for value in inputs)


def _used_entries(entry: Tensor, lengths: Tensor | None) -> Tensor:
    """``entry`` with 0 in the first frame and in the padding, where it may hold anything."""
    is_used = real_frames(entry, lengths)
    is_used[:, 0] = False
    return torch.where(is_used[..., None], entry.detach().to(result_type(entry)), 0).contiguous()


def plan(inputs: Inputs, backend: str | None, check: bool) -> Plan:
    """Plan the recursions over ``inputs``. ``backend`` and ``check`` are those of the layer's functions."""
    if inputs.entry is not None:
        inputs = inputs._replace(entry=_compact(inputs.entry))
    if backends.runs_on_host(backend, inputs.emission.device, inputs.transition):
        inputs = _on_cpu(inputs)
    device = inputs.emission.device

    entry = None if inputs.entry is None else _used_entries(inputs.entry, inputs.lengths)
    may_widen = entry is not None and widest(device) == torch.float64
    widest_range = _FLOAT64_MIXING_RANGE if may_widen else MIXING_RANGE
    transition, spread = with_known_mixing(inputs.transition, entry, check, widest_range=widest_range)

    settings = TrellisOptions(
        transition=transition,
        lengths=inputs.lengths,
        backend=backends.choose(backend, device, transition),
        check=check,
        entry=entry,
        final=None if inputs.final is None else inputs.final.detach(),
        needs_float64=may_widen and spread > MIXING_RANGE,
    )
    return Plan(inputs.emission.detach(), inputs.initial.detach(), settings)
