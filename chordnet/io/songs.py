"""Finds the songs of a folder: audio or chroma files, each with labels of the same name."""

from __future__ import annotations

import json
from collections import defaultdict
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

# What `chordnet data` leaves in a folder: the first when it has finished, and the second until then.
CORPUS_RECORD = ".corpus.json"
UNFINISHED = ".unfinished"

_MCGILL_LABELS = "full.lab"
_OTHER_ANNOTATIONS = (".beats", ".key", ".sections")  # as in song.beats.txt
_ALWAYS_LABELS = (".lab", ".jams")  # suffixes that mean labels, whatever the stem
_NOT_LABELS = ("readme", "license", "licence", "index", "sources", "salami_chords", "tuning", "split", "sheet")  # stems
_MOST_FILES_NAMED = 50  # in one warning
_MOST_MISSING_NAMED = 5  # of the songs that a corpus lacks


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


def _warn_left_out(paths: Sequence[Path], reason: str) -> None:
    if not paths:
        return

    listed = ", ".join(str(path) for path in paths[:_MOST_FILES_NAMED])
    if len(paths) > _MOST_FILES_NAMED:
        listed += f" and {len(paths) - _MOST_FILES_NAMED} more"
    warn(f"left out, {reason}: {listed}")


def find_sources(root: Path) -> list[Path]:
    """List the audio and chroma files below ``root``, by their names. Others that look like audio get a warning."""
    sources = []
    misnamed = []
    for path in find_files(root, None):
        if _is_named_as_source(path):
            sources.append(path)
        elif path.suffix.lower() not in LABEL_SUFFIXES and looks_like_audio(path):
            misnamed.append(path)

    _warn_left_out(misnamed, "looking like audio but not named so (give each by name)")
    return sources


def _may_hold_chords(path: Path) -> bool:
    """Whether a file with a label's suffix is not, by its name, something else."""
    inner_suffix = Path(path.stem).suffix.lower()
    if is_chroma_file(path) or inner_suffix in _OTHER_ANNOTATIONS:
        return False
    return path.suffix.lower() in _ALWAYS_LABELS or path.stem.lower() not in _NOT_LABELS


def find_labels(root: Path) -> dict[str, Path]:
    """Find the label files below ``root``, by song name. Of several, the first in ``LABEL_SUFFIXES`` wins."""
    files = find_files(root, LABEL_SUFFIXES)
    files.sort(key=lambda path: LABEL_SUFFIXES.index(path.suffix.lower()), reverse=True)  # the preferred come last
    mcgill_folders = {path.parent for path in files if path.name.lower() == _MCGILL_LABELS}

    labels = {}
    for path in files:
        # McGill also has each song in smaller vocabularies, such as majmin.lab.
        is_mcgill_extra = path.parent in mcgill_folders and path.name.lower() != _MCGILL_LABELS
        if _may_hold_chords(path) and not is_mcgill_extra:
            labels[song_name(path, root)] = path
    return labels


def _unpaired_by_last_part(names: Collection[str], paired: Collection[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in names:
        if name not in paired:
            last_part = name.rpartition("/")[2]
            groups[last_part].append(name)
    return groups


def pair_names(names: Collection[str], others: Collection[str]) -> dict[str, str]:
    """Map each of ``names`` that has a partner among ``others`` to that partner.

    Equal names are partners. The rest are matched by their last part where that is unique on both sides, as with
    audio/x and labels/x.
    """
    pairs = {name: name for name in names if name in others}
    names_left = _unpaired_by_last_part(names, pairs)
    others_left = _unpaired_by_last_part(others, pairs)

    for last_part, group in names_left.items():
        partners = others_left.get(last_part, [])
        if len(group) == 1 and len(partners) == 1:
            pairs[group[0]] = partners[0]
    return pairs


def corpus_record(root: Path) -> dict[str, Any] | None:
    """Read what ``chordnet data`` recorded when it had finished ``root``. Any other folder gives None."""
    path = root / CORPUS_RECORD
    if not path.exists():
        return None
    return json.loads(path.read_text(encoding="utf-8"))


def check_corpus(root: Path) -> None:
    """Refuse a corpus that is half made, and warn of one that lacks songs."""
    record = corpus_record(root)
    if record is None and (root / UNFINISHED).exists():
        raise InputError(f"{root}: chordnet data has not finished it; run that command again")

    if record and record["missing"]:
        missing = record["missing"]
        examples = ", ".join(missing[:_MOST_MISSING_NAMED])
        warn(f"{root} lacks {len(missing)} of {record['name']}'s songs, such as {examples}")


def _require_folder(root: Path) -> None:
    if not root.is_dir():
        raise InputError(f"{root}: no such folder")


def _labels_without_audio(labels: dict[str, Path], songs: list[Song]) -> list[Path]:
    """A .txt file counts only in a folder with songs. Elsewhere it is more likely a licence or a note."""
    song_folders = {song.source.parent for song in songs} | {song.labels.parent for song in songs}
    unused = set(labels.values()) - {song.labels for song in songs}
    return sorted(path for path in unused if path.suffix.lower() != ".txt" or path.parent in song_folders)


def find_songs(root: Path, *, or_midi: bool = False) -> list[Song]:
    """List the songs below ``root``, sorted by name. Files without a partner are named in a warning.

    With ``or_midi``, a folder that has no audio or chroma gives its MIDI files.

    Raises:
        InputError: The folder is missing, is an unfinished corpus, or has no song with labels.
    """
    _require_folder(root)
    check_corpus(root)

    paths = find_sources(root)
    labels = find_labels(root)
    if or_midi and not paths:
        paths = find_files(root, MIDI_SUFFIXES)

    chroma_first = sorted(paths, key=lambda path: not is_chroma_file(path))  # so that audio of the same name wins
    sources = {song_name(path, root): path for path in chroma_first}
    pairs = pair_names(sources, labels)
    songs = [Song(name, sources[name], labels[pairs[name]]) for name in sorted(pairs)]

    _warn_left_out(sorted(set(paths) - set(sources.values())), "as another file has the same name")
    _warn_left_out([path for name, path in sources.items() if name not in pairs], "having no labels")
    _warn_left_out(_labels_without_audio(labels, songs), "having no audio")
    if not songs:
        raise InputError(f"{root}: no audio or chroma file in it has labels of the same name (song.wav and song.lab)")
    return songs


def find_songs_with_beats(root: Path) -> list[Song]:
    """List the songs below ``root`` that have a beat file, which stands as their labels. The others get a warning."""
    _require_folder(root)
    check_corpus(root)

    songs = []
    without_beats = []
    for source in find_sources(root):
        if beat_file := beats_beside(source):
            songs.append(Song(song_name(source, root), source, beat_file))
        else:
            without_beats.append(source)

    _warn_left_out(without_beats, "having no beat file")
    if not songs:
        raise InputError(f"{root}: no audio or chroma file in it has a beat file (song.wav and song.beats.txt)")
    return songs
