"""McGill Billboard: chroma and chords in train/, valid/ and test/; bars, tonics and sections in bars/."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

import numpy as np

from chordnet.data.corpora.corpus import Converted, Corpus, Source, convert_each, from_mirdata, index_files, split_of
from chordnet.errors import warn
from chordnet.io.chroma import MCGILL_NAME, read_chroma
from chordnet.io.files import write_file
from chordnet.io.labels import format_lab, read_labels
from chordnet.io.text import read_text

_INDEX, _LABELS, _BARS = "billboard-2.0-index.csv", "full.lab", "salami_chords.txt"
_HOP = 4096 / 44100  # seconds: two of McGill's frames
_STEPS = 32  # values are rounded to 1/32, which the models cannot tell, and which packs far smaller


def _packed_chroma(path: Path) -> bytes:
    chroma, hop, start = read_chroma(path)
    pairs = chroma[: len(chroma) // 2 * 2].reshape(-1, 2, 24).mean(1)
    rounded, buffer = (np.rint(pairs * _STEPS) / _STEPS).astype(np.float16), io.BytesIO()
    np.savez_compressed(buffer, chroma=rounded, hop_seconds=_HOP, start_seconds=round(start + hop / 2, 3))
    return buffer.getvalue()


def _index(mcgill: Path, split: Mapping[str, str]) -> str:
    """Artists are for folds by artist."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["id", "split", "artist", "title"])
    for row in csv.DictReader(io.StringIO(read_text(mcgill))):
        if (song := row["id"].zfill(4)) in split:
            table.writerow([song, split[song], row["artist"], row["title"]])
    return text.getvalue()


class Billboard(Corpus):
    name = "billboard"
    credit = "McGill Billboard (Burgoyne, Wild and Fujinaga 2011)"
    licence = "CC0"
    archive_stems = ("billboard",)

    def __init__(self) -> None:
        self.split = split_of(self.name)

    def sources(self) -> list[Source]:
        return from_mirdata("billboard", "metadata", "annotation_lab", "annotation_salami", "annotation_chordino")

    def wants(self, member: PurePosixPath) -> bool:
        return member.name == _INDEX or (
            member.parent.name in self.split and member.name in (MCGILL_NAME, _LABELS, _BARS)
        )

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        files = index_files(folders, ".csv", ".lab", ".txt")

        def convert_song(song: str) -> None:
            chroma, labels = _packed_chroma(files[f"{song}/{MCGILL_NAME}"]), read_labels(files[f"{song}/{_LABELS}"])
            write_file(out / self.split[song] / f"{song}.npz", chroma)
            write_file(out / self.split[song] / f"{song}.lab", format_lab(labels))
            if bars := files.get(f"{song}/{_BARS}"):
                write_file(out / "bars" / f"{song}.txt", bars.read_bytes())

        converted = convert_each(self.split, convert_song)
        if _INDEX in files:
            write_file(out / "index.csv", _index(files[_INDEX], self.split))
        if converted.songs and not (out / "bars").exists():
            warn(f"no {_BARS} was found, so the corpus has no bars, keys or sections")
        return converted
