"""Finished runs side by side: the settings that differ, the scores, and each one's gain over the first."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from chordnet.errors import ChordnetError, UsageError, one_of, warn
from chordnet.evaluation.metrics import overall
from chordnet.training.kinds import CHORD, KINDS, kind_of
from chordnet.training.search.gain import Gain, gain_by_song, gain_overall, shared_songs
from chordnet.training.search.outputs import winning_runs
from chordnet.training.search.saved_runs import SavedRun, is_finished, learning_settings
from chordnet.training.search.summary import GAIN_HEADINGS, Block, Table, as_text, gain_cells, what_is_left_out
from chordnet.training.song_scores import SongScores

_SPLIT_TITLES = {"valid": "validation", "test": "test"}
_CHORD_COLUMNS = ("root", "majmin", "sevenths", "mirex", "seg")


class Compared(NamedTuple):
    """One setting in a comparison, with a run for each of its seeds.

    Attributes:
        name: The folder that was given, or the first of them.
        runs: The folder of each run.
        settings: Its value for each config key in which the runs differ. A key that it does not have is left out.
        scores: Each metric's mean over its runs, on its own songs, from 0 to 1.
        spread: The standard deviation of the compared metric over its runs, or None for one run.
        gain: Its gain over the first, or None for the first itself and where none could be measured.
    """

    name: str
    runs: list[Path]
    settings: dict[str, Any]
    scores: dict[str, float]
    spread: float | None
    gain: Gain | None


@dataclass(frozen=True)
class RunComparison:
    """What ``compare`` returns. ``print`` shows it as tables.

    Attributes:
        split: ``valid`` or ``test``.
        metric: The one that the gains are in.
        entries: One for each setting, in the order in which they were given.
    """

    split: str
    metric: str
    entries: list[Compared]

    def as_json(self) -> dict[str, Any]:
        """Return the same in dicts and lists."""
        entries = []
        for entry in self.entries:
            gain = entry.gain.as_json() if entry.gain else None
            entries.append(entry._asdict() | {"runs": [str(run) for run in entry.runs], "gain": gain})
        return {"split": self.split, "metric": self.metric, "entries": entries}

    def __str__(self) -> str:
        return as_text([*self._pooled_runs(), self._settings(), self._scores(), *self._gains()])

    def _pooled_runs(self) -> list[Block]:
        pooled = [entry for entry in self.entries if len(entry.runs) > 1]
        rows = [[entry.name, ", ".join(map(str, entry.runs))] for entry in pooled]
        return [Table(["name", "stands for the mean of these seeds"], rows, words=(0, 1))] if rows else []

    def _settings(self) -> Block:
        keys = dict.fromkeys(key for entry in self.entries for key in entry.settings)
        if not keys:
            return "The runs have the same settings."

        rows = [[key, *(_as_typed(entry.settings, key) for entry in self.entries)] for key in keys]
        return Table(["setting", *(entry.name for entry in self.entries)], rows, words=range(len(self.entries) + 1))

    def _scores(self) -> Table:
        kind = next(kind for kind in KINDS if self.metric in kind.metrics)
        usual = _CHORD_COLUMNS if kind is CHORD else kind.metrics
        columns = list(dict.fromkeys([*usual, self.metric]))
        has_seeds = any(entry.spread is not None for entry in self.entries)

        rows = []
        for entry in self.entries:
            row = [entry.name, *(_percent(entry.scores.get(metric)) for metric in columns)]
            rows.append([*row, _percent(entry.spread)] if has_seeds else row)

        headings = [f"percent, {_SPLIT_TITLES[self.split]}", *columns]
        return Table([*headings, f"sd of {self.metric}"] if has_seeds else headings, rows)

    def _gains(self) -> list[Block]:
        gains = {entry.name: entry.gain for entry in self.entries if entry.gain}
        if not gains:
            return []

        rows = [[name, *gain_cells(gain)] for name, gain in gains.items()]
        table = Table([f"{self.metric}, less {self.entries[0].name}", *GAIN_HEADINGS], rows, words=(0, 3))

        sentences = ["An interval that includes zero shows no difference."]
        sentences += what_is_left_out(list(gains.values()), "Give runs of each setting with several seeds.")
        if self.split == "valid":
            sentences.append("The validation songs chose each run's best epoch; --split test is free of that choice.")
        return [table, " ".join(sentences)]


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.1f}"


def _as_typed(settings: Mapping[str, Any], key: str) -> str:
    if key not in settings:
        return "-"
    value = settings[key]
    if isinstance(value, float):
        return f"{value:g}"
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


class _Group(NamedTuple):
    """Runs that differ only in their seed."""

    name: str
    runs: list[SavedRun]


# Finding and pooling the runs


def _runs_in(folder: Path) -> list[SavedRun]:
    """A sweep or grid stands for its winner's seeds, and a trial for its own."""
    folders = winning_runs(folder)
    if not folders and (folder / "ranking.txt").exists():
        raise UsageError(f"{folder} does not name its winner's runs; run its command again, or give a run inside it")

    if not folders and not is_finished(folder):
        folders = sorted(path for path in folder.glob("seed[0-9]*") if path.is_dir())
    return [SavedRun.read(path) for path in folders or [folder]]


def _settings_but_seed(run: SavedRun) -> dict[str, Any]:
    return {key: value for key, value in learning_settings(run.config).items() if key != "seed"}


def _are_seeds_of_one(first: _Group, second: _Group) -> bool:
    """A seed that both have would be counted twice, so such runs stay apart."""
    seeds = [run.config["seed"] for run in (*first.runs, *second.runs)]
    return (
        _settings_but_seed(first.runs[0]) == _settings_but_seed(second.runs[0])
        and first.runs[0].fingerprint == second.runs[0].fingerprint
        and len(set(seeds)) == len(seeds)
    )


def _pooled(given: Sequence[_Group]) -> list[_Group]:
    """Join the runs that differ only in their seed, unless that would leave nothing to compare."""
    groups: list[_Group] = []
    for group in given:
        same = next((other for other in groups if _are_seeds_of_one(other, group)), None)
        if same:
            same.runs.extend(group.runs)
        else:
            groups.append(_Group(group.name, list(group.runs)))
    return groups if len(groups) > 1 else list(given)


def _differing_settings(groups: Sequence[_Group]) -> list[dict[str, Any]]:
    settings = []
    for group in groups:
        seeds = [run.config["seed"] for run in group.runs]
        settings.append(_settings_but_seed(group.runs[0]) | {"seed": seeds if len(seeds) > 1 else seeds[0]})

    def differs(key: str) -> bool:
        return any(key not in own or own[key] != settings[0].get(key) for own in settings)

    return [{key: value for key, value in own.items() if differs(key)} for own in settings]


# Scores and gains


def _song_scores(group: _Group, split: str, device: str) -> list[SongScores] | None:
    """Each run's scores by song, or None, with a warning, if they are neither stored nor can be computed."""
    if kind_of(group.runs[0].config) is not CHORD:
        return None
    try:
        return [run.song_scores(split, device) for run in group.runs]
    except ChordnetError as error:
        warn(f"{error}. So its gain cannot be paired by song")
        return None


class _Scored(NamedTuple):
    """A group's scores on one split. Each list has an item for each run."""

    group: _Group
    overall: list[dict[str, float]]
    by_song: list[SongScores] | None


def _scored(group: _Group, split: str, device: str) -> _Scored:
    by_song = _song_scores(group, split, device)
    scores = []
    for number, run in enumerate(group.runs):
        computed = overall(by_song[number].values()) if by_song else {}
        scores.append(run.metrics[split] or computed)
        if not scores[-1]:
            raise UsageError(f"{run.folder} has no scores on {_SPLIT_TITLES[split]} songs")
    return _Scored(group, scores, by_song)


def _gain_over(entry: _Scored, first: _Scored, split: str, metric: str) -> Gain | None:
    """The gain, with a warning wherever the two did not have the same songs."""
    names = f"{entry.group.name} and {first.group.name}"
    title = _SPLIT_TITLES[split]
    run = entry.group.runs[0]
    first_run = first.group.runs[0]

    songs = run.songs(split)
    first_songs = first_run.songs(split)
    shared = len(songs & first_songs)
    if entry.by_song and first.by_song:
        shared = len(shared_songs([*entry.by_song, *first.by_song]))

    is_paired = entry.by_song and first.by_song
    if shared < max(len(songs), len(first_songs)):
        counts = f"{names} have different {title} songs ({len(songs)} and {len(first_songs)}, of which {shared} shared)"
        if not shared or not is_paired:
            warn(f"{counts}, so their scores cannot be compared, and there is no gain")
            return None
        warn(f"{counts}. The table has each one's scores on its own songs, and the gain is on the shared ones")
    elif run.songs("train") != first_run.songs("train"):
        warn(f"{names} were trained on different songs, so the gain is not that of their settings alone")
    elif run.fingerprint != first_run.fingerprint:
        warn(f"{names} had different data: another split, or songs of the same names with other audio or labels")

    if entry.by_song and first.by_song:
        return gain_by_song(entry.by_song, first.by_song, [metric])
    return gain_overall(entry.overall, first.overall, [metric])


def _checked_metric(metric: str | None, groups: Sequence[_Group]) -> str:
    kind, *others = dict.fromkeys(kind_of(group.runs[0].config) for group in groups)
    if others:
        raise UsageError(
            f"some of these runs trained a {others[0].name} model and some a {kind.name} model, which share no metric"
        )
    return one_of("metric", metric or kind.headline, kind.metrics)


def compare(
    *runs: str | os.PathLike[str], metric: str | None = None, split: str = "valid", device: str = "auto"
) -> RunComparison:
    """Set finished runs side by side, as ``chordnet compare`` does.

    Runs that differ only in their seed are pooled, and the interval then allows for the seeds as well as the songs.
    There is a ``ChordnetWarning`` wherever the runs did not have the same songs.

    Args:
        runs: The folders of two or more runs, trials, sweeps or grids. A sweep or grid stands for its winner. The
            gains are over the first.
        metric: The one that the gains are in. The default is ``majmin``, or a rhythm or form model's own.
        split: ``valid`` or ``test``.
        device: For a run that did not store the scores of those songs, and is scored now.
    """
    one_of("split", split, _SPLIT_TITLES)
    if len(runs) < 2:
        raise UsageError("give at least two runs to compare")
    if len({Path(run).resolve() for run in runs}) < len(runs):
        raise UsageError("one of the runs is given twice")

    groups = _pooled([_Group(str(Path(run)), _runs_in(Path(run))) for run in runs])
    metric = _checked_metric(metric, groups)
    scored = [_scored(group, split, device) for group in groups]

    entries = []
    for entry, settings in zip(scored, _differing_settings(groups), strict=True):
        by_metric = {name: [run[name] for run in entry.overall if name in run] for name in entry.overall[0]}
        by_seed = by_metric.get(metric, [])
        compared = Compared(
            name=entry.group.name,
            runs=[run.folder for run in entry.group.runs],
            settings=settings,
            scores={name: float(np.mean(scores)) for name, scores in by_metric.items()},
            spread=float(np.std(by_seed, ddof=1)) if len(by_seed) > 1 else None,
            gain=None if entry is scored[0] else _gain_over(entry, scored[0], split, metric),
        )
        entries.append(compared)
    return RunComparison(split, metric, entries)
