"""Lattice rescoring with a key-relative language model, for any acoustic model.

A change from chord b to c scores ``switch[b, c] + weight * (log P(c | history) + entropy)``. Adding the
model's entropy keeps the average cost of a change as it was, so a weight of 0 is the acoustic model alone
and a higher one is no hidden insertion penalty.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from chordnet.errors import InputError, within
from chordnet.language import backoff
from chordnet.language.arpa import read_arpa, to_arpa
from chordnet.language.backoff import BackoffModel, Sentence
from chordnet.language.lattice import first_pass
from chordnet.language.tables import BackoffTables, Lattice
from chordnet.theory.beats import Beats, beat_period, duration_class, in_beats
from chordnet.theory.keys import key_of_chords
from chordnet.theory.segments import Segment, path_segments
from chordnet.theory.vocabulary import UNSCORED, Vocabulary

_HISTORIES = 48  # kept at each lattice node


def _in_beats(times: np.ndarray, chord_lengths: np.ndarray, beats: Beats | None) -> np.ndarray:
    """From seconds to beats: by the grid if there is one, else at the steady tempo that fits the chords' lengths."""
    if beats is None:
        return times / beat_period(chord_lengths)
    return in_beats(times, beats)


def to_sentence(vocabulary: Vocabulary, segments: Sequence[Segment], beats: Beats | None = None) -> Sentence:
    """A song's chords, moved to C major or A minor. Unscored chords are dropped, and repeats are joined."""
    key = key_of_chords(segments)
    to_home = vocabulary.transposition(key.steps_to_home if key else 0)

    chords: list[int] = []
    starts: list[float] = []
    ends: list[float] = []
    for start, end, label, _ in segments:
        index = vocabulary.index(label)
        if index == UNSCORED:
            continue
        if chords and chords[-1] == to_home[index]:
            ends[-1] = end
        else:
            chords.append(to_home[index])
            starts.append(start)
            ends.append(end)

    seconds = np.array([starts, ends], np.float64)
    start_beats, end_beats = _in_beats(seconds, seconds[1] - seconds[0], beats)
    return Sentence(np.array(chords, np.int64), duration_class(end_beats - start_beats))


class Prepared(NamedTuple):
    """A first pass's result, with its chords in the home key.

    Attributes:
        lattice: The segments to choose from.
        durations: (arcs,) the index in ``DURATIONS`` of each arc's length.
        switch: (C, C) the acoustic model's score of each change, in nats.
        away: (C,) the song's own chord for each chord of the home key.
    """

    lattice: Lattice
    durations: np.ndarray
    switch: np.ndarray
    away: np.ndarray


def rescore(
    lattice: Lattice,
    durations: np.ndarray,
    model: BackoffModel,
    switch: np.ndarray,
    *,
    weight: float,
    bonus: float = 0.0,
    width: int = _HISTORIES,
) -> tuple[np.ndarray, float]:
    """The best arcs through a lattice under a language model, and their score in nats.

    Args:
        lattice: The segments to choose from.
        durations: (arcs,) the index in ``DURATIONS`` of each arc's length.
        model: The language model.
        switch: (C, C) the acoustic model's score of each change, [from, to].
        weight: What the language model's log probabilities are multiplied by.
        bonus: Added to each of them first.
        width: How many different histories a node keeps. The search is exact if none has more.
    """
    from chordnet.language.kernels import search

    # Each mix of types would be compiled anew.
    tables = BackoffTables(*model)
    switch = switch.astype(np.float64)
    return search(lattice, durations, tables, model.start, switch, float(weight), float(bonus), width)


@dataclass(frozen=True)
class SecondPass:
    """A language model, and the two passes that decode a song with it.

    Attributes:
        vocabulary: The C chords.
        model: The language model of the second pass.
        bigram: (C, C) log probabilities that guide the first pass, at a weight of at most 1.
        entropy: The bigram's mean surprise at a chord, in nats.
        weight: How much the language model counts against the acoustic model.
        beam: How many nats a segment's best path may lie behind the best of all, to stay in the lattice.
    """

    vocabulary: Vocabulary
    model: BackoffModel
    bigram: np.ndarray
    entropy: float
    weight: float
    beam: float

    def prepare(
        self,
        scores: np.ndarray,
        path: np.ndarray,
        stay: np.ndarray,
        switch: np.ndarray,
        *,
        shortest: int,
        edges: np.ndarray,
        beats: Beats | None = None,
        log_entry: np.ndarray | None = None,
    ) -> Prepared:
        """Run the first pass.

        Args:
            scores: (T, C) each chord's score in each frame, in nats.
            path: (T,) the decoding without a language model, from which the key and the tempo are taken.
            stay: (C,) what a chord pays for each frame beyond the first ``shortest``.
            switch: (C, C) what a change pays, [from, to].
            shortest: The least length of a chord, in frames.
            edges: (T + 1,) the times between which the frames lie, in seconds.
            beats: The song's beats, if they are known.
            log_entry: (T,) what a change of chord gains in each frame, if the acoustic model predicts that.
        """
        segments = path_segments(path, edges, self.vocabulary.labels)
        key = key_of_chords(segments)
        away = self.vocabulary.transposition(-key.steps_to_home if key else 0)

        home_switch = switch[away[:, None], away]
        guided_switch = home_switch + min(self.weight, 1.0) * (self.bigram + self.entropy)
        lattice = first_pass(
            scores[:, away], stay[away], guided_switch, shortest=shortest, beam=self.beam, log_entry=log_entry
        )

        chord_lengths = np.array([segment.end - segment.start for segment in segments])
        node_beats = _in_beats(edges[lattice.times], chord_lengths, beats)
        durations = duration_class(node_beats[lattice.last] - node_beats[lattice.first])
        return Prepared(lattice, durations, home_switch, away)

    def finish(self, prepared: Prepared) -> np.ndarray:
        """Run the second pass. Returns each frame's chord (T,), or nothing if the song is shorter than a chord."""
        lattice, durations, switch, away = prepared
        arcs, _ = rescore(lattice, durations, self.model, switch, weight=self.weight, bonus=self.entropy)
        return away[lattice.frames(arcs)]

    def __call__(self, scores: np.ndarray, path: np.ndarray, *arrays: np.ndarray, **timing: Any) -> np.ndarray:
        """Run both passes on the arguments of ``prepare``. A song that is shorter than a chord keeps its ``path``."""
        rescored = self.finish(self.prepare(scores, path, *arrays, **timing))
        return rescored if len(rescored) else path

    def arpa(self) -> str:
        """The language model as the text of an ARPA file."""
        return to_arpa(self.model, self.vocabulary.labels)

    def describe(self) -> tuple[dict[str, float], dict[str, np.ndarray]]:
        """The settings and the arrays that a model file stores."""
        settings = {"entropy": self.entropy, "weight": self.weight, "beam": self.beam}
        arrays = self.model._asdict() | {"bigram": self.bigram}
        return settings, arrays

    @classmethod
    def restore(
        cls, vocabulary: Vocabulary, settings: Mapping[str, float], arrays: Mapping[str, np.ndarray]
    ) -> SecondPass:
        """Rebuild a second pass from what ``describe`` gave, after checking it."""
        size = len(vocabulary)
        model = BackoffModel(*(arrays[name] for name in BackoffModel._fields))
        backoff.check(model, size)
        for name, value in settings.items():
            within(name, value, 0, 100)
        return cls(vocabulary, model, arrays["bigram"].reshape(size, size), **settings)


def train_second_pass(
    vocabulary: Vocabulary,
    songs: Sequence[Sequence[Segment]],
    *,
    order: int = 3,
    factored: bool = False,
    parallel: bool = False,
    weight: float = 1.0,
    beam: float = 15.0,
    arpa: Path | None = None,
) -> SecondPass:
    """Train a second pass on the labels of ``songs`` alone.

    ``order``, ``factored`` and ``parallel`` are those of ``backoff.graph``, and ``weight`` and ``beam`` those of
    ``SecondPass``. With ``arpa``, that file (in C major and A minor) is the second pass's language model.
    """
    size = len(vocabulary)
    sentences = [to_sentence(vocabulary, song) for song in songs]
    sentences = [sentence for sentence in sentences if len(sentence.chords)]
    if not sentences:
        raise InputError("there are no chords to train a language model on")

    bigram_model = backoff.train(sentences, size, 2)
    rows = [bigram_model.distribution(np.array([chord, 0]))[:size] for chord in range(size)]
    bigram = np.log(rows).astype(np.float32)

    if arpa:
        model = read_arpa(arpa, vocabulary.labels)
    else:
        model = backoff.train(sentences, size, order, factored=factored, parallel=parallel)

    # The bigram's entropy serves every order: a higher order's own, on its training data, is far too low.
    entropy = bigram_model.cross_entropy(sentences)
    return SecondPass(vocabulary, model, bigram, entropy, weight, beam)
