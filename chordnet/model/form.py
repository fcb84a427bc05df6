"""The networks that find keys and sections from learned chroma. ``scripts/recipes/form.py`` trains them."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.model.file import load_network
from chordnet.model.pitch_layers import Block, PitchMix, Surroundings

BUNDLED_FORM = Path(__file__).with_name("form.safetensors")
PROFILES = 5  # of 12 pitch classes: the learned root, bass and chroma, and NNLS bass and treble chroma
BAR_STEPS = 4
_SPANS = (1, 2, 4, 8)  # bars, over which two passages are compared
_VIEWS = 3


class KeyNetwork(nn.Module):
    """From profiles (B, T, 12, PROFILES) to logits (B, T, 24) of keys. All tonics are treated alike."""

    def __init__(self, channels: int = 12) -> None:
        super().__init__()
        self.stem, self.head = PitchMix(PROFILES, channels), PitchMix(channels, 2, 0.3)
        blocks = [Block(channels, dilation) for dilation in (1, 2, 4, 8)]
        self.layers = nn.ModuleList([*blocks[:3], Surroundings(channels, 24), blocks[3]])

    def forward(self, profiles: Tensor) -> Tensor:
        values = self.stem(profiles)
        for layer in self.layers:
            values = values + functional.dropout(layer(values, None) - values, 0.1, self.training)
        return self.head(functional.layer_norm(values, values.shape[2:])).mT.flatten(2)


def _similarities(bars: Tensor) -> Tensor:
    """(VIEWS, N, N) cosines between bars: of their learned chroma in order, of their sound, and of their notes."""
    views = bars[..., :3].flatten(1), bars[..., 3:].flatten(1), bars[..., :3].mean(1).flatten(1)
    units = [functional.normalize(view - 0.7 * view.mean(0), dim=1) for view in views]
    return torch.stack([unit @ unit.T for unit in units])


def _pair_features(bars: Tensor) -> Tensor:
    """(N, N, F): the likeness of the passages that begin at two bars, and of those before; and their distance."""
    count, most = len(bars), _SPANS[-1]
    padded = functional.pad(_similarities(bars), (most,) * 4)
    shifted = torch.stack([padded[:, n : n + count, n : n + count] for n in range(2 * most)])
    after, before = shifted[most:].cumsum(0), shifted[:most].flip(0).cumsum(0)
    means = [sums[span - 1] / span for sums in (after, before) for span in _SPANS]
    index = torch.arange(count, device=bars.device)
    lag = index - index[:, None]
    distance = [
        lag.abs().log1p() / 3,
        lag.sign(),
        lag.abs() <= 2,
        lag.abs() <= 8,
        lag % 4 == 0,
        (index == 0).expand_as(lag),
    ]
    return torch.cat([*means, torch.stack([x.to(bars.dtype) for x in distance])]).permute(1, 2, 0)


class _Round(nn.Module):
    """Each bar hears from every other, through their pair's features, and then from its neighbours in order."""

    def __init__(self, pairs: int, width: int) -> None:
        super().__init__()
        self.own, self.other, self.pair = nn.Linear(width, pairs), nn.Linear(width, pairs), nn.Linear(pairs, pairs)
        self.gather, self.order = nn.Linear(4 * pairs, width), nn.GRU(width, width // 2, bidirectional=True)
        self.dropout = nn.Dropout(0.2)

    def forward(self, bars: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor]:
        pairs = pairs + self.pair((pairs + self.own(bars)[:, None] + self.other(bars)).relu())
        index = torch.arange(len(bars), device=bars.device)
        lag = index - index[:, None]
        sides = torch.stack([(lag < 0) & (lag >= -6), (lag >= 0) & (lag < 6)], 1).to(pairs.dtype) / 6
        active = pairs.relu()
        heard = torch.cat([active.amax(1), active.mean(1), (sides @ active).flatten(1)], 1)
        bars = functional.layer_norm(bars + self.gather(heard), bars.shape[1:])
        return bars + self.dropout(self.order(self.dropout(bars))[0]), pairs


class SectionNetwork(nn.Module):
    """From one song's bars (N, BAR_STEPS, 12, PROFILES), with the tonic first, to two kinds of logit.

    They say whether each bar begins a section (N,), and whether two bars are in sections with one letter (N, N).
    With the chords seen from the tonic, it can learn cadences (Pauwels, Kaiser and Peeters 2013).
    """

    lengths: Tensor

    def __init__(self, pairs: int = 24, width: int = 48, longest: int = 40) -> None:
        super().__init__()
        self.chords = nn.Sequential(nn.Dropout(0.3), nn.Linear(2 * 12 * 2, width))
        self.sound, self.pair = nn.Linear(4, width), nn.Linear(2 * len(_SPANS) * _VIEWS + 6, pairs)
        self.rounds = nn.ModuleList(_Round(pairs, width) for _ in range(3))
        self.boundary, self.same = nn.Linear(width, 1), nn.Linear(pairs, 1)
        self.register_buffer("lengths", torch.zeros(longest))  # the log probability of 1, 2, ... bars

    def forward(self, bars: Tensor) -> tuple[Tensor, Tensor]:
        halves = bars[..., [0, 2]].unflatten(1, (2, -1)).mean(2).flatten(1)
        level = bars[..., 3:].mean((1, 2))
        place = torch.arange(len(bars), device=bars.device)
        ends = torch.stack([place, place.flip(0)], 1).neg().div(4).exp()
        values = self.chords(halves) + self.sound(
            torch.cat([(level - level.mean(0)) / (level.mean(0) + 1e-3) * 4, ends], 1)
        )
        pairs = self.pair(_pair_features(bars))
        for layer in self.rounds:
            values, pairs = layer(values, pairs)
        same = self.same(pairs.relu())[..., 0]
        return self.boundary(values)[:, 0], (same + same.T) / 2


class FormModel(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.keys, self.sections = KeyNetwork(), SectionNetwork()
        self.spec: dict[str, Any] = {}
        self.about: dict[str, Any] = {}


def load_form_model() -> FormModel:
    return load_network(FormModel, "form model", BUNDLED_FORM)
