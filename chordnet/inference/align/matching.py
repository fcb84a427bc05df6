"""How well each frame sounds like a written chord. The weights were chosen on Billboard's validation songs."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from chordnet.features.extractor import Frames
from chordnet.inference.paths import agreement
from chordnet.inference.scoring import decoding_scores
from chordnet.model.frontends import Outputs
from chordnet.model.hybrid import Hybrid
from chordnet.theory import chords
from chordnet.theory.chords import Chord
from chordnet.theory.segments import Segment
from chordnet.theory.vocabulary import UNSCORED, Vocabulary, chroma_targets, triad

DOUBT = 0.03  # the probability left to a chord that the model does not hear at all
_SHARPNESS = 7  # frames are judged alone: the HMM would smooth away short chords that are known to be there

# How far a chord that is heard counts as the one that is written, from 0 to 1.
_ANY_FOR_UNLABELLED = 0.3  # any chord, where X is written
_SAME_ROOT = 0.7  # a chord on the same root, where the model does not know the written quality
_ALIKE = 0.55  # at most, a chord that only shares notes or the root
_RIFF = 0.3  # the major chord a fourth above, which riffs touch
_RIFF_ON_PEDAL = 0.9  # the same, over the written chord's bass

_ROOT_SHARE = 0.3  # the part of two chords' likeness that their roots decide; their notes decide the rest
_NO_CHORD_LIKENESS = 0.25

_BASS_WEIGHT = 0.4  # of the bass note's log probability, against the chord's
_BASS_DOUBT = 0.05  # the probability left to a bass note that is not heard
_ENTRY_WEIGHT = 2.0  # of the network's score for a change of chord
_NO_BASS = 12  # the column after the pitch classes

_tones_of = lru_cache(maxsize=8)(Vocabulary.tones)


def _likeness(label: str, has_root: Tensor, vocabulary: Vocabulary) -> Tensor:
    """(C,) how alike ``label`` and each of the model's chords are, by their notes and their roots."""
    written_tones = chroma_targets(label)[0]
    tones = functional.normalize(torch.from_numpy(np.vstack([_tones_of(vocabulary), written_tones])))
    cosines = tones[:-1] @ tones[-1]

    likeness = (1 - _ROOT_SHARE) * cosines**2 + _ROOT_SHARE * has_root
    likeness[vocabulary.none] = _NO_CHORD_LIKENESS
    return likeness


def _is_major_a_fourth_above(written: Chord, vocabulary: Vocabulary) -> Tensor:
    root = (written.root + 5) % 12
    return torch.tensor([chord.root == root and triad(chord) == {0, 4, 7} for chord in vocabulary.chords] + [False])


@lru_cache(maxsize=32768)  # a corpus of sheets has hundreds of chords, and each is tried in 12 keys
def _credit(label: str, vocabulary: Vocabulary, riff: float) -> Tensor:
    """(C,) how far each of the model's chords counts as ``label``."""
    written = chords.parse(label)
    index = vocabulary.index(label)
    if written is None and index == UNSCORED:
        return torch.full((len(vocabulary),), _ANY_FOR_UNLABELLED)
    if written is None:
        return agreement(vocabulary)[index]

    has_root = torch.tensor([chord.root == written.root for chord in vocabulary.chords] + [False])
    as_itself = _SAME_ROOT * has_root if index == UNSCORED else agreement(vocabulary)[index]
    as_alike = _ALIKE * _likeness(label, has_root, vocabulary) ** 2
    as_riff = riff * _is_major_a_fourth_above(written, vocabulary)
    return torch.stack([as_itself, as_alike, as_riff]).amax(0)


def matches(posterior: Tensor, labels: Sequence[str], vocabulary: Vocabulary, riff: float = 0.0) -> Tensor:
    """(T, labels) how well each frame matches each label, from 0 to 1, given the frames' ``posterior`` (T, C).

    ``riff`` is how far the major chord a fourth above a label counts as that label.
    """
    columns = {label: column for column, label in enumerate(dict.fromkeys(labels))}
    credits = torch.stack([_credit(label, vocabulary, riff) for label in columns], 1)
    return (posterior @ credits)[:, [columns[label] for label in labels]]


def _bass_column(label: str) -> int:
    chord = chords.parse(label)
    return (chord.root + chord.bass) % 12 if chord else _NO_BASS


class Evidence(NamedTuple):
    """What an alignment goes by, on the CPU.

    Attributes:
        posterior: (T, C) each frame's probabilities of the chords, judged alone.
        bass: (T, 12) its probabilities of the bass notes, if the model has them.
        vocabulary: The chords of ``posterior``.
        entry: (T,) what a chord gains by beginning in each frame, in nats, if the model predicts that.
    """

    posterior: Tensor
    bass: Tensor | None
    vocabulary: Vocabulary
    entry: np.ndarray | None = None

    def emission(self, labels: Sequence[str]) -> Tensor:
        """(T, labels) the log score of each written chord in each frame, in nats."""
        match = matches(self.posterior, labels, self.vocabulary, _RIFF)
        if self.bass is None:
            return (match + DOUBT).log()

        no_bass = 1 - self.bass.amax(1, keepdim=True)
        written_bass = torch.cat([self.bass, no_bass], 1)[:, [_bass_column(label) for label in labels]]

        match_on_pedal = matches(self.posterior, labels, self.vocabulary, _RIFF_ON_PEDAL)
        match = match.lerp(match_on_pedal, written_bass)
        return (match + DOUBT).log() + _BASS_WEIGHT * (written_bass + _BASS_DOUBT).log()


def evidence_from_scores(model: Hybrid, scores: Tensor, outputs: Outputs) -> Evidence:
    """The evidence of one recording's ``scores`` (T, C), which have not been charged the rare cost."""
    posterior = (_SHARPNESS * scores).softmax(1).cpu()
    bass = model.frontend.bass(outputs) if model.decoder.inversions else None

    log_entry = model.log_entry(outputs)
    entry = None if log_entry is None else _ENTRY_WEIGHT * log_entry.detach().cpu().flatten().numpy()
    return Evidence(posterior, None if bass is None else bass.cpu(), model.vocabulary, entry)


def gather_evidence(model: Hybrid, frames: Frames, outputs: Outputs) -> Evidence:
    """The evidence of one recording, from its features and the network's outputs, each (T, width)."""
    scores = decoding_scores(model, frames.values, outputs, charge_rare=False)  # a written chord is no guess
    return evidence_from_scores(model, scores, outputs)


def confidences(posterior: Tensor, vocabulary: Vocabulary, frames: Frames, labels: list[Segment]) -> list[Segment]:
    """Give each of ``labels`` a confidence: how far the ``posterior`` (T, C) of its frames agrees with it."""
    posterior = posterior.cpu()
    times = frames.times

    judged = []
    for segment in labels:
        first, last = np.searchsorted(times, (segment.start, segment.end)).clip(max=len(times) - 1)
        mean = posterior[first : max(last, first + 1)].mean(0)
        match = matches(mean[None], [segment.label], vocabulary).clamp(0, 1)
        judged.append(segment._replace(confidence=float(match)))
    return judged
