"""The stages of training a chord model. Each says what an epoch does and how it is validated; ``loop`` runs them.

``Pretraining`` teaches the front end chroma, ``Estimation`` fits the HMM to that front end, and ``JointTraining``
trains the two together. ``stages_of`` picks those that a job needs.
"""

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
from chordnet.theory.vocabulary import UNSCORED
from chordnet.training import criteria, estimation, validation
from chordnet.training.job import BaseJob, Job
from chordnet.training.optimiser import Optimiser
from chordnet.training.priors import PriorCorrection
from chordnet.training.scarce.alignment_sum import sum_over_alignments
from chordnet.training.scarce.mixing import with_timed_share
from chordnet.training.scarce.sheets import SheetLabels
from chordnet.training.settings import EpochLimits

Scores = dict[str, float]

_WARM_UP_HOURS = 1.0  # of data in each step of EM that only leaves the random start behind
_VARIANCE_TRACKS = 16  # validation tracks on which a collapse of the front end's output is looked for


def learns_chroma(model: Hybrid) -> bool:
    """Return whether the front end has weights to train and an output that the chroma loss applies to."""
    has_weights = any(parameter.requires_grad for parameter in model.frontend.parameters())
    return has_weights and any(name in PITCH_HEADS for name in model.frontend.head_sizes())


class BaseStage:
    """One stage of training, for a model of any kind.

    ``Trainer.run`` calls its methods in this order:

    1. ``optimiser``, then ``validate`` and ``merit`` if ``keeps_start`` is set, then ``start``.
    2. In each epoch, if there is an optimiser, ``training_tracks``, ``before_steps``, and ``outputs`` and ``loss`` for
       every batch. Then ``after_steps``, ``validate`` and ``merit``.
    3. With the best weights in place, ``finish`` and ``summary``.

    A resumed stage is built anew, and of the first step only ``optimiser`` is called. What the stage must remember
    goes into ``notes``, a dict of JSON values that is saved with the resume state.

    Attributes:
        name: The stage's name in messages, in the history and in the resume state.
        keeps_start: Whether the weights that the stage starts from compete for best.
        average_epochs: The time constant, in epochs, of a running average of the weights. The average is what is
            validated and kept. With 0 there is none.
        limits: The most epochs to run, and the patience.
        loop: The ``trainer`` section of the settings.
        criterion: A module of the stage's own, whose state is saved with the resume state but not with the model.
    """

    name: str
    keeps_start = False
    average_epochs = 0.0

    def __init__(self, job: BaseJob, limits: EpochLimits) -> None:
        self.job = job
        self.limits = limits
        self.model = job.model
        self.corpus = job.corpus
        self.group = job.group
        self.loop = job.settings.trainer
        self.seed = job.settings.seed
        self.criterion = nn.Module()

    def learning_rates(self) -> dict[str, float]:
        """Return the peak rate of the ``network`` and of the ``HMM``, for each of them that gradient steps train."""
        return {}

    def optimiser(self) -> Optimiser | None:
        """Build the stage's optimiser, or return None if the stage takes no gradient steps."""
        return None

    def trained_modules(self) -> nn.Module:
        """Return one module that holds every parameter and buffer that a gradient step can change."""
        raise NotImplementedError

    def start(self, notes: dict[str, Any]) -> None:
        """Prepare the model, and write to ``notes``, before the first epoch."""

    def training_tracks(self, epoch: int, notes: dict[str, Any]) -> list[Any]:
        """Return the tracks for the gradient steps of ``epoch``, which counts from 0. A resumed epoch asks again."""
        return self.corpus.train

    def before_steps(self, tracks: list[Any]) -> None:
        """Prepare for an epoch's steps on ``tracks``, or for the rest of them."""

    def outputs(self, batch: Batch) -> Outputs:
        """Run the network, in mixed precision if that is on. Return its outputs by name, each (B, T, width)."""
        raise NotImplementedError

    def loss(self, batch: Batch, outputs: Outputs) -> Tensor:
        """Return the loss as a scalar, summed over the batch's frames."""
        raise NotImplementedError

    def after_steps(self, epoch: int, notes: dict[str, Any]) -> bool:
        """Do the rest of ``epoch``, which counts from 0. Return False to discard the epoch and end the stage."""
        return True

    def validate(self, metrics: Sequence[str]) -> Scores:
        """Score the model on the validation tracks. A stage with scores of its own may ignore ``metrics``."""
        raise NotImplementedError

    def merit(self, scores: Scores) -> float:
        """Reduce the result of ``validate`` to the number that picks the best epoch. Higher is better."""
        return self.loop.objective(scores)

    def finish(self) -> None:
        """Make any last changes to the model, which has the best epoch's weights."""

    def summary(self) -> Scores:
        """Return the scores that metrics.json gives for the finished stage."""
        return self.validate([*COMPARISONS, *self.loop.monitor])


class Stage(BaseStage):
    """A stage in the training of a chord model."""

    job: Job
    model: Hybrid

    def trained_modules(self) -> nn.Module:
        """Return the front end, the emissions, the transitions, the criterion and the emission scale as one module."""
        modules = nn.ModuleList([self.model.frontend, self.model.emissions, self.model.transitions, self.criterion])
        modules.log_scale = self.model.log_scale
        return modules

    def outputs(self, batch: Batch) -> Outputs:
        """Return the front end's outputs by name, each (B, T, width)."""
        return self.model.outputs(batch.features, batch.lengths)

    def validate(self, metrics: Sequence[str]) -> Scores:
        """Recognise the validation tracks, and return each of ``metrics`` over all of them, from 0 to 1."""
        song_scores = self.job.score(self.corpus.valid, metrics)
        return overall(song_scores.values())

    def rescale(self, factors: Sequence[float]) -> None:
        """Multiply the emissions' weight against the transitions by the one of ``factors`` that validates best."""
        factor = validation.best_factor(self.model, self.corpus.valid, factors, self.loop.monitor, self.group)
        self.model.log_scale.data.add_(math.log(factor))


class Pretraining(Stage):
    """Trains the front end alone to predict chroma."""

    name = "pretrain"

    def __init__(self, job: Job, limits: EpochLimits) -> None:
        super().__init__(job, limits)
        self.settings = job.settings.pretrain

    def learning_rates(self) -> dict[str, float]:
        """Return the front end's peak learning rate."""
        return {"network": self.settings.learning_rate}

    def optimiser(self) -> Optimiser:
        """Build an optimiser for the front end alone."""
        return Optimiser(self.model.frontend, self.settings.learning_rate, others=[], other_rate=0, loop=self.loop)

    def loss(self, batch: Batch, outputs: Outputs) -> Tensor:
        """Return the chroma loss, summed over the batch's frames."""
        return criteria.chroma_loss(self.model, batch, outputs, self.settings.targets)

    @torch.no_grad()
    def validate(self, metrics: Sequence[str]) -> Scores:
        """Return the mean ``loss`` of a validation frame. There is no fitted HMM yet to measure ``metrics`` with."""
        tracks = self.corpus.valid
        total = torch.zeros((), device=self.model.device)
        with contextlib.closing(self.job.one_pass(tracks, "validating")) as batches:
            for batch in batches:
                outputs = self.model.outputs(batch.features, batch.lengths)
                total += self.loss(batch, outputs)

        frames = sum(track.features.count for track in tracks)
        return {"loss": float(self.group.sum(total)) / frames}

    def merit(self, scores: Scores) -> float:
        """Return minus the validation loss."""
        return -scores["loss"]


def _em_pass(job: Job, em_step: Callable[..., None], iteration: int, hours: float) -> None:
    """Take one step of EM on an even sample of at most about ``hours`` of the training tracks."""
    with contextlib.closing(job.one_pass(job.corpus.train, "fitting the HMM", hours)) as batches:
        em_step(job.model, batches, iteration, job.settings.seed, job.group)


def reestimate_emissions(job: Job, iteration: int) -> None:
    """Update the emissions by one step of EM on the labelled training frames."""
    _em_pass(job, estimation.em_step, iteration, job.settings.hmm.max_hours)


class Estimation(Stage):
    """Fits the HMM to a fixed front end. It takes no gradient steps: an epoch is one step of EM."""

    name = "hmm"

    def __init__(self, job: Job, limits: EpochLimits) -> None:
        super().__init__(job, limits)
        self.settings = job.settings.hmm

    def after_steps(self, epoch: int, notes: dict[str, Any]) -> bool:
        """Fit the emissions. In the first epoch, also count the transitions and choose the emission scale."""
        model = self.model
        if model.emissions.estimated:
            self._fit_emissions(epoch)
        if epoch > 0:
            return True

        baum_welch_fits_transitions = model.emissions.estimated and not self.settings.supervised
        if model.transitions.estimated and not baum_welch_fits_transitions:
            main_tracks = [track for track in self.corpus.train if not track.extra]
            estimation.count_transitions(model, main_tracks, self.group)

        if self.settings.scales:
            model.log_scale.data.zero_()  # from a scale of 1, each factor is itself a scale
            self.rescale(self.settings.scales)
        return True

    def _fit_emissions(self, epoch: int) -> None:
        em_step = estimation.em_step if self.settings.supervised else estimation.baum_welch_step
        warm_up_passes = self.model.emissions.warm_up_passes
        max_hours = self.settings.max_hours

        # The first update is a random start, so the first epoch takes some steps on a sample before its own.
        if epoch == 0:
            for iteration in range(warm_up_passes):
                _em_pass(self.job, em_step, iteration, min(max_hours, _WARM_UP_HOURS))

        _em_pass(self.job, em_step, warm_up_passes + epoch, max_hours)


def _sheet_method(job: Job) -> str:
    """The sum over alignments is a form of MMI, and needs one state for each chord."""
    if job.settings.sheets.method != "auto":
        return job.settings.sheets.method

    is_mmi = job.settings.joint.criterion == "mmi"
    return "sum" if is_mmi and job.model.transitions.has_one_state_a_chord else "realign"


class JointTraining(Stage):
    """Trains the front end and the HMM together, on ``joint.criterion``.

    If the criterion's ``trains_hmm`` is set, gradients train both. Otherwise they train the front end alone, and EM
    fits the emissions to it after each epoch.

    Attributes:
        rate_factor: It multiplies both learning rates: ``joint.fine_tune_factor`` in fine-tuning, and otherwise 1.
        learns_scale: False if the user has fixed the emission scale, whose ``log_scale`` then requires no gradient.
        chroma_weight: The weight of the added chroma loss, which is 0 for a front end that cannot learn from it.
        chroma_targets: What that loss compares with, as in pretraining.
        sheets: What aligns the sheets again between epochs, if the corpus has any.
        prior_correction: What the extra folders add to their scores in this epoch, with ``joint.prior_correction``.
        sheet_method: ``sum`` or ``realign``, which is what ``sheets.method`` comes to for this model and criterion.
    """

    name = "joint"
    keeps_start = True
    criterion: criteria.Criterion
    sheets: SheetLabels | None = None
    prior_correction: PriorCorrection | None = None

    def __init__(self, job: Job, limits: EpochLimits) -> None:
        super().__init__(job, limits)
        self.settings = job.settings.joint
        self.rate_factor = self.settings.fine_tune_factor if job.settings.init_from else 1.0
        self.learns_scale = self.model.log_scale.requires_grad

        self.sheet_method = _sheet_method(job)

        self.chroma_targets = job.settings.pretrain.targets
        self.chroma_weight = self.settings.chroma_weight if learns_chroma(self.model) else 0.0

        torch.default_generator.manual_seed(self.seed)  # a criterion may have parameters with a random start
        criterion, _ = registry.build("criterion", job.settings.criterion | {"kind": self.settings.criterion})
        self.criterion = criterion.to(self.model.device)

        # EM fits the emissions to the network as it is, and not to its average.
        self.average_epochs = self.settings.average_epochs if criterion.trains_hmm else 0.0

    def learning_rates(self) -> dict[str, float]:
        """Return the peak learning rates, with the factor of fine-tuning applied."""
        rates = {}
        if any(parameter.requires_grad for parameter in self.model.frontend.parameters()):
            rates["network"] = self.rate_factor * self.settings.learning_rate
        if self.criterion.trains_hmm:
            rates["HMM"] = self.rate_factor * self.settings.hmm_learning_rate
        return rates

    def optimiser(self) -> Optimiser:
        """Build an optimiser with one learning rate for the front end, and one for the HMM and the criterion."""
        model = self.model
        others: list[nn.Parameter] = []
        if self.criterion.trains_hmm:
            others.append(model.log_scale)
            others.extend(model.emissions.parameters())
            if self.settings.learn_transitions:
                others.extend(model.transitions.parameters())
        others.extend(self.criterion.parameters())

        frontend_rate = self.rate_factor * self.settings.learning_rate
        hmm_rate = self.rate_factor * self.settings.hmm_learning_rate
        return Optimiser(model.frontend, frontend_rate, others, hmm_rate, self.loop)

    def start(self, notes: dict[str, Any]) -> None:
        """Cap the emission scale if gradients train it. If EM fits the emissions, note the output's variance."""
        if not self.criterion.trains_hmm:
            notes["spread"] = self._output_variance()
        elif self.learns_scale:
            # From too high a scale, the network would spoil its chroma to make up for the overconfidence.
            self.model.log_scale.data.clamp_(max=math.log(self.settings.max_initial_scale))

    def training_tracks(self, epoch: int, notes: dict[str, Any]) -> list[Any]:
        """Return the training tracks, with their sheets aligned again if that is due."""
        if not self.sheets:
            return self.corpus.train

        self.sheets.before_epoch(self.name, epoch)
        return with_timed_share(self.corpus.train, self.job.settings.sheets.timed_share)

    def before_steps(self, tracks: list[Any]) -> None:
        """Count the qualities of each folder's chords, if the scores are corrected for them."""
        if weight := self.settings.prior_correction:
            self.prior_correction = PriorCorrection(tracks, self.model.vocabulary, weight, self.model.device)

    @torch.compiler.disable  # each batch has its own number of chords, which would compile it anew
    def _loss_with_sheets(self, batch: Batch, outputs: Outputs, scores: Tensor) -> Tensor:
        """The crops of sheets leave the criterion, and have the sum over their alignments as their loss."""
        assert batch.origin is not None
        has_sheet = [bool(track.sheet) for track in batch.origin.tracks]
        from_sheet = torch.tensor(has_sheet, device=scores.device)[:, None]

        def without(crops: Tensor) -> Batch:
            return batch.having(targets=batch.targets | {"chord": batch.labels.masked_fill(crops, UNSCORED)})

        loss = scores.new_zeros(())
        if not all(has_sheet):
            loss = loss + self.criterion(self.model, without(from_sheet), outputs, scores)
        if any(has_sheet):
            loss = loss + sum_over_alignments(self.model, without(~from_sheet), scores, self.model.log_entry(outputs))
        return loss

    def loss(self, batch: Batch, outputs: Outputs) -> Tensor:
        """Return the criterion plus the weighted frame, chroma and bass losses, summed over the batch's frames."""
        scores = self.model.scores(outputs)
        if self.prior_correction:
            assert batch.origin is not None
            scores = scores + self.prior_correction.offsets(batch.origin.tracks)

        if self.sheets and self.sheet_method == "sum":
            loss = self._loss_with_sheets(batch, outputs, scores)
        else:
            loss = self.criterion(self.model, batch, outputs, scores)

        if self.settings.frame_weight and self.criterion.trains_hmm:
            # A sequence criterion learns little from the inside of a chord that it already has right; this does.
            loss = loss + self.settings.frame_weight * criteria.frame_loss(batch, scores)
        if self.chroma_weight:
            loss = loss + self.chroma_weight * criteria.chroma_loss(self.model, batch, outputs, self.chroma_targets)
        if self.settings.bass_weight:
            loss = loss + self.settings.bass_weight * criteria.bass_loss(self.model, batch, outputs)
        return loss

    def after_steps(self, epoch: int, notes: dict[str, Any]) -> bool:
        """Unless gradients train the HMM, refit the emissions by EM, or give up if the front end is collapsing."""
        if self.criterion.trains_hmm:
            return True

        # Likelihood alone is highest for a constant output under a narrow Gaussian.
        if self._output_variance() < self.settings.collapse_ratio * notes["spread"]:
            warn("the front end's output is collapsing to a constant; joint training stops at its best earlier state")
            return False

        if self.model.emissions.estimated:
            reestimate_emissions(self.job, epoch + 1)
        return True

    def validate(self, metrics: Sequence[str]) -> Scores:
        """Score the validation tracks. In fine-tuning, decode them at the starting model's emission scale.

        At the scale that MMI learns, a better epoch would lose to the starting model.
        """
        factor = 1.0
        if self.job.start and self.learns_scale:
            factor = self.job.start.emission_scale / self.model.emission_scale

        [song_scores] = validation.score_factors(self.model, self.corpus.valid, [factor], metrics, self.group)
        return overall(song_scores.values())

    def finish(self) -> None:
        """Tune the emission scale on validation. In fine-tuning, then shrink it towards the starting model's."""
        if not self.learns_scale or self.job.is_unchanged:
            return

        # MMI guards against wrong labels by trusting the emissions less than accuracy would.
        if self.settings.scales:
            self.rescale([1.0, *self.settings.scales])

        if self.job.start:
            fitted = self.model.log_scale.item()
            original = self.job.start.log_scale.item()
            self.model.log_scale.data.fill_(shrunk(fitted, original, len(self.corpus.valid)))

    def summary(self) -> Scores:
        """Score the validation tracks at the model's own emission scale, in fine-tuning too."""
        return super().validate([*COMPARISONS, *self.loop.monitor])

    def _output_variance(self) -> float:
        """The variance of the observations over time, summed over their dimensions, on a few validation tracks."""
        observations = []
        for track in self.corpus.valid[:_VARIANCE_TRACKS]:
            [scored] = score(self.model, [track.features.frames().values])
            observations.append(self.model.observations(scored.outputs))
        return float(torch.cat(observations).var(0, correction=0).sum())


def stages_of(job: Job) -> list[Stage]:
    """Return the stages that have something to do, in order. A model from ``init_from`` is only trained jointly."""
    settings = job.settings
    stages: list[Stage] = []

    if not settings.init_from:
        if learns_chroma(job.model):
            stages.append(Pretraining(job, settings.pretrain))

        if job.model.emissions.estimated:
            stages.append(Estimation(job, settings.hmm))
        else:
            # With no emissions for EM to fit, the first epoch does all that there is to do.
            stages.append(Estimation(job, EpochLimits(epochs=min(settings.hmm.epochs, 1), patience=1)))

    stages.append(JointTraining(job, settings.joint))
    return [stage for stage in stages if stage.limits.epochs]
