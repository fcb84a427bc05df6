"""Front ends that take the waveform, so that what turns it into features is trained through the HMM too."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.errors import UsageError, within
from chordnet.features.nnls import CQT_SIZE, LOWEST_NOTE, NOTES, folding
from chordnet.features.pretrained import Encoder, in_windows
from chordnet.features.samples import usual_hop
from chordnet.features.transforms import midi_to_hertz
from chordnet.model.convolutional import Convolutional
from chordnet.model.frontends import PITCH_HEADS, FrontEnd, Outputs
from chordnet.model.recurrent import Recurrent
from chordnet.registry import register

_CQT_FRAMES = 5  # of samples, in the longest filter
_CQT_Q = 51  # periods in a filter, which resolves a third of a semitone
_BASS_NOTES = 37
_LOUDNESS_FLOOR = 1e-4

_ENCODER_WINDOW = 214  # frames, which are about 20 s
_ENCODER_OVERLAP = 21


def _sample_rate_of(hop: int) -> float:
    return hop * 11025 / usual_hop(11025)


def _cqt_filters(hop: int) -> Tensor:
    """Windowed cosines and then sines (2 * 252, 5 * hop), of unit length."""
    sample_rate = _sample_rate_of(hop)
    hertz = midi_to_hertz(LOWEST_NOTE - 1 / 3) * 2 ** (np.arange(CQT_SIZE) / 36)
    if hertz[-1] >= sample_rate / 2:
        raise UsageError(
            f"its highest filter is at {hertz[-1]:.0f} Hz; set features=waveform, and raise features.sample_rate "
            "if it is below twice that"
        )

    window = _CQT_FRAMES * hop
    time = np.arange(window) - window / 2
    lengths = np.clip(_CQT_Q * sample_rate / hertz, 2 * hop, window)  # no sound falls between two frames
    taper = np.cos(np.pi * np.clip(time / lengths[:, None], -0.5, 0.5)) ** 2

    phase = 2 * np.pi * hertz[:, None] * time / sample_rate
    filters = torch.tensor(np.vstack([taper * np.cos(phase), taper * np.sin(phase)]), dtype=torch.float32)
    return functional.normalize(filters)


@register("frontend", "cqt")
class TrainedCQT(FrontEnd):
    """A bank of filters that begins as a constant-Q transform and is then trained, under the convolutional network.

    It does not undo a recording's tuning. ``channels`` and ``dilations`` are the network's.
    """

    size = 12 * len(PITCH_HEADS)
    takes_samples = True
    fold: Tensor

    def __init__(self, inputs: int, *, channels: int = 32, dilations: Sequence[int] = (1, 2, 4, 8, 16, 1)) -> None:
        super().__init__()
        self.inputs = inputs
        self.filters = nn.Parameter(_cqt_filters(inputs))
        self.network = Convolutional(24, channels=channels, dilations=dilations, chroma_share=0.0)
        self.radius = (self.network.radius or 0) + _CQT_FRAMES // 2

        notes = np.arange(NOTES)
        bands = [folding(LOWEST_NOTE + notes, weights) for weights in (notes < _BASS_NOTES, notes >= _BASS_NOTES)]
        self.register_buffer("fold", torch.cat(bands, 1) / math.sqrt(NOTES / 12), persistent=False)

    def encoder_parameters(self) -> Iterator[nn.Parameter]:
        """Yield the filters."""
        yield self.filters

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Map frames of samples (B, T, hop) to logits (B, T, 36)."""
        margin = _CQT_FRAMES // 2 * self.inputs
        windows = functional.pad(features.flatten(1), (margin, margin)).unfold(1, self.filters.shape[1], self.inputs)
        real, imaginary = functional.linear(windows, self.filters).float().chunk(2, 2)
        spectrum = (real * real + imaginary * imaginary + 1e-12).sqrt()

        log_cqt = torch.log1p(2 * spectrum / (spectrum.mean(2, keepdim=True) + _LOUDNESS_FLOOR))
        chroma = log_cqt[..., 1::3] @ self.fold  # the middle bin of each note
        return self.network(torch.cat([chroma, log_cqt], 2), lengths)


def _layer_stack(network: nn.Module, depth: int) -> nn.ModuleList:
    """The list of an encoder's transformer layers. Its convolutions may be as many, and come first."""
    stacks = [module for module in network.modules() if isinstance(module, nn.ModuleList) and len(module) == depth]
    if not stacks:
        raise UsageError("the layers of this encoder cannot be found, so none can be trained; use features=pretrained")
    return stacks[-1]


@register("frontend", "encoder")
class FineTunedEncoder(FrontEnd):
    """A pretrained encoder whose upper layers are trained, under the recurrent network.

    Only those layers are among this module's weights. The others are read from the encoder's own files.

    Args:
        inputs: The samples in a frame.
        model: A repository of the Hugging Face Hub, or a folder.
        revision: A branch, tag or commit. The model file records the commit that this came to.
        layer: The layer whose output is used, counted from 1. With 0 it is the middle one.
        trained_layers: How many layers up to that one are trained.
        hidden: The recurrent network's units in each direction.
    """

    size = 12 * len(PITCH_HEADS)
    takes_samples = True
    exportable = False

    def __init__(
        self,
        inputs: int,
        *,
        model: str = "",
        revision: str = "",
        layer: int = 0,
        trained_layers: int = 2,
        hidden: int = 96,
    ) -> None:
        super().__init__()
        self.inputs = inputs
        self.encoder = Encoder(model, revision)
        self.resolved_settings = {"revision": self.encoder.revision}
        if inputs != usual_hop(self.encoder.sample_rate):
            raise UsageError(f"{model} takes another rate; set features.sample_rate={self.encoder.sample_rate}")

        within("layer", layer, 0, self.encoder.depth, whole=True)
        self.layer = layer or self.encoder.depth // 2
        within("trained_layers", trained_layers, 0, self.layer, whole=True)

        layers = _layer_stack(self.encoder.network, self.encoder.depth)
        trained = layers[self.layer - trained_layers : self.layer].requires_grad_(True)
        self.trained = nn.ParameterList(trained.parameters())
        del layers[self.layer :]  # nothing reads the layers above

        self.network = Recurrent(self.encoder.width, hidden=hidden)

    def encoder_parameters(self) -> Iterator[nn.Parameter]:
        """Yield the weights of the encoder's layers that are trained."""
        return iter(self.trained)

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Outputs:
        """Map frames of samples (B, T, hop) to logits (B, T, 12) of root, bass and chroma."""
        pieces = []
        for heard, kept in in_windows(features.shape[1], _ENCODER_WINDOW, _ENCODER_OVERLAP):
            window = features[:, heard]
            pieces.append(self.encoder.hidden_states(window.flatten(1), [self.layer], window.shape[1])[:, kept])

        states = torch.cat(pieces, 1)
        return self.network(functional.layer_norm(states, states.shape[2:]), lengths)
