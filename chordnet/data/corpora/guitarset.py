"""GuitarSet: the accompaniment takes from the microphone, with their lead-sheet chords, split by player."""

from __future__ import annotations

import itertools
import shutil
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from chordnet.data.corpora.corpus import Converted, Corpus, Source, convert_each, from_mirdata, index_files
from chordnet.io.files import write_file
from chordnet.io.labels import format_lab, read_labels

_PLAYERS = {"00": "train", "01": "train", "02": "train", "03": "train", "04": "valid", "05": "test"}
_STYLES, _PROGRESSIONS, _TEMPI = ("BN", "Funk", "Jazz", "Rock", "SS"), (1, 2, 3), 2


class GuitarSet(Corpus):
    name = "guitarset"
    credit = "GuitarSet (Xi, Bittner, Pauwels, Ye and Bello 2018)"
    licence = "CC BY 4.0"
    archive_stems = ("annotation", "audio_mono-mic", "guitarset")

    def sources(self) -> list[Source]:
        return from_mirdata("guitarset", "annotations", "audio_mic")

    def wants(self, member: PurePosixPath) -> bool:
        return "_comp" in member.name  # a solo has the chords' labels, but not their sound

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        files = index_files(folders, ".jams", ".wav", ".flac")
        takes = {Path(name).stem.removesuffix("_mic") for name in files if "/" not in name}

        def either(*names: str) -> Path:
            return files[next((name for name in names if name in files), names[0])]

        def convert_take(take: str) -> None:
            jams, audio = either(f"{take}.jams", f"{take}_mic.jams"), either(f"{take}_mic.wav", f"{take}_mic.flac")
            target = out / _PLAYERS[take[:2]] / audio.name
            write_file(target.with_suffix(".lab"), format_lab(read_labels(jams)))
            shutil.copyfile(jams, target.with_suffix(".jams"))
            shutil.copyfile(audio, target)

        # A take's name also has its tempo and key, so those that are not there go by their beginning.
        found = sorted(take for take in takes if take.endswith("_comp"))
        beginnings = [f"{a}_{b}{c}" for a, b, c in itertools.product(_PLAYERS, _STYLES, _PROGRESSIONS)]
        absent = [x for x in beginnings for _ in range(_TEMPI - sum(take.startswith(x) for take in found))]
        return convert_each([*found, *absent], convert_take)
