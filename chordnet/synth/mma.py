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
def _grooves() -> list[tuple[Path, list[str]]]:
    """Library files in 4/4, each with its grooves. Intros and endings play riffs, and are left out."""
    tools.require_program("mma")
    found = []
    for path in sorted(path for folder in _LIBRARIES for path in folder.rglob("*.mma")):
        text = path.read_text(errors="replace")
        names = re.findall(r"(?im)^\s*DefGroove\s+([\w&+-]+)\s", text)
        names = [name for name in names if not re.search(r"(?i)intro|end", name)]
        if names and set(re.findall(r"(?im)^\s*Time\s+(\S+)", text)) <= {"4", "4/4"}:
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
    period = piece.duration / len(names)
    names = names + ["z"] * (-len(names) % 4)
    bars = [" ".join(names[i : i + 4]) for i in range(0, len(names), 4)]
    script = [f"RndSeed {seed}", f"Use {library}", f"Groove {groove}", "Tempo 60", *bars, ""]
    with tempfile.TemporaryDirectory() as name:
        Path(name, "song.mma").write_text("\n".join(script))
        tools.run(["mma", "song.mma"], Path(name))
        notes = read_midi(Path(name, "song.mid"))
    notes = [note._replace(start=note.start * period, end=note.end * period) for note in notes]
    return replace(piece, notes=notes).cut(0, piece.duration)


def _follows_chords(piece: Piece) -> bool:
    """Some grooves are drums and bass alone, or play a fixed riff."""
    pitched = [note for note in piece.notes if note.channel != DRUM_CHANNEL]
    sounding = [(note, piece.chord_at(note.start + 0.05)[0]) for note in pitched]
    fits = [note.pitch % 12 in chord.pitch_classes for note, chord in sounding if chord]
    return sum(note.pitch > 52 for note in pitched) > piece.duration / 2 and bool(fits) and sum(fits) > 0.8 * len(fits)


def accompany(rng: Generator, piece: Piece) -> Piece | None:
    """Play a piece of steady tempo in a random groove; None if several grooves in a row fail it."""
    played = [_playable(label) for label in labels_at(piece.labels, (piece.beats[:-1] + piece.beats[1:]) / 2)]
    labels = [Segment(float(piece.beats[i]), float(piece.beats[i + 1]), x) for i, (_, x) in enumerate(played)]
    grooves = _grooves()
    for _ in range(6 if labels else 0):
        library, names = pick(rng, grooves)
        try:
            seed = int(rng.integers(1, 1 << 30))
            result = _play(Piece(labels, piece.beats), [name for name, _ in played], library, pick(rng, names), seed)
        except ChordnetError:  # a few of the library's files do not compile
            continue
        if _follows_chords(result):
            return result
    return None
