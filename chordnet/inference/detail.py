"""How much detail the chords' names have: from triads unless the model is sure, to every quality that it hears."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from chordnet.theory.vocabulary import Vocabulary


class Detail(NamedTuple):
    """``bonus`` is added to a quality's score in each frame, and ``others`` to any other's but major, minor and N.

    ``inversions`` multiplies the odds of a bass that is not the root. With ``refunds``, the decoder's
    ``rare_cost`` is given back.
    """

    bonus: dict[str, float]
    others: float
    inversions: float
    refunds: bool = False

    def bias(self, vocabulary: Vocabulary, rare_cost: float = 0.0) -> Tensor:
        """(C,) in nats."""
        bonus = {"maj": 0.0, "min": 0.0, "": 0.0} | self.bonus
        bias = torch.tensor([bonus.get(label.partition(":")[2], self.others) for label in vocabulary.labels])
        return bias + self.refunds * rare_cost * torch.from_numpy(vocabulary.is_rare)


# Chosen on Billboard's validation songs. The rarer a quality is in songs, the more evidence it otherwise needs.
DETAILS = {
    "plain": Detail({}, -0.2, 0.5),
    "normal": Detail({}, 0.0, 4.0),
    "rich": Detail(
        {"min": 0.18, "7": 0.2, "min7": 0.17, "maj7": 0.23, "sus4": 0.3, "maj6": 0.3, "sus2": 0.6, "hdim7": 0.6},
        others=0.25,
        inversions=5.0,
        refunds=True,
    ),
}
