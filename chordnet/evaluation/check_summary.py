"""The result of ``check`` in words and rows, for the terminal and for the report. It needs no heavy import."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

WORST_FIRST = ("unreadable", "unpaired", "mismatch", "moved", "ok")
SONG_HEADINGS = ("song", "verdict", "agreement", "once mended", "note")


def verdict_counts(result: Mapping[str, Any]) -> str:
    """A sentence such as ``10 songs: 7 ok, 2 moved, 1 mismatch.``"""
    counts = Counter(song["verdict"] for song in result["songs"].values())
    parts = [f"{counts[verdict]} {verdict}" for verdict in reversed(WORST_FIRST) if counts[verdict]]
    noun = "song" if counts.total() == 1 else "songs"
    return f"{counts.total()} {noun}: {', '.join(parts)}."


def song_row(name: str, song: Mapping[str, Any]) -> list[str]:
    """A song's cells under ``SONG_HEADINGS``."""
    before = f"{song['before']['agreement']:.0%}" if song["before"] else "-"
    after = f"{song['after']['agreement']:.0%}" if song["verdict"] == "moved" else "-"
    return [name, song["verdict"], before, after, song["note"]]


def describe_duplicate(pair: Mapping[str, Any]) -> str:
    """A sentence on two songs that are one, which says if they lie on both sides of the split."""
    sentence = f"{pair['first']} and {pair['second']} have {pair['kind']}."
    if not pair["across_splits"]:
        return sentence
    first_part, second_part = pair["splits"]
    return f"{sentence} They are in different sets, {first_part} and {second_part}, so the scores will be too high."


def quality_rows(result: Mapping[str, Any]) -> list[list[str]]:
    """Each chord quality's name, its hours, and its percentage of the labelled time."""
    hours = result["hours"]
    total = sum(hours.values())
    return [[quality, f"{own:.3f}", f"{100 * own / total:.1f}"] for quality, own in hours.items()]
