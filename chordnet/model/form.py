"""The networks that find keys and sections from learned chroma."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.hmm.numerics import real_frames
from chordnet.model.file import load_network, network_file
from chordnet.model.pitch_layers import OUTPUT_GAIN, Block, PitchMix, Surroundings
from chordnet.model.provenance import ChordModelId

BUNDLED_FORM = Path(__file__).with_name("form.safetensors")
PROFILES = 5  # of 12 pitch classes: the learned root, bass and chroma, and NNLS bass and treble chroma
BAR_STEPS = 4  # the equal parts into which a bar is divided

_LEARNED_PROFILES = 3  # they come first
_ROOT_AND_CHROMA = [0, 2]  # their places among the profiles

_KEY_CONTEXT = 24  # steps to each side in the key network's long mean
_KEY_DROPOUT = 0.1

_PASSAGE_BARS = (1, 2, 4, 8)  # the lengths over which two passages are compared
_SIMILARITIES = 3  # that ``_similarities`` gives for each pair of bars
_DISTANCE_FEATURES = 6  # that ``_distance_features`` gives for each pair of bars
_PAIR_FEATURES = 2 * len(_PASSAGE_BARS) * _SIMILARITIES + _DISTANCE_FEATURES
_CENTRING = 0.7  # the share of the song's mean that is taken from each bar before bars are compared
_NEARBY_BARS = 6  # on each side of a bar, whose pairs with it are pooled apart
_END_DECAY = 4  # bars, over which the mark of the song's start or end falls by a factor of e
_ROUNDS = 3  # of message passing


class KeyNetwork(nn.Module):
    """Predicts the key at each step of a song. All tonics are treated alike."""

    def __init__(self, channels: int = 12) -> None:
        super().__init__()
        self.stem = PitchMix(PROFILES, channels)
        self.head = PitchMix(channels, 2, OUTPUT_GAIN)  # major and minor

        layers: list[nn.Module] = [Block(channels, dilation) for dilation in (1, 2, 4, 8)]
        layers.insert(-1, Surroundings(channels, _KEY_CONTEXT))
        self.layers = nn.ModuleList(layers)

    def forward(self, profiles: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Map profiles (B, T, 12, PROFILES) to logits (B, T, 24) of the major and then the minor keys, from C.

        Steps past ``lengths`` (B,) do not change the others.
        """
        mask = None if lengths is None else real_frames(profiles, lengths)[..., None, None].to(profiles.dtype)
        values = self.stem(profiles)
        for layer in self.layers:
            residual = layer(values, mask) - values
            values = values + functional.dropout(residual, _KEY_DROPOUT, self.training)

        logits = self.head(functional.layer_norm(values, values.shape[2:]))
        return logits.mT.flatten(2)


def _similarities(bars: Tensor) -> Tensor:
    """Return (3, N, N) cosines between bars: of their learned chroma in order, of their sound, and of their notes."""
    learned_in_order = bars[..., :_LEARNED_PROFILES].flatten(1)
    sound = bars[..., _LEARNED_PROFILES:].flatten(1)
    notes = bars[..., :_LEARNED_PROFILES].mean(1).flatten(1)

    cosines = []
    for view in (learned_in_order, sound, notes):
        unit = functional.normalize(view - _CENTRING * view.mean(0), dim=1)
        cosines.append(unit @ unit.T)
    return torch.stack(cosines)


def _distance_features(bars: Tensor) -> Tensor:
    """Return (6, N, N) features of where the second bar of each pair lies, seen from the first."""
    index = torch.arange(len(bars), device=bars.device)
    lag = index - index[:, None]
    features = [
        lag.abs().log1p() / 3,
        lag.sign(),
        lag.abs() <= 2,
        lag.abs() <= 8,
        lag % 4 == 0,
        (index == 0).expand_as(lag),
    ]
    return torch.stack([feature.to(bars.dtype) for feature in features])


def _pair_features(bars: Tensor) -> Tensor:
    """Return (N, N, F): the similarity of the passages that begin at two bars and of those before; their distance."""
    count = len(bars)
    longest = _PASSAGE_BARS[-1]

    # Two passages are compared along a diagonal. Entry ``longest + n`` compares the bars n after those of each pair.
    padded = functional.pad(_similarities(bars), (longest,) * 4)
    shifted = torch.stack([padded[:, shift : shift + count, shift : shift + count] for shift in range(2 * longest)])
    sums_after = shifted[longest:].cumsum(0)
    sums_before = shifted[:longest].flip(0).cumsum(0)

    means_after = [sums_after[length - 1] / length for length in _PASSAGE_BARS]
    means_before = [sums_before[length - 1] / length for length in _PASSAGE_BARS]
    return torch.cat([*means_after, *means_before, _distance_features(bars)]).permute(1, 2, 0)


def _level_and_position(bars: Tensor) -> Tensor:
    """Return (N, 4): each bar's bass and treble level against the song's, and its nearness to the start and end."""
    level = bars[..., _LEARNED_PROFILES:].mean((1, 2))
    relative_level = (level - level.mean(0)) / (level.mean(0) + 1e-3) * 4

    from_start = torch.arange(len(bars), device=bars.device)
    from_ends = torch.stack([from_start, from_start.flip(0)], 1)
    nearness = from_ends.neg().div(_END_DECAY).exp()
    return torch.cat([relative_level, nearness], 1)


class _MessagePassing(nn.Module):
    """One round: each bar is updated from its pairs with every other bar, and then by a GRU along the song."""

    def __init__(self, pairs: int, width: int) -> None:
        super().__init__()
        self.own = nn.Linear(width, pairs)
        self.other = nn.Linear(width, pairs)
        self.pair = nn.Linear(pairs, pairs)
        self.gather = nn.Linear(4 * pairs, width)
        self.order = nn.GRU(width, width // 2, bidirectional=True)
        self.dropout = nn.Dropout(0.2)

    def forward(self, bars: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Return new values for the bars (N, width) and for their pairs (N, N, pairs)."""
        with_bars = pairs + self.own(bars)[:, None] + self.other(bars)
        pairs = pairs + self.pair(with_bars.relu())

        index = torch.arange(len(bars), device=bars.device)
        lag = index - index[:, None]
        is_just_before = (lag < 0) & (lag >= -_NEARBY_BARS)
        is_just_after = (lag >= 0) & (lag < _NEARBY_BARS)
        nearby_mean = torch.stack([is_just_before, is_just_after], 1).to(pairs.dtype) / _NEARBY_BARS

        # A bar pools its pairs in four ways: their maximum, their mean, and their means just before and after it.
        messages = pairs.relu()
        pooled = torch.cat([messages.amax(1), messages.mean(1), (nearby_mean @ messages).flatten(1)], 1)
        bars = functional.layer_norm(bars + self.gather(pooled), bars.shape[1:])

        along_song, _ = self.order(self.dropout(bars))
        return bars + self.dropout(along_song), pairs


class SectionNetwork(nn.Module):
    """Predicts where a song's sections begin, and which of them repeat.

    With the chords seen from the tonic, it can learn cadences (Pauwels, Kaiser and Peeters 2013).

    Args:
        pairs: The number of channels for each pair of bars.
        width: The number of channels for each bar.
        longest: The most bars in a section.

    Attributes:
        lengths: (longest,) the log probability that a section has 1, 2, ... bars.
    """

    lengths: Tensor

    def __init__(self, pairs: int = 24, width: int = 48, longest: int = 40) -> None:
        super().__init__()
        chord_features = 2 * 12 * len(_ROOT_AND_CHROMA)  # of a bar's two halves
        self.chords = nn.Sequential(nn.Dropout(0.3), nn.Linear(chord_features, width))
        self.sound = nn.Linear(4, width)
        self.pair = nn.Linear(_PAIR_FEATURES, pairs)

        self.rounds = nn.ModuleList(_MessagePassing(pairs, width) for _ in range(_ROUNDS))

        self.boundary = nn.Linear(width, 1)
        self.same = nn.Linear(pairs, 1)
        self.register_buffer("lengths", torch.zeros(longest))

    def forward(self, bars: Tensor) -> tuple[Tensor, Tensor]:
        """Score one song.

        Args:
            bars: (N, BAR_STEPS, 12, PROFILES), transposed so that the tonic comes first.

        Returns:
            Logits (N,) that each bar begins a section, and logits (N, N) that two bars are in sections with one letter.
        """
        half_bars = bars[..., _ROOT_AND_CHROMA].unflatten(1, (2, -1)).mean(2).flatten(1)
        values = self.chords(half_bars) + self.sound(_level_and_position(bars))
        pairs = self.pair(_pair_features(bars))

        for layer in self.rounds:
            values, pairs = layer(values, pairs)

        same = self.same(pairs.relu())[..., 0]
        boundary = self.boundary(values)[:, 0]
        return boundary, (same + same.T) / 2


class FormModel(nn.Module):
    """The key network and the section network, which are stored in one file.

    Attributes:
        keys: The ``KeyNetwork``.
        sections: The ``SectionNetwork``.
        spec: The constructor's keywords, of which there are none.
        about: Free-form information on how the networks were trained.
        learnt_from: The chord model whose chroma it was trained on, or None if that was not recorded.
    """

    def __init__(self) -> None:
        super().__init__()
        self.keys = KeyNetwork()
        self.sections = SectionNetwork()
        self.spec: dict[str, Any] = {}
        self.about: dict[str, Any] = {}
        self.learnt_from: ChordModelId | None = None

    @property
    def device(self) -> torch.device:
        """The device that holds the weights."""
        return self.sections.lengths.device


def find_form_model(path_or_name: str | os.PathLike[str] | None) -> FormModel:
    """Load a form model from its file or run folder. None and ``bundled`` give the bundled one."""
    return load_network(FormModel, "form model", network_file(path_or_name, BUNDLED_FORM))


def load_form_model() -> FormModel:
    """Load the bundled key and section networks."""
    return find_form_model(None)
