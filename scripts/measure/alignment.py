"""Rebuilds the table of docs/labelling.md: how `align` copes with sheets in another key that leave out a section."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

import chordnet
from chordnet.evaluation.metrics import TrackScore, score_track
from chordnet.inference.align.alignment import Alignment, align_sheet
from chordnet.inference.inputs import read_frames
from chordnet.io.annotations import annotations_of
from chordnet.io.labels import read_labels
from chordnet.io.songs import find_songs
from chordnet.theory.chords import UNKNOWN, transpose
from chordnet.theory.segments import Segment, excerpt, merge_equal
from chordnet.theory.sheet import Opens, Sheet, Written
from scripts.measuring import billboard_with_bars, interval, markdown, parser_for, percent, publish

TRUE, OTHER = "The true sequence, `--strict`", "Another song's"
_SLIVER = 0.3  # seconds of a chord that reach into the next section


def sheets_of(labels: Path, rng: np.random.Generator) -> tuple[dict[str, Sheet], int]:
    """A song's sheets by their kind, and the semitones by which the shortened ones must be moved up."""
    truth, sections = merge_equal(read_labels(labels)), annotations_of(labels).sections or []
    whole = Sheet.of_labels([segment.label for segment in truth if segment.label != UNKNOWN])
    repeats = [n for n, section in enumerate(sections) if section.label in {x.label for x in sections[:n]}]
    left_out, steps, written = rng.choice(repeats) if repeats else -1, int(rng.integers(-5, 7)), []
    for section in (section for number, section in enumerate(sections) if number != left_out):
        heard = (x for x in excerpt(truth, *section[:2]) if x.end - x.start > _SLIVER and x.label != UNKNOWN)
        opens = itertools.chain([Opens.SECTION], itertools.repeat(Opens.NOTHING))
        written += [Written(transpose(segment.label, -steps), None, next(opens)) for segment in heard]
    sheets = {
        TRUE: whole,
        "The true sequence": whole,
        "In another key, less one repeated section": Sheet(written),
        "The same, with no sections marked": Sheet.of_labels(Sheet(written).labels),
    }
    return sheets, steps


def boundary_errors(truth: list[Segment], found: Alignment) -> list[float]:
    starts = np.array([segment.start for segment in found.segments])
    return [float(np.abs(starts - segment.start).min()) for segment in merge_equal(truth)[1:]]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--split", choices=("valid", "test"), default="test", help="valid prints, and writes nothing")
    options, model = parser.parse_args(), chordnet.load(device="cpu").model
    songs, rng = find_songs(billboard_with_bars(options.data, options.work) / options.split), np.random.default_rng(0)
    sheets = [sheets_of(song.labels, rng) for song in songs]
    scores: dict[str, dict[str, TrackScore]] = defaultdict(dict)
    counts, errors = Counter[tuple[str, str]](), []
    for number, (song, (own, steps)) in enumerate(zip(songs, sheets, strict=True)):
        frames, truth = read_frames(model.features, song.source), read_labels(song.labels)
        for kind, sheet in (own | {OTHER: sheets[number - 1][0][TRUE]}).items():
            found = align_sheet(model, frames, sheet, strict=kind == TRUE)
            scores[kind][song.name] = score_track(truth, found.segments, ["majmin"])
            counts[kind, "key"] += found.transposition == (0 if sheet is own[TRUE] else steps)
            counts[kind, "jumps"] += bool(found.jumps)
            counts[kind, "misfit"] += not found.fits
            errors += boundary_errors(truth, found) if kind == TRUE else []
    rows = []
    for kind, tracks in scores.items():
        key, jumps, misfit = (f"{100 * counts[kind, name] / len(songs):.1f}" for name in ("key", "jumps", "misfit"))
        compared = "-" if kind in (TRUE, OTHER) else interval(tracks, scores[TRUE])
        rows.append([kind, percent(tracks), compared, "-" if kind == OTHER else key, jumps, misfit])
    text = markdown(["Sheet", "majmin", "Against the first row", "Key right", "With jumps", "Said not to fit"], rows)
    text += (
        f"\nWith the true sequence, the nearest boundary is {np.median(errors):.2f} s away at the median, and more "
        f"than a second for {100 * np.mean(np.array(errors) > 1):.1f}% of {len(errors):,} changes.\n"
    )
    if options.split == "valid":
        print(text)
    else:
        publish("labelling.md", "alignment", text)


if __name__ == "__main__":
    main()
