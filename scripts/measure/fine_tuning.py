"""Rebuilds the table of fine-tuning in docs/training.md. Run it again to resume.

The bundled model is fine-tuned on up to four of an artist's Billboard songs, and scored on the others, until each song
has been scored once.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import chordnet
from chordnet.data.splits import artists
from chordnet.evaluation.metrics import TrackScore, score_track
from chordnet.io.labels import read_labels
from chordnet.io.songs import Song, find_songs
from scripts.measuring import interval, linked, markdown, parser_for, percent, publish, require, trained

_MOST_SONGS = 4  # to fine-tune on
_LEAST_SONGS = {"valid": 3, "test": 4}  # of an artist who takes part
_METRICS = ("majmin", "sevenths")


def folds(root: Path, part: str) -> Iterator[tuple[list[Song], list[Song]]]:
    """Songs to train on, and songs to score."""
    songs, by_artist = find_songs(root / part), defaultdict(list)
    artist = artists(root, [song.name for song in songs])
    for song in songs:
        by_artist[artist[song.name]].append(song)
    for own in (own for own in by_artist.values() if len(own) >= _LEAST_SONGS[part]):
        size = 1 if len(own) < 2 * _MOST_SONGS else math.ceil(len(own) / 2)
        for first in range(0, len(own), size):
            yield (own[:first] + own[first + size :])[:_MOST_SONGS], own[first : first + size]


def scores(model: Path | None, songs: list[Song]) -> dict[str, TrackScore]:
    recognizer = chordnet.load(model, "cpu")
    return {x.name: score_track(read_labels(x.labels), recognizer.predict(x.source), _METRICS) for x in songs}


def main() -> None:
    options, rows = parser_for(__doc__).parse_args(), []
    for part in _LEAST_SONGS:
        before, after = dict[str, TrackScore](), dict[str, TrackScore]()
        for songs, held_out in folds(require(options.data, "billboard"), part):
            folder = options.work / "fine-tuning" / held_out[0].name
            root = linked(folder / "songs", (path for song in songs for path in (song.source, song.labels)))
            run = trained(folder / "run", "init_from=bundled", f"data.root={root}")
            before, after = before | scores(None, held_out), after | scores(run, held_out)
        cells = [f"{percent(after, metric)}, {interval(after, before, metric)}" for metric in _METRICS]
        rows.append([f"Billboard {part}", len(after), *cells])
    publish("training.md", "fine-tuning", markdown(["Artists of", "Songs", *_METRICS], rows))


if __name__ == "__main__":
    main()
