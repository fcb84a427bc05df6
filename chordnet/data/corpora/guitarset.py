"""GuitarSet: the accompaniment takes from the microphone, with their lead-sheet chords, split by player."""

from __future__ import annotations

import itertools
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

from chordnet.data.corpora.corpus import Converted, Corpus, Source, convert_each, from_mirdata, index_files
from chordnet.io.files import write_file
from chordnet.io.labels import format_lab, read_labels

_PLAYERS = {"00": "train", "01": "train", "02": "train", "03": "train", "04": "valid", "05": "test"}
_STYLES = ("BN", "Funk", "Jazz", "Rock", "SS")
_PROGRESSIONS = (1, 2, 3)
_TEMPI = 2  # takes by each player of each progression in each style


def _first_of(files: Mapping[str, Path], *names: str) -> Path:
    for name in names:
        if name in files:
            return files[name]
    raise KeyError(names[0])


def _absent_takes(found: Sequence[str]) -> list[str]:
    """A take's name ends in its tempo and key, which we do not know. So those not found go by how their names begin."""
    absent = []
    for player, style, progression in itertools.product(_PLAYERS, _STYLES, _PROGRESSIONS):
        beginning = f"{player}_{style}{progression}"
        count = sum(take.startswith(beginning) for take in found)
        absent += [beginning] * (_TEMPI - count)
    return absent


class GuitarSet(Corpus):
    """Six players accompany lead sheets on an acoustic guitar. Four are for training, and one for each other split."""

    name = "guitarset"
    credit = "GuitarSet (Xi, Bittner, Pauwels, Ye and Bello 2018)"
    licence = "CC BY 4.0"
    archive_stems = ("annotation", "audio_mono-mic", "guitarset")

    def sources(self) -> list[Source]:
        """The annotations, and the audio from the microphone."""
        return from_mirdata("guitarset", "annotations", "audio_mic")

    def wants(self, member: PurePosixPath) -> bool:
        """Whether it belongs to an accompaniment. A solo has the chords' labels, but not their sound."""
        return "_comp" in member.name

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        """Copy each take's audio and JAMS file to its player's split, and write its chords as a .lab file."""
        files = index_files(folders, ".jams", ".wav", ".flac")
        takes = {Path(name).stem.removesuffix("_mic") for name in files if "/" not in name}
        accompaniments = sorted(take for take in takes if take.endswith("_comp"))

        def convert_take(take: str) -> None:
            jams = _first_of(files, f"{take}.jams", f"{take}_mic.jams")
            audio = _first_of(files, f"{take}_mic.wav", f"{take}_mic.flac")
            player = take[:2]
            target = out / _PLAYERS[player] / audio.name
            write_file(target.with_suffix(".lab"), format_lab(read_labels(jams)))
            shutil.copyfile(jams, target.with_suffix(".jams"))
            shutil.copyfile(audio, target)

        return convert_each(accompaniments + _absent_takes(accompaniments), convert_take)
