"""The three stages. Each says what an epoch does and how it is validated; ``loop`` runs them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from chordnet import registry
from chordnet.data.batches import Batch
from chordnet.errors import warn
from chordnet.evaluation.calibration import shrunk
from chordnet.evaluation.metrics import COMPARISONS, overall
from chordnet.inference.scoring import score
from chordnet.model.frontends import PITCH_HEADS, Outputs
from chordnet.model.hybrid import Hybrid
from chordnet.training import criteria, estimation, validation
from chordnet.training.job import BaseJob, Job
from chordnet.training.optimiser import Optimiser
from chordnet.training.settings import EpochLimits

Scores = dict[str, float]
_WARM_UP_HOURS = 1.0  # of data in each step of EM that only leaves the random start behind
_SPREAD_TRACKS = 16


def learns_chroma(model: Hybrid) -> bool:
    """Whether the chroma loss has anything to teach."""
    has_weights = any(parameter.requires_grad for parameter in model.frontend.parameters())
    return has_weights and any(name in PITCH_HEADS for name in model.frontend.head_sizes())


class BaseStage:
    """``notes`` and ``criterion`` are saved with the resume state."""

    name: str
    keeps_start = False  # whether the weights it starts from compete for best
    average_epochs = 0.0  # the time constant of the average of the weights that is validated and kept; 0 for none

    def __init__(self, job: BaseJob, limits: EpochLimits) -> None:
        self.job, self.limits = job, limits
        self.model, self.corpus, self.group = job.model, job.corpus, job.group
        self.loop, self.seed = job.settings.trainer, job.settings.seed
        self.criterion = nn.Module()

    def trained_modules(self) -> nn.Module:
        """All that a step can change."""
        raise NotImplementedError

    def outputs(self, batch: Batch) -> Outputs:
        raise NotImplementedError

    def optimiser(self) -> Optimiser | None:
        """None for a stage that takes no gradient steps."""
        return None

    def loss(self, batch: Batch, outputs: Outputs) -> Tensor:
        raise NotImplementedError

    def after_steps(self, epoch: int, notes: dict[str, Any]) -> bool:
        """The rest of an epoch. False discards the epoch and ends the stage."""
        return True

    def start(self, notes: dict[str, Any]) -> None:
        return

    def finish(self) -> None:
        """Called with the best weights in place."""

    def validate(self, metrics: Sequence[str]) -> Scores:
        raise NotImplementedError

    def merit(self, scores: Scores) -> float:
        return self.loop.objective(scores)

    def summary(self) -> Scores:
        """What metrics.json says of the finished stage."""
        return self.validate(COMPARISONS)


class Stage(BaseStage):
    """One of a chord model's."""

    job: Job
    model: Hybrid

    def trained_modules(self) -> nn.Module:
        modules = nn.ModuleList([self.model.frontend, self.model.emissions, self.model.transitions, self.criterion])
        modules.log_scale = self.model.log_scale
        return modules

    def outputs(self, batch: Batch) -> Outputs:
        return self.model.outputs(batch.features, batch.lengths)

    def rescale(self, factors: Sequence[float]) -> None:
        """Multiply the emissions' weight against the transitions by the factor that validates best."""
        factor = validation.best_factor(self.model, self.corpus.valid, factors, self.loop.monitor, self.group)
        self.model.log_scale.data.add_(math.log(factor))

    def validate(self, metrics: Sequence[str]) -> Scores:
        return overall(self.job.score(self.corpus.valid, metrics).values())


class Pretraining(Stage):
    name = "pretrain"

    def __init__(self, job: Job, limits: EpochLimits) -> None:
        super().__init__(job, limits)
        self.settings = job.settings.pretrain

    def optimiser(self) -> Optimiser:
        return Optimiser(self.model.frontend, self.settings.learning_rate, [], 0, self.loop)

    def loss(self, batch: Batch, outputs: Outputs) -> Tensor:
        return criteria.chroma_loss(self.model, batch, outputs, self.settings.targets)

    @torch.no_grad()
    def validate(self, metrics: Sequence[str]) -> Scores:
        total, tracks = torch.zeros((), device=self.model.device), self.corpus.valid
        with contextlib.closing(self.job.one_pass(tracks, "validating")) as batches:
            for batch in batches:
                total += self.loss(batch, self.model.outputs(batch.features, batch.lengths))
        return {"loss": float(self.group.sum(total)) / sum(track.features.count for track in tracks)}

    def merit(self, scores: Scores) -> float:
        return -scores["loss"]


def _em_pass(job: Job, step: Callable[..., None], iteration: int, hours: float) -> None:
    with contextlib.closing(job.one_pass(job.corpus.train, "fitting the HMM", hours)) as batches:
        step(job.model, batches, iteration, job.settings.seed, job.group)


def reestimate_emissions(job: Job, iteration: int) -> None:
    _em_pass(job, estimation.em_step, iteration, job.settings.hmm.max_hours)


class Estimation(Stage):
    name = "hmm"

    def __init__(self, job: Job, limits: EpochLimits) -> None:
        super().__init__(job, limits)
        self.settings = job.settings.hmm

    def _fit_emissions(self, epoch: int) -> None:
        """The first update is a random start, so the first epoch takes some steps on a sample before its own."""
        step = estimation.em_step if self.settings.supervised else estimation.baum_welch_step
        warm_up, hours = self.model.emissions.warm_up_passes, self.settings.max_hours
        if epoch == 0:
            for iteration in range(warm_up):
                _em_pass(self.job, step, iteration, min(hours, _WARM_UP_HOURS))
        _em_pass(self.job, step, warm_up + epoch, hours)

    def after_steps(self, epoch: int, notes: dict[str, Any]) -> bool:
        model = self.model
        if model.emissions.estimated:
            self._fit_emissions(epoch)
        by_baum_welch = model.emissions.estimated and not self.settings.supervised
        if epoch == 0 and model.transitions.estimated and not by_baum_welch:
            estimation.count_transitions(model, [track for track in self.corpus.train if not track.extra], self.group)
        if epoch == 0 and self.settings.scales:
            model.log_scale.data.zero_()
            self.rescale(self.settings.scales)
        return True


class JointTraining(Stage):
    """A ``log_scale`` that requires no gradient is one that the user has fixed."""

    name = "joint"
    keeps_start = True
    criterion: criteria.Criterion

    def __init__(self, job: Job, limits: EpochLimits) -> None:
        super().__init__(job, limits)
        self.settings, self.chroma_targets = job.settings.joint, job.settings.pretrain.targets
        self.rate_factor = self.settings.fine_tune_factor if job.settings.init_from else 1.0
        torch.default_generator.manual_seed(self.seed)
        criterion, _ = registry.build("criterion", job.settings.criterion | {"kind": self.settings.criterion})
        self.criterion = criterion.to(self.model.device)
        self.learns_scale = self.model.log_scale.requires_grad
        self.chroma_weight = self.settings.chroma_weight if learns_chroma(self.model) else 0.0
        # EM fits the emissions to the network as it is, and not to its average.
        self.average_epochs = self.settings.average_epochs if criterion.trains_hmm else 0.0

    def optimiser(self) -> Optimiser:
        model, others = self.model, []
        if self.criterion.trains_hmm:
            others = [model.log_scale, *model.emissions.parameters()]
            if self.settings.learn_transitions:
                others += model.transitions.parameters()
        others += self.criterion.parameters()
        rate, hmm_rate = self.settings.learning_rate, self.settings.hmm_learning_rate
        return Optimiser(model.frontend, self.rate_factor * rate, others, self.rate_factor * hmm_rate, self.loop)

    def loss(self, batch: Batch, outputs: Outputs) -> Tensor:
        scores = self.model.scores(outputs)
        loss = self.criterion(self.model, batch, outputs, scores)
        if self.settings.frame_weight and self.criterion.trains_hmm:
            # A sequence criterion learns little from the inside of a chord that it already has right; this does.
            loss = loss + self.settings.frame_weight * criteria.frame_loss(batch, scores)
        if self.chroma_weight:
            loss = loss + self.chroma_weight * criteria.chroma_loss(self.model, batch, outputs, self.chroma_targets)
        if self.settings.bass_weight:
            loss = loss + self.settings.bass_weight * criteria.bass_loss(self.model, batch, outputs)
        return loss

    def _spread(self) -> float:
        """The variance of the observations over time, on a few validation tracks."""
        model, observations = self.model, []
        for track in self.corpus.valid[:_SPREAD_TRACKS]:
            [scored] = score(model, [track.features.frames().values])
            observations.append(model.observations(scored.outputs))
        return float(torch.cat(observations).var(0, correction=0).sum())

    def start(self, notes: dict[str, Any]) -> None:
        if not self.criterion.trains_hmm:
            notes["spread"] = self._spread()
        elif self.learns_scale:
            # From too high a scale, the network would spoil its chroma to make up for the overconfidence.
            self.model.log_scale.data.clamp_(max=math.log(self.settings.max_initial_scale))

    def after_steps(self, epoch: int, notes: dict[str, Any]) -> bool:
        if self.criterion.trains_hmm:
            return True
        # Likelihood alone is highest for a constant output under a narrow Gaussian.
        if self._spread() < self.settings.collapse_ratio * notes["spread"]:
            warn("the front end's output is collapsing to a constant; joint training stops at its best earlier state")
            return False
        if self.model.emissions.estimated:
            reestimate_emissions(self.job, epoch + 1)
        return True

    def validate(self, metrics: Sequence[str]) -> Scores:
        """In fine-tuning, at the start's emission scale. At MMI's own, a better epoch would lose to the start."""
        start = self.job.start
        factor = start.emission_scale / self.model.emission_scale if start and self.learns_scale else 1.0
        [scores] = validation.score_factors(self.model, self.corpus.valid, [factor], metrics, self.group)
        return overall(scores.values())

    def summary(self) -> Scores:
        return super().validate(COMPARISONS)

    def finish(self) -> None:
        if not self.learns_scale or self.job.is_unchanged:
            return
        # MMI guards against wrong labels by trusting the emissions less than accuracy would.
        if self.settings.scales:
            self.rescale([1.0, *self.settings.scales])
        if start := self.job.start:
            fitted, before = self.model.log_scale.item(), start.log_scale.item()
            self.model.log_scale.data.fill_(shrunk(fitted, before, len(self.corpus.valid)))


def stages_of(job: Job) -> list[Stage]:
    """Those that have something to do. A model from ``init_from`` is only trained jointly."""
    settings, model = job.settings, job.model
    stages: list[Stage] = []
    if not settings.init_from:
        if learns_chroma(model):
            stages.append(Pretraining(job, settings.pretrain))
        counting_once = EpochLimits(min(settings.hmm.epochs, 1), 1)
        stages.append(Estimation(job, settings.hmm if model.emissions.estimated else counting_once))
    stages.append(JointTraining(job, settings.joint))
    return [stage for stage in stages if stage.limits.epochs]
