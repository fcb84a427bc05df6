"""A song keeps to a few chords, so one that is heard elsewhere in it is likelier here.

It is the cache language model of speech recognition (Kuhn and De Mori 1990), over major and minor triads.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from chordnet.model.emissions import FRAMES_PER_OBSERVATION
from chordnet.model.pitch_layers import moving_sum
from chordnet.theory.vocabulary import Vocabulary

_REACH, _UNHEARD = 140.0, 100.0  # seconds: to each side, and what every triad is credited with beforehand


class CachePrior(nn.Module):
    """From scores (..., T, C) to what each chord gains, in nats: the log of its triad's time nearby."""

    triads: Tensor

    def __init__(self, vocabulary: Vocabulary, hop_seconds: float) -> None:
        super().__init__()
        self.radius, self.frame_share = round(_REACH / hop_seconds), hop_seconds / _UNHEARD
        self.register_buffer("triads", torch.from_numpy(vocabulary.membership(Vocabulary("majmin"))), persistent=False)

    def forward(self, scores: Tensor) -> Tensor:
        heard = (FRAMES_PER_OBSERVATION * scores).softmax(-1) @ self.triads
        return (self.frame_share * moving_sum(heard, self.radius, self.radius, -2)).log1p() @ self.triads.T
