"""Front ends turn features (B, T, D) into named outputs, which the HMM reads."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.errors import UsageError, one_of, within
from chordnet.registry import register

Outputs = dict[str, Tensor]
PITCH_HEADS = ("root", "bass", "chroma")
LOG_ENTRY = "log_entry"  # the output that says where a chord begins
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
        reads_onsets: True to be given the 12 onset strengths after that. It needs ``features=nnls_onsets``.
        takes_samples: True if it needs ``features=waveform``, whose frames (B, T, hop) hold the samples themselves.
        exportable: False if it cannot be traced, so that an export refuses it before any work.
        pitched: False if its outputs are not pitch classes.
        predicts_entry: True if its dict also has ``log_entry`` (B, T, 1), which is the score in nats that the HMM
            adds to a change of chord from the frame before.
        lookaheads: For a front end that can stream, the numbers of frames by which the rows of ``step`` lag.
    """

    inputs: int
    size = 12
    radius: int | None = None
    masks_padding = False
    reads_cqt = False
    reads_onsets = False
    takes_samples = False
    exportable = True
    pitched = True
    predicts_entry = False

    @property
    def lookaheads(self) -> Sequence[int]:
        """The look-aheads in frames at which it can stream. A frame-wise front end has 0, and others have none."""
        return (0,) if self.radius == 0 else ()

    def encoder_parameters(self) -> Iterator[nn.Parameter]:
        """Yield those of its parameters that begin well trained, and so learn at ``trainer.encoder_learning_rate``."""
        return iter(())

    def start(self) -> list[Tensor]:
        """Return the state before a stream's first frame: floating-point tensors that keep their shapes."""
        return []

    def step(self, frame: Tensor, state: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """Map one frame (D,) of a stream to outputs (len(lookaheads), size) and the next state."""
        outputs = self.infer(frame[None, None])
        return self.packed(outputs)[0], state

    def head_sizes(self) -> dict[str, int]:
        """Return the names and widths of the outputs that the HMM reads, in order."""
        if self.size % 12 or not self.pitched:
            return {"embedding": self.size}

        bands = self.size // 12
        heads = dict.fromkeys(PITCH_HEADS[-bands:], 12)
        extra = self.size - 12 * len(heads)
        if extra:
            return {"extra": extra} | heads
        return heads

    def infer(self, features: Tensor, lengths: Tensor | None = None) -> Tensor | Outputs:
        """Run ``forward`` for recognition. A subclass may take more care here than a training step does."""
        return self(features, lengths)

    def named(self, outputs: Tensor | Mapping[str, Tensor]) -> Outputs:
        """Turn what ``forward`` returned into a dict of (..., width) by name. Wrong widths raise ``UsageError``."""
        sizes = self.head_sizes()
        if isinstance(outputs, Tensor) and outputs.shape[-1] == self.size:
            heads = outputs.split(list(sizes.values()), -1)
            return dict(zip(sizes, heads, strict=True))
        if isinstance(outputs, Mapping) and _has_heads(outputs, sizes):
            return dict(outputs)
        raise UsageError(
            f"{type(self).__name__} has size {self.size}, so forward must return (B, T, {self.size}), or a dict "
            f"with the widths {sizes}; it returned {_described(outputs)}"
        )

    def packed(self, outputs: Tensor | Mapping[str, Tensor]) -> Tensor:
        """Return the outputs that the HMM reads side by side, as (..., size)."""
        if isinstance(outputs, Tensor):
            return outputs
        return torch.cat([outputs[name] for name in self.head_sizes()], -1)

    def observe(self, outputs: Tensor) -> Tensor:
        """Map packed outputs (..., size) to the observations (..., size) that the emissions score."""
        return outputs.sigmoid()

    def bass(self, outputs: Tensor | Outputs) -> Tensor | None:
        """Return the probabilities (..., 12) of the bass note, or None if the front end does not predict it."""
        logits = self.named(outputs).get("bass")
        return None if logits is None else logits.sigmoid()

    def chroma_loss(self, outputs: Outputs, targets: Mapping[str, Tensor]) -> Tensor:
        """Return the cross-entropy (B, T) in nats, over those of root, bass and chroma that both arguments have."""
        names = [name for name in PITCH_HEADS if name in outputs and name in targets]
        logits = torch.cat([outputs[name] for name in names], -1)
        wanted = torch.cat([targets[name] for name in names], -1)
        return functional.binary_cross_entropy_with_logits(logits, wanted, reduction="none").sum(-1)


def _has_heads(outputs: Mapping[str, Tensor], sizes: Mapping[str, int]) -> bool:
    return all(name in outputs and outputs[name].shape[-1] == width for name, width in sizes.items())


def _described(outputs: object) -> str:
    """Describe the shapes of what a front end returned, for an error message."""
    if isinstance(outputs, Mapping):
        return str({name: _described(value) for name, value in outputs.items()})
    if isinstance(outputs, Tensor):
        return str(tuple(outputs.shape))
    return f"a {type(outputs).__name__}"


def smooth(values: Tensor, method: str, width: int) -> Tensor:
    """Return the moving ``mean`` or ``median`` of (..., T, D) over an odd ``width`` in frames.

    Values beyond the ends count as zero. The method ``none`` returns the values as they are.
    """
    if method == "none":
        return values

    radius = width // 2
    windows = functional.pad(values, (0, 0, radius, radius)).unfold(-2, width, 1)
    if method == "mean":
        return windows.mean(-1)
    upper_half = windows.topk(radius + 1).values
    return upper_half[..., -1]


def check_smoothing(method: str, width: int) -> None:
    """Raise ``UsageError`` unless ``smooth`` can take this method and this width in frames."""
    one_of("smoothing", method, ("none", "mean", "median"))
    within("width", width, 1, 501, whole=True)
    if width % 2 == 0:
        raise UsageError(f"width must be an odd number of frames, not {width}")


def centroid_projection() -> Tensor:
    """Return the matrix (12, 6) from chroma to the tonal centroid (Harte, Sandler and Gasser 2006).

    It places each pitch class on the circles of fifths, minor thirds and major thirds.
    """
    half_turns_per_semitone = torch.tensor([7 / 6, 3 / 2, 2 / 3])
    radii = torch.tensor([[1], [1], [0.5]])
    angles = torch.arange(12)[:, None] * half_turns_per_semitone * math.pi
    points = torch.stack([angles.sin(), angles.cos()], 2) * radii
    return points.flatten(1)


@register("frontend", "fixed")
class Fixed(FrontEnd):
    """A front end with nothing to learn. It compresses, normalises and smooths the features, in that order.

    Args:
        inputs: The number of values in a frame.
        power: The exponent to which they are raised.
        norm: What each frame is divided by: ``none``, ``l1``, ``l2`` or ``max``.
        smoothing: The filter over time: ``none``, ``mean`` or ``median``.
        width: That filter's length, an odd number of frames.
        centroid: Whether each band of 12 pitch classes finally becomes its tonal centroid, which has 6 values.
    """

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

        self.inputs = inputs
        self.power = power
        self.smoothing = smoothing
        self.width = width
        self.norm = one_of("norm", norm, ("none", "l1", "l2", "max"))

        self.size = inputs // 2 if centroid else inputs
        self.pitched = not centroid
        self.radius = width // 2
        self.register_buffer("projection", centroid_projection(), persistent=False)

    def _normalised(self, values: Tensor) -> Tensor:
        if self.norm == "none":
            return values

        if self.norm == "l2":
            norm = (values * values).sum(-1, keepdim=True).sqrt()
        elif self.norm == "l1":
            norm = values.sum(-1, keepdim=True)
        else:
            norm = values.amax(-1, keepdim=True)
        scaled = values / norm.clamp_min(SILENCE)

        # Silence becomes exactly zero, not noise at full scale.
        has_sound = values.amax(-1, keepdim=True) > SILENCE
        return scaled * has_sound

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Map features (B, T, D) to observations (B, T, size)."""
        values = features[..., : self.inputs] ** self.power
        values = self._normalised(values)
        values = smooth(values, self.smoothing, self.width)
        if self.pitched:
            return values

        centroids = values.unflatten(-1, (-1, 12)) @ self.projection
        return centroids.flatten(-2)

    def head_sizes(self) -> dict[str, int]:
        """Return the width of the one output, ``features``."""
        return {"features": self.size}

    def observe(self, outputs: Tensor) -> Tensor:
        """Return the outputs (..., size) as they are, since they are not logits."""
        return outputs


@register("frontend", "mlp")
class Perceptron(FrontEnd):
    """One layer of ``hidden`` sigmoid units and a softmax chroma, frame by frame (Steenbergen and Burgoyne).

    With ``output=sigmoid`` each pitch class is on or off by itself.
    """

    radius = 0
    masks_padding = True

    def __init__(self, inputs: int, *, hidden: int = 100, output: str = "softmax") -> None:
        super().__init__()
        within("hidden", hidden, 1, 8192, whole=True)
        self.inputs = inputs
        self.softmax = one_of("output", output, ("softmax", "sigmoid")) == "softmax"
        self.hidden = nn.Linear(inputs, hidden)
        self.output = nn.Linear(hidden, 12)

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Map features (B, T, D) to chroma logits (B, T, 12)."""
        hidden = self.hidden(features[..., : self.inputs]).sigmoid()
        return self.output(hidden)

    def observe(self, outputs: Tensor) -> Tensor:
        """Map logits (..., 12) to chroma, by the softmax or the sigmoid."""
        return outputs.softmax(-1) if self.softmax else outputs.sigmoid()

    def chroma_loss(self, outputs: Outputs, targets: Mapping[str, Tensor]) -> Tensor:
        """Return the cross-entropy (B, T) in nats. Under the softmax, the target chroma is scaled to sum to 1."""
        if not self.softmax:
            return super().chroma_loss(outputs, targets)

        wanted = targets["chroma"] + 1e-6  # N becomes a flat profile
        shares = wanted / wanted.sum(-1, keepdim=True)
        return -(shares * outputs["chroma"].log_softmax(-1)).sum(-1)
