"""Finds the songs of a folder for training and scoring, and tells the user of every file that is left out.

``pairing`` does the work, in silence. Here its result becomes warnings, or an error if too little was paired.
"""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from chordnet.errors import InputError, warn
from chordnet.io.beats import BEAT_SUFFIXES, beats_beside
from chordnet.io.files import find_files
from chordnet.io.pairing.files import Song, is_source, label_candidates, preferred_by_name, scan_sources, song_name
from chordnet.io.pairing.kinds import Kind
from chordnet.io.pairing.matching import exact_pairs, match_names
from chordnet.io.pairing.pairs import Ambiguous, LabelFiles, Pairing, Unpaired, pair_songs

__all__ = [
    "CORPUS_RECORD",
    "UNFINISHED",
    "Song",
    "check_corpus",
    "corpus_record",
    "find_labels",
    "find_songs",
    "find_songs_with_beats",
    "find_sources",
    "find_unlabelled",
    "has_faulty_labels",
    "is_source",
    "pair_names",
    "pair_songs",
    "song_name",
    "warn_left_out",
    "warn_of_faulty_corpus",
]

# What `chordnet data` leaves in a folder: the first when it has finished, and the second until then.
CORPUS_RECORD = ".corpus.json"
UNFINISHED = ".unfinished"

_MOST_LEFT_OUT_NAMED = 50  # in one warning
_MOST_UNPAIRED_NAMED = 10  # in an error
_MOST_MISSING_NAMED = 5  # of the songs that a corpus lacks

_MISNAMED = "looking like audio but not named so (give each by name)"
_SHADOWED = "as another file has the same name"
_AMBIGUOUS = "as it is not sure which labels are its own (give the right file the song's name)"


def warn_left_out(items: Sequence[object], reason: str) -> None:
    """Warn that files or songs are left out, if there are any. The first fifty are named, and the rest counted."""
    if not items:
        return

    listed = ", ".join(str(item) for item in items[:_MOST_LEFT_OUT_NAMED])
    if len(items) > _MOST_LEFT_OUT_NAMED:
        listed += f" and {len(items) - _MOST_LEFT_OUT_NAMED} more"
    warn(f"left out, {reason}: {listed}")


def find_sources(root: Path) -> list[Path]:
    """List the audio and chroma files below ``root``, by their names. Others that look like audio get a warning."""
    sources = scan_sources(root)
    warn_left_out(sources.misnamed, _MISNAMED)
    return sorted([*sources.by_name.values(), *sources.shadowed])


def find_labels(root: Path) -> dict[str, Path]:
    """Find the files below ``root`` that are named like labels, by song name. They are not opened.

    Of several for one song, the first in ``LABEL_SUFFIXES`` wins.
    """
    return preferred_by_name(label_candidates(root), root)


def pair_names(names: Collection[str], others: Collection[str]) -> dict[str, str]:
    """Map each of ``names`` that has a sure partner among ``others`` to that partner.

    Equal names are partners, and so are audio/x and labels/x. The rest are matched as ``match_names`` does.
    """
    return match_names(names, others, exact_pairs(names, others)).pairs


def corpus_record(root: Path) -> dict[str, Any] | None:
    """Read what ``chordnet data`` recorded when it had finished ``root``. Any other folder gives None."""
    path = root / CORPUS_RECORD
    if not path.exists():
        return None
    return json.loads(path.read_text(encoding="utf-8"))


def has_faulty_labels(record: dict[str, Any]) -> bool:
    """Whether a corpus's record is that of the POP909 of release 0.2, whose converter mistimed a fifth of the songs."""
    return record["name"] == "pop909" and record["format_version"] < 2


def warn_of_faulty_corpus(folder: Path) -> None:
    """Warn if ``folder`` is a corpus with faulty labels, or a part of one such as its train/."""
    for root in (folder, Path(os.path.abspath(folder)).parent):
        record = corpus_record(root)
        if record and has_faulty_labels(record):
            warn(
                f"{root} was made by chordnet 0.2, which put the chords of a fifth of POP909's songs at the wrong "
                f'times. To rebuild it, run: chordnet data pop909 "{root}". Then make again any clips and models '
                "that came from it"
            )


def check_corpus(root: Path) -> None:
    """Refuse a corpus that is half made, and warn of one that lacks songs or has faulty labels."""
    record = corpus_record(root)
    if record is None and (root / UNFINISHED).exists():
        raise InputError(f"{root}: chordnet data has not finished it; run that command again")
    warn_of_faulty_corpus(root)

    if record and record["missing"]:
        missing = record["missing"]
        examples = ", ".join(missing[:_MOST_MISSING_NAMED])
        warn(f"{root} lacks {len(missing)} of {record['name']}'s songs, such as {examples}")


def _require_folder(root: Path) -> None:
    if not root.is_dir():
        raise InputError(f"{root}: no such folder")


def _with_hint(file: Unpaired) -> str:
    return f"{file.path} (nearest: {file.nearest[0]})" if file.nearest else str(file.path)


def _with_candidates(song: Ambiguous) -> str:
    return f"{song.path} (perhaps {' or '.join(map(str, song.candidates))})"


def _warn_of_leftovers(pairing: Pairing) -> None:
    warn_left_out(pairing.misnamed, _MISNAMED)
    warn_left_out(pairing.shadowed, _SHADOWED)
    warn_left_out([_with_candidates(song) for song in pairing.ambiguous], _AMBIGUOUS)
    warn_left_out([_with_hint(file) for file in pairing.unpaired_audio], "having no labels")
    warn_left_out([file.path for file in pairing.unpaired_labels], "having no audio")


def _is_mostly_unpaired(pairing: Pairing, *, has_label_folder: bool) -> bool:
    """Whether most songs lack labels. A folder of labels may pick a few songs from a library, if most of it is used."""
    paired = len(pairing.songs) + len(pairing.unreadable)
    songs_left = len(pairing.unpaired_audio) + len(pairing.ambiguous)
    doubtful_labels = {path for song in pairing.ambiguous for path in song.candidates}
    labels_left = len(pairing.unpaired_labels) + len(doubtful_labels)

    picks_from_library = has_label_folder and labels_left <= paired
    return songs_left > paired and not picks_from_library


def _first_few(heading: str, lines: Sequence[str]) -> list[str]:
    if not lines:
        return []
    shown = [f"  {line}" for line in lines[:_MOST_UNPAIRED_NAMED]]
    more = [f"  and {len(lines) - len(shown)} more"] if len(lines) > len(shown) else []
    return [heading, *shown, *more]


def _unpaired_message(pairing: Pairing, root: Path, labels: Path | None) -> str:
    paired = len(pairing.songs) + len(pairing.unreadable)
    total = paired + len(pairing.unpaired_audio) + len(pairing.ambiguous)
    if total == 0:
        return f"{root}: there is no audio or chroma file in it"

    how_many = f"only {paired}" if paired else "none"
    where = f" in {labels}" if labels else ""
    lines = [f"{root}: chord labels were found{where} for {how_many} of its {total} songs."]

    with_hints_first = sorted(pairing.unpaired_audio, key=lambda file: not file.nearest)
    lines += _first_few("Songs without labels:", [_with_hint(file) for file in with_hints_first])
    lines += _first_few("Songs whose labels are in doubt:", [_with_candidates(song) for song in pairing.ambiguous])
    lines += _first_few("Labels without a song:", [str(file.path) for file in pairing.unpaired_labels])
    for kind, count in Counter(pairing.other_files.values()).items():
        lines.append(f"Files that hold {kind}, and so were passed over: {count}")

    lines.append("Give each label file its song's name, as in song.wav and song.lab.")
    if labels is None and paired and not pairing.unpaired_labels and not pairing.ambiguous:
        lines.append(f"To use only the songs that have labels, name the folder of labels too: data.labels={root}")
    elif labels is None:
        lines.append("If the labels are in another folder, name it: data.labels=DIR")
    return "\n".join(lines)


def find_songs(
    root: Path,
    *,
    labels: Path | None = None,
    or_midi: bool = False,
    or_sheets: bool = False,
    most_must_pair: bool = True,
) -> list[Song]:
    """List the songs below ``root`` with their chord files, sorted by name. Files that are left out get a warning.

    A song whose files cannot be read is listed too, so that reading it says what is wrong.

    Args:
        root: The folder of audio or chroma files.
        labels: The folder of labels, if they are not below ``root``.
        or_midi: Whether a folder that has no audio or chroma gives its MIDI files.
        or_sheets: Whether a song without timed labels may have a chord sheet for its labels.
        most_must_pair: Whether it is an error if most songs have no labels. It never is if ``labels`` is given and
            most of its chord files have their songs.

    Raises:
        InputError: A folder is missing, the corpus is unfinished, or too few songs have labels.
    """
    _require_folder(root)
    _require_folder(labels or root)
    check_corpus(root)

    pairing = pair_songs(root, labels, or_midi=or_midi, or_sheets=or_sheets)
    songs = sorted([*pairing.songs, *(entry.song for entry in pairing.unreadable)])
    if not songs or (most_must_pair and _is_mostly_unpaired(pairing, has_label_folder=labels is not None)):
        warn_left_out(pairing.misnamed, _MISNAMED)
        raise InputError(_unpaired_message(pairing, root, labels))

    _warn_of_leftovers(pairing)
    return songs


def find_unlabelled(root: Path) -> dict[str, Path]:
    """Find the audio and chroma files below ``root`` by song name, whether or not they have labels."""
    _require_folder(root)
    sources = scan_sources(root)
    warn_left_out(sources.misnamed, _MISNAMED)
    warn_left_out(sources.shadowed, _SHADOWED)

    if not sources.by_name:
        raise InputError(f"{root}: there is no audio or chroma file in it")
    return sources.by_name


def _beat_files(folder: Path) -> dict[str, Path]:
    """The files that hold beats by their content or by their suffix, by song name. The suffix wins."""
    by_name = LabelFiles(folder).holding(Kind.BEATS)
    files = find_files(folder, None)
    for suffix in reversed(BEAT_SUFFIXES):
        for path in files:
            if path.name.lower().endswith(suffix):
                by_name[path.relative_to(folder).as_posix()[: -len(suffix)]] = path
    return by_name


def find_songs_with_beats(root: Path, *, labels: Path | None = None) -> list[Song]:
    """List the songs below ``root`` that have a beat file, which stands as their labels. The others get a warning.

    The beat file lies beside its song or, if ``labels`` is given, in that folder under a matching name.
    """
    _require_folder(root)
    _require_folder(labels or root)
    check_corpus(root)

    sources = find_sources(root)
    if labels is None:
        beat_files = {source: beats_beside(source) for source in sources}
    else:
        candidates = _beat_files(labels)
        pairs = match_names({song_name(source, root) for source in sources}, candidates).pairs
        by_name = {name: candidates[partner] for name, partner in pairs.items()}
        beat_files = {source: by_name.get(song_name(source, root)) for source in sources}

    reason = "having no beat file" if labels is None else f"having no beat file in {labels} that is surely its own"
    warn_left_out([source for source, beat_file in beat_files.items() if beat_file is None], reason)

    songs = [Song(song_name(source, root), source, beat_file) for source, beat_file in beat_files.items() if beat_file]
    if not songs:
        raise InputError(f"{root}: no audio or chroma file in it has a beat file (song.wav and song.beats.txt)")
    return songs
