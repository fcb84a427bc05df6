"""Accompaniments from MMA (Musical MIDI Accompaniment), run as a program."""

from __future__ import annotations

import re
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

from numpy.random import Generator

from chordnet.errors import ChordnetError
from chordnet.io.midi import DRUM_CHANNEL, read_midi
from chordnet.synth import tools
from chordnet.synth.piece import Piece, pick
from chordnet.theory import chords
from chordnet.theory.segments import Segment, labels_at
from chordnet.theory.vocabulary import Vocabulary

_LIBRARIES = (Path("/usr/share/mma/lib"), Path("/usr/local/share/mma/lib"))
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


@cache
def _grooves(metre: int) -> list[tuple[Path, list[str]]]:
    """Library files in 3/4 or 4/4, each with its grooves. Intros and endings play riffs, and are left out."""
    tools.require_program("mma")
    found = []
    for path in sorted(path for folder in _LIBRARIES for path in folder.rglob("*.mma")):
        text = path.read_text(errors="replace")
        names = re.findall(r"(?im)^\s*DefGroove\s+([\w&+-]+)\s", text)
        names = [name for name in names if not re.search(r"(?i)intro|end", name)]
        if names and set(re.findall(r"(?im)^\s*Time\s+(\S+)", text) or "4") <= {f"{metre}", f"{metre}/4"}:
            found.append((path, names))
    if not found:
        raise ChordnetError(f"MMA's grooves are not in {_LIBRARIES[0]}. On Debian or Ubuntu: sudo apt install mma")
    return found


def _playable(label: str) -> tuple[str, str]:
    """MMA's name for a chord, and the label of what it will then play."""
    chord = chords.parse(label)
    if chord is None:
        return "z", chords.NO_CHORD
    quality = label.partition(":")[2].partition("/")[0]
    if quality not in _NAMES:
        quality = _LARGE.labels[_LARGE.index(label)].partition(":")[2] or "5"
    root, bass = chords.NOTE_NAMES[chord.root], chords.NOTE_NAMES[(chord.root + chord.bass) % 12]
    slash = f"/{bass}" if chord.bass else ""
    return root + _NAMES[quality] + slash, chords.invert(f"{root}:{quality}", chord.bass)


def _play(piece: Piece, names: list[str], library: Path, groove: str, seed: int) -> Piece:
    """MMA plays whole bars at a beat a second. Its notes are then moved onto the piece's beats."""
    slots = [first + beat if beat < length else -1 for first, length in piece.bars for beat in range(piece.metre)]
    slots = [slot if slot < len(names) else -1 for slot in slots]
    played = [names[slot] if slot >= 0 else "z" for slot in slots]
    bars = [" ".join(played[i : i + piece.metre]) for i in range(0, len(played), piece.metre)]
    script = [f"RndSeed {seed}", f"Use {library}", f"Groove {groove}", "Tempo 60", *bars, ""]
    with tempfile.TemporaryDirectory() as name:
        Path(name, "song.mma").write_text("\n".join(script))
        tools.run(["mma", "song.mma"], Path(name))
        notes = read_midi(Path(name, "song.mid"))
    moved = []
    for note in notes:
        second = min(int(note.start + 0.1), len(slots) - 1)
        if slots[second] >= 0:
            start, end = (piece.time(slots[second] + time - second) for time in note[:2])
            moved.append(note._replace(start=start, end=end))
    return replace(piece, notes=moved).cut(0, piece.duration)


def _follows_chords(piece: Piece) -> bool:
    """Some grooves are drums and bass alone, or play a fixed riff."""
    pitched = [note for note in piece.notes if note.channel != DRUM_CHANNEL]
    sounding = [(note, piece.chord_at(note.start + 0.05)[0]) for note in pitched]
    fits = [note.pitch % 12 in chord.pitch_classes for note, chord in sounding if chord]
    return sum(note.pitch > 52 for note in pitched) > piece.duration / 2 and bool(fits) and sum(fits) > 0.8 * len(fits)


def accompany(rng: Generator, piece: Piece) -> Piece | None:
    """Play a piece in a random groove, with that groove's feel. None for a metre that has none, or if several fail."""
    if piece.compound or piece.metre not in (3, 4):
        return None
    played = [_playable(label) for label in labels_at(piece.labels, (piece.beats[:-1] + piece.beats[1:]) / 2)]
    labels = [Segment(float(piece.beats[i]), float(piece.beats[i + 1]), x) for i, (_, x) in enumerate(played)]
    grooves = _grooves(piece.metre)
    for _ in range(6 if labels else 0):
        library, names = pick(rng, grooves)
        try:
            seed = int(rng.integers(1, 1 << 30))
            result = _play(
                replace(piece, labels=labels, swing=0.0), [name for name, _ in played], library, pick(rng, names), seed
            )
        except ChordnetError:  # a few of the library's files do not compile
            continue
        if _follows_chords(result):
            return result
    return None
