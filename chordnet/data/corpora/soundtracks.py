"""The music of free games in Debian 12. It has no labels, and serves ``data.unlabelled``."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Sequence
from importlib import resources
from pathlib import Path, PurePosixPath
from urllib.parse import quote

from tqdm import tqdm

from chordnet.data.corpora.archives import ZIP_SUFFIXES, unpack
from chordnet.data.corpora.corpus import Converted, Corpus, Source
from chordnet.errors import InputError, warn
from chordnet.io.files import content_hash, find_files, write_file
from chordnet.io.sound.audio import as_flac, read_audio

# For each package, its path in the pool and its MD5 checksum.
PACKAGES: dict[str, list[str]] = json.loads(resources.files(__package__).joinpath("soundtracks.json").read_text())

_POOL = "https://deb.debian.org/debian/pool/main"
_MUSIC_SUFFIXES = (".ogg", ".opus", ".mp3")
_SMALLEST_BYTES = 700 * 1024  # smaller files are sound effects
_MOST_SECONDS = 180  # of a piece, so that long ambient ones do not outweigh the songs
_RATE = 11025
_MEASURED_ON = ("beneath_the_rabbit_hole",)  # SuperTuxKart shares it with SuperTux, whose music is an evaluation set


def _is_audio(member: PurePosixPath) -> bool:
    return member.suffix.lower() in _MUSIC_SUFFIXES


def _pieces_in(folder: Path) -> list[Path]:
    pieces = [path for path in find_files(folder, _MUSIC_SUFFIXES) if path.stat().st_size > _SMALLEST_BYTES]
    return [path for path in pieces if path.stem not in _MEASURED_ON]


def _convert_package(package: Path, out: Path, seen: set[str]) -> int:
    """Write a package's pieces and copyright file, and count the pieces. Their hashes are added to ``seen``."""
    for notice in package.glob("usr/share/doc/*/copyright"):
        write_file(out / "copyright", notice.read_bytes())

    with tempfile.TemporaryDirectory() as inner:
        for archive in find_files(package, ZIP_SUFFIXES):
            unpack(archive, Path(inner), _is_audio)

        count = 0
        for piece in [*_pieces_in(package), *_pieces_in(Path(inner))]:
            digest = content_hash(piece)
            if digest in seen:
                continue
            seen.add(digest)

            try:
                audio = read_audio(piece, _RATE)[: _MOST_SECONDS * _RATE]
            except InputError as error:
                warn(str(error))
                continue
            write_file(out / f"{count:03d}-{piece.stem}.flac", as_flac(audio, _RATE))
            count += 1
    return count


class Soundtracks(Corpus):
    """Produced music of many kinds, nearly all of it instrumental."""

    name = "soundtracks"
    credit = f"The music of {len(PACKAGES)} packages of games in Debian. Each one's copyright file names its composers"
    licence = "GPL, Creative Commons and other free licences"
    archive_stems = tuple(f"{package}_" for package in PACKAGES)

    @staticmethod
    def next_command(folder: Path) -> list[str]:
        """Train with these songs as the unlabelled ones."""
        return ["train", f"data.unlabelled=[{folder}]"]

    def sources(self) -> list[Source]:
        """The packages."""
        return [
            Source(PurePosixPath(path).name, f"{_POOL}/{quote(path)}", checksum) for path, checksum in PACKAGES.values()
        ]

    def wants(self, member: PurePosixPath) -> bool:
        """Whether it is audio, a game's own archive of its music, or the package's copyright file."""
        is_music_archive = member.suffix in ZIP_SUFFIXES and "music" in member.name
        return _is_audio(member) or is_music_archive or member.name == "copyright"

    def folder_of(self, filename: str) -> str:
        """The package's name."""
        return filename.partition("_")[0]

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        """Write each piece's first three minutes as a FLAC file at 11,025 Hz, in a folder for each package."""
        seen: set[str] = set()
        counts = {}
        for package in tqdm(PACKAGES, "converting", leave=False, disable=None):
            found = [folder / package for folder in folders if (folder / package).is_dir()]
            counts[package] = _convert_package(found[0], out / package, seen) if found else 0
        return Converted(sum(counts.values()), [package for package, count in counts.items() if not count])
