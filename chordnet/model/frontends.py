"""Front ends turn features (B, T, D) into the observations that the HMM reads."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.errors import UsageError, one_of, within


class FrontEnd(nn.Module):
    """``forward`` gives raw outputs (B, T, size), and ``observe`` the observations made of them.

    If ``pitched``, they come in groups of 12 pitch classes, with the treble chroma last. A frame's output
    depends on at most ``radius`` frames to each side. Features past ``lengths`` are zero.
    """

    size: int
    radius = 0
    pitched = True

    def infer(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The outputs for recognition, which may take more care than a training step does."""
        return self(features, lengths)

    def observe(self, outputs: Tensor) -> Tensor:
        return outputs

    def bass(self, outputs: Tensor) -> Tensor | None:
        """(..., 12) probabilities of the bass note, if the front end predicts it."""
        return None

    def chroma_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """(B, T) loss against ``targets`` (B, T, 3, 12) of treble, bass and root, or (B, T, 1, 12) of treble."""
        raise NotImplementedError


def smooth(values: Tensor, method: str, width: int) -> Tensor:
    """Moving mean or median of (..., T, D) over an odd number of frames, with zeros beyond the ends."""
    if method == "none":
        return values
    windows = functional.pad(values, (0, 0, width // 2, width // 2)).unfold(-2, width, 1)
    return windows.mean(-1) if method == "mean" else windows.topk(width // 2 + 1).values[..., -1]


def check_smoothing(method: str, width: int) -> None:
    one_of("smoothing", method, ("none", "mean", "median"))
    within("width", width, 1, 501, whole=True)
    if width % 2 == 0:
        raise UsageError(f"width must be an odd number of frames, not {width}")


def centroid_projection() -> Tensor:
    """(12, 6): the circles of fifths, minor thirds and major thirds (Harte, Sandler and Gasser 2006)."""
    angles = torch.arange(12)[:, None] * torch.tensor([7 / 6, 3 / 2, 2 / 3]) * math.pi
    return (torch.stack([angles.sin(), angles.cos()], 2) * torch.tensor([[1], [1], [0.5]])).flatten(1)


class Fixed(FrontEnd):
    """Nothing to learn: raise to ``power``, normalise, smooth over time, and optionally take tonal centroids."""

    projection: Tensor

    def __init__(
        self,
        inputs: int,
        *,
        power: float = 1.0,
        norm: str = "l2",
        smoothing: str = "none",
        width: int = 1,
        centroid: bool = False,
    ) -> None:
        super().__init__()
        within("power", power, 0.05, 4)
        check_smoothing(smoothing, width)
        self.inputs, self.power, self.smoothing, self.width = inputs, power, smoothing, width
        self.norm = one_of("norm", norm, ("none", "l1", "l2", "max"))
        self.size, self.pitched, self.radius = inputs // 2 if centroid else inputs, not centroid, width // 2
        self.register_buffer("projection", centroid_projection(), persistent=False)

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        values = features[..., : self.inputs] ** self.power
        if self.norm == "l2":
            values = values / (values * values).sum(-1, keepdim=True).sqrt().clamp_min(1e-4) * _sounds(values)
        elif self.norm != "none":
            size = values.sum(-1, keepdim=True) if self.norm == "l1" else values.amax(-1, keepdim=True)
            values = values / size.clamp_min(1e-4) * _sounds(values)
        values = smooth(values, self.smoothing, self.width)
        return values if self.pitched else (values.unflatten(-1, (-1, 12)) @ self.projection).flatten(-2)


def _sounds(values: Tensor) -> Tensor:
    """Silence becomes exactly zero, not noise at full scale."""
    return values.amax(-1, keepdim=True) > 1e-4


class Perceptron(FrontEnd):
    """One layer of sigmoid units and a softmax chroma, frame by frame (Steenbergen and Burgoyne)."""

    size = 12

    def __init__(self, inputs: int, *, hidden: int = 100) -> None:
        super().__init__()
        within("hidden", hidden, 1, 8192, whole=True)
        self.hidden, self.output = nn.Linear(inputs, hidden), nn.Linear(hidden, 12)

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.output(self.hidden(features[..., : self.hidden.in_features]).sigmoid()).float()

    def observe(self, outputs: Tensor) -> Tensor:
        return outputs.softmax(-1)

    def chroma_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        treble = targets[..., 0, :] + 1e-6
        return -(treble / treble.sum(-1, keepdim=True) * outputs.log_softmax(-1)).sum(-1)
