"""Any other corpus of mirdata's that has chords and audio. Mostly the audio is the user's own, in mirdata's layout."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from chordnet.data.corpora.corpus import Converted, Corpus, Source, convert_each, index_files
from chordnet.data.splits import make_split
from chordnet.errors import InputError, UsageError, import_extra, suggest
from chordnet.io.files import write_file
from chordnet.io.labels import format_lab
from chordnet.theory.segments import Segment
from chordnet.theory.symbols import to_harte

_HELD_OUT = 0.1  # of the tracks, for validation and again for the test


class MirdataCorpus(Corpus):
    def __init__(self, name: str, built_in: Sequence[str]) -> None:
        self._mirdata = import_extra("mirdata", "data")
        if name not in (known := self._mirdata.list_datasets()):
            raise UsageError(
                f"there is no corpus {name!r}.{suggest(name, [*built_in, *known])} "
                f"Choose {', '.join(built_in)}, or one of mirdata's that has chords"
            )
        try:
            self._dataset = self._mirdata.initialize(name)
        except ImportError as error:
            raise UsageError(f"mirdata cannot load {name}: {error}") from None
        if not all(hasattr(self._dataset._track_class, x) for x in ("chords", "audio")):
            raise UsageError(f"mirdata's {name} does not have both chord annotations and audio")
        self.name, self.credit = name, " ".join((self._dataset.bibtex or name).split())
        self.licence = " ".join((self._dataset._license_info or "not stated").split())
        self._remotes = list((self._dataset.remotes or {}).values())
        self.archive_stems = tuple(remote.filename.lower() for remote in self._remotes)

    def sources(self) -> list[Source]:
        index = [] if Path(self._dataset.index_path).exists() else [self._dataset._index_data.remote]
        return [Source(remote.filename, remote.url, remote.checksum) for remote in (*index, *self._remotes)]

    def sources_beside(self, own: Path) -> list[Source]:
        def is_there(source: Source) -> bool:
            unpacked = self.folder_of(source.filename)
            return (own / source.filename).exists() or bool(unpacked and (own / unpacked).is_dir())

        return [source for source in self.sources() if not is_there(source)]

    def wants(self, member: PurePosixPath) -> bool:
        return True

    def folder_of(self, filename: str) -> str:
        return next((remote.destination_dir or "" for remote in self._remotes if remote.filename == filename), "")

    def _tracks(self, home: Path, index: Path) -> dict[str, Any]:
        dataset = self._mirdata.initialize(self.name, data_home=str(home))
        dataset.index_path = str(index)
        return dataset.load_tracks()

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        index = Path(self._dataset.index_path)
        index = index if index.exists() else index_files(folders, ".json")[index.name]
        homes = [self._tracks(folder, index) for folder in folders]

        def having(track: str, kind: str) -> Any:
            """The track in the first folder that has its file of this kind."""
            found = (home[track] for home in homes if Path(getattr(home[track], f"{kind}_path") or "").is_file())
            return next(found, None)

        split = make_split(sorted(homes[0]), {}, seed=0, valid=_HELD_OUT, test=_HELD_OUT)
        parts = {track: part for part, tracks in split.items() for track in tracks}

        def convert_track(track: str) -> None:
            annotated, recorded = having(track, "chords"), having(track, "audio")
            if not (annotated and recorded):
                raise KeyError(track)
            rows = zip(annotated.chords.intervals.tolist(), annotated.chords.labels, strict=True)
            labels = format_lab([Segment(start, end, to_harte(label)) for (start, end), label in rows])
            name, audio = track.replace("/", "_"), Path(recorded.audio_path)
            write_file(out / parts[track] / f"{name}.lab", labels)
            shutil.copyfile(audio, out / parts[track] / f"{name}{audio.suffix}")

        converted = convert_each(parts, convert_track)
        if not converted.songs:
            example = Path(next(iter(homes[0].values())).audio_path).relative_to(folders[0])
            raise InputError(
                f"{self.name}'s audio was not found. Name a folder with --from that has, for one, {example}"
            )
        return converted
