"""Finished runs as their folders hold them: their settings, their songs, and each song's scores."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from chordnet.device import choose_device
from chordnet.errors import InputError
from chordnet.evaluation.metrics import METRICS
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import find_model
from chordnet.training import validation
from chordnet.training.checking import check_labels
from chordnet.training.config import Config, flatten
from chordnet.training.datasets import Corpus, read_corpus, read_unlabelled
from chordnet.training.distributed import ProcessGroup
from chordnet.training.kinds import CHORD, kind_of
from chordnet.training.readers import reader_for
from chordnet.training.run_folder import RunFolder, is_free_key, read_record
from chordnet.training.search.gain import mean_by_song
from chordnet.training.settings import DataSettings, Upstream, parse
from chordnet.training.song_scores import SongScores, read_song_scores

_FREE_KEYS_THAT_MATTER = ("data.check", "trainer.accumulate")  # a resume may change them, but two runs differ by them


def learning_settings(config: Config) -> dict[str, Any]:
    """Return the values that decide what a run learns, by their dotted keys."""
    return {key: value for key, value in flatten(config) if key in _FREE_KEYS_THAT_MATTER or not is_free_key(key)}


def has_settings_of(config: Config, other: Config) -> bool:
    """Tell whether ``config`` trains what ``other`` does. It may have more keys, as one from a later release has."""
    settings = learning_settings(config)
    return all(key in settings and settings[key] == value for key, value in learning_settings(other).items())


def monitored_metrics(config: Config) -> tuple[str, ...]:
    """Return the metrics whose mean is a run's ``objective``."""
    kind = kind_of(config)
    return tuple(config["trainer"]["monitor"]) if kind is CHORD else kind.metrics


def is_finished(folder: Path) -> bool:
    """Tell whether the run in ``folder`` has written its last file."""
    return (folder / "metrics.json").exists()


@dataclass(frozen=True)
class SavedRun:
    """A finished run.

    Attributes:
        folder: Where it is.
        config: Its full config, from run.json.
        metrics: The content of its metrics.json.
    """

    folder: Path
    config: Config
    metrics: dict[str, Any]

    @classmethod
    def read(cls, folder: Path) -> SavedRun:
        """Open a run's folder, or raise an ``InputError`` that says why it holds no finished run."""
        if not folder.is_dir():
            raise InputError(f"{folder}: {'not a folder' if folder.exists() else 'no such folder'}")

        record = read_record(folder / "run.json")
        if record is None:
            raise InputError(f"{folder}: not the folder of a run, since it has no run.json")

        metrics = read_record(folder / "metrics.json")
        if metrics is None:
            raise InputError(f"{folder}: this run has not finished")
        return cls(folder, record["config"], metrics)

    @property
    def folds(self) -> Sequence[SavedRun]:
        """The run of each fold under cross-validation, and otherwise this run alone."""
        numbers = self.metrics.get("fold_numbers", range(len(self.metrics.get("folds", ()))))
        return [SavedRun.read(self.folder / f"fold{number}") for number in numbers] or [self]

    def songs(self, split: str) -> set[str]:
        """Return the names of the ``train``, ``valid`` or ``test`` songs, over all folds."""
        return {name for fold in self.folds for name in fold._split_record()[split]}

    @property
    def fingerprint(self) -> str:
        """A text that two runs share if they had the same split, and learnt from the same audio and labels."""
        return " ".join(fold._split_record()["fingerprint"] for fold in self.folds)

    def song_scores(self, split: str, device: str = "auto") -> SongScores:
        """Return the scores of each ``valid`` or ``test`` song. Those that the run did not store are computed now.

        A song that several folds held out has the mean of its scores.

        Raises:
            ChordnetError: If the songs have to be scored and cannot be. The message says why.
        """
        scores: SongScores = {}
        by_fold = [read_song_scores(fold.folder, split) or fold._score_again(split, device) for fold in self.folds]
        for name in sorted(set().union(*by_fold)):
            scores |= mean_by_song([{name: fold[name]} for fold in by_fold if name in fold])
        return scores

    def corpus(self, model: Hybrid) -> Corpus:
        """Read the run's songs for ``model``, or raise an ``InputError`` if they are no longer what they were."""
        data = parse(DataSettings, self.config["data"], "data.")
        for folder in (data.root, *data.extra):
            if data.kind == "folder" and not Path(folder).is_dir():
                raise InputError(f"its data folder {folder} is not there")

        group = ProcessGroup()
        reader = reader_for(model, Upstream(), data.cache_folder, group)
        corpus = read_corpus(data, model, group, reader)
        if data.check in ("fix", "skip"):  # this applies the findings that the run recorded
            corpus = check_labels(corpus, data, model, RunFolder(self.folder), group)
        unlabelled = read_unlabelled(data, corpus, reader)
        if corpus._replace(train=[*corpus.train, *unlabelled]).fingerprint != self._split_record()["fingerprint"]:
            raise InputError("its songs or their labels have changed since it was trained")
        return corpus

    def _split_record(self) -> dict[str, Any]:
        record = read_record(self.folder / "split.json")
        if record is None:
            raise InputError(f"{self.folder}: there is no split.json, which names the run's songs")
        return record

    def _score_again(self, split: str, device: str) -> SongScores:
        if (kind := kind_of(self.config)) is not CHORD:
            raise InputError(f"{self.folder}: a {kind.name} run keeps no scores for single songs")

        print(f"scoring the {split} songs of {self.folder}, since it did not store their scores", file=sys.stderr)
        model = find_model(self.folder).to(choose_device(device))
        try:
            corpus = self.corpus(model)
        except InputError as error:
            raise InputError(f"{self.folder}: its songs cannot be scored again: {error}") from None
        return validation.score_tracks(model, getattr(corpus, split), METRICS, ProcessGroup())
