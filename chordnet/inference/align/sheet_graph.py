"""A chord sheet as an HMM: a chain of its chords, and jumps that repeat or skip a passage."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet import hmm
from chordnet.hmm.structure import Edges, Staged
from chordnet.theory.chords import NO_CHORD
from chordnet.theory.sheet import Opens, Sheet

# In nats, of a jump's leaving and of its landing, by what begins there.
JUMP_COSTS = {Opens.NOTHING: 80.0, Opens.LINE: 45.0, Opens.SECTION: 14.0}
_UNMARKED = 45.0  # anywhere in a sheet that has no sections
_CHANGE, _LOOPING_CHANGE = 1.0, 5.0  # in a loop the number of changes is free, so each must earn its place


class Slot(NamedTuple):
    """A chord of the sheet, joined with equal neighbours. ``enter`` and ``leave`` are what a jump costs there."""

    label: str
    bars: float | None
    enter: float
    leave: float


def slots_of(sheet: Sheet) -> list[Slot]:
    """With N before and after, and a last N for pauses between sections."""
    has_sections = any(chord.opens == Opens.SECTION for chord in sheet.chords[1:])
    costs = [min(JUMP_COSTS[chord.opens], math.inf if has_sections else _UNMARKED) for chord in sheet.chords]
    costs = [JUMP_COSTS[Opens.SECTION], *costs[1:], JUMP_COSTS[Opens.SECTION]]
    slots = [Slot(NO_CHORD, None, math.inf, 0.0)]
    for number, chord in enumerate(sheet.chords):
        slot = Slot(chord.label, chord.bars, costs[number], costs[number + 1])
        if number and chord.label == slots[-1].label:
            last = slots.pop()
            bars = last.bars + slot.bars if last.bars and slot.bars else None
            slot = last._replace(bars=bars, enter=min(last.enter, slot.enter), leave=min(last.leave, slot.leave))
        slots.append(slot)
    return [*slots, Slot(NO_CHORD, None, 0.0, math.inf), Slot(NO_CHORD, None, 0.0, 0.0)]


class Graph(NamedTuple):
    """``slot`` (S,) is each state's. ``initial`` and ``final`` (S,) score beginning and ending there."""

    slot: Tensor
    transition: Staged
    initial: Tensor
    final: Tensor

    def best_paths(self, emission: Tensor, backend: str | None) -> tuple[Tensor, Tensor]:
        """From (B, T, slots) to the slot of each frame (B, T), and the scores (B,)."""
        emission = emission[..., self.slot]
        emission[:, -1] += self.final
        path, score = hmm.viterbi(emission, self.transition, self.initial, backend=backend)
        return self.slot[path], score


def graph_of(slots: list[Slot], copies: int, *, repeat: bool, jumps: float | None) -> Graph:
    """Each chord has ``copies`` states in a row, which is its least length.

    With ``repeat`` the chain is a loop that may stop anywhere. ``jumps`` multiplies their costs; None forbids them.
    """
    closing = len(slots) - 2
    slot = torch.tensor([0, *np.repeat(np.arange(1, closing), copies), closing, closing + 1])
    count, end = len(slot), len(slot) - 2
    firsts = torch.cat([torch.tensor([True]), slot[1:] != slot[:-1]])
    lasts, change = firsts.roll(-1), -(_LOOPING_CHANGE if repeat else _CHANGE)
    moves = {(state, state): 0.0 for state in range(count)} | {(state, state + 1): change for state in range(end)}
    initial, final = torch.full((2, count), -math.inf)
    initial[:2] = final[0 if repeat else end - 1 : end + 1] = 0
    if repeat:
        moves = {(end - 1, 1): change} | {(state, end): change for state in range(copies, end, copies)} | moves
    source, target = torch.tensor(list(moves)).T
    chain = Edges(source, target, torch.tensor(list(moves.values())), count)
    if jumps is None:
        return Graph(slot, Staged((chain,)), initial, final)
    enter, leave = (
        -jumps * torch.tensor(costs)[slot] for costs in zip(*((x.enter, x.leave) for x in slots), strict=True)
    )
    enter, leave = enter.masked_fill(~firsts, -math.inf), leave.masked_fill(~lasts, -math.inf)
    # Every jump passes through one more node, so that there are two edges for each state and not one for each pair.
    states, hub = torch.arange(count), torch.full((count,), count)
    into = Edges(states.repeat(2), torch.cat([states, hub]), torch.cat([torch.zeros(count), leave]), count + 1)
    out = Edges(torch.cat([source, hub]), torch.cat([target, states]), torch.cat([chain.weight, enter + change]), count)
    return Graph(slot, Staged((into, out)), torch.maximum(initial, enter), torch.maximum(final, leave))
