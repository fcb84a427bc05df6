"""Fitting the HMM to a fixed front end: EM for the emissions, counts for the transitions."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from chordnet import hmm
from chordnet.data.batches import Batch
from chordnet.data.tracks import Track
from chordnet.model.hybrid import Hybrid
from chordnet.training.distributed import ProcessGroup

_TEMPLATE_SHARPNESS = 10.0  # nats for a cosine of 1


@torch.no_grad()
def emission_statistics(model: Hybrid, batch: Batch) -> Tensor:
    """The E step on the labelled path."""
    observations = model.observations(model.outputs(batch.features, batch.lengths))
    return model.emissions.statistics(observations.flatten(0, 1), batch.labels.flatten())


def _no_statistics(model: Hybrid) -> Tensor:
    nothing = torch.zeros(1, model.frontend.size, device=model.device)
    return model.emissions.statistics(nothing, torch.full((1,), -1, device=model.device))


@torch.no_grad()
def _update(model: Hybrid, statistics: Tensor, iteration: int, seed: int) -> None:
    torch.default_generator.manual_seed(seed)  # the first update scatters the components, alike on every rank
    model.emissions.update(statistics, iteration)


@torch.no_grad()
def em_step(model: Hybrid, batches: Iterable[Batch], iteration: int, seed: int, group: ProcessGroup) -> None:
    """One step of EM on the labelled frames: the paper's equations 9 to 12."""
    total = _no_statistics(model)
    for batch in batches:
        total += emission_statistics(model, batch)
    _update(model, group.sum(total), iteration, seed)


@torch.no_grad()
def baum_welch_step(model: Hybrid, batches: Iterable[Batch], iteration: int, seed: int, group: ProcessGroup) -> None:
    """One step without labels. The first takes its scores from chord templates, so that states keep their names."""
    size = len(model.vocabulary)
    total, counts = _no_statistics(model), torch.zeros(size, size, device=model.device)
    templates = functional.normalize(torch.from_numpy(model.vocabulary.tones()) + 1e-3).to(model.device)
    matrix = model.transitions.matrix()
    for batch in batches:
        outputs = model.outputs(batch.features, batch.lengths)
        if iteration == 0:
            chroma = functional.normalize(model.features.profile(batch.features) + 1e-6, dim=-1)
            scores = _TEMPLATE_SHARPNESS * chroma @ templates.T
        else:
            scores = model.scores(outputs)
        expected = hmm.expected_counts(scores, matrix, torch.zeros_like(matrix[0]), batch.lengths)
        counts += expected.transitions
        total += model.emissions.statistics(model.observations(outputs).flatten(0, 1), expected.states.flatten(0, 1))
    _update(model, group.sum(total), iteration, seed)
    if model.transitions.estimated:
        model.transitions.update(group.sum(counts).expand(24, size, size) / 24)


@torch.no_grad()
def count_transitions(model: Hybrid, tracks: Sequence[Track], group: ProcessGroup) -> None:
    size = len(model.vocabulary)
    counts = torch.zeros(24, size, size, dtype=torch.long)
    for track in group.share(tracks):
        names, index = track.labels_at(np.arange(track.features.count))
        labels = torch.tensor([model.vocabulary.index(name) for name in names])[index]
        counts[track.key] += hmm.count_transitions(labels, size)
    model.transitions.update(group.sum(counts.to(model.device)).float())
