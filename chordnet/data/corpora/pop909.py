"""POP909: piano arrangements with their beats and keys, and the corrected chords of POP909-CL."""

from __future__ import annotations

import hashlib
import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import mido
import numpy as np
from scipy.interpolate import make_interp_spline

from chordnet.data.corpora.corpus import Converted, Corpus, Source, convert_each, index_files, split_of
from chordnet.errors import InputError
from chordnet.io.files import write_file
from chordnet.io.labels import format_lab
from chordnet.io.midi_file import open_midi, timed_messages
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
_TOLERANCE = 0.04  # beats by which the distances between notes may differ and still vote together
_LEAST_LINED_UP = 0.5  # the share of the notes; with fewer, the two files are not of one score


class _Onsets(NamedTuple):
    """The ``places`` (notes,) in beats at which notes begin, and their MIDI ``pitches`` (notes,)."""

    places: np.ndarray
    pitches: np.ndarray


def name_of(pitches: Collection[int]) -> str:
    """The chord of these MIDI notes, in root position if it can be; N for no notes, and X for no known chord."""
    if not pitches:
        return chords.NO_CHORD
    bass = min(pitches) % 12
    classes = {pitch % 12 for pitch in pitches}

    root_positions = [(quality, bass) for quality in _QUALITIES]
    inversions = itertools.product(_QUALITIES, sorted(classes - {bass}))
    for quality, root in [*root_positions, *inversions]:
        label = f"{chords.NOTE_NAMES[root]}:{quality}"
        chord = chords.parse(label)
        if chord and chord.pitch_classes == classes:
            return chords.invert(label, (bass - root) % 12)
    return chords.UNKNOWN


def _read_beat_times(path: Path) -> np.ndarray:
    """(beats,) the seconds in the first column."""
    try:
        times = np.loadtxt(path, usecols=0, ndmin=1)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    if len(times) < 2 or not (np.diff(times) > 0).all():
        raise InputError(f"{path}: it needs at least two beats, at times that rise")
    return times


def _extrapolate(x: np.ndarray, known_x: np.ndarray, known_y: np.ndarray) -> np.ndarray:
    """Interpolate linearly, and go on at the first and the last slope beyond the known points."""
    return make_interp_spline(known_x, known_y, k=1)(x)


def _is_struck(message: mido.Message) -> bool:
    return message.type == "note_on" and message.velocity > 0


def _in_beats(track: mido.MidiTrack, ticks_per_beat: int) -> Iterator[tuple[float, mido.Message]]:
    ticks = itertools.accumulate(message.time for message in track)
    return ((tick / ticks_per_beat, message) for tick, message in zip(ticks, track, strict=True))


def _onsets(messages: Iterable[tuple[float, mido.Message]]) -> _Onsets:
    struck = [(place, message.note) for place, message in messages if _is_struck(message)]
    places, pitches = np.array(struck).reshape(-1, 2).T
    return _Onsets(places, pitches)


def _shift_between(copy: _Onsets, original: _Onsets) -> float | None:
    """The beats to add to the places of ``copy`` to give those of ``original``, or None if no shift lines them up.

    Every two notes of one pitch vote for the distance between them. All the notes take part, since the first alone
    mislead where one file has lost a pick-up or where the opening repeats.
    """
    by_pitch = [
        np.subtract.outer(original.places[original.pitches == pitch], copy.places[copy.pitches == pitch]).ravel()
        for pitch in np.intersect1d(copy.pitches, original.pitches)
    ]
    if not by_pitch:
        return None
    distances = np.sort(np.concatenate(by_pitch))

    votes = np.searchsorted(distances, distances + _TOLERANCE) - np.arange(len(distances))
    first = votes.argmax()
    if votes[first] < _LEAST_LINED_UP * len(copy.places):
        return None
    return float(np.median(distances[first : first + votes[first]]))


def _chord_changes(messages: Iterable[tuple[float, mido.Message]]) -> dict[float, str]:
    """The label of the notes that sound from each place on at which one begins or ends.

    Notes are counted, because two of one pitch may overlap. A note of no length may have its end written before its
    beginning, so a count may be negative for a moment.
    """
    counts: Counter[int] = Counter()
    sounding = {}
    for place, message in messages:
        if message.type in ("note_on", "note_off"):
            counts[message.note] += 1 if _is_struck(message) else -1
            sounding[place] = [pitch for pitch, count in counts.items() if count > 0]
    return {place: name_of(pitches) for place, pitches in sounding.items()}


def _labels(chord_file: Path, arrangement_file: Path, beat_file: Path) -> list[Segment]:
    """The chords of POP909-CL, in the seconds of POP909's arrangement.

    The chords are the notes of the chord file's last track. Its other tracks are a copy of the arrangement, on a grid
    that may begin some beats away from the first row of the beat file. That copy shows by how many.
    """
    beat_times = _read_beat_times(beat_file)
    beat_numbers = np.arange(len(beat_times))
    played = _onsets(timed_messages(open_midi(arrangement_file)))
    original = played._replace(places=_extrapolate(played.places, beat_times, beat_numbers))

    midi = open_midi(chord_file)
    tracks = [_in_beats(track, midi.ticks_per_beat) for track in midi.tracks]
    shift = _shift_between(_onsets(itertools.chain(*tracks[:-1])), original)
    if shift is None:
        raise InputError(f"{chord_file}: its notes are not those of {arrangement_file}, so its chords cannot be timed")

    changes = _chord_changes(tracks[-1])
    if not changes:
        raise InputError(f"{chord_file}: its last track has no chords")
    times = _extrapolate(np.array(list(changes)) + shift, beat_numbers, beat_times).clip(0).tolist()
    starts = [0.0, *times]
    labels = [chords.NO_CHORD, *changes.values()]
    return merge_equal(Segment(*row) for row in zip(starts, times, labels, strict=False))


class Pop909(Corpus):
    """Piano arrangements of pop songs as MIDI, which training renders to audio."""

    name = "pop909"
    credit = "POP909 (Wang et al. 2020), with the chords of POP909-CL (Yao et al. 2026)"
    licence = "MIT"
    archive_stems = ("pop909",)

    def __init__(self) -> None:
        self.split = split_of(self.name)

    def sources(self) -> list[Source]:
        """The two repositories, each at a fixed commit."""
        return [
            Source(f"{name.partition('/')[2]}.zip", f"https://github.com/{name}/archive/{commit}.zip", None)
            for name, commit in _REPOSITORIES.items()
        ]

    def wants(self, member: PurePosixPath) -> bool:
        """Whether it is a chord file, or lies in the folder of a song in the split."""
        return member.parent.name in self.split or member.parent.name == _CHORD_FOLDER

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        """Write each song's chords as a .lab file to its split's folder, with copies of its MIDI, beats and key."""
        files = index_files(folders, ".mid", ".txt")
        digest = hashlib.sha256()

        def convert_song(song: str) -> None:
            arrangement = files[f"{song}/{song}.mid"]
            beats = files[f"{song}/beat_midi.txt"]
            key = files[f"{song}/key_audio.txt"]
            labels = _labels(files[f"{_CHORD_FOLDER}/{song}.mid"], arrangement, beats)

            stem = out / self.split[song] / song
            write_file(stem.with_suffix(".lab"), format_lab(labels))
            write_file(stem.with_suffix(".mid"), arrangement.read_bytes())
            write_file(stem.with_suffix(".beats.txt"), beats.read_bytes())
            write_file(stem.with_suffix(".key.txt"), key.read_bytes())
            digest.update(arrangement.read_bytes())

        converted = convert_each(self.split, convert_song)
        if not converted.missing and digest.hexdigest() != _MIDI_SHA256:
            raise InputError(
                "POP909's MIDI files do not have the checksum of the version that the chords were made for"
            )
        return converted
