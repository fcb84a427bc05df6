"""POP909: piano arrangements with their beats and keys, and the corrected chords of POP909-CL."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Collection, Sequence
from pathlib import Path, PurePosixPath

import numpy as np

from chordnet.data.corpora.corpus import Converted, Corpus, Source, convert_each, index_files, split_of
from chordnet.errors import InputError
from chordnet.io.files import write_file
from chordnet.io.labels import format_lab
from chordnet.io.midi import open_midi
from chordnet.theory import chords
from chordnet.theory.segments import Segment, merge_equal

_REPOSITORIES = {
    "music-x-lab/POP909-Dataset": "d83e6edba6872a704f5d3b8b32f5cb540088dae6",
    "AndyWeasley2004/POP909-CL-Dataset": "be909439",
}
# GitHub does not promise that an archive keeps its bytes, so it is the arrangements that have a checksum.
_MIDI_SHA256 = "561c5996360750fb96280f07ed01ce9348372da76bc31a2eee8c7902750372f5"
_CHORD_FOLDER = "POP909_chord_annotated_cleaned"
# Of two that have the same notes and neither in root position, the earlier is taken.
_QUALITIES = (
    *("maj", "min", "7", "maj7", "min7", "sus4", "sus2", "dim", "aug", "hdim7", "dim7", "minmaj7", "maj6", "min6"),
    *("sus4(b7)", "aug(b7)", "maj(9)", "min(9)", "9", "maj9", "min9", "5"),
)


def name_of(pitches: Collection[int]) -> str:
    """The chord of these MIDI notes, in root position if it can be; N for no notes, and X for no known chord."""
    if not pitches:
        return chords.NO_CHORD
    bass, classes = min(pitches) % 12, {pitch % 12 for pitch in pitches}
    inversions = itertools.product(_QUALITIES, sorted(classes - {bass}))
    for quality, root in [*((quality, bass) for quality in _QUALITIES), *inversions]:
        label = f"{chords.NOTE_NAMES[root]}:{quality}"
        if (chord := chords.parse(label)) and chord.pitch_classes == classes:
            return chords.invert(label, (bass - root) % 12)
    return chords.UNKNOWN


def _labels(chord_file: Path, beat_file: Path) -> list[Segment]:
    """The chords are the notes of the last track, whose beat n is at row n of the beat file."""
    midi = open_midi(chord_file)
    try:
        beats = np.loadtxt(beat_file, usecols=0)
    except ValueError as error:
        raise InputError(f"{beat_file}: {error}") from None
    sounding: set[int] = set()
    tick, changes = 0, {0: chords.NO_CHORD}
    for message in midi.tracks[-1]:
        tick += message.time
        if message.type in ("note_on", "note_off"):
            is_struck = message.type == "note_on" and message.velocity
            sounding = sounding | {message.note} if is_struck else sounding - {message.note}
            changes[tick] = name_of(sounding)
    places = np.array(list(changes)) / midi.ticks_per_beat
    beyond = (places - (len(beats) - 1)).clip(0) * (beats[-1] - beats[-2])
    times = [0.0, *(np.interp(places, np.arange(len(beats)), beats) + beyond)[1:]]
    return merge_equal(Segment(*row) for row in zip(times, times[1:], changes.values(), strict=False))


class Pop909(Corpus):
    name = "pop909"
    credit = "POP909 (Wang et al. 2020), with the chords of POP909-CL (Yao et al. 2026)"
    licence = "MIT"
    archive_stems = ("pop909",)

    def __init__(self) -> None:
        self.split = split_of(self.name)

    def sources(self) -> list[Source]:
        return [
            Source(f"{name.partition('/')[2]}.zip", f"https://github.com/{name}/archive/{commit}.zip", None)
            for name, commit in _REPOSITORIES.items()
        ]

    def wants(self, member: PurePosixPath) -> bool:
        return member.parent.name in (*self.split, _CHORD_FOLDER)

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        files, digest = index_files(folders, ".mid", ".txt"), hashlib.sha256()

        def convert_song(song: str) -> None:
            midi, beats, key = (files[f"{song}/{name}"] for name in (f"{song}.mid", "beat_midi.txt", "key_audio.txt"))
            labels, stem = _labels(files[f"{_CHORD_FOLDER}/{song}.mid"], beats), out / self.split[song] / song
            write_file(stem.with_suffix(".lab"), format_lab(labels))
            for source, suffix in ((midi, ".mid"), (beats, ".beats.txt"), (key, ".key.txt")):
                write_file(stem.with_suffix(suffix), source.read_bytes())
            digest.update(midi.read_bytes())

        converted = convert_each(self.split, convert_song)
        if not converted.missing and digest.hexdigest() != _MIDI_SHA256:
            raise InputError(
                "POP909's MIDI files do not have the checksum of the version that the chords were made for"
            )
        return converted
