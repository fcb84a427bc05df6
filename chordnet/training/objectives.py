"""What each stage computes on one batch. Nothing here waits for the device."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from chordnet import hmm
from chordnet.data.batches import Batch
from chordnet.model.hybrid import Hybrid

# The HMM adds up the scores of frames that share their context, so each must be weaker than a frame-wise
# classifier's would be. The frame-wise term makes up for that by this factor.
_FRAMES_PER_OBSERVATION = 8


def chroma_loss(model: Hybrid, batch: Batch, outputs: Tensor, targets: str) -> Tensor:
    """Stage 1: the summed loss against the labels' notes, or against the computed pitch-class profile."""
    if targets == "labels":
        return (model.frontend.chroma_loss(outputs, batch.targets) * batch.known).sum()
    profile = model.features.profile(batch.features)
    profile = profile / profile.amax(-1, keepdim=True).clamp_min(1e-6)
    return (model.frontend.chroma_loss(outputs, profile[..., None, :]) * batch.real).sum()


@torch.no_grad()
def emission_statistics(model: Hybrid, batch: Batch) -> Tensor:
    """Stage 2: the E step on the labelled path."""
    observations = model.frontend.observe(model.frontend(batch.features, batch.lengths))
    return model.emissions.statistics(observations.flatten(0, 1), batch.labels.flatten())


def _labelled(model: Hybrid, batch: Batch, scores: Tensor, chain: tuple) -> Tensor:
    allowed = (batch.labels[..., None] == model.transitions.chord) | (batch.labels[..., None] < 0)
    return hmm.labelled_log_likelihood(scores, chain[0], chain[1], allowed, batch.lengths, check=False)


def likelihood_loss(model: Hybrid, batch: Batch, outputs: Tensor) -> Tensor:
    """Stage 3, the paper's: minus the log-likelihood of the labelled path."""
    labelled = _labelled(model, batch, model.transitions.expand(model.scores(outputs)), model.transitions())
    return -labelled.masked_fill(labelled == -torch.inf, 0).sum()


def conditional_loss(model: Hybrid, batch: Batch, outputs: Tensor, frame_weight: float) -> Tensor:
    """Stage 3, MMI: minus the log probability of the labels, plus a frame-wise cross-entropy.

    Crops whose labels the transitions forbid (a chord shorter than its states) are left out.
    """
    scores, chain = model.scores(outputs), model.transitions()
    by_state = model.transitions.expand(scores)
    labelled = _labelled(model, batch, by_state, chain)
    everything = hmm.log_likelihood(by_state, chain[0], chain[1], batch.lengths, check=False)
    loss = (everything - labelled).masked_fill(labelled == -torch.inf, 0).sum()
    if frame_weight:
        # MMI learns little from the inside of a chord that it already has right; this term does.
        sharp, labels = scores.flatten(0, 1) * _FRAMES_PER_OBSERVATION, batch.labels.flatten()
        loss = loss + frame_weight * functional.cross_entropy(sharp, labels, ignore_index=-1, reduction="sum")
    return loss
