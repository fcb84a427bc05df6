"""The loss for a crop whose chords are known in order, but whose changes may lie anywhere.

The crop's chords become a left-to-right chain, with a state for each. The loss is the log of the sum over all chord
sequences, less that over the paths through the chain.
"""

from __future__ import annotations

import torch
from torch import Tensor

from chordnet import hmm
from chordnet.data.batches import Batch
from chordnet.hmm.numerics import last_frames
from chordnet.hmm.structure import Staged
from chordnet.model.hybrid import Hybrid
from chordnet.theory.vocabulary import UNSCORED


def _runs(labels: Tensor) -> tuple[Tensor, Tensor]:
    """From ``labels`` (B, T), the number (B, T) of each frame's run of one label, and the runs' labels (B, K)."""
    is_change = labels != labels.roll(1, 1)
    is_change[:, 0] = False
    run_of_frame = is_change.cumsum(1)

    runs = int(run_of_frame.max()) + 1
    return run_of_frame, labels.new_full((len(labels), runs), UNSCORED).scatter(1, run_of_frame, labels)


def _chain(states: int, like: Tensor) -> Staged:
    """Each state stays or leads to the next, at no cost."""
    state = torch.arange(states, device=like.device)
    source = torch.cat([state, state[:-1]])
    target = torch.cat([state, state[1:]])
    return hmm.sparse(source, target, like.new_zeros(len(source)), states)


def sum_over_alignments(model: Hybrid, batch: Batch, scores: Tensor, log_entry: Tensor | None = None) -> Tensor:
    """Return -log P(the crops' chords in their order | features) in nats, summed over the crops.

    A passage without a label keeps its place, and its sound plays no part on either side.

    Args:
        model: Its transitions must have one state for each chord.
        batch: Its labels (B, T) give the order of the chords.
        scores: (B, T, C) log emissions.
        log_entry: (B, T, 1) the scores of a chord's beginning in each frame, if the front end predicts them.
    """
    transition, initial = model.transitions()
    matrix = transition.dense()

    is_labelled = batch.labels != UNSCORED
    scores = scores.masked_fill(~is_labelled[..., None], 0)
    if log_entry is not None:
        follows_a_label = is_labelled & is_labelled.roll(1, 1)
        log_entry = log_entry * follows_a_label[..., None]
    all_paths = hmm.log_likelihood(scores, transition, initial, batch.lengths, check=False, log_entry=log_entry)

    run_of_frame, run_labels = _runs(batch.labels)
    is_chord = run_labels != UNSCORED
    chord = run_labels.clamp_min(0)
    state = torch.arange(chord.shape[1], device=chord.device)

    # The chain has no weights of its own. Every frame is charged a stay, and entering a state puts that right.
    stay = matrix.diagonal()[chord] * is_chord
    change = matrix[chord.roll(1, 1), chord] * (is_chord & is_chord.roll(1, 1))
    emission = scores.gather(2, chord[:, None].expand(-1, scores.shape[1], -1)) + stay[:, None]
    entry = (change - stay)[:, None]
    if log_entry is not None:
        entry = entry + log_entry

    is_own_frame = run_of_frame[..., None] == state
    is_allowed = torch.where(is_chord[:, None], is_labelled[..., None], is_own_frame)
    last_run = last_frames(run_of_frame[..., None], batch.lengths)

    sheet_paths = hmm.log_likelihood(
        emission.masked_fill(~is_allowed, -torch.inf),
        _chain(len(state), scores),
        (initial[chord] * is_chord - stay).masked_fill(state != 0, -torch.inf),
        batch.lengths,
        check=False,
        log_entry=entry,
        log_final=torch.zeros_like(stay).masked_fill(state != last_run, -torch.inf),
    )
    return (all_paths - sheet_paths).sum()
