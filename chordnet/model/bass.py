"""The bass note, given the chord: the front end's bass probabilities, weighed by what is usual under each quality."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn import functional

from chordnet.theory.vocabulary import Vocabulary

# The weights of a bass note, against the root's 1.
_CHORD_TONE_WEIGHT = 0.3
_OUTSIDE_NOTE_WEIGHT = 0.1

# By a chord's intervals, the notes outside it that are usual in the bass, in semitones above its root.
_OUTSIDE_NOTES = {
    frozenset({0, 4, 7}): (2, 5, 10, 11),  # C/D, C/F, C/Bb and C/B
    frozenset({0, 3, 7}): (5, 10),  # Am/D and Am/G
}


@lru_cache(maxsize=32)
def bass_prior(vocabulary: Vocabulary, inversions: float = 1.0) -> Tensor:
    """Return the weight (C, 12) of each pitch class as each chord's bass.

    N, and a chord that names its bass, allow one pitch class only. ``inversions`` multiplies the weight of the chord
    tones other than the root.
    """
    weights = torch.zeros(len(vocabulary), 12)
    weights[vocabulary.none, 0] = 1

    for row, chord in zip(weights, vocabulary.chords, strict=False):
        if not chord.bass:
            outside_notes = [(chord.root + interval) % 12 for interval in _OUTSIDE_NOTES.get(chord.intervals, ())]
            chord_tones = [(chord.root + interval) % 12 for interval in chord.core]
            row[outside_notes] = _OUTSIDE_NOTE_WEIGHT
            row[chord_tones] = _CHORD_TONE_WEIGHT * inversions
        row[(chord.root + chord.bass) % 12] = 1
    return weights


def bass_given_chord(bass: Tensor, chords: Tensor, vocabulary: Vocabulary, inversions: float = 1.0) -> Tensor:
    """Return the probability (..., 12) of each pitch class as the bass, given the chord.

    Args:
        bass: (..., 12) the front end's probabilities of the bass note.
        chords: (...) indices into ``vocabulary``.
        vocabulary: The chords.
        inversions: As for ``bass_prior``.
    """
    prior = bass_prior(vocabulary, inversions).to(bass, non_blocking=bass.is_cuda)
    return functional.normalize(bass.clamp_min(1e-9) * prior[chords], p=1, dim=-1)
