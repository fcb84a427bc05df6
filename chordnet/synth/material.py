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
from chordnet.io.songs import check_corpus, find_labels, warn_of_faulty_corpus
from chordnet.io.sound.audio import AUDIO_SUFFIXES


@dataclass(frozen=True)
class Material:
    """The files from which clips are made.

    Attributes:
        songs: Pairs of a MIDI file and its labels.
        chord_files: Label files and chord sheets that have no notes.
        drum_files: MIDI drum tracks.
        varied: If false, pieces keep one tempo, plain bars and a plain production. The built-in corpus is made so, and
            must stay as it is for its stopped runs to resume.
        voices: Pairs of a recording of unaccompanied singing and a MIDI file of its notes.
        kits: Soundfonts of drums alone.
    """

    songs: Sequence[tuple[Path, Path]] = ()
    chord_files: Sequence[Path] = ()
    drum_files: Sequence[Path] = ()
    varied: bool = True
    voices: Sequence[tuple[Path, Path]] = ()
    kits: Sequence[Path] = ()


def find_voices(folder: Path) -> list[tuple[Path, Path]]:
    """The recordings below ``folder`` that have a MIDI file of the same name, each paired with that file."""
    check_corpus(folder)
    tunes = {path.with_suffix(""): path for path in find_files(folder, MIDI_SUFFIXES)}
    takes = []
    for recording in find_files(folder, AUDIO_SUFFIXES):
        if tune := tunes.get(recording.with_suffix("")):
            takes.append((recording, tune))

    if not takes:
        raise InputError(f"{folder}: no recording in it has a MIDI file of the same name, with the notes that are sung")
    return takes


def _labels_of(midi: Path) -> Path:
    for suffix in LABEL_SUFFIXES:
        if midi.with_suffix(suffix).is_file():
            return midi.with_suffix(suffix)
    raise InputError(f"{midi}: it has no labels of the same name")


def _files_in(folder: Path) -> list[Path]:
    """The MIDI files below ``folder``, and then the chord files that belong to none of them."""
    check_corpus(folder)
    midi_files = find_files(folder, MIDI_SUFFIXES)
    midi_stems = {path.with_suffix("") for path in midi_files}

    def belongs_to_midi(path: Path) -> bool:
        stem = path.with_suffix("")
        return stem in midi_stems or stem.with_suffix("") in midi_stems  # song.lab, or song.beats.txt

    chord_files = sorted([*find_labels(folder).values(), *find_files(folder, SHEET_SUFFIXES)])
    return midi_files + [path for path in chord_files if not belongs_to_midi(path)]


def gather(inputs: Sequence[Path], drums: Path | None) -> tuple[Material, list[str]]:
    """Sort files and folders into material, with the drum tracks below ``drums``.

    Every song and chord file is read once here, so that a bad one is found before any clip is made. The second result
    has a message for each that cannot be used.
    """
    files = []
    for source in inputs:
        files += _files_in(source) if source.is_dir() else [source]
    for folder in {source.parent for source in inputs if source.is_file()}:
        warn_of_faulty_corpus(folder)

    songs = []
    chord_files = []
    problems = []
    for path in files:
        try:
            if beats := beats_beside(path):
                read_beats(beats)
            if path.suffix.lower() in MIDI_SUFFIXES:
                labels = _labels_of(path)
                read_labels(labels)
                read_midi(path)
                songs.append((path, labels))
            else:
                read_labels_or_sheet(path)
                chord_files.append(path)
        except InputError as error:
            problems.append(str(error))

    drum_files = find_files(drums, MIDI_SUFFIXES) if drums else []
    if drums and not drum_files:
        raise InputError(f"{drums}: there are no MIDI files in it")
    return Material(songs, chord_files, drum_files), problems
