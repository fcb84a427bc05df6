"""The networks that find where a song's sections begin, and which of them repeat."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.model import bar_features
from chordnet.model.bar_features import ALL_VIEWS, CHORD_FEATURES, HARMONY_VIEWS, LEVEL_FEATURES, TEXTURE_FEATURES

_PAIR_CHANNELS = 24
_BAR_CHANNELS = 48
_LONGEST_SECTION = 40  # bars
_NEARBY_BARS = 6  # on each side of a bar, whose pairs with it are pooled apart
_ROUNDS = 3  # of message passing
_COMPANY_VIEWS = 4
_USUAL_COMPANY = 0.3  # about the share of a song that is like any one bar
_LAYOUT_FEATURES = 8  # that ``_compare_sections`` gives beside the similarities


class _MessagePassing(nn.Module):
    """One round: each bar is updated from its pairs with every other bar, and then along the song."""

    def __init__(self, pairs: int, width: int, recurrent: type[nn.GRU | nn.LSTM]) -> None:
        super().__init__()
        self.own = nn.Linear(width, pairs)
        self.other = nn.Linear(width, pairs)
        self.pair = nn.Linear(pairs, pairs)
        self.gather = nn.Linear(4 * pairs, width)
        self.order = recurrent(width, width // 2, bidirectional=True)
        self.dropout = nn.Dropout(0.2)

    def forward(self, bars: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Return new values for the bars (N, width) and for their pairs (N, N, pairs)."""
        with_bars = pairs + self.own(bars)[:, None] + self.other(bars)
        pairs = pairs + self.pair(with_bars.relu_())

        index = torch.arange(len(bars), device=bars.device)
        lag = index - index[:, None]
        everywhere = torch.ones_like(lag) / len(bars)
        just_before = ((lag < 0) & (lag >= -_NEARBY_BARS)) / _NEARBY_BARS
        just_after = ((lag >= 0) & (lag < _NEARBY_BARS)) / _NEARBY_BARS

        # A bar pools its pairs in four ways: their maximum, their mean, and their means just before and after it.
        messages = pairs.relu()
        maximum = functional.max_pool2d(messages[None].permute(0, 3, 1, 2), (1, len(bars)))[0, :, :, 0].T
        means = torch.stack([everywhere, just_before, just_after], 1).to(pairs.dtype) @ messages
        bars = functional.layer_norm(bars + self.gather(torch.cat([maximum, means.flatten(1)], 1)), bars.shape[1:])

        along_song, _ = self.order(self.dropout(bars))
        return bars + self.dropout(along_song), pairs


class _SameCompany(nn.Module):
    """Tells each pair of bars how far the two are like the same other bars."""

    def __init__(self, pairs: int) -> None:
        super().__init__()
        self.views = nn.Linear(pairs, _COMPANY_VIEWS)
        self.mix = nn.Linear(_COMPANY_VIEWS, pairs)

    def forward(self, pairs: Tensor) -> Tensor:
        """Map (N, N, pairs) to the same shape."""
        company = self.views(pairs).permute(2, 0, 1).contiguous().sigmoid()
        unit = functional.normalize(company - _USUAL_COMPANY, dim=2)
        return pairs + self.mix((unit @ unit.mT).permute(1, 2, 0))


class _BarNetwork(nn.Module):
    """Scores a song's bars and their pairs. With the chords seen from the tonic, it can learn cadences."""

    def __init__(self, pairs: int, width: int, views: int, sound: int, recurrent: type[nn.GRU | nn.LSTM]) -> None:
        super().__init__()
        self.chords = nn.Sequential(nn.Dropout(0.3), nn.Linear(CHORD_FEATURES, width))
        self.sound = nn.Linear(sound, width)
        self.pair = nn.Linear(bar_features.pair_feature_count(views), pairs)

        self.rounds = nn.ModuleList(_MessagePassing(pairs, width, recurrent) for _ in range(_ROUNDS))
        self.after_rounds = nn.ModuleList(nn.Identity() for _ in range(_ROUNDS))

        self.boundary = nn.Linear(width, 1)
        self.same = nn.Linear(pairs, 1)

    def logits(self, chords: Tensor, sound: Tensor, pair_features: Tensor) -> tuple[Tensor, Tensor]:
        """Those (N,) that each bar begins a section, and those (N, N) that two bars are in sections with one letter."""
        values = self.chords(chords) + self.sound(sound)
        pairs = self.pair(pair_features)

        for layer, after in zip(self.rounds, self.after_rounds, strict=True):
            values, pairs = layer(values, pairs)
            pairs = after(pairs)

        same = self.same(pairs.relu())[..., 0]
        boundary = self.boundary(values)[:, 0]
        return boundary, (same + same.T) / 2


class SectionNetwork(_BarNetwork):
    """The section network of release 0.2, which hears the harmony alone. Its files are still read.

    Args:
        pairs: The number of channels for each pair of bars.
        width: The number of channels for each bar.
        longest: The most bars in a section.

    Attributes:
        lengths: (longest,) the log probability that a section has 1, 2, ... bars.
    """

    lengths: Tensor

    def __init__(
        self, pairs: int = _PAIR_CHANNELS, width: int = _BAR_CHANNELS, longest: int = _LONGEST_SECTION
    ) -> None:
        super().__init__(pairs, width, HARMONY_VIEWS, LEVEL_FEATURES, nn.GRU)
        self.register_buffer("lengths", torch.zeros(longest))

    def forward(self, bars: Tensor) -> tuple[Tensor, Tensor]:
        """Score one song's bars (N, BAR_STEPS, 12, PROFILES), which are transposed so that the tonic comes first.

        Returns:
            Logits (N,) that each bar begins a section, and logits (N, N) that two bars are in sections with one letter.
        """
        pair_features = bar_features.pair_features(bar_features.harmony_similarities(bars))
        return self.logits(bar_features.chords_of_halves(bars), bar_features.level_and_position(bars), pair_features)


class BarScores(NamedTuple):
    """What the M members of a ``SectionEnsemble`` make of a song's N bars.

    Attributes:
        boundary: (M, N) logits that each bar begins a section.
        same: (M, N, N) logits that two bars are in sections with one letter.
        similarities: (ALL_VIEWS, N, N) from which those were found.
    """

    boundary: Tensor
    same: Tensor
    similarities: Tensor


def _compare_sections(similarities: np.ndarray, spans: Sequence[slice], earlier: int, later: int) -> list[float]:
    """How alike two of the sections ``spans`` are in each view, and how they lie in the song."""
    block = similarities[:, spans[earlier], spans[later]]
    _, earlier_bars, later_bars = block.shape
    shorter = min(earlier_bars, later_bars)

    # The shorter section slides along the longer, and one bar beyond each of its ends.
    spare_bars = later_bars - earlier_bars
    shifts = range(min(0, spare_bars) - 1, max(0, spare_bars) + 2)
    by_shift = {shift: block.trace(shift, 1, 2) / shorter for shift in shifts}
    at_best_shift = max(by_shift.values(), key=lambda views: views[:2].sum())  # by their chords and their sound

    is_first = earlier == 0
    is_last = later == len(spans) - 1
    sizes = [abs(math.log(earlier_bars / later_bars)), spare_bars == 0, math.log(shorter), math.log(len(spans))]
    places = [later == earlier + 1, is_first, is_last, is_first and is_last]
    return [*by_shift[0], *at_best_shift, *block.mean((1, 2)), *sizes, *places]


class SectionEnsemble(nn.Module):
    """Several small networks that score a song's bars, and one layer that compares whole sections.

    Songs with annotated sections are few, so networks that begin from other weights err differently.

    Args:
        members: The number of networks.

    Attributes:
        lengths: (longest,) the log probability that a section has 1, 2, ... bars.
    """

    lengths: Tensor

    def __init__(self, members: int) -> None:
        super().__init__()
        self.members = nn.ModuleList(self._member() for _ in range(members))
        self.likeness = nn.Linear(3 * ALL_VIEWS + _LAYOUT_FEATURES, 1)
        self.register_buffer("lengths", torch.zeros(_LONGEST_SECTION))

    @staticmethod
    def _member() -> _BarNetwork:
        network = _BarNetwork(_PAIR_CHANNELS, _BAR_CHANNELS, ALL_VIEWS, LEVEL_FEATURES + TEXTURE_FEATURES, nn.LSTM)
        network.after_rounds = nn.ModuleList(_SameCompany(_PAIR_CHANNELS) for _ in range(_ROUNDS))
        return network

    def forward(self, bars: Tensor) -> BarScores:
        """Score one song's bars (N, FINE_STEPS, 12, PROFILES), which are transposed so that the tonic comes first."""
        with torch.autocast(bars.device.type, enabled=False):  # the tunes are small differences
            similarities = bar_features.all_similarities(bars)

        chords = bar_features.chords_of_halves(bars)
        sound = torch.cat([bar_features.level_and_position(bars), bar_features.texture(bars) / 2], 1)
        pair_features = bar_features.pair_features(similarities).contiguous()

        members = cast(Sequence[_BarNetwork], self.members)
        boundary, same = zip(*(member.logits(chords, sound, pair_features) for member in members), strict=True)
        return BarScores(torch.stack(boundary), torch.stack(same), similarities)

    def compare(self, similarities: Tensor, first_bars: Sequence[int]) -> Tensor:
        """Return the logits (S, S) that two of the sections which begin at ``first_bars`` have one letter.

        ``similarities`` are those of ``BarScores``. The logits of a section with itself mean nothing.
        """
        spans = [slice(first, end) for first, end in itertools.pairwise([*first_bars, similarities.shape[1]])]
        on_host = similarities.cpu().numpy()

        features = np.zeros((len(spans), len(spans), self.likeness.in_features), np.float32)
        for earlier, later in itertools.combinations(range(len(spans)), 2):
            features[earlier, later] = features[later, earlier] = _compare_sections(on_host, spans, earlier, later)
        return self.likeness(torch.from_numpy(features).to(similarities.device))[..., 0]
