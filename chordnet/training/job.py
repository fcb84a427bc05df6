"""What the stages of one run work on, and how its batches are loaded."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from chordnet.data.augment import Augmentation
from chordnet.data.batches import Batch, Crops, plan
from chordnet.data.tracks import Track
from chordnet.evaluation.metrics import COMPARISONS, TrackScore
from chordnet.model.file import save_model
from chordnet.model.hybrid import Hybrid
from chordnet.training import signals, validation
from chordnet.training.datasets import Corpus
from chordnet.training.distributed import ProcessGroup
from chordnet.training.settings import RunSettings


@dataclass(frozen=True)
class BaseJob:
    """A model of any kind, with its data."""

    model: Any
    corpus: Corpus
    settings: RunSettings
    group: ProcessGroup

    @property
    def hop_seconds(self) -> float:
        raise NotImplementedError

    def crops(self, tracks: Sequence[Any], batches: Sequence[np.ndarray], augmentation: Augmentation | None) -> Dataset:
        raise NotImplementedError

    def save(self, path: Path) -> None:
        raise NotImplementedError

    @property
    def summary(self) -> dict[str, Any]:
        """For the model's ``about``."""
        hours = sum(track.features.duration for track in self.corpus.train) / 3600
        return {"seed": self.settings.seed, "songs": len(self.corpus.train), "hours": round(hours, 2)}

    def plan(self, tracks: Sequence[Track], seed: Sequence[int] | None = None) -> list[np.ndarray]:
        loop = self.settings.trainer
        crop = round(loop.crop_seconds / self.hop_seconds)
        return plan(tracks, crop=max(crop, 1), batch_size=loop.batch_size, seed=seed, min_batches=loop.min_steps)

    def load(
        self, tracks: Sequence[Track], batches: Sequence[np.ndarray], *, augmented: bool = False
    ) -> Generator[Batch, None, None]:
        """Close it when leaving early: that is what ends its workers."""
        loop, model = self.settings.trainer, self.model
        loader = torch.utils.data.DataLoader(
            self.crops(tracks, batches, self.settings.augment if augmented else None),
            batch_size=None,
            num_workers=loop.workers,
            pin_memory=loop.pin_memory and model.device.type == "cuda",
            worker_init_fn=signals.ignore_ctrl_c,
        )
        with signals.shielding_children() if loop.workers else contextlib.nullcontext():
            loaded = iter(loader)
        try:
            for batch in loaded:
                yield batch.to(model.device)
        finally:
            # An error's traceback would keep the workers alive, and at exit they cannot be terminated.
            if loop.workers:
                loaded._shutdown_workers()  # type: ignore[attr-defined]

    def one_pass(self, tracks: Sequence[Track], title: str, hours: float = math.inf) -> Generator[Batch, None, None]:
        """This rank's share of every frame, or of an even sample of at most about ``hours``."""
        stride = max(1, math.ceil(sum(track.features.duration for track in tracks) / 3600 / hours))
        batches = self.group.share(self.plan(tracks)[::stride])
        with contextlib.closing(self.load(tracks, batches)) as loaded:
            yield from self.group.progress(loaded, title, len(batches))


@dataclass(frozen=True)
class Job(BaseJob):
    """For a chord model. ``start`` is the model of ``init_from``, as it is in its file."""

    model: Hybrid
    start: Hybrid | None = None

    @property
    def hop_seconds(self) -> float:
        return self.model.features.hop_seconds

    def crops(self, tracks: Sequence[Any], batches: Sequence[np.ndarray], augmentation: Augmentation | None) -> Crops:
        features = self.model.features
        return Crops(tracks, batches, self.model.vocabulary, features.size, augmentation, next(iter(features.groups())))

    def save(self, path: Path) -> None:
        save_model(self.model, path)

    @property
    def is_unchanged(self) -> bool:
        """Whether fine-tuning has left the starting model as it was."""
        if self.start is None or self.start.decoder != self.model.decoder:
            return False
        weights = self.model.state_dict()
        return all(torch.equal(weights[name].cpu(), x) for name, x in self.start.state_dict().items())

    def score(self, tracks: Sequence[Track], metrics: Sequence[str] = COMPARISONS) -> dict[str, TrackScore]:
        return validation.score_tracks(self.model, tracks, metrics, self.group)
