"""OpenEWLD: lead sheets with real tunes over rich chords. They have no audio, and serve ``chordnet synth``."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from chordnet.data.corpora.corpus import Converted, Corpus, Source, convert_each, files_below
from chordnet.io.files import write_file
from chordnet.io.songbook.musicxml import examine_musicxml

_ARCHIVE = "https://github.com/00sapo/OpenEWLD/archive/ec03cbd.tar.gz"


class OpenEwld(Corpus):
    """Lead sheets in MusicXML, which their publisher states to be in the public domain."""

    name = "openewld"
    credit = "OpenEWLD (Simonetta, Carnovalini, Orio and Rodà 2018)"
    licence = "public domain"
    archive_stems = ("openewld",)

    @staticmethod
    def next_command(folder: Path) -> list[str]:
        """Render clips of these tunes."""
        return ["synth", str(folder), "--out", "clips"]

    def sources(self) -> list[Source]:
        """The repository. GitHub's archives have no fixed checksum."""
        return [Source("openewld.tar.gz", _ARCHIVE, None)]

    def wants(self, member: PurePosixPath) -> bool:
        """Whether it is a score."""
        return member.suffix == ".mxl"

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        """Copy each score that can be read into a folder that is named after its composers."""
        in_dataset = [path for path in files_below(folders, ".mxl") if "dataset" in path.parts]
        scores = {f"{path.parents[1].name}/{path.stem}": path for path in in_dataset}

        def convert_song(song: str) -> None:
            examine_musicxml(scores[song])
            write_file(out / f"{song}.mxl", scores[song].read_bytes())

        return convert_each(scores, convert_song)
