"""Finds the songs of a folder: audio or chroma files, each with labels of the same name."""

from __future__ import annotations

import json
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from chordnet.errors import InputError, warn
from chordnet.io.beats import beats_beside
from chordnet.io.chroma import MCGILL_NAME, is_chroma_file
from chordnet.io.files import find_files
from chordnet.io.labels import LABEL_SUFFIXES
from chordnet.io.midi import MIDI_SUFFIXES
from chordnet.io.sound.audio import AUDIO_SUFFIXES
from chordnet.io.sound.containers import looks_like_audio

CORPUS_RECORD, UNFINISHED = ".corpus.json", ".unfinished"  # what `chordnet data` leaves in a folder
_BESIDE_LABELS = (".beats", ".key", ".sections")  # as in song.beats.txt
_MOST_NAMED = 50  # files in one warning
_MCGILL_LABELS = "full.lab"
_NOT_LABELS = ("readme", "license", "licence", "index", "sources", "salami_chords", "tuning", "split", "sheet")


class Song(NamedTuple):
    """``name`` is the path below the folder, without a suffix."""

    name: str
    source: Path
    labels: Path


def song_name(path: Path, root: Path) -> str:
    """McGill keeps each song in a folder of its own, with the same file names in all."""
    relative = path.relative_to(root)
    if path.name.lower() in (MCGILL_NAME, _MCGILL_LABELS):
        return relative.parent.as_posix() if relative.parent.name else path.resolve().parent.name
    return relative.with_suffix("").as_posix()


def is_source(path: Path) -> bool:
    """Audio or chroma, by its name or by its first bytes."""
    return path.suffix.lower() in AUDIO_SUFFIXES or is_chroma_file(path) or looks_like_audio(path)


def find_sources(root: Path) -> list[Path]:
    """By their suffixes. Others that look like audio are named in a warning."""
    files = find_files(root, None)
    found = [path for path in files if path.suffix.lower() in AUDIO_SUFFIXES or is_chroma_file(path)]
    others = (path for path in sorted(set(files) - set(found)) if path.suffix.lower() not in LABEL_SUFFIXES)
    _name_them(list(filter(looks_like_audio, others)), "looking like audio but not named so (give each by name)")
    return found


def find_labels(root: Path) -> dict[str, Path]:
    """Label files by song name. Of several with one name, the suffix that is listed first wins."""
    files = sorted(find_files(root, LABEL_SUFFIXES), key=lambda path: -LABEL_SUFFIXES.index(path.suffix.lower()))
    mcgill = {path.parent for path in files if path.name.lower() == _MCGILL_LABELS}
    return {
        song_name(path, root): path
        for path in files
        if not is_chroma_file(path)
        and Path(path.stem).suffix.lower() not in _BESIDE_LABELS
        and (path.suffix.lower() in (".lab", ".jams") or path.stem.lower() not in _NOT_LABELS)
        and (path.parent not in mcgill or path.name.lower() == _MCGILL_LABELS)
    }


def pair_names(names: Collection[str], others: Collection[str]) -> dict[str, str]:
    """Match equal names, then what is left by its last part where that is unique (audio/x and labels/x)."""
    pairs = {name: name for name in names if name in others}
    left: dict[str, tuple[list[str], list[str]]] = {}
    for side, group in enumerate((names, others)):
        for name in group:
            if name not in pairs:
                left.setdefault(name.rpartition("/")[2], ([], []))[side].append(name)
    return pairs | {ours[0]: theirs[0] for ours, theirs in left.values() if len(ours) == len(theirs) == 1}


def _name_them(paths: Sequence[Path], problem: str) -> None:
    if paths:
        more = f" and {len(paths) - _MOST_NAMED} more" if len(paths) > _MOST_NAMED else ""
        warn(f"left out, {problem}: {', '.join(map(str, paths[:_MOST_NAMED]))}{more}")


def corpus_record(root: Path) -> dict[str, Any] | None:
    """What ``chordnet data`` wrote when it had finished ``root``."""
    return json.loads((root / CORPUS_RECORD).read_text(encoding="utf-8")) if (root / CORPUS_RECORD).exists() else None


def check_corpus(root: Path) -> None:
    """Refuse a corpus that is half made, and warn of one that lacks songs."""
    record = corpus_record(root)
    if record is None and (root / UNFINISHED).exists():
        raise InputError(f"{root}: chordnet data has not finished it; run that command again")
    if record and (missing := record["missing"]):
        warn(f"{root} lacks {len(missing)} of {record['name']}'s songs, such as {', '.join(missing[:5])}")


def find_songs(root: Path, *, or_midi: bool = False) -> list[Song]:
    """The songs below ``root``. Files without a partner are named in a warning.

    With ``or_midi``, a folder that has no audio or chroma gives its MIDI files.
    """
    if not root.is_dir():
        raise InputError(f"{root}: no such folder")
    check_corpus(root)
    paths, labels = find_sources(root), find_labels(root)
    if or_midi and not paths:
        paths = find_files(root, MIDI_SUFFIXES)
    sources = {song_name(path, root): path for path in sorted(paths, key=lambda path: not is_chroma_file(path))}
    pairs = pair_names(sources, labels)
    _name_them(sorted(set(paths) - set(sources.values())), "as another file has the same name")
    _name_them([path for name, path in sources.items() if name not in pairs], "having no labels")
    # A text file in a folder without any songs is more likely a licence or a note than labels.
    used = {path.parent for name, label in pairs.items() for path in (sources[name], labels[label])}
    unused = sorted(labels[name] for name in labels.keys() - pairs.values())
    _name_them([path for path in unused if path.suffix.lower() != ".txt" or path.parent in used], "having no audio")
    if not pairs:
        raise InputError(f"{root}: no audio or chroma file in it has labels of the same name (song.wav and song.lab)")
    return [Song(name, sources[name], labels[pairs[name]]) for name in sorted(pairs)]


def find_songs_with_beats(root: Path) -> list[Song]:
    """As ``find_songs``, with each song's beat file for its labels."""
    if not root.is_dir():
        raise InputError(f"{root}: no such folder")
    check_corpus(root)
    beats = {path: beats_beside(path) for path in find_sources(root)}
    _name_them([path for path, found in beats.items() if found is None], "having no beat file")
    if not any(beats.values()):
        raise InputError(f"{root}: no audio or chroma file in it has a beat file (song.wav and song.beats.txt)")
    return [Song(song_name(path, root), path, found) for path, found in beats.items() if found]
