"""McGill Billboard: chroma and chords in train/, valid/ and test/; bars, tonics and sections in bars/."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath

import numpy as np

from chordnet.data.corpora.corpus import (
    Converted,
    Corpus,
    IndexRow,
    Source,
    convert_each,
    from_mirdata,
    index_files,
    split_of,
    write_index,
)
from chordnet.errors import warn
from chordnet.io.chroma import MCGILL_NAME, read_chroma
from chordnet.io.files import write_file
from chordnet.io.labels import format_lab, read_labels
from chordnet.io.tabular.label_columns import MAX_OVERLAP
from chordnet.io.text import read_text
from chordnet.theory.chords import UNKNOWN
from chordnet.theory.segments import Segment
from chordnet.theory.symbols import to_harte

# McGill's names for its files.
_INDEX = "billboard-2.0-index.csv"
_LABELS = "full.lab"
_BARS = "salami_chords.txt"

_HOP = 4096 / 44100  # seconds: two of McGill's frames
_STEPS = 32  # values are rounded to 1/32, which the models cannot tell, and which packs far smaller


def _packed_chroma(path: Path) -> bytes:
    """McGill's chroma as an .npz file, in which each frame is the mean of two."""
    chroma, hop, start = read_chroma(path)
    pair_count = len(chroma) // 2
    means = chroma[: 2 * pair_count].reshape(pair_count, 2, 24).mean(1)
    rounded = (np.rint(means * _STEPS) / _STEPS).astype(np.float16)

    buffer = io.BytesIO()
    np.savez_compressed(buffer, chroma=rounded, hop_seconds=_HOP, start_seconds=round(start + hop / 2, 3))
    return buffer.getvalue()


def _rows_as_written(path: Path) -> list[Segment]:
    """A label file's rows in the file's own order, or none if they are not all a start, an end and a label."""
    rows = [line.split() for line in read_text(path).splitlines() if line.strip()]
    try:
        return [Segment(float(start), float(end), label) for start, end, label in rows]
    except ValueError:
        return []


def _runs_backwards(row: Segment) -> bool:
    return row.end < row.start - MAX_OVERLAP


def _without_backward_passages(path: Path, rows: Sequence[Segment]) -> list[Segment]:
    """Leave the time unlabelled from a row that runs backwards until a row starts later than that one did.

    The rows by which the times climb back are as wrong as those by which they fell. The last of them ends at the right
    time, but starts too early.
    """
    segments = []
    lost_at = None  # the time at which the rows went astray, until they recover
    for row in rows:
        if lost_at is None and _runs_backwards(row):
            lost_at = row.start
        if lost_at is not None:
            if _runs_backwards(row) or row.start < lost_at:
                continue
            warn(f"{path}: its times run backwards at {lost_at:.1f} s, so it has no labels until {row.start:.1f} s")
            segments.append(Segment(lost_at, row.start, UNKNOWN))
            lost_at = None
        segments.append(row._replace(label=to_harte(row.label)))

    if lost_at is not None:
        warn(f"{path}: its times run backwards at {lost_at:.1f} s, so it has no labels from there on")
    return [segment for segment in segments if segment.end > segment.start]


def _read_mcgill_labels(path: Path) -> list[Segment]:
    """In song 0974, the times of one passage run backwards to zero and then recover."""
    rows = _rows_as_written(path)
    if any(_runs_backwards(row) for row in rows):
        return _without_backward_passages(path, rows)
    return read_labels(path)


def _index_rows(mcgill_index: Path, split: Mapping[str, str]) -> Iterator[IndexRow]:
    for row in csv.DictReader(io.StringIO(read_text(mcgill_index))):
        song = row["id"].zfill(4)
        if song in split:
            yield IndexRow(song, split[song], row["artist"], row["title"])


class Billboard(Corpus):
    """Pop songs from the Billboard charts, as NNLS chroma with people's chord labels. No artist is in two splits."""

    name = "billboard"
    credit = "McGill Billboard (Burgoyne, Wild and Fujinaga 2011)"
    licence = "CC0"
    archive_stems = ("billboard",)

    def __init__(self) -> None:
        self.split = split_of(self.name)

    def sources(self) -> list[Source]:
        """The index, and the archives of chords, of bars and of chroma."""
        return from_mirdata("billboard", "metadata", "annotation_lab", "annotation_salami", "annotation_chordino")

    def wants(self, member: PurePosixPath) -> bool:
        """Whether it is the index, or the chroma, chords or bars of a song in the split."""
        is_song_file = member.parent.name in self.split and member.name in (MCGILL_NAME, _LABELS, _BARS)
        return is_song_file or member.name == _INDEX

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        """Write each song's .npz and .lab to its split's folder, its bars to bars/, and the artists to index.csv."""
        files = index_files(folders, ".csv", ".lab", ".txt")

        def convert_song(song: str) -> None:
            chroma = _packed_chroma(files[f"{song}/{MCGILL_NAME}"])
            labels = _read_mcgill_labels(files[f"{song}/{_LABELS}"])
            write_file(out / self.split[song] / f"{song}.npz", chroma)
            write_file(out / self.split[song] / f"{song}.lab", format_lab(labels))
            if bars := files.get(f"{song}/{_BARS}"):
                write_file(out / "bars" / f"{song}.txt", bars.read_bytes())

        converted = convert_each(self.split, convert_song)
        if _INDEX in files:
            write_index(out, _index_rows(files[_INDEX], self.split))
        if converted.songs and not (out / "bars").exists():
            warn(f"no {_BARS} was found, so the corpus has no bars, keys or sections")
        return converted
