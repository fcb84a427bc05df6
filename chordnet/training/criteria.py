"""The criteria of joint training, and the losses that go beside them. Nothing here waits for the device."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet import hmm
from chordnet.data.batches import Batch
from chordnet.hmm.structure import Structure
from chordnet.inference.paths import agreement
from chordnet.model.bass import bass_given_chord
from chordnet.model.emissions import FRAMES_PER_OBSERVATION
from chordnet.model.frontends import Outputs
from chordnet.model.hybrid import Hybrid
from chordnet.registry import register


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
        """The loss, summed over the batch's frames.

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


def _labelled(model: Hybrid, batch: Batch, by_state: Tensor, transition: Structure, initial: Tensor) -> Tensor:
    """(B,) the log of the summed scores of the paths that agree with the labels."""
    labels = batch.labels[..., None]
    allowed = (labels == model.transitions.chord) | (labels < 0)
    return hmm.labelled_log_likelihood(by_state, transition, initial, allowed, batch.lengths, check=False)


@register("criterion", "mmi")
class ConditionalLikelihood(Criterion):
    """Maximum mutual information: minus the log probability of the labels, given the features.

    Crops whose labels the transitions forbid (a chord shorter than its states) are left out.
    """

    def forward(self, model: Hybrid, batch: Batch, outputs: Outputs, scores: Tensor) -> Tensor:
        by_state, (transition, initial) = model.transitions.expand(scores), model.transitions()
        labelled = _labelled(model, batch, by_state, transition, initial)
        everything = hmm.log_likelihood(by_state, transition, initial, batch.lengths, check=False)
        return (everything - labelled).masked_fill(labelled == -torch.inf, 0).sum()


@register("criterion", "ml")
class MaximumLikelihood(Criterion):
    """Steenbergen and Burgoyne's: minus the log-likelihood of the outputs along the labelled path."""

    trains_hmm = False

    def forward(self, model: Hybrid, batch: Batch, outputs: Outputs, scores: Tensor) -> Tensor:
        labelled = _labelled(model, batch, model.transitions.expand(scores), *model.transitions())
        return -labelled.masked_fill(labelled == -torch.inf, 0).sum()


@register("criterion", "smbr")
class ExpectedError(Criterion):
    """State-level minimum Bayes risk: the frames that the HMM's posteriors are expected to get wrong.

    A guess counts as it does in ``posterior`` decoding, so the right triad with another seventh is partly right.
    """

    def forward(self, model: Hybrid, batch: Batch, outputs: Outputs, scores: Tensor) -> Tensor:
        by_state, (transition, initial) = model.transitions.expand(scores), model.transitions()
        posterior = hmm.posteriors(by_state, transition, initial, batch.lengths, check=False, differentiable=True)
        errors = 1 - agreement(model.vocabulary).to(scores, non_blocking=scores.is_cuda)
        error = model.transitions.expand(errors)[batch.labels] * (batch.labels >= 0)[..., None]
        return (posterior * error).sum()


@register("criterion", "frame")
class FrameCrossEntropy(Criterion):
    """Each frame's chord, classified alone. The transitions play no part, and stay as they were counted."""

    def forward(self, model: Hybrid, batch: Batch, outputs: Outputs, scores: Tensor) -> Tensor:
        return frame_loss(batch, scores)


def frame_loss(batch: Batch, scores: Tensor) -> Tensor:
    logits = scores.flatten(0, 1) * FRAMES_PER_OBSERVATION
    return functional.cross_entropy(logits, batch.labels.flatten(), ignore_index=-1, reduction="sum")


def chroma_loss(model: Hybrid, batch: Batch, outputs: Outputs | Tensor, targets: str) -> Tensor:
    """The summed loss against the notes of the ``labels``, or against the computed pitch-class ``profile``."""
    named = model.frontend.named(outputs)
    if targets == "labels":
        return (model.frontend.chroma_loss(named, batch.targets) * batch.known).sum()
    profile = model.features.profile(batch.features)
    profile = profile / profile.amax(-1, keepdim=True).clamp_min(1e-6)
    return (model.frontend.chroma_loss(named, {"chroma": profile}) * batch.real).sum()


def bass_loss(model: Hybrid, batch: Batch, outputs: Outputs) -> Tensor:
    """Minus the log probability of the labelled bass, given the labelled chord. One that it cannot have is left out."""
    bass = model.frontend.bass(outputs)
    assert bass is not None
    probability = (bass_given_chord(bass, batch.labels, model.vocabulary) * batch.targets["bass"]).sum(-1)
    return -torch.where((batch.labels >= 0) & (probability > 0), probability, 1).log().sum()
