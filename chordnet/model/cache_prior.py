"""A song keeps to a few chords, so one that is heard elsewhere in it is likelier here.

It is the cache language model of speech recognition (Kuhn and De Mori 1990), over major and minor triads.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from chordnet.model.emissions import FRAMES_PER_OBSERVATION
from chordnet.model.pitch_layers import moving_sum
from chordnet.theory.vocabulary import Vocabulary

_REACH = 140.0  # seconds to each side in which a triad counts as heard
_CREDIT = 100.0  # seconds for which every triad counts as heard beforehand


class CachePrior(nn.Module):
    """Gives each chord the logarithm of the time for which its triad is heard nearby.

    Attributes:
        radius: How many frames to each side a frame's prior depends on.
        frame_share: One frame's length, as a share of the time that every triad is credited with.
        triads: (C, 25) which major or minor triad, or N, each chord counts as.
    """

    triads: Tensor

    def __init__(self, vocabulary: Vocabulary, hop_seconds: float) -> None:
        super().__init__()
        self.radius = round(_REACH / hop_seconds)
        self.frame_share = hop_seconds / _CREDIT

        triads = torch.from_numpy(vocabulary.membership(Vocabulary("majmin")))
        self.register_buffer("triads", triads, persistent=False)

    def forward(self, scores: Tensor, real: Tensor | None = None) -> Tensor:
        """From log emissions (..., T, C) to what each chord gains in each frame, in nats.

        ``real`` (..., T, 1) is false for padding, in which nothing is heard.
        """
        heard = (FRAMES_PER_OBSERVATION * scores).softmax(-1) @ self.triads
        if real is not None:
            heard = heard * real
        frames_nearby = moving_sum(heard, self.radius, self.radius, -2)
        return (self.frame_share * frames_nearby).log1p() @ self.triads.T
