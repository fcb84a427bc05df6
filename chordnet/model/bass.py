"""The bass note, given the chord: the front end's bass probabilities, weighed by what is usual under each quality."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn import functional

from chordnet.theory.vocabulary import Vocabulary

# Against the root's 1. The notes outside a chord are those of C/D, C/F, C/Bb, C/B, Am/D and Am/G.
_CHORD_TONE, _OUTSIDE = 0.3, 0.1
_OUTSIDE_NOTES = {frozenset({0, 4, 7}): (2, 5, 10, 11), frozenset({0, 3, 7}): (5, 10)}


@lru_cache(maxsize=32)
def bass_prior(vocabulary: Vocabulary, inversions: float = 1.0) -> Tensor:
    """(C, 12) the weight of each pitch class as each chord's bass. N, and a chord that names its bass, have one.

    ``inversions`` multiplies the weight of a chord's other notes.
    """
    weights = torch.zeros(len(vocabulary), 12)
    weights[vocabulary.none, 0] = 1
    for row, chord in zip(weights, vocabulary.chords, strict=False):
        if not chord.bass:
            row[[(chord.root + i) % 12 for i in _OUTSIDE_NOTES.get(chord.intervals, ())]] = _OUTSIDE
            row[[(chord.root + i) % 12 for i in chord.core]] = _CHORD_TONE * inversions
        row[(chord.root + chord.bass) % 12] = 1
    return weights


def bass_given_chord(bass: Tensor, chords: Tensor, vocabulary: Vocabulary, inversions: float = 1.0) -> Tensor:
    """(..., 12) by pitch class, from the front end's probabilities ``bass`` (..., 12) and ``chords`` (...)."""
    prior = bass_prior(vocabulary, inversions).to(bass, non_blocking=bass.is_cuda)
    return functional.normalize(bass.clamp_min(1e-9) * prior[chords], 1, -1)
