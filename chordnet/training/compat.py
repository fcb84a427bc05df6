"""Training functions of release 0.1, for the table of aliases."""

from __future__ import annotations

from torch import Tensor

from chordnet.data.batches import Batch
from chordnet.model.hybrid import Hybrid
from chordnet.training.criteria import ConditionalLikelihood, MaximumLikelihood, chroma_loss, frame_loss
from chordnet.training.datasets import Corpus, read_corpus
from chordnet.training.distributed import ProcessGroup
from chordnet.training.estimation import emission_statistics
from chordnet.training.settings import DataSettings

__all__ = ["chroma_loss", "conditional_loss", "emission_statistics", "likelihood_loss", "load_corpus"]


def likelihood_loss(model: Hybrid, batch: Batch, outputs: Tensor) -> Tensor:
    """Return the ``ml`` criterion, summed over the frames, for the front end's packed (B, T, width) outputs."""
    return MaximumLikelihood()(model, batch, model.frontend.named(outputs), model.scores(outputs))


def conditional_loss(model: Hybrid, batch: Batch, outputs: Tensor, frame_weight: float) -> Tensor:
    """Return the ``mmi`` criterion plus the weighted frame loss, summed, for packed (B, T, width) outputs."""
    scores = model.scores(outputs)
    loss = ConditionalLikelihood()(model, batch, model.frontend.named(outputs), scores)
    return loss + frame_weight * frame_loss(batch, scores)


def load_corpus(data: DataSettings, model: Hybrid, team: ProcessGroup) -> Corpus:
    """Call ``read_corpus``, whose ``group`` is named ``team`` here."""
    return read_corpus(data, model, team)
