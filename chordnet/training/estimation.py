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
from chordnet.theory.vocabulary import UNSCORED
from chordnet.training.distributed import ProcessGroup

_KEYS = 24  # major and minor; transitions are counted in each
_TEMPLATE_SHARPNESS = 10.0  # nats for a cosine of 1
_TEMPLATE_FLOOR = 1e-3  # gives N, which has no notes, a flat template
_CHROMA_FLOOR = 1e-6  # gives silence a flat chroma, which matches N


@torch.no_grad()
def emission_statistics(model: Hybrid, batch: Batch) -> Tensor:
    """Return the emissions' sufficient statistics for a batch: the E step, with each frame given to its label."""
    outputs = model.outputs(batch.features, batch.lengths)
    observations = model.observations(outputs)
    return model.emissions.statistics(observations.flatten(0, 1), batch.labels.flatten())


def _empty_statistics(model: Hybrid) -> Tensor:
    """Zeros in the shape of the emissions' statistics, which a rank needs even if it gets no batch."""
    observation = torch.zeros(1, model.frontend.size, device=model.device)
    label = torch.full((1,), UNSCORED, device=model.device)
    return model.emissions.statistics(observation, label)


@torch.no_grad()
def _update_emissions(model: Hybrid, statistics: Tensor, iteration: int, seed: int) -> None:
    torch.default_generator.manual_seed(seed)  # the first update scatters the components, alike on every rank
    model.emissions.update(statistics, iteration)


@torch.no_grad()
def em_step(model: Hybrid, batches: Iterable[Batch], iteration: int, seed: int, group: ProcessGroup) -> None:
    """Update the emissions by one step of EM on labelled frames: Steenbergen and Burgoyne's equations 9 to 12.

    Args:
        model: Its emissions are changed in place.
        batches: This rank's share of the data.
        iteration: The number of steps taken so far. Step 0 gives a mixture its random start.
        seed: For that start.
        group: The ranks whose statistics are added up.
    """
    statistics = _empty_statistics(model)
    for batch in batches:
        statistics += emission_statistics(model, batch)
    _update_emissions(model, group.sum(statistics), iteration, seed)


def _template_scores(model: Hybrid, batch: Batch) -> Tensor:
    """(B, T, C) log emissions from the cosine between each frame's chroma and each chord's notes."""
    tones = torch.from_numpy(model.vocabulary.tones())
    templates = functional.normalize(tones + _TEMPLATE_FLOOR).to(model.device)
    chroma = functional.normalize(model.features.profile(batch.features) + _CHROMA_FLOOR, dim=-1)
    return _TEMPLATE_SHARPNESS * chroma @ templates.T


@torch.no_grad()
def baum_welch_step(model: Hybrid, batches: Iterable[Batch], iteration: int, seed: int, group: ProcessGroup) -> None:
    """Update the emissions, and the transitions if they are estimated, by one step of EM without labels.

    Step 0 takes its scores from chord templates, so that each state comes to stand for the chord that it is named
    after. The arguments are those of ``em_step``.
    """
    chords = len(model.vocabulary)
    statistics = _empty_statistics(model)
    transition_counts = torch.zeros(chords, chords, device=model.device)
    log_transition = model.transitions.matrix()
    log_initial = torch.zeros_like(log_transition[0])

    for batch in batches:
        outputs = model.outputs(batch.features, batch.lengths)
        scores = _template_scores(model, batch) if iteration == 0 else model.scores(outputs)
        expected = hmm.expected_counts(scores, log_transition, log_initial, batch.lengths)

        transition_counts += expected.transitions
        observations = model.observations(outputs)
        statistics += model.emissions.statistics(observations.flatten(0, 1), expected.states.flatten(0, 1))

    _update_emissions(model, group.sum(statistics), iteration, seed)
    if model.transitions.estimated:
        # Without labels no song's key is known, so every key gets an equal share of the counts.
        model.transitions.update(group.sum(transition_counts).expand(_KEYS, chords, chords) / _KEYS)


@torch.no_grad()
def count_transitions(model: Hybrid, tracks: Sequence[Track], group: ProcessGroup) -> None:
    """Set the model's transitions from how often each label follows each other, frame to frame, in each key."""
    chords = len(model.vocabulary)
    counts = torch.zeros(_KEYS, chords, chords, dtype=torch.long)

    for track in group.share(tracks):
        labels, label_of_frame = track.labels_at(np.arange(track.features.count))
        chord_of_label = torch.tensor([model.vocabulary.index(label) for label in labels])
        counts[track.key] += hmm.count_transitions(chord_of_label[label_of_frame], chords)

    model.transitions.update(group.sum(counts.to(model.device)).float())
