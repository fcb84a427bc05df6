"""What the stages of one run work on, and how its batches are loaded."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from chordnet.data.augment import Augmentation
from chordnet.data.batches import Batch, Crops, plan
from chordnet.data.sample_crops import SampleCrops
from chordnet.data.tracks import Track
from chordnet.evaluation.metrics import COMPARISONS, TrackScore
from chordnet.features.onsets import ONSETS
from chordnet.features.samples import SAMPLES
from chordnet.model.file import describe_model, save_model
from chordnet.model.hybrid import Hybrid
from chordnet.training import validation
from chordnet.training.datasets import Corpus
from chordnet.training.distributed import ProcessGroup
from chordnet.training.loading import Loader
from chordnet.training.settings import RunSettings


def _hours(tracks: Sequence[Track]) -> float:
    return sum(track.features.duration for track in tracks) / 3600


@dataclass(frozen=True)
class BaseJob:
    """A model of any kind, with its data, its settings and the processes that train it.

    A copy with other labels, from ``dataclasses.replace``, shares the features that ``loader`` keeps on the device.

    Attributes:
        unlabelled: The songs for self-training.
    """

    model: Any
    corpus: Corpus
    settings: RunSettings
    group: ProcessGroup
    unlabelled: Sequence[Any] = field(default=(), kw_only=True)
    loader: Loader = field(default_factory=Loader, kw_only=True, compare=False, repr=False)

    @property
    def hop_seconds(self) -> float:
        """The time between frames of the model's features."""
        raise NotImplementedError

    def crops(self, tracks: Sequence[Any], batches: Sequence[np.ndarray], augmentation: Augmentation | None) -> Dataset:
        """Return a data set whose items are the planned ``batches`` of ``tracks``, each read into a ``Batch``."""
        raise NotImplementedError

    def save(self, path: Path) -> None:
        """Write the model's file."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any] | None:
        """Return the header of the model's file, with its ``kind``. With None, the resume state is no model."""
        return None

    @property
    def summary(self) -> dict[str, Any]:
        """The seed, and the number and the hours of the training songs, for the model's ``about``."""
        tracks = self.corpus.train
        summary = {"seed": self.settings.seed, "songs": len(tracks), "hours": round(_hours(tracks), 2)}
        return summary | {"model_labelled_songs": len(self.unlabelled)} if self.unlabelled else summary

    def plan(self, tracks: Sequence[Track], seed: Sequence[int] | None = None) -> list[np.ndarray]:
        """Plan an epoch's batches, each a (crops, 4) array of track, first frame, frames and seed.

        With a ``seed`` the crops are drawn at random. With none they cover every frame once.
        """
        trainer = self.settings.trainer
        crop_frames = max(round(trainer.crop_seconds / self.hop_seconds), 1)
        return plan(tracks, crop=crop_frames, batch_size=trainer.batch_size, seed=seed, min_batches=trainer.min_steps)

    def load(
        self, tracks: Sequence[Track], batches: Sequence[np.ndarray], *, augmented: bool = False
    ) -> Generator[Batch, None, None]:
        """Yield the planned ``batches`` on the model's device.

        Close the generator when you leave it early: that is what ends its workers.
        """
        crops = self.crops(tracks, batches, self.settings.augment if augmented else None)
        every_track = [*self.corpus.train, *self.corpus.valid, *tracks]
        yield from self.loader.load(crops, every_track, self.model.device, self.settings.trainer)

    def one_pass(self, tracks: Sequence[Track], title: str, hours: float = math.inf) -> Generator[Batch, None, None]:
        """Yield this rank's share of every frame of ``tracks``, or of an even sample of at most about ``hours``.

        The batches are not augmented. ``title`` is that of the progress bar.
        """
        stride = max(1, math.ceil(_hours(tracks) / hours))
        batches = self.group.share(self.plan(tracks)[::stride])
        with contextlib.closing(self.load(tracks, batches)) as loaded:
            yield from self.group.progress(loaded, title, len(batches))


@dataclass(frozen=True)
class Job(BaseJob):
    """A chord model, with its corpus of ``Track``s.

    Attributes:
        start: In fine-tuning, the model of ``init_from`` as it is in its file. It is not trained.
    """

    model: Hybrid
    start: Hybrid | None = None

    @property
    def summary(self) -> dict[str, Any]:
        """As for any job, with the number of songs that have a sheet."""
        sheets = sum(bool(track.sheet) for track in self.corpus.train)
        return super().summary | {"songs_from_sheets": sheets} if sheets else super().summary

    @property
    def hop_seconds(self) -> float:
        """The time between frames of the model's features."""
        return self.model.features.hop_seconds

    def crops(self, tracks: Sequence[Any], batches: Sequence[np.ndarray], augmentation: Augmentation | None) -> Crops:
        """Return the data set that reads the planned ``batches``, with their chord targets."""
        features = self.model.features
        groups = features.groups()
        first_group = next(iter(groups))

        reader = SampleCrops if first_group == SAMPLES else Crops
        vocabulary = self.model.vocabulary
        return reader(tracks, batches, vocabulary, features.size, augmentation, first_group, groups.get(ONSETS, 0))

    def save(self, path: Path) -> None:
        """Write the chord model's file."""
        save_model(self.model, path)

    def describe(self) -> dict[str, Any]:
        """Return the header of the chord model's file."""
        return {"kind": "model", **describe_model(self.model)}

    @property
    def is_unchanged(self) -> bool:
        """Whether this is fine-tuning, and the model still has the starting model's weights and decoder."""
        if self.start is None or self.start.decoder != self.model.decoder:
            return False
        weights = self.model.state_dict()
        return all(torch.equal(weights[name].cpu(), original) for name, original in self.start.state_dict().items())

    def score(self, tracks: Sequence[Track], metrics: Sequence[str] = COMPARISONS) -> dict[str, TrackScore]:
        """Recognise ``tracks``, which the ranks share out, and return each one's scores by its name."""
        return validation.score_tracks(self.model, tracks, metrics, self.group)
