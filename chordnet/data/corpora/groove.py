"""Groove MIDI: played drum tracks, in the publishers' own split, each labelled as having no chord."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from chordnet.data.corpora.corpus import Converted, Corpus, Source, convert_each, files_below, from_mirdata
from chordnet.io.files import write_file
from chordnet.io.labels import format_lab
from chordnet.io.midi_file import open_midi
from chordnet.io.text import read_text
from chordnet.theory.chords import NO_CHORD
from chordnet.theory.segments import Segment

_PARTS = {"train": "train", "validation": "valid", "test": "test"}  # from the publishers' names to ours


class Groove(Corpus):
    """Drum tracks that were played on an electronic kit, as MIDI. They serve ``chordnet synth --drums``."""

    name = "groove"
    credit = "Groove MIDI Dataset (Gillick, Roberts, Engel, Eck and Bamman 2019)"
    licence = "CC BY 4.0"
    archive_stems = ("groove",)

    def sources(self) -> list[Source]:
        """The one archive that mirdata lists."""
        return from_mirdata("groove_midi", "all")

    def wants(self, member: PurePosixPath) -> bool:
        """Whether it is a MIDI file, or the table that lists them."""
        return member.suffix == ".mid" or member.name == "info.csv"

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        """Copy each track to its split's folder, with a label file that says it has no chord."""
        table = next((path for path in files_below(folders, ".csv") if path.name == "info.csv"), None)
        if table is None:
            return Converted(0, [])
        rows = csv.DictReader(io.StringIO(read_text(table)))
        published_parts = {row.get("midi_filename", ""): row.get("split", "") for row in rows}
        files = {path.relative_to(table.parent).as_posix(): path for path in files_below([table.parent], ".mid")}

        def convert_track(name: str) -> None:
            source = files[name]
            target = out / _PARTS[published_parts[name]] / name
            labels = [Segment(0.0, open_midi(source).length, NO_CHORD)]
            write_file(target.with_suffix(".lab"), format_lab(labels))
            write_file(target, source.read_bytes())

        return convert_each(published_parts, convert_track)
