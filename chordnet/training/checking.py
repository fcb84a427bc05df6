"""The check that a run makes of its songs before it trains, and what ``data.check`` does with the findings."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from chordnet.data import splits
from chordnet.data.checking.checker import UNTRAINED, LabelChecker, fit_of_record, fit_record
from chordnet.data.checking.duplicates import find_duplicates
from chordnet.data.tracks import Track
from chordnet.errors import ChordnetError, InputError, warn
from chordnet.features.extractor import Extractor
from chordnet.inference.batching import in_pool
from chordnet.inference.fit.verdict import MISMATCH, MOVED, OK, Fit
from chordnet.io.files import write_json
from chordnet.model.file import SECOND_BUNDLED
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import find_model
from chordnet.training.datasets import Corpus
from chordnet.training.distributed import ProcessGroup
from chordnet.training.run_folder import FORMAT_VERSION, RunFolder, read_record
from chordnet.training.settings import DataSettings

RECORD_NAME = "check.json"
KEPT = "kept as written"
MENDED = "mended"
SKIPPED = "skipped"

# For each value of data.check, what becomes of a song with each verdict but ok.
_ACTIONS = {
    "warn": {MOVED: KEPT, MISMATCH: KEPT},
    "fix": {MOVED: MENDED, MISMATCH: SKIPPED},
    "skip": {MOVED: SKIPPED, MISMATCH: SKIPPED},
}
_MOST_NAMED = 20  # songs in a warning; the record has them all


def _fit_tracks(tracks: Sequence[Track], checker: LabelChecker, group: ProcessGroup) -> list[tuple[str, Fit]]:
    """Each track's name and fit. The ranks share the work."""
    mine = {track.name: track for track in group.share(tracks)}

    def fit(name: str) -> Fit:
        track = mine[name]
        return checker.fit(checker.entry_of(track), track.segments)

    fits = []
    results = in_pool(fit, mine, torch.get_num_threads())
    for result, name in zip(group.progress(results, "checking labels", len(mine)), mine, strict=True):
        if isinstance(result, ChordnetError):
            warn(f"{name}: its labels could not be checked: {result}")
        else:
            fits.append((name, result))
    return group.gather(fits)


def _leaks(corpus: Corpus, checker: LabelChecker, extractor: Extractor) -> list[dict[str, str]]:
    """The duplicates that lie in two different sets."""
    part_of = {name: part for part, names in corpus.split.items() for name in names}
    tracks = [dataclasses.replace(track, features=checker.entry_of(track)) for track in corpus.tracks]

    leaks = []
    for pair in find_duplicates(tracks, extractor, part_of):
        leaks.append(pair._asdict() | {"first_set": part_of[pair.first], "second_set": part_of[pair.second]})
    return leaks


def listener_for(model: Hybrid) -> Hybrid:
    """Return the model that checks the songs of ``model``'s run.

    It is ``bundled-2`` if that reads the run's own features, since they then need not be computed a second time.
    """
    earlier = find_model(SECOND_BUNDLED)
    return earlier if earlier.spec["features"] == model.spec["features"] else find_model(None)


def _findings(corpus: Corpus, model: Hybrid, cache_folder: Path, group: ProcessGroup) -> dict[str, Any]:
    """The songs that do not fit as they are, and the duplicates across the split."""
    listener = listener_for(model).to(model.device)
    checker = LabelChecker(listener, cache_folder, screen=find_model(UNTRAINED).to(model.device))

    timed = [track for track in corpus.tracks if not track.sheet]  # a sheet is checked when it is aligned
    fits = dict(_fit_tracks(timed, checker, group))
    checked = corpus.without({track.name for track in timed} - fits.keys())
    return {
        "checked": len(fits),
        "songs": {name: fit_record(fit) for name, fit in sorted(fits.items()) if fit.verdict != OK},
        "duplicates": group.on_rank_zero(lambda: _leaks(checked, checker, listener.features)),
    }


def _acted_on(corpus: Corpus, songs: Mapping[str, Mapping[str, Any]]) -> Corpus:
    """The corpus without the songs that are skipped, and with the new labels of those that are mended."""

    def mended(track: Track) -> Track:
        song = songs.get(track.name)
        if song is None or song["action"] != MENDED:
            return track
        placement = fit_of_record(song).placement
        return track.with_labels(placement.apply(track.segments, track.features.duration))

    kept = corpus.without({name for name, song in songs.items() if song["action"] == SKIPPED})
    return Corpus(**{part: [mended(track) for track in getattr(kept, part)] for part in splits.PARTS})


def _listed(lines: Sequence[str], record: Path) -> str:
    shown = list(lines[:_MOST_NAMED])
    if len(lines) > _MOST_NAMED:
        shown.append(f"and {len(lines) - _MOST_NAMED} more, which {record} lists")
    return "".join(f"\n  {line}" for line in shown)


def _warn_of_findings(record: Mapping[str, Any], path: Path) -> None:
    songs = record["songs"]
    if songs:
        lines = [f"{name}: {fit_of_record(song).describe()}; {song['action']}" for name, song in songs.items()]
        advice = "\n`chordnet check` can draw them."
        if record["check"] == "warn":
            advice += " data.check=fix mends those that can be mended, and data.check=skip leaves them out."
        heading = f"the labels of {len(songs)} of {record['checked']} songs do not fit as they are:"
        warn(heading + _listed(lines, path) + advice)

    if record["duplicates"]:
        sentence = "{first} ({first_set}) and {second} ({second_set}) have {kind}"
        lines = [sentence.format(**pair) for pair in record["duplicates"]]
        warn("some songs lie on both sides of the split, so the scores will be too high:" + _listed(lines, path))


def check_labels(corpus: Corpus, data: DataSettings, model: Hybrid, folder: RunFolder, group: ProcessGroup) -> Corpus:
    """Check a run's songs, write check.json, and return the corpus as ``data.check`` leaves it.

    A run that resumes keeps the findings that it began with, so that it goes on with the very same labels.
    """
    if data.check == "off":
        return corpus

    path = folder.path / RECORD_NAME
    recorded = group.on_rank_zero(lambda: read_record(path) if folder.has_trained else None)
    findings = recorded or _findings(corpus, model, data.cache_folder, group)

    actions = _ACTIONS[data.check]
    songs = {name: song | {"action": actions[song["verdict"]]} for name, song in findings["songs"].items()}
    record = {"format_version": FORMAT_VERSION} | findings | {"check": data.check, "songs": songs}
    if not recorded:
        group.on_rank_zero(lambda: write_json(path, record))
    group.on_rank_zero(lambda: _warn_of_findings(record, path))

    remaining = _acted_on(corpus, songs)
    for part, tracks in (("training", remaining.train), ("validation", remaining.valid)):
        if not tracks:
            raise InputError(f"data.check={data.check} leaves no {part} song. {path} says why each was skipped")
    return remaining
