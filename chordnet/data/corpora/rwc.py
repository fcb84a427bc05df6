"""RWC Popular, as released in 2026: 100 recordings with people's chord labels and beats, split by artist."""

from __future__ import annotations

import csv
import io
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath

from chordnet.data.corpora.corpus import (
    Converted,
    Corpus,
    IndexRow,
    Source,
    convert_each,
    files_below,
    index_files,
    split_of,
    write_index,
)
from chordnet.io.beats import format_beats, read_beats, read_metre
from chordnet.io.files import write_file
from chordnet.io.labels import format_lab, read_labels
from chordnet.io.text import read_text

# The addresses and the layout are those of mirdata's loader for RWC 2.0, which is newer than mirdata 1.0:
#   RWC-P/RWC_P001.wav
#   rwc-annotations-COMMIT/01_annotations_preprocessed/chords/RWC-P/RWC_P001.csv, and likewise beats/
#   rwc-annotations-COMMIT/metadata.csv
_AUDIO = Source(
    filename="RWC-P.zip",
    url="https://zenodo.org/records/18656623/files/RWC-P.zip?download=1",
    checksum="960a11a2d7fb603ad0dae8428f53d4f0",
)
_ANNOTATIONS = Source(
    filename="rwc-annotations.zip",
    url="https://github.com/rwc-music/rwc-annotations/archive/2b84581b0c4c80514aadf7e9025a309c91e02cc2.zip",
    checksum=None,  # the commit fixes the content, and GitHub does not promise that an archive keeps its bytes
)
_METADATA = "metadata.csv"


def _annotations(folders: Sequence[Path], kind: str) -> dict[str, Path]:
    """The files of ``chords`` or of ``beats``, by song. Only a folder's name tells the two apart."""
    return {path.stem: path for path in files_below(folders, ".csv") if path.absolute().parent.parent.name == kind}


def _index_rows(metadata: Path, split: Mapping[str, str]) -> Iterator[IndexRow]:
    for row in csv.DictReader(io.StringIO(read_text(metadata)), delimiter=";"):
        song = row.get("RWCID", "")
        if song in split:
            yield IndexRow(song, split[song], row["Artist"], row["Title"])


class Rwc(Corpus):
    """Pop songs that were written and recorded for research, 80 in Japanese and 20 in English."""

    name = "rwc"
    credit = (
        "RWC Popular Music Database (Goto, Hashiguchi, Nishimura and Oka 2002), as released again by Balke et al. "
        "(2026), with the chords of Cho and Bello (2011) and the beats of Goto (2006)"
    )
    licence = "CC BY-NC 4.0, which allows no commercial use"
    archive_stems = ("rwc-p", "rwc-annotations")

    def __init__(self) -> None:
        self.split = split_of(self.name)

    def sources(self) -> list[Source]:
        """The annotations, and about 4 GB of audio."""
        return [_ANNOTATIONS, _AUDIO]

    def sources_lacking(self, folders: Sequence[Path]) -> list[Source]:
        """The annotations, if the user has given the audio alone."""
        has_audio = any(path.stem in self.split for path in files_below(folders, ".wav"))
        return [_ANNOTATIONS] if has_audio and not _annotations(folders, "chords") else []

    def wants(self, member: PurePosixPath) -> bool:
        """Whether it is the table of songs, or a song's audio, chords or beats."""
        is_used = member.suffix == ".wav" or member.parent.parent.name in ("chords", "beats")
        return member.name == _METADATA or (member.stem in self.split and is_used)

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        """Copy each song's audio to its split's folder with its chords and beats, and list the artists in index.csv."""
        files = index_files(folders, ".wav", ".csv")
        chord_files = _annotations(folders, "chords")
        beat_files = _annotations(folders, "beats")

        def convert_song(song: str) -> None:
            audio = files[f"{song}.wav"]
            labels = read_labels(chord_files[song])
            stem = out / self.split[song] / song
            if beat_file := beat_files.get(song):
                beats = read_beats(beat_file)
                write_file(stem.with_suffix(".beats.txt"), format_beats(beats, read_metre(beat_file, beats)))
            write_file(stem.with_suffix(".lab"), format_lab(labels))
            shutil.copyfile(audio, stem.with_suffix(".wav"))

        converted = convert_each(self.split, convert_song)
        if _METADATA in files:
            write_index(out, _index_rows(files[_METADATA], self.split))
        return converted
