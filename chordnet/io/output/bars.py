"""A result laid out in bars and lines, for every format that a player reads."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chordnet.io.output.results import Result
from chordnet.theory.beats import Beats
from chordnet.theory.chords import NO_CHORD
from chordnet.theory.keys import Key, key_at
from chordnet.theory.metre import Metre, usual_bar
from chordnet.theory.segments import Segment, labels_at

_BARS_A_LINE = 4

# Where in a beat its chord is read, as shares of the beat. A change between the two is one on the half-beat.
_EARLY_IN_BEAT = 0.4
_LATE_IN_BEAT = 0.85


class Held(NamedTuple):
    """A chord for so many beats. A ``pushed`` one came in half a beat early."""

    label: str
    beats: int
    pushed: bool


class Bar(NamedTuple):
    """The chords of one bar, which lasts from ``start`` to ``end`` in seconds.

    A pick-up is the part of a bar that comes before the first downbeat. ``section``, ``key`` and ``metre`` are given
    where they begin or change, and are None elsewhere.
    """

    start: float
    end: float
    chords: list[Held]
    is_pick_up: bool = False
    section: str | None = None
    key: Key | None = None
    metre: Metre | None = None

    @property
    def beats(self) -> int:
        """The bar's length in beats."""
        return sum(chord.beats for chord in self.chords)


class _Grid(NamedTuple):
    """The ``edges`` (N + 1,) of N beats in seconds, and whether each beat is a ``downbeat`` (N,)."""

    edges: np.ndarray
    downbeat: np.ndarray


def metre_of(result: Result) -> Metre:
    """The usual metre of a result that has beats."""
    assert result.beats is not None and result.beats.downbeat is not None
    return result.metre or Metre(usual_bar(result.beats.downbeat))


def opening_key(result: Result, bars: Sequence[Bar]) -> Key | None:
    """The key of the first whole bar. With no bars, it is the key of the whole result."""
    return next((bar.key for bar in bars if bar.key), result.key)


def _beat_grid(beats: Beats, segments: Sequence[Segment], bar_length: int) -> _Grid:
    """The beats, counted on at their median tempo through any chords before the first and after the last."""
    assert beats.downbeat is not None
    times = beats.times
    period = float(np.median(np.diff(times)))

    # A beat is added at the start if a chord fills 0.7 of it, and at the end if one fills half of it.
    sounding = [segment for segment in segments if segment.label != NO_CHORD] or segments
    added_before = max(0, int((times[0] - sounding[0].start) / period + 0.3))
    added_after = max(1, int(np.ceil((sounding[-1].end - times[-1]) / period - 0.5)))
    earlier = times[0] - period * np.arange(added_before, 0, -1)
    later = times[-1] + period * np.arange(1, added_after + 1)
    edges = np.concatenate([earlier, times, later])

    # Among the added beats, bars of the usual length go on from the first and the last bar line.
    index = np.arange(len(edges) - 1)
    bar_lines = added_before + (np.flatnonzero(beats.downbeat) if beats.downbeat.any() else np.array([0]))
    is_earlier_line = (index < added_before) & ((bar_lines[0] - index) % bar_length == 0)
    is_later_line = (index >= added_before + len(times)) & ((index - bar_lines[-1]) % bar_length == 0)
    downbeat = np.isin(index, bar_lines) | is_earlier_line | is_later_line

    # A beat is kept if its middle comes before the end of the recording.
    count = max(1, int(np.searchsorted(edges[:-1] + period / 2, segments[-1].end)))
    return _Grid(edges[: count + 1], downbeat[:count])


def _chord_of_each_beat(segments: Sequence[Segment], edges: np.ndarray) -> list[Held]:
    """A change on the half-beat is written on the next beat, as pushed."""

    def labels_within_beats(share: float) -> list[str]:
        times = edges[:-1] + share * np.diff(edges)
        just_before_end = segments[-1].end * 0.9999
        return labels_at(segments, np.clip(times, 0, just_before_end))

    early = labels_within_beats(_EARLY_IN_BEAT)
    late = labels_within_beats(_LATE_IN_BEAT)

    held = []
    for beat, label in enumerate(early):
        came_early = beat > 0 and late[beat - 1] == label and early[beat - 1] != label
        held.append(Held(label, 1, pushed=came_early and label != NO_CHORD))
    return held


def _joined(beats: Sequence[Held]) -> list[Held]:
    """Join neighbouring beats that have one chord."""
    groups = [list(group) for _, group in itertools.groupby(beats, lambda held: held.label)]
    return [group[0]._replace(beats=len(group)) for group in groups]


def _filled_up(bar: Bar, bar_length: int) -> Bar:
    """Hold a bar's last chord until the bar has ``bar_length`` beats."""
    *others, last = bar.chords
    missing = max(0, bar_length - bar.beats)
    return bar._replace(chords=[*others, last._replace(beats=last.beats + missing)])


def _without_silent_ends(bars: list[Bar]) -> list[Bar]:
    """If no bar has a chord, the first is kept."""
    played = [number for number, bar in enumerate(bars) if any(chord.label != NO_CHORD for chord in bar.chords)]
    return bars[played[0] : played[-1] + 1] if played else bars[:1]


def _with_changes(bars: list[Bar], result: Result) -> list[Bar]:
    """Mark each bar at which the section, the key or the metre changes. A song of one section gets no letter."""
    sections = result.sections if result.sections and len(result.sections) > 1 else []
    last_section = None
    last_key = None
    last_metre = metre_of(result)

    marked = []
    for bar in bars:
        if bar.is_pick_up:
            marked.append(bar)
            continue

        middle = (bar.start + bar.end) / 2
        section = next((span for span in sections if span.end > middle), last_section)
        key = key_at(result.local_keys, middle) or last_key or result.key
        metre = last_metre._replace(beats=bar.beats)
        marked.append(
            bar._replace(
                section=section.label if section and section != last_section else None,
                key=key if key != last_key else None,
                metre=metre if metre != last_metre else None,
            )
        )

        last_section = section
        last_key = key
        last_metre = metre
    return marked


def in_bars(result: Result) -> list[Bar]:
    """Lay out a result that has beats. Bars with no chord are left out at both ends, and the last bar is filled up."""
    assert result.beats is not None
    bar_length = metre_of(result).beats
    grid = _beat_grid(result.beats, result.segments, bar_length)
    beats = _chord_of_each_beat(result.segments, grid.edges)

    bars = []
    first_beats = sorted({0, *np.flatnonzero(grid.downbeat).tolist()})
    for first, after in itertools.pairwise([*first_beats, len(beats)]):
        is_pick_up = not grid.downbeat[first] and after - first < bar_length and after < len(beats)
        bars.append(Bar(float(grid.edges[first]), float(grid.edges[after]), _joined(beats[first:after]), is_pick_up))

    bars[-1] = _filled_up(bars[-1], bar_length)
    return _with_changes(_without_silent_ends(bars), result)


def in_lines(bars: Sequence[Bar]) -> list[list[Bar]]:
    """Break bars into lines of four.

    A pick-up stands alone. A section or a key begins a line, and one bar that is left over joins the line before.
    """
    passages: list[list[Bar]] = []
    for bar in bars:
        if not passages or bar.section or bar.key or passages[-1][-1].is_pick_up:
            passages.append([])
        passages[-1].append(bar)

    lines = []
    for passage in passages:
        line_starts = range(0, max(1, len(passage) - 1), _BARS_A_LINE)  # never at the last bar
        for first, after in itertools.pairwise([*line_starts, len(passage)]):
            lines.append(passage[first:after])
    return lines
