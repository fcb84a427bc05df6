"""A song keeps to a few chords, so one that is heard elsewhere in it is likelier here.

It is the cache language model of speech recognition (Kuhn and De Mori 1990), over major and minor triads.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.theory.vocabulary import Vocabulary

_REACH, _UNHEARD = 140.0, 100.0  # seconds: to each side, and what every triad is credited with beforehand
_SHARPNESS = 8.0  # makes scores that are scaled for the HMM into those of a frame alone


class CachePrior(nn.Module):
    """From scores (..., T, C) to what each chord gains, in nats: the log of its triad's time nearby."""

    triads: Tensor

    def __init__(self, vocabulary: Vocabulary, hop_seconds: float) -> None:
        super().__init__()
        self.radius, self.frame_share = round(_REACH / hop_seconds), hop_seconds / _UNHEARD
        self.register_buffer("triads", torch.from_numpy(vocabulary.membership(Vocabulary("majmin"))), persistent=False)

    def forward(self, scores: Tensor) -> Tensor:
        heard, width = (_SHARPNESS * scores).softmax(-1) @ self.triads, 2 * self.radius + 1
        total = functional.pad(heard, (0, 0, self.radius + 1, self.radius)).cumsum(-2)
        return (self.frame_share * (total[..., width:, :] - total[..., :-width, :])).log1p() @ self.triads.T
