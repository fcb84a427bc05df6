"""The graph's recursions over time: the HMM's posteriors, and the ways to choose a chord for each frame."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
import torch

from chordnet.export.graph.builder import Value
from chordnet.export.graph.sequences import advanced, delayed
from chordnet.export.program import FORBIDDEN
from chordnet.hmm.structure import MIXING_RANGE
from chordnet.inference.paths import agreement
from chordnet.model.hybrid import Hybrid


def _summed_arrivals(emission: Value, transition: np.ndarray, initial: np.ndarray, *, backwards: bool = False) -> Value:
    """(T, S) the log sum of the paths that arrive in each state, before its emission and less a constant a frame."""
    # Where every transition is open, no state can underflow, and a product of probabilities is much quicker.
    is_mixing = np.ptp(transition) <= MIXING_RANGE

    def step(arriving: Value, frame: Value) -> Value:
        scores = arriving + frame
        if is_mixing:
            return (scores.apply("Softmax") @ np.exp(transition)).apply("Log")
        return (scores.less_maximum().column() + transition).reduce("ReduceLogSumExp", 0)

    graph = emission.graph
    return graph.scan(step, graph.value(initial, np.float32), initial.shape, emission, backwards=backwards)


def _summed_arrivals_with_entry(
    emission: Value, transition: np.ndarray, initial: np.ndarray, entry: Value, *, backwards: bool = False
) -> Value:
    """As ``_summed_arrivals``, where a move into another state also gains that state's ``entry`` (T, S) or (T, 1)."""
    is_mixing = np.ptp(transition) <= MIXING_RANGE
    is_move = 1 - np.eye(len(transition))

    def mixing_step(arriving: Value, frame: Value, frame_entry: Value) -> Value:
        shares = (arriving + frame).apply("Softmax")
        moves = np.exp(transition) * is_move
        gain = frame_entry.apply("Exp")
        moved = (shares * gain) @ moves if backwards else (shares @ moves) * gain
        return (shares * np.exp(transition.diagonal()) + moved).apply("Log")

    def step(arriving: Value, frame: Value, frame_entry: Value) -> Value:
        gain = frame_entry.column() if backwards else frame_entry
        scores = (arriving + frame).less_maximum().column()
        return (scores + gain * is_move + transition).reduce("ReduceLogSumExp", 0)

    # A step backwards gains the entry of the frame that it leaves, and one forwards that of the frame that it reaches.
    entry = entry if backwards else advanced(entry)
    start = emission.graph.value(initial, np.float32)
    own_step = mixing_step if is_mixing else step
    return emission.graph.scan(own_step, start, initial.shape, emission, entry, backwards=backwards)


def posteriors(emission: Value, transition: np.ndarray, initial: np.ndarray, entry: Value | None = None) -> Value:
    """Follows ``hmm.posteriors``: the probability (T, S) of each state. All the arguments are in nats."""
    arrivals = _summed_arrivals if entry is None else partial(_summed_arrivals_with_entry, entry=entry)
    past = arrivals(emission, transition, initial)
    future = arrivals(emission, transition.T, np.zeros_like(initial), backwards=True)
    return (past + emission + future).apply("Softmax")


def _viterbi_with_entry(emission: Value, transition: np.ndarray, initial: np.ndarray, entry: Value) -> Value:
    graph = emission.graph
    into = graph.value(transition.T, np.float32)
    is_move = graph.value(1 - np.eye(len(transition)), np.float32)
    entry = entry + np.zeros_like(initial)  # with a column for each state

    def step_forward(arriving: Value, frame: Value, next_entry: Value) -> Value:
        return (into + next_entry.column() * is_move + (arriving + frame).less_maximum()).reduce("ReduceMax", 1)

    def step_back(state: Value, best_before: Value, frame_entry: Value) -> Value:
        return (best_before + into[state] + frame_entry[state] * is_move[state]).argmax()

    arriving = graph.scan(step_forward, graph.value(initial, np.float32), initial.shape, emission, advanced(entry))
    best = (arriving + emission).less_maximum(1)
    return graph.scan(step_back, best[-1].argmax(), (), delayed(best), entry, backwards=True)


def viterbi(emission: Value, transition: np.ndarray, initial: np.ndarray, entry: Value | None = None) -> Value:
    """Follows ``hmm.viterbi``: the best path (T,) for ``emission`` (T, S). All the arguments are in nats."""
    if entry is not None:
        return _viterbi_with_entry(emission, transition, initial, entry)

    graph = emission.graph
    into = graph.value(transition.T, np.float32)

    def step_forward(arriving: Value, frame: Value) -> Value:
        return (into + (arriving + frame).less_maximum()).reduce("ReduceMax", 1)

    def step_back(state: Value, best_before: Value) -> Value:
        return (best_before + into[state]).argmax()

    arriving = graph.scan(step_forward, graph.value(initial, np.float32), initial.shape, emission)
    best = (arriving + emission).less_maximum(1)
    return graph.scan(step_back, best[-1].argmax(), (), delayed(best), backwards=True)


def switching_path(gain: Value, width: int, costs: Value | float) -> Value:
    """Follows ``paths.switching_path``: the path (N,) through ``gain`` (N, width) with the highest sum.

    A change into step n costs ``costs[n]``, or ``costs`` itself if that is a number.
    """
    graph = gain.graph
    floors = -(graph.arange(gain.length()).astype(np.float32) * 0 + costs)

    def step_forward(arriving: Value, own_gain: Value, next_floor: Value) -> Value:
        return (arriving + own_gain).less_maximum().at_least(next_floor)

    def step_back(state: Value, is_entered: Value, leader: Value) -> Value:
        return leader.where(is_entered[state], state)

    best = graph.scan(step_forward, graph.value(np.zeros(width), np.float32), (width,), gain, advanced(floors)) + gain

    # The best path to a state comes from the leader of the step before, if staying would be further behind than that.
    before = delayed(best)
    is_entered = before.less_maximum(1) < floors.column()
    return graph.scan(step_back, best[-1].argmax(), (), is_entered, before.argmax(1), backwards=True)


class Search:
    """Follows ``paths.Search``, for one recording's ``scores`` (T, C) and ``log_entry`` (T, 1).

    A recursion is added only if it is needed.
    """

    @torch.no_grad()
    def __init__(self, model: Hybrid, scores: Value, log_entry: Value | None = None) -> None:
        self.model = model
        self.scores = scores

        structure, initial = model.transitions()
        self._transition = structure.dense().clamp_min(FORBIDDEN).numpy()
        self._initial = initial.clamp_min(FORBIDDEN).numpy()
        self._chord_of_state = model.transitions.chord.numpy()
        self._has_state_per_chord = len(self._chord_of_state) == len(model.vocabulary)

        self._entry = log_entry
        if log_entry is not None and not self._has_state_per_chord:
            self._entry = log_entry * model.transitions.begins_chord.numpy()

    @cached_property
    def _emission(self) -> Value:
        """(T, S) the scores by state."""
        return self.scores if self._has_state_per_chord else self.scores.take(self._chord_of_state, axis=1)

    @cached_property
    def posteriors(self) -> Value:
        """(T, C) the probability of each chord in each frame."""
        if self.model.decoder.method == "frame":
            return self.scores.apply("Softmax")

        by_state = posteriors(self._emission, self._transition, self._initial, self._entry)
        if self._has_state_per_chord:
            return by_state
        return by_state @ np.eye(len(self.model.vocabulary))[self._chord_of_state]

    @cached_property
    def certainties(self) -> Value:
        """(T, C) the probabilities that confidences come from."""
        sharpness = self.model.decoder.sharpness
        return (self.scores * sharpness).apply("Softmax") if sharpness else self.posteriors

    @cached_property
    def states(self) -> Value:
        """(T,) the HMM's best sequence of states."""
        return viterbi(self._emission, self._transition, self._initial, self._entry)

    @cached_property
    def path(self) -> Value:
        """(T,) the chords, by the model's own decoder."""
        model = self.model
        if model.decoder.method == "frame":
            return self.scores.argmax(1)
        if model.decoder.method == "viterbi":
            return self.scores.graph.value(self._chord_of_state, np.int64)[self.states]

        frames_per_change = model.decoder.change_cost / model.features.hop_seconds
        gain = self.posteriors @ agreement(model.vocabulary).numpy() / frames_per_change
        return switching_path(gain, len(model.vocabulary), 1.0)
