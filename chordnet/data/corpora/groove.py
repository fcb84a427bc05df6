"""Groove MIDI: played drum tracks, in the publishers' own split, each labelled as having no chord."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from chordnet.data.corpora.corpus import Converted, Corpus, Source, convert_each, from_mirdata
from chordnet.io.files import find_files, write_file
from chordnet.io.labels import format_lab
from chordnet.io.midi_file import open_midi
from chordnet.io.text import read_text
from chordnet.theory.chords import NO_CHORD
from chordnet.theory.segments import Segment


class Groove(Corpus):
    name = "groove"
    credit = "Groove MIDI Dataset (Gillick, Roberts, Engel, Eck and Bamman 2019)"
    licence = "CC BY 4.0"
    archive_stems = ("groove",)

    def sources(self) -> list[Source]:
        return from_mirdata("groove_midi", "all")

    def wants(self, member: PurePosixPath) -> bool:
        return member.suffix == ".mid" or member.name == "info.csv"

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        tables = [path for folder in folders for path in find_files(folder, (".csv",)) if path.name == "info.csv"]
        if not tables:
            return Converted(0, [])
        rows = csv.DictReader(io.StringIO(read_text(tables[0])))
        parts = {row.get("midi_filename", ""): row.get("split") for row in rows}
        files = {
            path.relative_to(tables[0].parent).as_posix(): path for path in find_files(tables[0].parent, (".mid",))
        }

        def convert_track(name: str) -> None:
            source, part = files[name], {"train": "train", "validation": "valid", "test": "test"}[parts[name] or ""]
            labels = format_lab([Segment(0.0, open_midi(source).length, NO_CHORD)])
            write_file((out / part / name).with_suffix(".lab"), labels)
            write_file(out / part / name, source.read_bytes())

        return convert_each(parts, convert_track)
