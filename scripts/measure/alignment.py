"""Rebuilds docs/results/alignment.md: how `align` copes with sheets that are in another key or leave out a section."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

import chordnet
from chordnet.evaluation.metrics import score_track
from chordnet.inference.align.alignment import Alignment, align_sheet
from chordnet.inference.inputs import read_frames
from chordnet.io.annotations import annotations_of
from chordnet.io.labels import read_labels
from chordnet.io.songs import Song, find_songs
from chordnet.model.hybrid import Hybrid
from chordnet.theory.chords import UNKNOWN, transpose
from chordnet.theory.segments import Segment, excerpt, merge_equal
from chordnet.theory.sheet import Opens, Sheet, Written
from scripts.shared.commands import parser_for
from scripts.shared.scores import Scores
from scripts.shared.sets import billboard_with_bars
from scripts.shared.tables import NOT_MEASURED, as_percent, interval, markdown, percent, publish

STRICT = "The true sequence, with `--strict`"
TRUE = "The true sequence"
SHORTENED = "In another key, with one repeat left out"
UNMARKED = "The same, with no sections marked"
ANOTHER_SONG = "Another song's sheet"

_SLIVER = 0.3  # seconds of a chord that only reach into the next section


class Task(NamedTuple):
    """A sheet, and the semitones by which it must be moved up to fit its recording."""

    sheet: Sheet
    transposition: int


class Attempt(NamedTuple):
    """A song's true chords, the transposition that its sheet needed, and what the alignment found."""

    truth: list[Segment]
    transposition: int
    found: Alignment


def _without_one_repeat(sections: Sequence[Segment], rng: np.random.Generator) -> list[Segment]:
    """The sections, less a random one of those that repeat an earlier one."""
    labels = [section.label for section in sections]
    repeats = [number for number, label in enumerate(labels) if label in labels[:number]]
    left_out = rng.choice(repeats) if repeats else None
    return [section for number, section in enumerate(sections) if number != left_out]


def _sheet_of_sections(truth: list[Segment], sections: Sequence[Segment], semitones_down: int) -> Sheet:
    written = []
    for section in sections:
        opens = Opens.SECTION
        for segment in excerpt(truth, section.start, section.end):
            if segment.end - segment.start > _SLIVER and segment.label != UNKNOWN:
                written.append(Written(transpose(segment.label, -semitones_down), None, opens))
                opens = Opens.NOTHING
    return Sheet(written)


def tasks_of(song: Song, rng: np.random.Generator) -> dict[str, Task]:
    """Return the four sheets that are made from a song's own labels, by the titles of their rows."""
    truth = merge_equal(read_labels(song.labels))
    whole = Sheet.of_labels([segment.label for segment in truth if segment.label != UNKNOWN])

    sections = _without_one_repeat(annotations_of(song.labels).sections or [], rng)
    semitones = int(rng.integers(-5, 7))
    shortened = _sheet_of_sections(truth, sections, semitones)

    return {
        STRICT: Task(whole, 0),
        TRUE: Task(whole, 0),
        SHORTENED: Task(shortened, semitones),
        UNMARKED: Task(Sheet.of_labels(shortened.labels), semitones),
    }


def align_all(model: Hybrid, songs: Sequence[Song]) -> dict[str, dict[str, Attempt]]:
    """Align every song with each of its sheets. The result is by the row's title, and then by the song's name."""
    rng = np.random.default_rng(0)
    tasks = [tasks_of(song, rng) for song in songs]

    attempts: dict[str, dict[str, Attempt]] = {}
    for number, song in enumerate(songs):
        frames = read_frames(model.features, song.source)
        truth = read_labels(song.labels)
        of_previous_song = tasks[number - 1][TRUE]

        for title, task in (tasks[number] | {ANOTHER_SONG: of_previous_song}).items():
            found = align_sheet(model, frames, task.sheet, strict=title == STRICT)
            attempts.setdefault(title, {})[song.name] = Attempt(truth, task.transposition, found)
    return attempts


def _scores(attempts: Mapping[str, Attempt]) -> Scores:
    return {name: score_track(truth, found.segments, ["majmin"]) for name, (truth, _, found) in attempts.items()}


def _row(title: str, attempts: Mapping[str, Attempt], baseline: Scores) -> list[str]:
    scores = _scores(attempts)
    right_keys = sum(attempt.found.transposition == attempt.transposition for attempt in attempts.values())
    with_jumps = sum(bool(attempt.found.jumps) for attempt in attempts.values())
    misfits = sum(not attempt.found.fits for attempt in attempts.values())

    return [
        title,
        percent(scores),
        NOT_MEASURED if title in (STRICT, ANOTHER_SONG) else interval(scores, baseline),
        NOT_MEASURED if title == ANOTHER_SONG else as_percent(right_keys / len(attempts)),
        as_percent(with_jumps / len(attempts)),
        as_percent(misfits / len(attempts)),
    ]


def _timing_errors(attempts: Mapping[str, Attempt]) -> np.ndarray:
    """The seconds from each true change of chord to the nearest aligned one."""
    errors = []
    for truth, _, found in attempts.values():
        starts = np.array([segment.start for segment in found.segments])
        errors += [np.abs(starts - segment.start).min() for segment in merge_equal(truth)[1:]]
    return np.array(errors)


def report(attempts: Mapping[str, Mapping[str, Attempt]]) -> str:
    """Return the table for the result of ``align_all``, and a sentence on the timing of the changes."""
    baseline = _scores(attempts[STRICT])
    rows = [_row(title, own, baseline) for title, own in attempts.items()]
    table = markdown(["Sheet", "`majmin`", "Gain", "Key right", "With jumps", "Said not to fit"], rows)

    errors = _timing_errors(attempts[STRICT])
    return (
        f"{table}\nIn the first row, the median distance from a true change to the nearest aligned one is "
        f"{np.median(errors):.2f} s. It is more than a second for {as_percent((errors > 1).mean())}% of the "
        f"{len(errors):,} changes.\n"
    )


def main() -> None:
    """Align the songs of one part of Billboard. The table of the test songs goes into the manual."""
    parser = parser_for(__doc__)
    parser.add_argument("--split", choices=("valid", "test"), default="test", help="valid prints, and writes nothing")
    options = parser.parse_args()

    songs = find_songs(billboard_with_bars(options.data, options.work) / options.split)
    text = report(align_all(chordnet.load(device="cpu").model, songs))
    if options.split == "valid":
        print(text)
    else:
        publish("alignment", text)


if __name__ == "__main__":
    main()
