"""The source files of synthesis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from chordnet.errors import InputError
from chordnet.io.beats import beats_beside, read_beats
from chordnet.io.files import find_files
from chordnet.io.labels import LABEL_SUFFIXES, read_labels
from chordnet.io.midi import MIDI_SUFFIXES, read_midi
from chordnet.io.sheets import SHEET_SUFFIXES, read_labels_or_sheet
from chordnet.io.songs import check_corpus, find_labels
from chordnet.io.sound.audio import AUDIO_SUFFIXES


@dataclass(frozen=True)
class Material:
    """(MIDI, labels) pairs, bare chord files, drum MIDI, (recording, MIDI) pairs of singing, and drum soundfonts.

    Without ``varied``, pieces keep one tempo, plain bars and a plain production. The built-in corpus is made so, and
    must stay as it is for its stopped runs to resume.
    """

    songs: Sequence[tuple[Path, Path]] = ()
    chord_files: Sequence[Path] = ()
    drum_files: Sequence[Path] = ()
    varied: bool = True
    voices: Sequence[tuple[Path, Path]] = ()
    kits: Sequence[Path] = ()


def _labels_of(midi: Path) -> Path:
    labels = next((path for suffix in LABEL_SUFFIXES if (path := midi.with_suffix(suffix)).is_file()), None)
    if labels is None:
        raise InputError(f"{midi}: it has no labels of the same name")
    return labels


def find_voices(folder: Path) -> list[tuple[Path, Path]]:
    """Recordings that have a MIDI file of the same name."""
    check_corpus(folder)
    tunes = {path.with_suffix(""): path for path in find_files(folder, MIDI_SUFFIXES)}
    takes = [(x, tunes[x.with_suffix("")]) for x in find_files(folder, AUDIO_SUFFIXES) if x.with_suffix("") in tunes]
    if not takes:
        raise InputError(f"{folder}: no recording in it has a MIDI file of the same name, with the notes that are sung")
    return takes


def gather(inputs: Sequence[Path], drums: Path | None) -> tuple[Material, list[str]]:
    """Sort the inputs, and say which cannot be used. Files like song.beats.txt beside song.mid are no chords."""
    songs, chord_files, problems = [], [], []
    for source in inputs:
        files = [source]
        if source.is_dir():
            check_corpus(source)
            files = find_files(source, MIDI_SUFFIXES)
            stems = {path.with_suffix("") for path in files}
            labels = sorted([*find_labels(source).values(), *find_files(source, SHEET_SUFFIXES)])
            files += [p for p in labels if not {p.with_suffix(""), p.with_suffix("").with_suffix("")} & stems]
        for path in files:
            try:
                if beats := beats_beside(path):
                    read_beats(beats)
                if path.suffix.lower() in MIDI_SUFFIXES:
                    read_labels(_labels_of(path))
                    read_midi(path)
                    songs.append((path, _labels_of(path)))
                else:
                    read_labels_or_sheet(path)
                    chord_files.append(path)
            except InputError as error:
                problems.append(str(error))
    drum_files = find_files(drums, MIDI_SUFFIXES) if drums else []
    if drums and not drum_files:
        raise InputError(f"{drums}: there are no MIDI files in it")
    return Material(songs, chord_files, drum_files), problems
