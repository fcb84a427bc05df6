"""What the runs of the rhythm model and of the form model share. Each trains a plain network, with no HMM layer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from torch import nn

from chordnet.evaluation.form import mean_scores
from chordnet.io.files import write_json
from chordnet.model.file import describe_network, save_network
from chordnet.training.job import BaseJob
from chordnet.training.kinds import ModelKind
from chordnet.training.optimiser import Optimiser
from chordnet.training.run_folder import FORMAT_VERSION, RunFolder
from chordnet.training.settings import EpochLimits, RhythmSettings
from chordnet.training.stages import BaseStage, Scores


@dataclass(frozen=True)
class NetworkJob(BaseJob):
    """A network that listens through a chord model. A subclass sets ``kind`` and defines ``score_track``."""

    kind: ClassVar[ModelKind]

    def score_track(self, track: Any) -> Scores:
        """Run the network on one held-out track, as recognition would, and score the result."""
        raise NotImplementedError

    def save(self, path: Path) -> None:
        """Write the network's file."""
        save_network(self.model, f"{self.kind.name} model", path)

    def describe(self) -> dict[str, Any]:
        """Return the header of the network's file."""
        return {"kind": f"{self.kind.name} model", **describe_network(self.model)}

    def score(self, tracks: Sequence[Any]) -> Scores:
        """Return the mean of each metric over ``tracks``, which the ranks share out."""
        mine = self.group.progress(self.group.share(tracks), "scoring")
        own_scores = [(track.name, self.score_track(track)) for track in mine]

        # In order of name, the mean does not depend on the number of ranks.
        by_name = sorted(self.group.gather(own_scores), key=lambda named: named[0])
        return mean_scores(scores for _, scores in by_name)

    def objective(self, scores: Scores) -> float:
        """Return the mean of the kind's metrics. A missing score is 0."""
        return sum(scores.get(name, 0.0) for name in self.kind.metrics) / len(self.kind.metrics)

    def finish(self, folder: RunFolder, stages: dict[str, Scores]) -> dict[str, Any]:
        """Score the test tracks, write the model and metrics.json, and return the content of the latter."""
        valid = stages.get("self_training") or stages[self.kind.stage]
        metrics = {
            "format_version": FORMAT_VERSION,
            "stages": stages,
            "valid": valid,
            "objective": self.objective(valid),
            "test": self.score(self.corpus.test) if self.settings.trainer.test else {},
        }
        self.model.about = self.summary | {"valid": valid}

        def write() -> None:
            self.save(folder.model)
            write_json(folder.metrics, metrics)

        self.group.on_rank_zero(write)
        return metrics


class NetworkStage(BaseStage):
    """Trains all of a ``NetworkJob``'s network. In fine-tuning, the starting model competes for best."""

    job: NetworkJob

    def __init__(self, job: NetworkJob, limits: EpochLimits | None = None) -> None:
        self.settings: RhythmSettings = getattr(job.settings, job.kind.stage)
        super().__init__(job, limits or self.settings)
        self.keeps_start = bool(job.settings.init_from)
        self.average_epochs = self.settings.average_epochs

    def trained_modules(self) -> nn.Module:
        """Return the whole network."""
        return self.job.model

    def learning_rates(self) -> dict[str, float]:
        """Return the network's peak learning rate. In fine-tuning, ``joint.fine_tune_factor`` multiplies it."""
        run = self.job.settings
        factor = run.joint.fine_tune_factor if run.init_from else 1.0
        return {"network": factor * self.settings.learning_rate}

    def optimiser(self) -> Optimiser:
        """Build the optimiser."""
        return Optimiser(self.job.model, self.learning_rates()["network"], others=[], other_rate=0, loop=self.loop)

    def validate(self, metrics: Sequence[str]) -> Scores:
        """Return the network's own metrics on the validation tracks. ``metrics`` are of chords, and are ignored."""
        return self.job.score(self.corpus.valid)

    def merit(self, scores: Scores) -> float:
        """Return the mean of those metrics."""
        return self.job.objective(scores)
