"""How often each kind of song is heard in an epoch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from chordnet.data.tracks import Track

_MOST_REPEATS = 4  # the factor on a timed song's weight, so that a few of them are not learnt by heart


def _heard_seconds(tracks: Sequence[Any]) -> float:
    return sum(track.weight * track.features.duration for track in tracks)


def _weighted(tracks: Sequence[Any], seconds: float) -> list[Any]:
    """Scale the weights of ``tracks`` so that an epoch hears so many ``seconds`` of them."""
    factor = seconds / _heard_seconds(tracks)
    return [replace(track, weight=factor * track.weight) for track in tracks]


def mixed(first: Sequence[Any], second: Sequence[Any], share: float) -> list[Any]:
    """Both kinds of song. An epoch is as long as all of them together, and has that ``share`` of the second kind."""
    seconds = _heard_seconds(first) + _heard_seconds(second)
    return _weighted(first, (1 - share) * seconds) + _weighted(second, share * seconds)


def with_timed_share(tracks: list[Track], least_share: float) -> list[Track]:
    """Hear the timed songs among many sheets more often, since they alone show when a chord changes."""
    timed = [track for track in tracks if not track.sheet]
    share = _heard_seconds(timed) / _heard_seconds(tracks)
    if not 0 < share < least_share:
        return tracks

    sheets = [track for track in tracks if track.sheet]
    return mixed(sheets, timed, min(least_share, _MOST_REPEATS * share))
