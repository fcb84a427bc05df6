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

# What it costs a jump to leave or to land at a place, in nats, by what begins there.
JUMP_COSTS = {Opens.NOTHING: 80.0, Opens.LINE: 45.0, Opens.SECTION: 14.0}
_UNMARKED_JUMP_COST = 45.0  # the most that it costs in a sheet that has no sections

_CHANGE_COST = 1.0  # nats
_LOOPING_CHANGE_COST = 5.0  # in a loop the number of changes is free, so each must earn its place


class Slot(NamedTuple):
    """A chord of the sheet, joined with its equal neighbours.

    Attributes:
        label: The chord.
        bars: Its written length in bars, if the sheet gives one.
        enter: What it costs a jump to land on its start, in nats.
        leave: What it costs a jump to leave from its end, in nats.
    """

    label: str
    bars: float | None
    enter: float
    leave: float


def _jump_costs(sheet: Sheet) -> list[float]:
    """Return what a jump costs before each chord and after the last. The sheet's two ends count as sections'."""
    openings = [chord.opens for chord in sheet.chords[1:]]
    ceiling = math.inf if Opens.SECTION in openings else _UNMARKED_JUMP_COST
    between_chords = [min(JUMP_COSTS[opens], ceiling) for opens in openings]
    return [JUMP_COSTS[Opens.SECTION], *between_chords, JUMP_COSTS[Opens.SECTION]]


def _joined(first: Slot, second: Slot) -> Slot:
    """Make one slot of two neighbours that have the same chord."""
    bars = first.bars + second.bars if first.bars and second.bars else None
    return Slot(first.label, bars, enter=min(first.enter, second.enter), leave=min(first.leave, second.leave))


def slots_of(sheet: Sheet) -> list[Slot]:
    """Return an opening N, the sheet's chords, a closing N, and last an N for pauses between sections."""
    costs = _jump_costs(sheet)

    chords: list[Slot] = []
    for number, chord in enumerate(sheet.chords):
        slot = Slot(chord.label, chord.bars, enter=costs[number], leave=costs[number + 1])
        if chords and chords[-1].label == slot.label:
            chords[-1] = _joined(chords[-1], slot)
        else:
            chords.append(slot)

    opening = Slot(NO_CHORD, None, enter=math.inf, leave=0.0)
    closing = Slot(NO_CHORD, None, enter=0.0, leave=math.inf)
    pause = Slot(NO_CHORD, None, enter=0.0, leave=0.0)
    return [opening, *chords, closing, pause]


class Graph(NamedTuple):
    """The HMM of a sheet, with S states.

    Attributes:
        slot: (S,) the slot that each state belongs to.
        transition: The moves between states.
        initial: (S,) the score of beginning in each state, in nats.
        final: (S,) the score of ending there.
    """

    slot: Tensor
    transition: Staged
    initial: Tensor
    final: Tensor

    def _by_state(self, emission: Tensor) -> Tensor:
        """Map scores (B, T, slots) to (B, T, S). On a CPU, a gather takes a fraction of the time of indexing."""
        return emission.gather(2, self.slot.expand(*emission.shape[:2], -1))

    def best_paths(self, emission: Tensor, backend: str | None) -> tuple[Tensor, Tensor]:
        """Map scores (B, T, slots) in nats to the best slot of each frame (B, T), and the paths' scores (B,)."""
        by_state = self._by_state(emission)
        by_state[:, -1] += self.final
        states, scores = hmm.viterbi(by_state, self.transition, self.initial, backend=backend)
        return self.slot[states], scores

    def posteriors(self, emission: Tensor, backend: str | None) -> Tensor:
        """Map scores (B, T, slots) in nats to each frame's probabilities of the slots, in the same shape."""
        by_state = hmm.posteriors(
            self._by_state(emission), self.transition, self.initial, backend=backend, log_final=self.final
        )
        return torch.zeros_like(emission).scatter_add_(2, self.slot.expand_as(by_state), by_state)


class _EdgeBuilder:
    """Collects scored edges that lead to ``size`` nodes. An edge that is added twice is kept once."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._scores: dict[tuple[int, int], float] = {}

    def add_edge(self, source: int, target: int, score: float) -> None:
        """Add an edge whose ``score`` is in nats, or give a new score to one that is there."""
        self._scores[source, target] = score

    def build(self) -> Edges:
        """Return the edges in the order in which they were first added."""
        sources, targets = torch.tensor(list(self._scores)).T
        return Edges(sources, targets, torch.tensor(list(self._scores.values())), self.size)


class _States:
    """Numbers the states: the opening N, ``copies`` for each chord, the closing N, and the pause."""

    def __init__(self, slots: list[Slot], copies: int) -> None:
        closing_slot = len(slots) - 2
        chord_slots = np.repeat(np.arange(1, closing_slot), copies)
        self.slot = torch.tensor([0, *chord_slots, closing_slot, closing_slot + 1])

        self.count = len(self.slot)
        self.opening = 0
        self.first_chord = 1  # the first state of the first chord
        self.closing = self.count - 2
        self.last_chord = self.closing - 1  # the last state of the last chord
        self.chord_ends = range(copies, self.closing, copies)  # the last state of each chord


def _chain(states: _States, change: float, repeat: bool) -> _EdgeBuilder:
    """Return the edges that follow the sheet's order. Each but a self-loop has the score ``change``."""
    edges = _EdgeBuilder(states.count)

    if repeat:
        # The last chord leads back to the first, and the music may stop after any chord.
        edges.add_edge(states.last_chord, states.first_chord, change)
        for state in states.chord_ends:
            edges.add_edge(state, states.closing, change)

    # Every state may last for another frame.
    for state in range(states.count):
        edges.add_edge(state, state, 0.0)

    # Every state up to the closing N leads to the next. The pause is reached by jumps alone.
    for state in range(states.closing):
        edges.add_edge(state, state + 1, change)
    return edges


def _initial_and_final(states: _States, repeat: bool) -> tuple[Tensor, Tensor]:
    """Return the scores (S,) of beginning and of ending in each state, without a jump."""
    initial = torch.full((states.count,), -math.inf)
    initial[[states.opening, states.first_chord]] = 0

    earliest_end = states.opening if repeat else states.last_chord
    final = torch.full((states.count,), -math.inf)
    final[earliest_end : states.closing + 1] = 0
    return initial, final


def _jump_scores(slots: list[Slot], states: _States, factor: float) -> tuple[Tensor, Tensor]:
    """Return the scores (S,) of a jump's landing on each state and of its leaving from each, times ``factor``."""
    enter = -factor * torch.tensor([slot.enter for slot in slots])[states.slot]
    leave = -factor * torch.tensor([slot.leave for slot in slots])[states.slot]

    # A jump lands on a slot's first state, and leaves from its last.
    is_first = torch.cat([torch.tensor([True]), states.slot[1:] != states.slot[:-1]])
    is_last = is_first.roll(-1)
    return enter.masked_fill(~is_first, -math.inf), leave.masked_fill(~is_last, -math.inf)


def graph_of(slots: list[Slot], copies: int, *, repeat: bool, jumps: float | None) -> Graph:
    """Build the HMM of a sheet.

    Args:
        slots: The result of ``slots_of``.
        copies: How many states each chord has in a row, which is its least length in frames.
        repeat: Whether the chain is a loop that may stop anywhere.
        jumps: A factor for the costs of jumps. None forbids them.
    """
    states = _States(slots, copies)
    change = -_LOOPING_CHANGE_COST if repeat else -_CHANGE_COST
    edges = _chain(states, change, repeat)
    initial, final = _initial_and_final(states, repeat)
    if jumps is None:
        return Graph(states.slot, Staged((edges.build(),)), initial, final)

    # Every jump passes through one more node, so that there are two edges for each state and not one for each pair.
    # A transition then has two stages.
    hub = states.count
    enter, leave = _jump_scores(slots, states, jumps)

    # In the first, a path waits in its state or leaves for the hub.
    departures = _EdgeBuilder(states.count + 1)
    for state in range(states.count):
        departures.add_edge(state, state, 0.0)
    for state, score in enumerate(leave.tolist()):
        departures.add_edge(state, hub, score)

    # In the second, it follows the chain or lands from the hub.
    for state, score in enumerate((enter + change).tolist()):
        edges.add_edge(hub, state, score)

    # A recording may also begin or end with a jump.
    transition = Staged((departures.build(), edges.build()))
    return Graph(states.slot, transition, torch.maximum(initial, enter), torch.maximum(final, leave))
