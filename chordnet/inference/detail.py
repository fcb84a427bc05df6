"""How much detail the chords' names have: from triads unless the model is sure, to every quality that it hears."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from chordnet.theory.vocabulary import Vocabulary

_PLAIN_QUALITIES = ("maj", "min", "")  # the last is that of N

# The bonuses were chosen for bundled-2, whose contrast (see _contrast) lies in this range of nats.
_LOWEST_CONTRAST = 0.6
_HIGHEST_CONTRAST = 1.5
_RIVALS = 4


def _qualities(vocabulary: Vocabulary) -> list[str]:
    return [label.partition(":")[2] for label in vocabulary.labels]


def _contrast(scores: Tensor) -> Tensor:
    """By how many nats the best chord leads the last of its close rivals, in the median frame of ``scores`` (T, C)."""
    leaders = scores.topk(min(1 + _RIVALS, scores.shape[1])).values
    return (leaders[:, 0] - leaders[:, -1]).median()


class Detail(NamedTuple):
    """A leaning towards plainer or richer chords.

    Attributes:
        bonus: What each of these qualities gains in each frame, in nats.
        others: What any other quality gains, except for major, minor and N.
        inversions: Multiplies the odds of a bass note that is not the root.
        refunds: Whether the decoder's ``rare_cost`` is waived.
    """

    bonus: dict[str, float]
    others: float
    inversions: float
    refunds: bool = False

    def bias(self, vocabulary: Vocabulary, rare_cost: float = 0.0) -> Tensor:
        """What each chord gains in a frame, (C,) in nats. ``rare_cost`` is what the scores were already charged."""
        bonus = dict.fromkeys(_PLAIN_QUALITIES, 0.0) | self.bonus
        bias = torch.tensor([bonus.get(quality, self.others) for quality in _qualities(vocabulary)])
        if self.refunds:
            bias = bias + rare_cost * torch.from_numpy(vocabulary.is_rare)
        return bias

    def leans(self, vocabulary: Vocabulary) -> bool:
        """Whether this changes any score. Major and minor triads alone offer nothing richer or plainer."""
        has_choice = any(quality not in _PLAIN_QUALITIES for quality in _qualities(vocabulary))
        return has_choice and (self.refunds or bool(self.bias(vocabulary).any()))

    def biased(self, scores: Tensor, vocabulary: Vocabulary) -> Tensor:
        """One song's ``scores`` (T, C) with the bias, in proportion if they are flatter or steeper than usual."""
        contrast = _contrast(scores)
        proportion = contrast / contrast.clamp(_LOWEST_CONTRAST, _HIGHEST_CONTRAST)
        return scores + proportion * self.bias(vocabulary).to(scores.device)


# Chosen on Billboard's validation songs. The rarer a quality is in songs, the more evidence it otherwise needs.
DETAILS = {
    "plain": Detail(bonus={}, others=-0.2, inversions=0.5),
    "normal": Detail(bonus={}, others=0.0, inversions=4.0),
    "rich": Detail(
        bonus={"min": 0.18, "7": 0.2, "min7": 0.17, "maj7": 0.23, "sus4": 0.3, "maj6": 0.3, "sus2": 0.6, "hdim7": 0.6},
        others=0.25,
        inversions=5.0,
        refunds=True,
    ),
}
