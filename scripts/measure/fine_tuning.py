"""Rebuilds the table of fine-tuning in docs/results/training.md. Run it again to resume.

The bundled model is fine-tuned on up to four of an artist's Billboard songs, and scored on the others, until each song
has been scored once.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import chordnet
from chordnet.data.splits import artists
from chordnet.evaluation.metrics import score_track
from chordnet.io.labels import read_labels
from chordnet.io.songs import Song, find_songs
from scripts.shared.commands import parser_for
from scripts.shared.runs import trained
from scripts.shared.scores import Scores
from scripts.shared.sets import BILLBOARD_TEST, BILLBOARD_VALID, linked, require
from scripts.shared.tables import interval, markdown, percent, publish

_PARTS = {"valid": BILLBOARD_VALID, "test": BILLBOARD_TEST}
_MOST_SONGS = 4  # to fine-tune on
_LEAST_SONGS = {"valid": 3, "test": 4}  # of an artist who takes part
_METRICS = ("majmin", "sevenths")


class Fold(NamedTuple):
    """Songs of one artist to fine-tune on, and others of that artist to score."""

    train: list[Song]
    held_out: list[Song]


def _folds_of_artist(songs: list[Song]) -> Iterator[Fold]:
    """Songs are held out one by one, or in two halves where a half is enough to train on."""
    size = 1 if len(songs) < 2 * _MOST_SONGS else math.ceil(len(songs) / 2)
    for first in range(0, len(songs), size):
        others = songs[:first] + songs[first + size :]
        yield Fold(others[:_MOST_SONGS], songs[first : first + size])


def folds(billboard: Path, part: str) -> Iterator[Fold]:
    """Yield the folds of every artist who has enough songs in this part of Billboard."""
    songs = find_songs(billboard / part)
    artist_of = artists(billboard, [song.name for song in songs])

    by_artist = defaultdict(list)
    for song in songs:
        by_artist[artist_of[song.name]].append(song)

    for own_songs in by_artist.values():
        if len(own_songs) >= _LEAST_SONGS[part]:
            yield from _folds_of_artist(own_songs)


def _fine_tuned(fold: Fold, work: Path) -> Path:
    folder = work / "fine-tuning" / fold.held_out[0].name
    files = [path for song in fold.train for path in (song.source, song.labels)]
    root = linked(folder / "songs", files)
    return trained(folder / "run", "init_from=bundled", f"data.root={root}")


def _scores(model: Path | str, songs: Sequence[Song]) -> Scores:
    recognizer = chordnet.load(model, "cpu")

    scores = {}
    for song in songs:
        scores[song.name] = score_track(read_labels(song.labels), recognizer.predict(song.source), _METRICS)
    return scores


def _row(billboard: Path, part: str, work: Path) -> list[str]:
    before: Scores = {}
    after: Scores = {}
    for fold in folds(billboard, part):
        before |= _scores("bundled", fold.held_out)
        after |= _scores(_fine_tuned(fold, work), fold.held_out)

    row = [_PARTS[part], str(len(after))]
    for metric in _METRICS:
        row += [percent(after, metric), interval(after, before, metric)]
    return row


def main() -> None:
    """Fine-tune on every fold, and write the table into the manual."""
    options = parser_for(__doc__).parse_args()
    billboard = require(options.data, "billboard")

    header = ["Artists from", "Songs"]
    for metric in _METRICS:
        header += [f"`{metric}`", f"Gain in `{metric}`"]

    rows = [_row(billboard, part, options.work) for part in _PARTS]
    publish("fine-tuning", markdown(header, rows))


if __name__ == "__main__":
    main()
