"""The files of a folder that may be songs or labels, judged by their names alone."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from chordnet.io.chroma import MCGILL_NAME, is_chroma_file
from chordnet.io.files import find_files
from chordnet.io.labels import LABEL_SUFFIXES
from chordnet.io.midi import MIDI_SUFFIXES
from chordnet.io.sheets import SHEET_SUFFIXES
from chordnet.io.sound.audio import AUDIO_SUFFIXES
from chordnet.io.sound.containers import looks_like_audio

ALWAYS_LABELS = (".lab", ".jams")  # suffixes that mean annotations, whatever the rest of the name is

_MCGILL_LABELS = "full.lab"
_TEXT_SHEET = ".sheet.txt"
_OTHER_ANNOTATIONS = (".beats", ".key", ".sections")  # as in song.beats.txt
_NOT_LABELS = ("readme", "license", "licence", "index", "sources", "salami_chords", "tuning", "split", "sheet")  # stems


class Song(NamedTuple):
    """The files of one song.

    Attributes:
        name: The source's path below the folder, without a suffix.
        source: The audio, chroma or MIDI file.
        labels: The file with its chords, or with its beats.
    """

    name: str
    source: Path
    labels: Path


class Sources(NamedTuple):
    """The audio and chroma files of a folder.

    Attributes:
        by_name: One file for each song's name. Audio wins over chroma of the same name.
        shadowed: The files that lost to another of the same name.
        misnamed: The files that begin as audio does, but do not have the suffix of audio.
    """

    by_name: dict[str, Path]
    shadowed: list[Path]
    misnamed: list[Path]


def song_name(path: Path, root: Path) -> str:
    """Name the song that a file belongs to: its path below ``root``, without the suffix.

    McGill keeps each song in a folder of its own, with the same file names in all. There the folder gives the name.
    """
    relative = path.relative_to(root)
    if path.name.lower() not in (MCGILL_NAME, _MCGILL_LABELS):
        return relative.with_suffix("").as_posix()
    if relative.parent.name:
        return relative.parent.as_posix()
    return path.resolve().parent.name


def _is_named_as_source(path: Path) -> bool:
    return path.suffix.lower() in AUDIO_SUFFIXES or is_chroma_file(path)


def is_source(path: Path) -> bool:
    """Whether a file is audio or chroma, by its name or by its first bytes."""
    return _is_named_as_source(path) or looks_like_audio(path)


def is_sheet(path: Path) -> bool:
    """Whether a file is named as a chord sheet, which has no times: song.sheet.txt, song.cho and the like."""
    return path.suffix.lower() in SHEET_SUFFIXES or path.name.lower().endswith(_TEXT_SHEET)


def scan_sources(root: Path, *, or_midi: bool = False) -> Sources:
    """Find the audio and chroma files below ``root``. With ``or_midi``, a folder that has none gives its MIDI files."""
    files = find_files(root, None)
    paths = []
    misnamed = []
    for path in files:
        if _is_named_as_source(path):
            paths.append(path)
        elif path.suffix.lower() not in LABEL_SUFFIXES and looks_like_audio(path):
            misnamed.append(path)

    if or_midi and not paths:
        paths = [path for path in files if path.suffix.lower() in MIDI_SUFFIXES]

    chroma_first = sorted(paths, key=lambda path: not is_chroma_file(path))  # the last of one name wins
    by_name = {song_name(path, root): path for path in chroma_first}
    shadowed = sorted(set(paths) - set(by_name.values()))
    return Sources(dict(sorted(by_name.items())), shadowed, misnamed)


def _may_hold_chords(path: Path) -> bool:
    """Whether a file with a label's suffix is not, by its name, something else."""
    inner_suffix = Path(path.stem).suffix.lower()
    if is_chroma_file(path) or inner_suffix in _OTHER_ANNOTATIONS:
        return False
    return path.suffix.lower() in ALWAYS_LABELS or path.stem.lower() not in _NOT_LABELS


def label_candidates(root: Path) -> list[Path]:
    """List the files below ``root`` whose names allow them to hold chords."""
    files = find_files(root, LABEL_SUFFIXES)
    mcgill_folders = {path.parent for path in files if path.name.lower() == _MCGILL_LABELS}

    def is_mcgill_extra(path: Path) -> bool:
        """McGill also has each song in smaller vocabularies, such as majmin.lab."""
        return path.parent in mcgill_folders and path.name.lower() != _MCGILL_LABELS

    return [path for path in files if _may_hold_chords(path) and not is_mcgill_extra(path)]


def preferred_by_name(paths: Iterable[Path], root: Path, suffixes: Sequence[str] = LABEL_SUFFIXES) -> dict[str, Path]:
    """Choose one file for each song's name: the one whose suffix comes first in ``suffixes``."""
    preferred_last = sorted(paths, key=lambda path: suffixes.index(path.suffix.lower()), reverse=True)
    return {song_name(path, root): path for path in preferred_last}


def sheets_by_name(root: Path) -> dict[str, Path]:
    """Find the chord sheets below ``root``, by song name. That of song.sheet.txt is ``song``."""
    suffixes = (".txt", *SHEET_SUFFIXES)
    sheets = preferred_by_name(filter(is_sheet, find_files(root, suffixes)), root, suffixes)

    by_name: dict[str, Path] = {}
    for name, path in sheets.items():
        is_text_sheet = path.suffix.lower() == ".txt"
        by_name[name.rpartition(".")[0] if is_text_sheet else name] = path
    return by_name
