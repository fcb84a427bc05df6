"""Front ends turn features (B, T, D) into named outputs, which the HMM reads."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.errors import UsageError, one_of, within
from chordnet.registry import register

Outputs = dict[str, Tensor]
PITCH_HEADS = ("root", "bass", "chroma")
SILENCE = 1e-4  # features below this are no sound


class FrontEnd(nn.Module):
    """The base class of front ends.

    A subclass takes ``inputs`` and then its settings as keywords, sets ``inputs``, ``size`` and ``radius``, and
    defines ``forward(features, lengths=None)``. That gets features (B, T, inputs), which are zero past
    ``lengths`` (B,). It returns one tensor (B, T, size), or a dict of named outputs (B, T, width). Those that
    ``head_sizes`` lists go to the HMM; any others are there for a criterion, and for ``Analysis.heads``.

    Attributes:
        inputs: How many feature columns it reads.
        size: How many values the HMM reads. 12 are chroma logits from C. 24 are bass and then chroma, and 36 are
            root, bass and chroma.
        radius: How many frames to each side an output depends on; long songs are then cut into overlapping
            blocks. None says that it needs the whole song, as a recurrent or attention layer does.
        masks_padding: True if frames past ``lengths`` cannot change the outputs. Only then do several songs go
            through it together in recognition.
        reads_cqt: True to be given the log CQT too, after the ``inputs`` columns, whenever the features have it.
        pitched: False if its outputs are not pitch classes.
        lookaheads: For a front end that can stream, the numbers of frames by which the rows of ``step`` lag.
    """

    inputs: int
    size = 12
    radius: int | None = None
    masks_padding = False
    reads_cqt = False
    pitched = True

    @property
    def lookaheads(self) -> Sequence[int]:
        return (0,) if self.radius == 0 else ()

    def start(self) -> list[Tensor]:
        """The state before a stream's first frame: floating-point tensors that keep their shapes."""
        return []

    def step(self, frame: Tensor, state: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """From one frame (D,) to outputs (len(lookaheads), size) and the next state."""
        return self.packed(self.infer(frame[None, None]))[0], state

    def head_sizes(self) -> dict[str, int]:
        """The names and widths of the outputs that the HMM reads, in order."""
        if self.size % 12 or not self.pitched:
            return {"embedding": self.size}
        heads = dict.fromkeys(PITCH_HEADS[-(self.size // 12) :], 12)
        extra = self.size - 12 * len(heads)
        return {"extra": extra} | heads if extra else heads

    def infer(self, features: Tensor, lengths: Tensor | None = None) -> Tensor | Outputs:
        """``forward`` for recognition, which may take more care than a training step does."""
        return self(features, lengths)

    def named(self, outputs: Tensor | Mapping[str, Tensor]) -> Outputs:
        """What ``forward`` returned, as a dict."""
        sizes = self.head_sizes()
        if isinstance(outputs, Tensor) and outputs.shape[-1] == self.size:
            return dict(zip(sizes, outputs.split(list(sizes.values()), -1), strict=True))
        if isinstance(outputs, Mapping) and all(x in outputs and outputs[x].shape[-1] == n for x, n in sizes.items()):
            return dict(outputs)
        raise UsageError(
            f"{type(self).__name__} has size {self.size}, so forward must return (B, T, {self.size}), or a dict "
            f"with the widths {sizes}; it returned {_described(outputs)}"
        )

    def packed(self, outputs: Tensor | Mapping[str, Tensor]) -> Tensor:
        """(..., size): the outputs that the HMM reads, side by side."""
        if isinstance(outputs, Tensor):
            return outputs
        return torch.cat([outputs[name] for name in self.head_sizes()], -1)

    def observe(self, outputs: Tensor) -> Tensor:
        """From packed outputs to the observations that the emissions score."""
        return outputs.sigmoid()

    def bass(self, outputs: Tensor | Outputs) -> Tensor | None:
        """(..., 12) probabilities of the bass note, if the front end predicts it."""
        logits = self.named(outputs).get("bass")
        return None if logits is None else logits.sigmoid()

    def chroma_loss(self, outputs: Outputs, targets: Mapping[str, Tensor]) -> Tensor:
        """(B, T) cross-entropy of each of root, bass and chroma that is among both the outputs and the targets."""
        names = [name for name in PITCH_HEADS if name in outputs and name in targets]
        predicted, wanted = (torch.cat([heads[name] for name in names], -1) for heads in (outputs, targets))
        return functional.binary_cross_entropy_with_logits(predicted, wanted, reduction="none").sum(-1)


def _described(outputs: object) -> str:
    if isinstance(outputs, Mapping):
        return str({name: _described(value) for name, value in outputs.items()})
    return str(tuple(outputs.shape)) if isinstance(outputs, Tensor) else f"a {type(outputs).__name__}"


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


@register("frontend", "fixed")
class Fixed(FrontEnd):
    """Nothing to learn: raise to ``power``, normalise, smooth over time, and optionally take tonal centroids."""

    masks_padding = True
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
            values = values / (values * values).sum(-1, keepdim=True).sqrt().clamp_min(SILENCE) * _sounds(values)
        elif self.norm != "none":
            size = values.sum(-1, keepdim=True) if self.norm == "l1" else values.amax(-1, keepdim=True)
            values = values / size.clamp_min(SILENCE) * _sounds(values)
        values = smooth(values, self.smoothing, self.width)
        return values if self.pitched else (values.unflatten(-1, (-1, 12)) @ self.projection).flatten(-2)

    def head_sizes(self) -> dict[str, int]:
        return {"features": self.size}

    def observe(self, outputs: Tensor) -> Tensor:
        return outputs


def _sounds(values: Tensor) -> Tensor:
    """Silence becomes exactly zero, not noise at full scale."""
    return values.amax(-1, keepdim=True) > SILENCE


@register("frontend", "mlp")
class Perceptron(FrontEnd):
    """One layer of sigmoid units and a softmax chroma, frame by frame (Steenbergen and Burgoyne).

    With ``output=sigmoid`` each pitch class is on or off by itself.
    """

    radius = 0
    masks_padding = True

    def __init__(self, inputs: int, *, hidden: int = 100, output: str = "softmax") -> None:
        super().__init__()
        within("hidden", hidden, 1, 8192, whole=True)
        self.inputs = inputs
        self.softmax = one_of("output", output, ("softmax", "sigmoid")) == "softmax"
        self.hidden, self.output = nn.Linear(inputs, hidden), nn.Linear(hidden, 12)

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.output(self.hidden(features[..., : self.inputs]).sigmoid())

    def observe(self, outputs: Tensor) -> Tensor:
        return outputs.softmax(-1) if self.softmax else outputs.sigmoid()

    def chroma_loss(self, outputs: Outputs, targets: Mapping[str, Tensor]) -> Tensor:
        if not self.softmax:
            return super().chroma_loss(outputs, targets)
        wanted = targets["chroma"] + 1e-6  # N becomes a flat profile
        return -(wanted / wanted.sum(-1, keepdim=True) * outputs["chroma"].log_softmax(-1)).sum(-1)
