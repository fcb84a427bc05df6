"""PJS: one unaccompanied singer, with the tunes as MIDI. It has no chords, and serves ``chordnet synth --voices``."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from chordnet.data.corpora.corpus import Converted, Corpus, Source, convert_each, index_files, split_of
from chordnet.errors import UsageError
from chordnet.io.files import write_file
from chordnet.io.sound.audio import as_flac, read_audio

_PAGE = "https://sites.google.com/site/shinnosuketakamichi/research-topics/pjs_corpus"
_RATE = 22050


class Pjs(Corpus):
    """Short Japanese songs by one singer, each with the MIDI file of its tune."""

    name = "pjs"
    credit = "PJS: phoneme-balanced Japanese singing-voice corpus, version 1.1 (Koguchi and Takamichi 2020)"
    licence = "CC BY-SA 4.0"
    archive_stems = ("pjs",)

    @staticmethod
    def next_command(folder: Path) -> list[str]:
        """Render clips with this singer."""
        return ["synth", "--voices", str(folder), "--out", "clips"]

    def sources(self) -> list[Source]:
        """Raise an error that says where a person can get the archive."""
        raise UsageError(f"PJS has no address that a program can fetch. Get it from {_PAGE} and give it with --from")

    def wants(self, member: PurePosixPath) -> bool:
        """Whether it is a tune or a sung take. The spoken takes are left out."""
        return member.suffix == ".mid" or member.name.endswith("_song.wav")

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        """Write each song as a FLAC file at 22,050 Hz, beside its MIDI file."""
        files = index_files(folders, ".mid", ".wav")

        def convert_song(song: str) -> None:
            tune = files[f"{song}.mid"]
            audio = read_audio(files[f"{song}_song.wav"], _RATE)
            write_file(out / f"{song}.flac", as_flac(audio, _RATE))
            write_file(out / f"{song}.mid", tune.read_bytes())

        return convert_each(split_of("pjs"), convert_song)
