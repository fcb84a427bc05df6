"""The three stages. Each says what an epoch does and how it is validated; ``loop`` runs them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from chordnet import hmm
from chordnet.data.batches import Batch, Crops, plan
from chordnet.data.corpus import Track
from chordnet.errors import warn
from chordnet.evaluation.metrics import COMPARISONS, TrackScore, overall, score_track
from chordnet.model.decoding import decode
from chordnet.model.hybrid import Hybrid
from chordnet.training import objectives
from chordnet.training.datasets import Corpus
from chordnet.training.distributed import Team
from chordnet.training.optimiser import Optimiser
from chordnet.training.settings import Epochs, Settings

Scores = dict[str, float]


@dataclass(frozen=True)
class Job:
    """What the stages of one run work on."""

    model: Hybrid
    corpus: Corpus
    settings: Settings
    team: Team

    def plan(self, tracks: Sequence[Track], seed: Sequence[int] | None = None) -> list[np.ndarray]:
        loop = self.settings.trainer
        crop = round(loop.crop_seconds / self.model.features.hop_seconds)
        return plan(tracks, crop=max(crop, 1), batch_size=loop.batch_size, seed=seed, min_batches=loop.min_steps)

    def load(
        self, tracks: Sequence[Track], batches: Sequence[np.ndarray], *, augmented: bool = False
    ) -> Iterator[Batch]:
        loop, model = self.settings.trainer, self.model
        crops = Crops(
            tracks, batches, model.vocabulary, model.features.size, self.settings.augment if augmented else None
        )
        pinned = loop.pin_memory and model.device.type == "cuda"
        for batch in torch.utils.data.DataLoader(crops, None, num_workers=loop.workers, pin_memory=pinned):
            yield batch.to(model.device)

    def one_pass(self, tracks: Sequence[Track], title: str, hours: float = math.inf) -> Iterator[Batch]:
        """This rank's share of every frame, or of an even sample of at most about ``hours``."""
        stride = max(1, math.ceil(sum(track.features.duration for track in tracks) / 3600 / hours))
        batches = self.team.share(self.plan(tracks)[::stride])
        yield from self.team.progress(self.load(tracks, batches), title, len(batches))

    def score(self, tracks: Sequence[Track], metrics: Sequence[str] = COMPARISONS) -> dict[str, TrackScore]:
        mine = self.team.progress(self.team.share(tracks), "scoring")
        scored = [
            (t.name, score_track(t.segments, decode(self.model, t.features.frames()).segments, metrics)) for t in mine
        ]
        return dict(sorted(self.team.gather(scored), key=lambda item: item[0]))


class Stage:
    """``notes`` is saved with the resume state."""

    name: str
    keeps_start = False  # whether the weights it starts from compete for best

    def __init__(self, job: Job, limits: Epochs) -> None:
        self.job, self.model, self.limits = job, job.model, limits

    def optimiser(self) -> Optimiser | None:
        """None for a stage that takes no gradient steps."""
        return None

    def loss(self, batch: Batch, outputs: Tensor) -> Tensor:
        raise NotImplementedError

    def after_steps(self, epoch: int, notes: dict[str, Any]) -> bool:
        """The rest of an epoch. False discards the epoch and ends the stage."""
        return True

    def start(self, notes: dict[str, Any]) -> None:
        return

    def finish(self) -> None:
        """Called with the best weights in place."""

    def rescale(self, factors: Sequence[float]) -> None:
        """Multiply the emissions' weight against the transitions by the factor that validates best."""
        monitor, rows = self.job.settings.trainer.monitor, []
        for track in self.job.team.share(self.job.corpus.valid):
            frames = track.features.frames()
            outputs, scores = self.model.in_blocks(frames.values)
            results = (decode(self.model, frames, heard=(outputs, factor * scores)) for factor in factors)
            rows.append([score_track(track.segments, result.segments, monitor) for result in results])
        merits = [self.merit(overall(column)) for column in zip(*self.job.team.gather(rows), strict=True)]
        self.model.log_scale.data.add_(math.log(factors[int(np.argmax(merits))]))

    def validate(self, metrics: Sequence[str]) -> Scores:
        return overall(self.job.score(self.job.corpus.valid, metrics).values())

    def merit(self, scores: Scores) -> float:
        return self.job.settings.trainer.objective(scores)


class Pretraining(Stage):
    name = "pretrain"

    def optimiser(self) -> Optimiser:
        settings = self.job.settings
        return Optimiser(self.model.frontend, settings.pretrain.learning_rate, [], 0, settings.trainer, self.job.team)

    def loss(self, batch: Batch, outputs: Tensor) -> Tensor:
        return objectives.chroma_loss(self.model, batch, outputs, self.job.settings.pretrain.targets)

    @torch.no_grad()
    def validate(self, metrics: Sequence[str]) -> Scores:
        total, tracks = torch.zeros((), device=self.model.device), self.job.corpus.valid
        for batch in self.job.one_pass(tracks, "validating"):
            total += self.loss(batch, self.model.frontend(batch.features, batch.lengths))
        return {"loss": float(self.job.team.sum(total)) / sum(track.features.count for track in tracks)}

    def merit(self, scores: Scores) -> float:
        return -scores["loss"]


def _no_statistics(model: Hybrid) -> Tensor:
    nothing = torch.zeros(1, model.frontend.size, device=model.device)
    return model.emissions.statistics(nothing, torch.full((1,), -1, device=model.device))


def reestimate_emissions(job: Job, iteration: int) -> None:
    """One step of EM on the labelled frames: the paper's equations 9 to 12."""
    total = _no_statistics(job.model)
    for batch in job.one_pass(job.corpus.train, "fitting the HMM", job.settings.hmm.max_hours):
        total += objectives.emission_statistics(job.model, batch)
    torch.manual_seed(job.settings.seed)  # the first update scatters the components
    job.model.emissions.update(job.team.sum(total), iteration)


class Estimation(Stage):
    name = "hmm"

    def _count_transitions(self) -> None:
        size = len(self.model.vocabulary)
        counts = torch.zeros(24, size, size, dtype=torch.long)
        for track in self.job.team.share([track for track in self.job.corpus.train if not track.extra]):
            names, index = track.labels_at(np.arange(track.features.count))
            labels = torch.tensor([self.model.vocabulary.index(name) for name in names])[index]
            counts[track.key] += hmm.count_transitions(labels, size)
        self.model.transitions.update(self.job.team.sum(counts.to(self.model.device)).float())

    @torch.no_grad()
    def _without_labels(self, iteration: int) -> None:
        """Baum-Welch. It starts from chord templates, so that its states keep their names."""
        model, size = self.model, len(self.model.vocabulary)
        total, counts = _no_statistics(model), torch.zeros(size, size, device=model.device)
        templates = torch.nn.functional.normalize(torch.from_numpy(model.vocabulary.tones()) + 1e-3).to(model.device)
        matrix = model.transitions.matrix()
        for batch in self.job.one_pass(self.job.corpus.train, "Baum-Welch", self.job.settings.hmm.max_hours):
            outputs = model.frontend(batch.features, batch.lengths)
            chroma = torch.nn.functional.normalize(model.features.profile(batch.features) + 1e-6, dim=-1)
            scores = model.scores(outputs) if iteration else 10 * chroma @ templates.T
            expected = hmm.expected_counts(scores, matrix, torch.zeros_like(matrix[0]), batch.lengths)
            counts += expected.transitions
            total += model.emissions.statistics(
                model.frontend.observe(outputs).flatten(0, 1), expected.states.flatten(0, 1)
            )
        torch.manual_seed(self.job.settings.seed)
        model.emissions.update(self.job.team.sum(total), iteration)
        if model.transitions.estimated:
            model.transitions.update(self.job.team.sum(counts).expand(24, size, size) / 24)

    def after_steps(self, epoch: int, notes: dict[str, Any]) -> bool:
        if self.model.emissions.estimated and not self.job.settings.hmm.supervised:
            self._without_labels(epoch)
        else:
            if self.model.emissions.estimated:
                reestimate_emissions(self.job, epoch)
            if self.model.transitions.estimated and epoch == 0:
                self._count_transitions()
        if self.job.settings.hmm.scales and epoch == 0:
            self.model.log_scale.data.zero_()
            self.rescale(self.job.settings.hmm.scales)
        return True


class JointTraining(Stage):
    name = "joint"
    keeps_start = True

    def optimiser(self) -> Optimiser:
        model, settings, joint = self.model, self.job.settings, self.job.settings.joint
        others = [model.log_scale, *model.emissions.parameters()]
        others += model.transitions.parameters() if joint.learn_transitions else []
        others = others if joint.criterion == "mmi" else []
        factor = joint.fine_tune_factor if settings.init_from else 1.0
        rates = factor * joint.learning_rate, factor * joint.hmm_learning_rate
        return Optimiser(model.frontend, rates[0], others, rates[1], settings.trainer, self.job.team)

    def loss(self, batch: Batch, outputs: Tensor) -> Tensor:
        joint = self.job.settings.joint
        if joint.criterion == "ml":
            loss = objectives.likelihood_loss(self.model, batch, outputs)
        else:
            loss = objectives.conditional_loss(self.model, batch, outputs, joint.frame_weight)
        if joint.chroma_weight and list(self.model.frontend.parameters()):
            targets = self.job.settings.pretrain.targets
            loss = loss + joint.chroma_weight * objectives.chroma_loss(self.model, batch, outputs, targets)
        return loss

    def finish(self) -> None:
        # MMI guards against wrong labels by trusting the emissions less than accuracy would.
        if self.job.settings.joint.scales:
            self.rescale([1.0, *self.job.settings.joint.scales])

    def _spread(self) -> float:
        """The variance of the observations over time, on a few validation tracks."""
        outputs = [self.model.in_blocks(track.features.frames().values)[0] for track in self.job.corpus.valid[:16]]
        return float(self.model.frontend.observe(torch.cat(outputs)).var(0, correction=0).sum())

    def start(self, notes: dict[str, Any]) -> None:
        notes["spread"] = self._spread()
        joint = self.job.settings.joint
        if joint.criterion == "mmi":
            # From too high a scale, the network would spoil its chroma to make up for the overconfidence.
            self.model.log_scale.data.clamp_(max=math.log(joint.max_initial_scale))

    def after_steps(self, epoch: int, notes: dict[str, Any]) -> bool:
        joint = self.job.settings.joint
        if joint.criterion == "mmi":
            return True
        # Likelihood alone is highest for a constant output under a narrow Gaussian.
        if self._spread() < joint.collapse_ratio * notes["spread"]:
            warn("the front end's output is collapsing to a constant; joint training stops at its best earlier state")
            return False
        if self.model.emissions.estimated:
            reestimate_emissions(self.job, epoch + 1)
        return True


def stages_of(job: Job) -> list[Stage]:
    """Those that have something to do. A model from ``init_from`` is only trained jointly."""
    settings, model = job.settings, job.model
    stages: list[Stage] = []
    if not settings.init_from:
        stages += [Pretraining(job, settings.pretrain)] if list(model.frontend.parameters()) else []
        iterates = model.emissions.estimated
        stages.append(Estimation(job, settings.hmm if iterates else Epochs(min(settings.hmm.epochs, 1), 1)))
    return [stage for stage in (*stages, JointTraining(job, settings.joint)) if stage.limits.epochs]
