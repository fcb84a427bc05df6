"""Any other corpus of mirdata's that has chords and audio. Mostly the audio is the user's own, in mirdata's layout."""

from __future__ import annotations

import json
import shutil
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from chordnet.data.corpora.corpus import Converted, Corpus, Source, convert_each, index_files
from chordnet.data.corpora.download import md5_of
from chordnet.data.splits import make_split
from chordnet.errors import InputError, UsageError, import_extra, suggest, warn
from chordnet.io.files import write_file
from chordnet.io.labels import format_lab
from chordnet.theory.segments import Segment
from chordnet.theory.symbols import to_harte

_HELD_OUT = 0.1  # of the tracks, for validation and again for the test


class _Listed(NamedTuple):
    """A file in mirdata's index: its path below the dataset's folder, and its MD5 checksum."""

    path: str
    checksum: str | None

    def home_among(self, folders: Sequence[Path]) -> Path | None:
        """The folder that has this file. The last has precedence, since it is the user's own."""
        return next((folder for folder in reversed(folders) if (folder / self.path).is_file()), None)


class _Track(NamedTuple):
    """The two files of a track that we use, and whether it is for ``train``, ``valid`` or ``test``."""

    audio: _Listed
    chords: _Listed
    part: str


def _on_one_line(text: str) -> str:
    return " ".join(text.split())


def _source(remote: Any, *, checked: bool) -> Source:
    return Source(remote.filename, remote.url, remote.checksum if checked else None)


class MirdataCorpus(Corpus):
    """The dataset that mirdata calls ``name``. ``built_in`` are our own corpora's names, for the error if it is none.

    Mirdata's index lists every track's files with their checksums. Only the archives with chords or audio are fetched.
    """

    def __init__(self, name: str, built_in: Sequence[str]) -> None:
        self._mirdata = import_extra("mirdata", "data")
        known = self._mirdata.list_datasets()
        if name not in known:
            raise UsageError(
                f"there is no corpus {name!r}.{suggest(name, [*built_in, *known])} "
                f"Choose {', '.join(built_in)}, or one of mirdata's that has chords"
            )

        try:
            self._dataset = self._mirdata.initialize(name)
        except ImportError as error:
            raise UsageError(f"mirdata cannot load {name}: {error}") from None
        track_class = self._dataset._track_class
        if not (hasattr(track_class, "chords") and hasattr(track_class, "audio")):
            raise UsageError(f"mirdata's {name} does not have both chord annotations and audio")

        self.name = name
        self.credit = _on_one_line(self._dataset.bibtex or name)
        self.licence = _on_one_line(self._dataset._license_info or "not stated")
        self._remotes: dict[str, Any] = self._dataset.remotes or {}
        self.archive_stems = tuple(remote.filename.lower() for remote in self._remotes.values())

    def _index_sources(self) -> list[Source]:
        is_installed = Path(self._dataset.index_path).exists()
        return [] if is_installed else [_source(self._dataset._index_data.remote, checked=True)]

    def _audio_sources(self) -> list[Source]:
        return [_source(remote, checked=True) for key, remote in self._remotes.items() if "audio" in key]

    def _chord_sources(self) -> list[Source]:
        """The archives that are named for chords, or else all that are not audio.

        Their checksums are not used, because Isophonics' archives reach some users with others. ``convert`` checks
        each chord file in their place.
        """
        named_for_chords = [key for key in self._remotes if "chord" in key]
        keys = named_for_chords or [key for key in self._remotes if "audio" not in key]
        return [_source(self._remotes[key], checked=False) for key in keys]

    def sources(self) -> list[Source]:
        """The index unless mirdata has it, the chords, and the audio if that is public."""
        return self._index_sources() + self._chord_sources() + self._audio_sources()

    def sources_beside(self, own: Path) -> list[Source]:
        """The index, unless mirdata or the user has it."""
        return [source for source in self._index_sources() if not (own / source.filename).exists()]

    def sources_lacking(self, folders: Sequence[Path]) -> list[Source]:
        """The audio if it is public and the user has none, and the chords if any track that has audio lacks them."""
        tracks = list(self._tracks(folders).values())
        recorded = [track for track in tracks if track.audio.home_among(folders)]
        lacks_chords = not all(track.chords.home_among(folders) for track in recorded or tracks)

        sources = self._chord_sources() if lacks_chords else []
        return sources if recorded else sources + self._audio_sources()

    def wants(self, member: PurePosixPath) -> bool:
        """Every file is wanted, since only the index knows which are which."""
        return True

    def folder_of(self, filename: str) -> str:
        """The folder into which mirdata would unpack this archive."""
        for remote in self._remotes.values():
            if remote.filename == filename:
                return remote.destination_dir or ""
        return ""

    def _index_path(self, folders: Sequence[Path]) -> Path:
        installed = Path(self._dataset.index_path)
        return installed if installed.exists() else index_files(folders, ".json")[installed.name]

    def _tracks(self, folders: Sequence[Path]) -> dict[str, _Track]:
        """The tracks of the corpus by name. One for which no chords were ever published does not belong to it."""
        index = self._index_path(folders)
        try:
            listed = json.loads(index.read_bytes())["tracks"]
            audio = {name: _Listed(*files["audio"]) for name, files in listed.items()}
            chords = {name: _Listed(*files["chords"]) for name, files in listed.items()}
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{index}: not an index of mirdata's that lists each track's audio and chords") from None

        # Tracks without chords take part in the draw, so that no song moves to another split once it has some.
        split = make_split(sorted(listed), {}, seed=0, valid=_HELD_OUT, test=_HELD_OUT)
        return {
            name: _Track(audio[name], chords[name], part)
            for part, names in split.items()
            for name in names
            if chords[name].path and audio[name].path
        }

    def _read_chords(self, name: str, home: Path, index: Path) -> list[Segment]:
        """Mirdata's loader knows the format of the dataset's chord files."""
        dataset = self._mirdata.initialize(self.name, data_home=str(home))
        dataset.index_path = str(index)
        try:
            chords = dataset.track(name).chords
        except (ValueError, IndexError, TypeError) as error:
            raise InputError(f"mirdata cannot read the chords of {self.name}'s track {name}: {error}") from None
        rows = zip(chords.intervals.tolist(), chords.labels, strict=True)
        return [Segment(start, end, to_harte(label)) for (start, end), label in rows]

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        """Copy each track's audio to the folder of a split that is drawn with a fixed seed, and write its chords."""
        index = self._index_path(folders)
        tracks = self._tracks(folders)
        if not any(track.audio.home_among(folders) for track in tracks.values()):
            example = min((track.audio.path for track in tracks.values()), default="its audio")
            raise InputError(
                f"{self.name}'s audio was not found. Name a folder with --from that has, for one, {example}"
            )

        altered = []

        def convert_track(name: str) -> None:
            audio, chords, part = tracks[name]
            audio_home = audio.home_among(folders)
            chords_home = chords.home_among(folders)
            if audio_home is None or chords_home is None:
                raise KeyError(name)
            if chords.checksum not in (None, md5_of(chords_home / chords.path)):
                altered.append(chords.path)

            labels = out / part / f"{name.replace('/', '_')}.lab"
            write_file(labels, format_lab(self._read_chords(name, chords_home, index)))
            shutil.copyfile(audio_home / audio.path, labels.with_suffix(Path(audio.path).suffix))

        converted = convert_each(tracks, convert_track)
        if altered:
            warn(f"these chord files are used, but do not have the checksums in mirdata's index: {', '.join(altered)}")
        return converted
