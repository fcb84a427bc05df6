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


def to_sentence(vocabulary: Vocabulary, segments: Sequence[Segment], beats: Beats | None = None) -> Sentence:
    """A song moved to C major or A minor. Unscored chords are dropped and repeats are joined."""
    key = key_of_chords(segments)
    home = vocabulary.transposition(key.steps_to_home if key else 0)
    words: list[list[float]] = []
    for start, end, label, _ in segments:
        if (index := vocabulary.index(label)) == UNSCORED:
            continue
        if words and words[-1][0] == home[index]:
            words[-1][2] = end
        else:
            words.append([home[index], start, end])
    chords, starts, ends = np.array(words).reshape(-1, 3).T
    clock = _clock(np.stack([starts, ends]), ends - starts, beats)
    return Sentence(chords.astype(np.int64), duration_class(clock[1] - clock[0]))


def _clock(times: np.ndarray, lengths: np.ndarray, beats: Beats | None) -> np.ndarray:
    """Times in beats: by the grid if there is one, else at the steady tempo that fits the chords' lengths."""
    return times / beat_period(lengths) if beats is None else in_beats(times, beats)


class Prepared(NamedTuple):
    """A first pass's result, in the home key. ``away`` leads back to the song's own chords."""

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
    """The best arcs and their score. Exact when no node has more than ``width`` different histories."""
    from chordnet.language.kernels import search

    tables = BackoffTables(*model)
    return search(
        lattice, durations, tables, model.start, switch.astype(np.float64), float(weight), float(bonus), width
    )


@dataclass(frozen=True)
class SecondPass:
    """``bigram`` (C, C), in log probabilities, guides the first pass at a weight of at most 1."""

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
    ) -> Prepared:
        """The first pass. The key and the tempo come from ``path``, the decoding without a language model."""
        plain = path_segments(path, edges, self.vocabulary.labels)
        key = key_of_chords(plain)
        away = self.vocabulary.transposition(-key.steps_to_home if key else 0)
        switch = switch[away[:, None], away]
        guided = switch + min(self.weight, 1.0) * (self.bigram + self.entropy)
        lattice = first_pass(scores[:, away], stay[away], guided, shortest=shortest, beam=self.beam)
        clock = _clock(edges[lattice.times], np.array([s.end - s.start for s in plain]), beats)
        return Prepared(lattice, duration_class(clock[lattice.last] - clock[lattice.first]), switch, away)

    def finish(self, prepared: Prepared) -> np.ndarray:
        """The second pass: the chord in each frame, or nothing if the recording is shorter than a chord."""
        lattice, durations, switch, away = prepared
        arcs, _ = rescore(lattice, durations, self.model, switch, weight=self.weight, bonus=self.entropy)
        return away[lattice.frames(arcs)]

    def __call__(self, scores: np.ndarray, path: np.ndarray, *arrays: np.ndarray, **timing: Any) -> np.ndarray:
        rescored = self.finish(self.prepare(scores, path, *arrays, **timing))
        return rescored if len(rescored) else path

    def arpa(self) -> str:
        return to_arpa(self.model, self.vocabulary.labels)

    def describe(self) -> tuple[dict[str, float], dict[str, np.ndarray]]:
        settings = {"entropy": self.entropy, "weight": self.weight, "beam": self.beam}
        return settings, self.model._asdict() | {"bigram": self.bigram}

    @classmethod
    def restore(
        cls, vocabulary: Vocabulary, settings: Mapping[str, float], arrays: Mapping[str, np.ndarray]
    ) -> SecondPass:
        model = BackoffModel(*(arrays[name] for name in BackoffModel._fields))
        backoff.check(model, len(vocabulary))
        for name, value in settings.items():
            within(name, value, 0, 100)
        return cls(vocabulary, model, arrays["bigram"].reshape(len(vocabulary), len(vocabulary)), **settings)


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
    """Train on labels alone. With ``arpa``, that file (in C major and A minor) is the second pass's model."""
    sentences, size = [s for song in songs if len((s := to_sentence(vocabulary, song)).chords)], len(vocabulary)
    if not sentences:
        raise InputError("there are no chords to train a language model on")
    pairs = backoff.train(sentences, size, 2)
    bigram = np.log([pairs.distribution(np.array([chord, 0]))[:size] for chord in range(size)]).astype(np.float32)
    if arpa:
        model = read_arpa(arpa, vocabulary.labels)
    else:
        model = backoff.train(sentences, size, order, factored=factored, parallel=parallel)
    # The bigram's entropy serves every order: a higher order's own, on its training data, is far too low.
    return SecondPass(vocabulary, model, bigram, pairs.cross_entropy(sentences), weight, beam)
