"""A result laid out in bars and lines, for every format that a player reads."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chordnet.io.output.results import Result
from chordnet.theory.chords import NO_CHORD
from chordnet.theory.keys import Key, key_at
from chordnet.theory.metre import Metre, usual_bar
from chordnet.theory.segments import Segment, labels_at

_BARS_A_LINE = 4


class Held(NamedTuple):
    """A chord for so many beats. A ``pushed`` one came in half a beat early."""

    label: str
    beats: int
    pushed: bool


class Bar(NamedTuple):
    """``section``, ``key`` and ``metre`` are given where they begin or change, and are None elsewhere."""

    start: float
    end: float
    chords: list[Held]
    is_pick_up: bool = False
    section: str | None = None
    key: Key | None = None
    metre: Metre | None = None

    @property
    def beats(self) -> int:
        return sum(chord.beats for chord in self.chords)


def metre_of(result: Result) -> Metre:
    assert result.beats is not None and result.beats.downbeat is not None
    return result.metre or Metre(usual_bar(result.beats.downbeat))


def _beat_edges(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the beats, counted on through any chords before the first and after the last; and the downbeats."""
    assert result.beats is not None and result.beats.downbeat is not None
    times, downbeat, metre = result.beats.times, result.beats.downbeat, metre_of(result).beats
    period = float(np.median(np.diff(times)))
    sounding = [s for s in result.segments if s.label != NO_CHORD] or result.segments
    before = max(0, int((times[0] - sounding[0].start) / period + 0.3))
    after = max(1, int(np.ceil((sounding[-1].end - times[-1]) / period - 0.5)))
    edges = np.concatenate(
        [times[0] - period * np.arange(before, 0, -1), times, times[-1] + period * np.arange(1, after + 1)]
    )
    lines = before + np.flatnonzero(downbeat) if downbeat.any() else np.array([before])
    index = np.arange(len(edges) - 1)
    added = ((index < before) & ((lines[0] - index) % metre == 0)) | (
        (index >= before + len(times)) & ((index - lines[-1]) % metre == 0)
    )
    count = max(1, int(np.searchsorted(edges[:-1] + period / 2, result.segments[-1].end)))
    return edges[: count + 1], (np.isin(index, lines) | added)[:count]


def _held(segments: Sequence[Segment], edges: np.ndarray) -> list[Held]:
    """For each beat. A change on the half-beat is written on the next beat, as pushed."""
    lengths, last = np.diff(edges), segments[-1].end * 0.9999
    early, late = (labels_at(segments, np.clip(edges[:-1] + share * lengths, 0, last)) for share in (0.4, 0.85))
    return [
        Held(label, 1, beat > 0 and label == late[beat - 1] != early[beat - 1] and label != NO_CHORD)
        for beat, label in enumerate(early)
    ]


def _joined(beats: Sequence[Held]) -> list[Held]:
    groups = [list(group) for _, group in itertools.groupby(beats, lambda held: held.label)]
    return [group[0]._replace(beats=len(group)) for group in groups]


def in_bars(result: Result) -> list[Bar]:
    """Bars with no chord are left out at both ends, and a last bar is filled up."""
    edges, downbeat = _beat_edges(result)
    beats, usual = _held(result.segments, edges), metre_of(result)
    starts = sorted({0, *np.flatnonzero(downbeat).tolist()})
    bars = [
        Bar(
            float(edges[a]),
            float(edges[b]),
            _joined(beats[a:b]),
            not downbeat[a] and b - a < usual.beats and b < len(beats),
        )
        for a, b in itertools.pairwise([*starts, len(beats)])
    ]
    *others, last = bars[-1].chords
    bars[-1] = bars[-1]._replace(
        chords=[*others, last._replace(beats=last.beats + max(0, usual.beats - bars[-1].beats))]
    )
    played = [number for number, bar in enumerate(bars) if any(chord.label != NO_CHORD for chord in bar.chords)] or [0]
    return _with_changes(bars[played[0] : played[-1] + 1], result, usual)


def _with_changes(bars: list[Bar], result: Result, metre: Metre) -> list[Bar]:
    sections = result.sections if result.sections and len(result.sections) > 1 else []
    key, section, marked = None, None, []
    for bar in bars:
        middle = (bar.start + bar.end) / 2
        if bar.is_pick_up:
            marked.append(bar)
            continue
        own_key, own_metre = key_at(result.local_keys, middle) or key or result.key, metre._replace(beats=bar.beats)
        own_section = next((x for x in sections if x.end > middle), section)
        marked.append(
            bar._replace(
                section=own_section.label if own_section and own_section != section else None,
                key=own_key if own_key != key else None,
                metre=own_metre if own_metre != metre else None,
            )
        )
        key, section, metre = own_key, own_section, own_metre
    return marked


def in_lines(bars: Sequence[Bar]) -> list[list[Bar]]:
    """A pick-up stands alone. A section or a key begins a line, and one bar that is left over joins the line before."""
    passages: list[list[Bar]] = []
    for bar in bars:
        if not passages or bar.section or bar.key or passages[-1][-1].is_pick_up:
            passages.append([])
        passages[-1].append(bar)
    lines = []
    for passage in passages:
        starts = list(range(0, max(1, len(passage) - 1), _BARS_A_LINE))
        lines += [passage[a:b] for a, b in itertools.pairwise([*starts, len(passage)])]
    return lines
