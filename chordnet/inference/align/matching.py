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
from chordnet.inference.scoring import Scored
from chordnet.model.hybrid import Hybrid
from chordnet.theory import chords
from chordnet.theory.segments import Segment
from chordnet.theory.vocabulary import UNSCORED, Vocabulary, chroma_targets, triad

DOUBT = 0.03  # the probability left to a chord that the model does not hear at all
_SHARPNESS = 7  # frames are judged alone: the HMM would smooth away short chords that are known to be there
_ALIKE, _ROOT_SHARE, _NONE_LIKENESS = 0.55, 0.3, 0.25  # for a chord that only shares notes, or the root
_RIFF, _RIFF_ON_PEDAL = 0.3, 0.9  # for the major chord a fourth above, which riffs touch; and over the same bass
_BASS_WEIGHT, _BASS_DOUBT = 0.4, 0.05


@lru_cache(maxsize=4096)
def _meaning(label: str, vocabulary: Vocabulary, riff: float) -> Tensor:
    """(C,) how far each of the model's chords counts as ``label``."""
    chord, index = chords.parse(label), vocabulary.index(label)
    if chord is None:
        return torch.full((len(vocabulary),), 0.3) if index == UNSCORED else agreement(vocabulary)[index]
    tones = functional.normalize(torch.from_numpy(np.vstack([vocabulary.tones(), chroma_targets(label)[0]])))
    has_root = torch.tensor([other.root == chord.root for other in vocabulary.chords] + [False])
    is_riff = [other.root == (chord.root + 5) % 12 and triad(other) == {0, 4, 7} for other in vocabulary.chords]
    likeness = (1 - _ROOT_SHARE) * (tones[:-1] @ tones[-1]) ** 2 + _ROOT_SHARE * has_root
    likeness[vocabulary.none] = _NONE_LIKENESS
    own = 0.7 * has_root if index == UNSCORED else agreement(vocabulary)[index]
    return torch.stack([own, _ALIKE * likeness**2, riff * torch.tensor([*is_riff, False])]).amax(0)


def matches(posterior: Tensor, labels: Sequence[str], vocabulary: Vocabulary, riff: float = 0.0) -> Tensor:
    """(T, labels) from 0 to 1, given each frame's ``posterior`` (T, C)."""
    names = {name: place for place, name in enumerate(dict.fromkeys(labels))}
    meanings = torch.stack([_meaning(name, vocabulary, riff) for name in names], 1)
    return (posterior @ meanings)[:, [names[label] for label in labels]]


class Evidence(NamedTuple):
    """Each frame's probabilities of the chords (T, C) and, if the model has them, of the bass (T, 12). On the CPU."""

    posterior: Tensor
    bass: Tensor | None
    vocabulary: Vocabulary

    def emission(self, labels: Sequence[str]) -> Tensor:
        """(T, labels) log scores."""
        match = matches(self.posterior, labels, self.vocabulary, _RIFF)
        if self.bass is None:
            return (match + DOUBT).log()
        notes = [(chord.root + chord.bass) % 12 if chord else 12 for chord in map(chords.parse, labels)]
        bass = torch.cat([self.bass, 1 - self.bass.amax(1, keepdim=True)], 1)[:, notes]
        match = match.lerp(matches(self.posterior, labels, self.vocabulary, _RIFF_ON_PEDAL), bass)
        return (match + DOUBT).log() + _BASS_WEIGHT * (bass + _BASS_DOUBT).log()


def evidence_of(model: Hybrid, scored: Scored) -> Evidence:
    outputs = scored.outputs
    scores = scored.scores + model.decoder.rare_cost * model.is_rare  # a written chord is no guess
    bass = model.frontend.bass(outputs) if model.decoder.inversions else None
    return Evidence((_SHARPNESS * scores).softmax(1).cpu(), None if bass is None else bass.cpu(), model.vocabulary)


def confidences(posterior: Tensor, vocabulary: Vocabulary, frames: Frames, labels: list[Segment]) -> list[Segment]:
    """``labels``, each with how far the model agrees."""
    posterior, times, judged = posterior.cpu(), frames.times, []
    for segment in labels:
        first, last = np.searchsorted(times, (segment.start, segment.end)).clip(max=len(times) - 1)
        mean = posterior[first : max(last, first + 1)].mean(0)
        judged.append(segment._replace(confidence=float(matches(mean[None], [segment.label], vocabulary).clamp(0, 1))))
    return judged
