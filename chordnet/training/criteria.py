"""The criteria of joint training, and the losses that go beside them. Nothing here waits for the device."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet import hmm
from chordnet.data.batches import Batch
from chordnet.inference.paths import agreement
from chordnet.model.bass import bass_given_chord
from chordnet.model.emissions import FRAMES_PER_OBSERVATION
from chordnet.model.frontends import Outputs
from chordnet.model.hybrid import Hybrid
from chordnet.registry import register

_SMALLEST_PEAK = 1e-6  # of a pitch-class profile, so that silence is not divided by 0


class Criterion(nn.Module):
    """The base class of what joint training minimises.

    A subclass takes its settings as keywords, and defines ``forward``. Parameters of its own are trained at
    ``joint.hmm_learning_rate``, and kept in the resume state but not in the model.

    Attributes:
        trains_hmm: True if gradients train the emissions, their scale and the transitions too. If False, they
            reach the front end alone, and the emissions are fitted by EM after each epoch.
    """

    trains_hmm = True

    def forward(self, model: Hybrid, batch: Batch, outputs: Outputs, scores: Tensor) -> Tensor:
        """Return the loss as a scalar, summed over the batch's frames.

        Args:
            model: For its transitions and vocabulary.
            batch: The features, and targets such as ``batch.labels`` (B, T), which are -1 where unscored.
            outputs: The front end's, by name, each (B, T, width).
            scores: (B, T, C) log emissions.
        """
        raise NotImplementedError

    def per_frame(self, model: Hybrid, batch: Batch) -> Tensor:
        """Run ``model`` on ``batch``, and give the mean loss of a frame: all that a loop of your own needs."""
        outputs = model.outputs(batch.features, batch.lengths)
        return self(model, batch, outputs, model.scores(outputs)) / batch.real.sum()


def _hmm_arguments(model: Hybrid, batch: Batch, outputs: Outputs, scores: Tensor) -> dict[str, Any]:
    """What the HMM layer's functions take, for log emissions ``scores`` (B, T, C)."""
    transition, initial = model.transitions()
    return {
        "log_emission": model.transitions.expand(scores),
        "log_transition": transition,
        "log_initial": initial,
        "lengths": batch.lengths,
        "log_entry": model.transitions.entry(model.log_entry(outputs)),
        "check": False,
    }


def _allowed_states(model: Hybrid, batch: Batch) -> Tensor:
    """(B, T, S) the states that agree with the labels. An unscored frame allows any."""
    labels = batch.labels[..., None]
    return (labels == model.transitions.chord) | (labels < 0)


@register("criterion", "mmi")
class ConditionalLikelihood(Criterion):
    """Maximum mutual information: minus the log probability of the labels, given the features.

    Crops whose labels the transitions forbid (a chord shorter than its states) are left out.
    """

    def forward(self, model: Hybrid, batch: Batch, outputs: Outputs, scores: Tensor) -> Tensor:
        """Return -log P(labels | features) in nats, summed over the crops."""
        arguments = _hmm_arguments(model, batch, outputs, scores)
        labelled_paths = hmm.labelled_log_likelihood(labels=_allowed_states(model, batch), **arguments)
        all_paths = hmm.log_likelihood(**arguments)
        return (all_paths - labelled_paths).masked_fill(labelled_paths == -torch.inf, 0).sum()


@register("criterion", "ml")
class MaximumLikelihood(Criterion):
    """Steenbergen and Burgoyne's criterion: minus the log-likelihood of the outputs along the labelled path.

    Crops whose labels the transitions forbid are left out.
    """

    trains_hmm = False

    def forward(self, model: Hybrid, batch: Batch, outputs: Outputs, scores: Tensor) -> Tensor:
        """Return -log p(outputs, labels) in nats, summed over the crops."""
        arguments = _hmm_arguments(model, batch, outputs, scores)
        labelled_paths = hmm.labelled_log_likelihood(labels=_allowed_states(model, batch), **arguments)
        return -labelled_paths.masked_fill(labelled_paths == -torch.inf, 0).sum()


@register("criterion", "smbr")
class ExpectedError(Criterion):
    """State-level minimum Bayes risk: the frames that the HMM's posteriors are expected to get wrong.

    A guess counts as it does in ``posterior`` decoding, so the right triad with another seventh is partly right.
    """

    def forward(self, model: Hybrid, batch: Batch, outputs: Outputs, scores: Tensor) -> Tensor:
        """Return the expected number of wrong frames among those that have a label."""
        posterior = hmm.posteriors(**_hmm_arguments(model, batch, outputs, scores), differentiable=True)

        chord_costs = 1 - agreement(model.vocabulary).to(scores, non_blocking=scores.is_cuda)  # (C, C)
        state_costs = model.transitions.expand(chord_costs)  # (C, S), by label and state
        is_scored = batch.labels >= 0
        frame_costs = state_costs[batch.labels] * is_scored[..., None]  # (B, T, S)
        return (posterior * frame_costs).sum()


@register("criterion", "frame")
class FrameCrossEntropy(Criterion):
    """Classifies each frame's chord alone. The transitions play no part, and stay as they were counted."""

    def forward(self, model: Hybrid, batch: Batch, outputs: Outputs, scores: Tensor) -> Tensor:
        """Return ``frame_loss``."""
        return frame_loss(batch, scores)


def frame_loss(batch: Batch, scores: Tensor) -> Tensor:
    """Return the cross-entropy of the (B, T, C) log emissions in nats, summed over the frames that have a label."""
    logits = scores.flatten(0, 1) * FRAMES_PER_OBSERVATION
    return functional.cross_entropy(logits, batch.labels.flatten(), ignore_index=-1, reduction="sum")


def chroma_loss(model: Hybrid, batch: Batch, outputs: Outputs | Tensor, targets: str) -> Tensor:
    """Return the front end's own chroma loss, summed over the frames.

    Args:
        model: Its front end defines the loss.
        batch: The features and the targets.
        outputs: The front end's, each (B, T, width), by name or packed into one tensor.
        targets: ``labels`` compares with the notes of each known label. ``profile`` compares with the pitch-class
            profile that is computed from the features, scaled to a peak of 1 in each frame.
    """
    named = model.frontend.named(outputs)
    if targets == "labels":
        return (model.frontend.chroma_loss(named, batch.targets) * batch.known).sum()

    profile = model.features.profile(batch.features)
    profile = profile / profile.amax(-1, keepdim=True).clamp_min(_SMALLEST_PEAK)
    return (model.frontend.chroma_loss(named, {"chroma": profile}) * batch.real).sum()


def bass_loss(model: Hybrid, batch: Batch, outputs: Outputs) -> Tensor:
    """Return -log P(labelled bass | labelled chord) in nats, summed over the frames.

    A frame is left out if it is unscored, or if its chord cannot have that bass note.
    """
    bass = model.frontend.bass(outputs)
    assert bass is not None

    given_chord = bass_given_chord(bass, batch.labels, model.vocabulary)  # (B, T, 12)
    probability = (given_chord * batch.targets["bass"]).sum(-1)
    is_counted = (batch.labels >= 0) & (probability > 0)
    return -torch.where(is_counted, probability, 1).log().sum()
