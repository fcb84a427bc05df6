"""What the section networks read of a song's bars, and of each pair of them.

Bars are (N, steps, 12, PROFILES): each is divided into equal steps, and transposed so that the tonic comes first.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

PROFILES = 5  # of 12 pitch classes: the learned root, bass and chroma, and NNLS bass and treble chroma
BAR_STEPS = 4  # that follow the chords
FINE_STEPS = 16  # that follow the tune and the rhythm too

HARMONY_VIEWS = 3  # in which ``harmony_similarities`` compares two bars
ALL_VIEWS = 7  # in which ``all_similarities`` does
CHORD_FEATURES = 48
LEVEL_FEATURES = 4
TEXTURE_FEATURES = 9

_LEARNED = slice(0, 3)  # among the profiles
_SOUND = slice(3, None)
_ROOT_AND_CHROMA = [0, 2]

_PASSAGE_BARS = (1, 2, 4, 8)  # the lengths over which two passages are compared
_DISTANCE_FEATURES = 6
_HARMONY_CENTRING = 0.7  # the share of the song's mean that is taken from each bar before their harmony is compared
_END_DECAY = 4  # bars, over which the mark of the song's start or end falls by a factor of e
_TUNE_STEPS = 8  # in a bar
_TUNE_GAIN = 2  # since two tunes are never as alike as two chords


def in_steps(bars: Tensor, steps: int) -> Tensor:
    """Average neighbouring steps, so that each bar has this many."""
    return bars.unflatten(1, (steps, -1)).mean(2)


# Each bar alone


def chords_of_halves(bars: Tensor) -> Tensor:
    """Return (N, CHORD_FEATURES): the learned root and chroma in each half of the bar."""
    return in_steps(bars[..., _ROOT_AND_CHROMA], 2).flatten(1)


def level_and_position(bars: Tensor) -> Tensor:
    """Return (N, LEVEL_FEATURES): the bass and treble level against the song's, and the nearness to either end."""
    level = bars[..., _SOUND].mean((1, 2))
    relative_level = (level - level.mean(0)) / (level.mean(0) + 1e-3) * 4

    from_start = torch.arange(len(bars), device=bars.device)
    from_ends = torch.stack([from_start, from_start.flip(0)], 1)
    nearness = from_ends.neg().div(_END_DECAY).exp()
    return torch.cat([relative_level, nearness], 1)


def _levels_and_rises(bars: Tensor) -> tuple[Tensor, Tensor]:
    """The bass and treble level in each step (N, steps, 2), and how much notes rise into it (N, steps - 1, 2)."""
    sound = bars[..., _SOUND]
    return sound.mean(2), sound.diff(dim=1).relu().mean(2)


def texture(bars: Tensor) -> Tensor:
    """Return (N, TEXTURE_FEATURES): how full, how busy and how clear the bar is, in standard deviations."""
    levels, rises = _levels_and_rises(bars)
    peaks = bars.amax(2)
    values = torch.cat([levels.mean(1), rises.mean(1), peaks.mean(1)], 1)
    return (values - values.mean(0)) / (values.std(0) + 1e-3)


def _tunes(bars: Tensor) -> Tensor:
    """The bass and treble chroma (N, _TUNE_STEPS, 12, 2), less what the chords explain of it in this song.

    What is left is mostly the tune and the bass line. These tell a verse from a chorus that has the same chords.
    """
    sound = bars[..., _SOUND].flatten(2).flatten(0, 1)
    learned = bars[..., _LEARNED].flatten(2).flatten(0, 1)
    chords = functional.pad(learned, (0, 1), value=1.0)

    ridge = torch.eye(chords.shape[1], device=bars.device)
    usual_sound = chords @ torch.linalg.solve(chords.T @ chords + ridge, chords.T @ sound)
    return in_steps((sound - usual_sound).view(*bars.shape[:3], -1), _TUNE_STEPS)


# Pairs of bars


def _cosines(view: Tensor, centring: float = 1.0) -> Tensor:
    """(N, N) between the bars of ``view`` (N, ...), after that share of their mean is taken away."""
    rows = view.flatten(1)
    unit = functional.normalize(rows - centring * rows.mean(0), dim=1)
    return unit @ unit.T


def harmony_similarities(bars: Tensor) -> Tensor:
    """Return (HARMONY_VIEWS, N, N) cosines: of the bars' learned chroma in order, their sound, and their notes."""
    views = (bars[..., _LEARNED], bars[..., _SOUND], bars[..., _LEARNED].mean(1))
    return torch.stack([_cosines(view, _HARMONY_CENTRING) for view in views])


def all_similarities(bars: Tensor) -> Tensor:
    """Return (ALL_VIEWS, N, N) for bars of ``FINE_STEPS``: in harmony, bass line, tune, rhythm and texture."""
    of_harmony = harmony_similarities(in_steps(bars, BAR_STEPS))
    of_tunes = [_TUNE_GAIN * _cosines(band) for band in _tunes(bars).unbind(3)]
    of_rhythm = _cosines(torch.cat(_levels_and_rises(bars), 1))
    return torch.stack([*of_harmony, *of_tunes, of_rhythm, _cosines(texture(bars))])


def _distance_features(similarities: Tensor) -> Tensor:
    """(_DISTANCE_FEATURES, N, N) where the second bar of each pair lies, seen from the first."""
    index = torch.arange(similarities.shape[1], device=similarities.device)
    lag = index - index[:, None]
    features = [
        lag.abs().log1p() / 3,
        lag.sign(),
        lag.abs() <= 2,
        lag.abs() <= 8,
        lag % 4 == 0,
        (index == 0).expand_as(lag),
    ]
    return torch.stack([feature.to(similarities.dtype) for feature in features])


def pair_feature_count(views: int) -> int:
    """The width of ``pair_features`` for similarities in so many views."""
    return 2 * len(_PASSAGE_BARS) * views + _DISTANCE_FEATURES


def pair_features(similarities: Tensor) -> Tensor:
    """Return (N, N, F): how alike the passages from two bars on are, and those before; and their distance."""
    count = similarities.shape[1]
    longest = _PASSAGE_BARS[-1]

    # Two passages are compared along a diagonal. Entry ``longest + n`` compares the bars n after those of each pair.
    padded = functional.pad(similarities, (longest,) * 4)
    shifted = torch.stack([padded[:, shift : shift + count, shift : shift + count] for shift in range(2 * longest)])
    sums_after = shifted[longest:].cumsum(0)
    sums_before = shifted[:longest].flip(0).cumsum(0)

    means_after = [sums_after[length - 1] / length for length in _PASSAGE_BARS]
    means_before = [sums_before[length - 1] / length for length in _PASSAGE_BARS]
    return torch.cat([*means_after, *means_before, _distance_features(similarities)]).permute(1, 2, 0)
