"""``chordnet check``: whether the labels of a folder fit its songs, song by song."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from tqdm import tqdm

from chordnet.data import splits
from chordnet.data.cache import default_folder
from chordnet.data.checking.checker import LabelChecker, fit_record
from chordnet.data.checking.duplicates import find_duplicates
from chordnet.data.rendered import audible
from chordnet.data.tracks import Track, unlabelled_track
from chordnet.errors import ChordnetError, InputError, UsageError
from chordnet.evaluation.check_summary import WORST_FIRST
from chordnet.evaluation.metrics import quality_of
from chordnet.features.extractor import Extractor
from chordnet.inference.batching import in_pool
from chordnet.inference.fit.verdict import MISMATCH, MOVED, OK, Fit
from chordnet.inference.recognizer import load_recognizer
from chordnet.io.files import write_file
from chordnet.io.labels import format_lab, read_labels
from chordnet.io.pairing.pairs import Pairing, pair_songs
from chordnet.io.songs import Song, check_corpus, warn_left_out
from chordnet.theory.chords import UNKNOWN
from chordnet.theory.segments import Segment

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]

_MOST_PICTURES = 200  # in a report, which would otherwise grow too large to open


class _Checked(NamedTuple):
    """A song that could be read, with its labels as they are written and how those fit."""

    song: Song
    track: Track
    fit: Fit

    @property
    def mended(self) -> list[Segment]:
        if self.fit.verdict != MOVED:
            return self.track.segments
        return self.fit.placement.apply(self.track.segments, self.track.features.duration)


def _pairing(folder: Path, labels: Path | None) -> Pairing:
    for path in (folder, labels or folder):
        if not path.is_dir():
            raise UsageError(f"there is no folder {path}")
    check_corpus(folder)

    pairing = pair_songs(folder, labels, or_midi=True)
    warn_left_out(pairing.misnamed, "looking like audio but not named so")
    warn_left_out(pairing.shadowed, "as another file has the same name")
    if not (pairing.songs or pairing.unpaired_audio or pairing.ambiguous or pairing.unreadable):
        raise InputError(f"{folder}: there is no audio or chroma file in it")
    return pairing


def _check_songs(songs: Sequence[Song], checker: LabelChecker, progress: bool) -> list[_Checked | ChordnetError]:
    def check_song(song: Song) -> _Checked:
        source = audible(song, default_folder()).source
        features = checker.features.get(source)
        labels = read_labels(song.labels, features.duration)
        track = unlabelled_track(song.name, source, features).with_labels(labels)
        return _Checked(song, track, checker.fit(features, track.segments))

    results = in_pool(check_song, songs, torch.get_num_threads())
    hidden = None if progress else True  # with None, tqdm hides unless it writes to a terminal
    return list(tqdm(results, "checking", len(songs), leave=False, disable=hidden))


# The result


def _unchecked_row(verdict: str, note: str, audio: Path, labels: Path | None = None) -> dict[str, Any]:
    """The row of a song whose labels could not be placed. It has the keys of the others."""
    placement: dict[str, Any] = {"offset": 0.0, "speed": 1.0, "semitones": 0, "edits": [], "passages": []}
    files = {"audio": str(audio), "labels": str(labels) if labels else None}
    return {"verdict": verdict, **placement, "before": None, "after": None, "note": note, **files}


def _checked_row(checked: _Checked) -> dict[str, Any]:
    files = {"audio": str(checked.song.source), "labels": str(checked.song.labels)}
    return {**fit_record(checked.fit), "note": checked.fit.describe(), **files}


def _rows_of_leftovers(pairing: Pairing) -> dict[str, dict[str, Any]]:
    rows = {}
    for file in pairing.unpaired_audio:
        nearest = f"; the nearest is {file.nearest[0]}" if file.nearest else ""
        rows[file.name] = _unchecked_row("unpaired", f"no label file has its name{nearest}", file.path)

    for doubt in pairing.ambiguous:
        note = f"its labels may be {' or '.join(map(str, doubt.candidates))}; give the right file the song's name"
        rows[doubt.name] = _unchecked_row("unpaired", note, doubt.path)

    for song, reason in pairing.unreadable:
        rows[song.name] = _unchecked_row("unreadable", reason, song.source, song.labels)
    return rows


def _worst_first(rows: Mapping[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    def badness(name: str) -> tuple[int, float, str]:
        row = rows[name]
        agreement = row["before"]["agreement"] if row["before"] else 0.0
        return WORST_FIRST.index(row["verdict"]), agreement, name

    return {name: rows[name] for name in sorted(rows, key=badness)}


def _duplicates(tracks: Sequence[Track], extractor: Extractor, set_of: Mapping[str, str]) -> list[dict[str, Any]]:
    """Those that lie across the split come first."""
    rows = []
    for pair in find_duplicates(tracks, extractor):
        sets = [set_of.get(pair.first), set_of.get(pair.second)]
        rows.append(pair._asdict() | {"splits": sets, "across_splits": None not in sets and sets[0] != sets[1]})
    return sorted(rows, key=lambda row: not row["across_splits"])


def _hours_by_quality(usable: Sequence[_Checked]) -> dict[str, float]:
    seconds: Counter[str] = Counter()
    for checked in usable:
        for start, end, label, _ in checked.mended:
            if label != UNKNOWN:
                seconds[quality_of(label)] += end - start  # type: ignore[assignment]
    return {quality: total / 3600 for quality, total in seconds.most_common()}


# The files that are written


def _write_labels(out: Path, usable: Sequence[_Checked], own_files: set[Path], overwrite: bool) -> None:
    """Nothing is written unless all of it can be. A file that already has the right content is left alone."""
    texts = {out / f"{checked.song.name}.lab": format_lab(checked.mended) for checked in usable}
    changed = {path: text for path, text in texts.items() if not path.is_file() or path.read_bytes() != text.encode()}

    for path in filter(Path.exists, changed):
        if path.resolve() in own_files:
            raise UsageError(f"{path} is one of the label files, which are never changed; write to another folder")
        if not overwrite:
            raise UsageError(f"{path} exists; --overwrite replaces it")

    for path, text in changed.items():
        write_file(path, text)


def _label_files(pairing: Pairing) -> set[Path]:
    """All that were found, whether or not they have a song."""
    paths = [song.labels for song in pairing.songs]
    paths += [entry.song.labels for entry in pairing.unreadable]
    paths += [file.path for file in pairing.unpaired_labels]
    paths += [path for doubt in pairing.ambiguous for path in doubt.candidates]
    return {path.resolve() for path in (*paths, *pairing.other_files)}


def _write_report(
    path: Path, title: str, result: Mapping[str, Any], checked: Mapping[str, _Checked], checker: LabelChecker
) -> None:
    from chordnet.evaluation.check_report import check_report, fit_figure

    doubtful = [name for name, row in result["songs"].items() if row["verdict"] in (MISMATCH, MOVED)]
    warn_left_out(doubtful[_MOST_PICTURES:], f"as the report draws only the worst {_MOST_PICTURES} songs")

    def figures() -> Iterator[tuple[str, Figure]]:
        for name in doubtful[:_MOST_PICTURES]:
            _, track, fit = checked[name]
            yield name, fit_figure(checker.hear(track.features), track.segments, fit)

    write_file(path, check_report(title, result, figures()))


def check(
    folder: PathLike,
    labels: PathLike | None = None,
    *,
    split: PathLike | None = None,
    out: PathLike | None = None,
    report: PathLike | None = None,
    model: PathLike | None = None,
    device: str | torch.device | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Check that labels fit their songs, as ``chordnet check --json`` does. Your own files are never changed.

    Args:
        folder: The songs, as audio or chroma files.
        labels: A folder of labels, if they are not beside the songs.
        split: A published split, as for ``data.split``. By default it is the folder's own, if it has one.
        out: A folder that gets ``NAME.lab`` for each song that is ``ok`` or ``moved``, with the latter mended.
        report: An HTML file that gets the findings, with a picture of each doubtful song.
        model: The model that listens: a file, a run folder or a name. ``nnls_hmm`` has learnt from no labels.
        device: Any torch device. By default, a GPU if there is one that works.
        overwrite: Whether files in ``out`` that have other content may be replaced.
        progress: Whether to show a progress bar on standard error.

    Returns:
        ``songs`` has a row for each song's name, with the worst first. Its ``verdict`` is ``ok``, ``moved``,
        ``mismatch``, ``unpaired`` or ``unreadable``. A time t in the labels is ``offset + speed * t`` seconds in the
        audio, and the chords must go up by ``semitones``. Beside ``songs`` are ``duplicates``, ``unpaired_labels``,
        and the ``hours`` of each chord quality in the songs that can be used.

    Examples:
        >>> import chordnet, numpy as np, pathlib, soundfile
        >>> time = np.arange(40 * 22050) / 22050
        >>> notes = (110, 220, 261.6, 329.6)
        >>> audio = sum(np.sin(2 * np.pi * hertz * n * time) / n**2 for hertz in notes for n in (1, 2, 3)) / 6
        >>> pathlib.Path("songs").mkdir()
        >>> soundfile.write("songs/one.wav", audio, 22050)
        >>> _ = pathlib.Path("songs/one.lab").write_text("0 40 G:min")
        >>> song = chordnet.check("songs")["songs"]["one"]
        >>> song["verdict"], song["semitones"]
        ('moved', 2)
    """
    folder = Path(folder)
    pairing = _pairing(folder, Path(labels) if labels else None)
    set_of = splits.sets_of_songs([song.name for song in pairing.songs], Path(split) if split else None)

    listener = load_recognizer(model, device).model
    checker = LabelChecker(listener, default_folder())

    rows = _rows_of_leftovers(pairing)
    checked = {}
    for song, outcome in zip(pairing.songs, _check_songs(pairing.songs, checker, progress), strict=True):
        if isinstance(outcome, ChordnetError):
            rows[song.name] = _unchecked_row("unreadable", str(outcome), song.source, song.labels)
        else:
            rows[song.name] = _checked_row(outcome)
            checked[song.name] = outcome

    usable = [song for song in checked.values() if song.fit.verdict in (OK, MOVED)]
    result = {
        "format_version": FORMAT_VERSION,
        "songs": _worst_first(rows),
        "duplicates": _duplicates([song.track for song in checked.values()], listener.features, set_of),
        "unpaired_labels": [str(file.path) for file in pairing.unpaired_labels],
        "hours": _hours_by_quality(usable),
    }

    if out:
        _write_labels(Path(out), usable, _label_files(pairing), overwrite)
    if report:
        _write_report(Path(report), f"chordnet check: {folder}", result, checked, checker)
    return result
