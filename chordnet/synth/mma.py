"""Accompaniments from MMA (Musical MIDI Accompaniment), run as a program."""

from __future__ import annotations

import re
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from numpy.random import Generator

from chordnet.errors import ChordnetError
from chordnet.io.midi import DRUM_CHANNEL, Note, read_midi
from chordnet.synth import tools
from chordnet.synth.piece import Piece, pick
from chordnet.theory import chords
from chordnet.theory.segments import Segment, labels_at
from chordnet.theory.vocabulary import Vocabulary

_LIBRARIES = (Path("/usr/share/mma/lib"), Path("/usr/local/share/mma/lib"))
# MMA's name for each quality that it can play.
_NAMES = {
    "maj": "",
    "min": "m",
    "dim": "dim3",
    "aug": "aug",
    "maj7": "M7",
    "min7": "m7",
    "7": "7",
    "dim7": "dim7",
    "hdim7": "m7b5",
    "minmaj7": "mM7",
    "maj6": "6",
    "min6": "m6",
    "sus2": "sus2",
    "sus4": "sus4",
    "5": "5",
    "9": "9",
    "maj9": "M9",
    "min9": "m9",
    "maj(9)": "add9",
    "7(#9)": "7#9",
    "sus4(b7)": "7sus4",
    "13": "13",
}
_LARGE = Vocabulary("large")
_REST = "z"
_TRIES = 6  # grooves, for one piece


class _Library(NamedTuple):
    """One of MMA's style files, and the names of the grooves that it defines."""

    path: Path
    grooves: list[str]


class _Playable(NamedTuple):
    """MMA's name for a chord, and the label of what it will then play."""

    name: str
    label: str


@cache
def _libraries(metre: int) -> list[_Library]:
    """The style files that have ``metre`` beats to the bar. Intros and endings play riffs, and are left out."""
    tools.require_program("mma")
    found = []
    for path in sorted(path for folder in _LIBRARIES for path in folder.rglob("*.mma")):
        text = path.read_text(errors="replace")
        defined = re.findall(r"(?im)^\s*DefGroove\s+([\w&+-]+)\s", text)
        grooves = [name for name in defined if not re.search(r"(?i)intro|end", name)]
        metres = set(re.findall(r"(?im)^\s*Time\s+(\S+)", text)) or {"4"}
        if grooves and metres <= {f"{metre}", f"{metre}/4"}:
            found.append(_Library(path, grooves))

    if not found:
        raise ChordnetError(f"MMA's grooves are not in {_LIBRARIES[0]}. On Debian or Ubuntu: sudo apt install mma")
    return found


def _quality_of(label: str) -> str:
    return label.partition(":")[2].partition("/")[0]


def _playable(label: str) -> _Playable:
    """A quality that MMA lacks becomes the one that the large vocabulary gives it, or else a bare fifth."""
    chord = chords.parse(label)
    if chord is None:
        return _Playable(_REST, chords.NO_CHORD)

    quality = _quality_of(label)
    if quality not in _NAMES:
        quality = _quality_of(_LARGE.labels[_LARGE.index(label)]) or "5"

    root = chords.NOTE_NAMES[chord.root]
    name = root + _NAMES[quality]
    if chord.bass:
        name += "/" + chords.NOTE_NAMES[(chord.root + chord.bass) % 12]
    return _Playable(name, chords.invert(f"{root}:{quality}", chord.bass))


def _beats_of_whole_bars(piece: Piece) -> list[int | None]:
    """MMA plays whole bars. For each of its beats, this is the piece's beat, or None if the piece has none there."""
    beats: list[int | None] = []
    for bar in piece.bars:
        for offset in range(piece.metre):
            beat = bar.first_beat + offset
            beats.append(beat if offset < bar.length and 0 <= beat < len(piece.beats) - 1 else None)
    return beats


def _run(script: list[str]) -> list[Note]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "song.mma").write_text("\n".join(script) + "\n")
        tools.run(["mma", "song.mma"], folder)
        return read_midi(folder / "song.mid")


def _play(piece: Piece, names: list[str], library: Path, groove: str, seed: int) -> Piece:
    """Have MMA play ``names``, a chord for each beat, at a beat a second. Then move its notes to the piece's beats."""
    beats = _beats_of_whole_bars(piece)
    played = [_REST if beat is None else names[beat] for beat in beats]
    bars = [" ".join(played[first : first + piece.metre]) for first in range(0, len(played), piece.metre)]
    notes = _run([f"RndSeed {seed}", f"Use {library}", f"Groove {groove}", "Tempo 60", *bars])

    moved = []
    for note in notes:
        second = min(int(note.start + 0.1), len(beats) - 1)  # a note may come a little before its beat
        beat = beats[second]
        if beat is not None:
            start = piece.time(beat + note.start - second)
            end = piece.time(beat + note.end - second)
            moved.append(note._replace(start=start, end=end))
    return replace(piece, notes=moved).cut(0, piece.duration)


def _follows_chords(piece: Piece) -> bool:
    """Whether the chords can be heard. Some grooves are drums and bass alone, or play a fixed riff."""
    pitched = [note for note in piece.notes if note.channel != DRUM_CHANNEL]
    above_bass = sum(note.pitch > 52 for note in pitched)

    fits = []
    for note in pitched:
        if chord := piece.chord_at(note.start + 0.05).chord:
            fits.append(note.pitch % 12 in chord.pitch_classes)
    return above_bass > piece.duration / 2 and sum(fits) > 0.8 * len(fits)


def accompany(rng: Generator, piece: Piece) -> Piece | None:
    """Play a piece in a random groove, with that groove's feel, and label each beat with the chord that is played.

    The result is None for a metre other than 3/4 and 4/4, or if several grooves in a row fail to follow the chords.
    """
    if piece.compound or piece.metre not in (3, 4):
        return None
    libraries = _libraries(piece.metre)

    middles = (piece.beats[:-1] + piece.beats[1:]) / 2
    playable = [_playable(label) for label in labels_at(piece.labels, middles)]
    if not playable:
        return None
    names = [chord.name for chord in playable]
    labels = [
        Segment(float(piece.beats[beat]), float(piece.beats[beat + 1]), chord.label)
        for beat, chord in enumerate(playable)
    ]
    piece = replace(piece, labels=labels, swing=0.0)

    for _ in range(_TRIES):
        library = pick(rng, libraries)
        seed = int(rng.integers(1, 1 << 30))
        groove = pick(rng, library.grooves)
        try:
            played = _play(piece, names, library.path, groove, seed)
        except ChordnetError:  # a few of the library's files do not compile
            continue
        if _follows_chords(played):
            return played
    return None
