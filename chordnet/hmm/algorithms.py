"""The layer's public functions.

A batch has B sequences of up to T frames, and the model has S states. All scores are natural logarithms, -inf
forbids, and nothing has to be normalised. The functions share these arguments:

- ``log_emission`` (B, T, S) scores each state in each frame.
- ``log_transition`` is a matrix (S, S), [from, to], or a structured form.
- ``log_initial`` (S,) or (B, S) is added at the first frame.
- ``lengths`` (B,) are each from 1 to T. Frames past a length are ignored.
- ``log_entry`` broadcasts to (B, T, S), and is added when a path enters state s at frame t > 0 from another state.
- ``log_final`` (S,) or (B, S) is added at each sequence's last frame.
- ``backend`` overrides the choice of a back end by the device.

Results are float32, or float64 for float64 emissions. Wrong shapes raise ValueError. So do NaN, +inf and impossible
lengths or labels, which takes a look at the values. ``check=False`` skips that wait for the device: then NaN and
+inf give a NaN score, and lengths and labels are clamped.
"""

from __future__ import annotations

import torch
from torch import Tensor

from chordnet.hmm import operators
from chordnet.hmm.checks import checked
from chordnet.hmm.inputs import Inputs, Lengths, checked_inputs, integers
from chordnet.hmm.numerics import NEG_INF, last_frames, real_frames, result_type, widest
from chordnet.hmm.planning import with_known_mixing
from chordnet.hmm.structure import Structure
from chordnet.hmm.trellis import BestPath


def validate(
    emission: Tensor, transition: Tensor | Structure, initial: Tensor, lengths: Lengths, check: bool
) -> tuple[Structure, Tensor | None]:
    """Check a model's shapes. Returns its transitions, which now know whether they are mixing, and its lengths."""
    inputs = checked_inputs(emission, transition, initial, lengths, None, None, check)
    structure, _ = with_known_mixing(inputs.transition, None, check)
    return structure, inputs.lengths


def log_likelihood(
    log_emission: Tensor,
    log_transition: Tensor | Structure,
    log_initial: Tensor,
    lengths: Lengths = None,
    *,
    backend: str | None = None,
    check: bool = True,
    log_entry: Tensor | None = None,
    log_final: Tensor | None = None,
) -> Tensor:
    """The log of the sum over all paths, as (B,). It can be differentiated once.

    A sequence with no possible path gives -inf, and a gradient of 0.
    """
    inputs = checked_inputs(log_emission, log_transition, log_initial, lengths, log_entry, log_final, check)
    return operators.log_likelihood(operators.call_of(inputs, backend, check))


def posteriors(
    log_emission: Tensor,
    log_transition: Tensor | Structure,
    log_initial: Tensor,
    lengths: Lengths = None,
    *,
    backend: str | None = None,
    check: bool = True,
    differentiable: bool = False,
    log_entry: Tensor | None = None,
    log_final: Tensor | None = None,
) -> Tensor:
    """The probability of each state in each frame, as (B, T, S). It is 0 past each length, and with no possible path.

    With ``differentiable``, the result has a first-order gradient, as a minimum Bayes risk criterion needs.
    """
    inputs = checked_inputs(log_emission, log_transition, log_initial, lengths, log_entry, log_final, check)
    call = operators.call_of(inputs, backend, check)
    if differentiable:
        return operators.differentiable_posteriors(*call)
    with torch.no_grad():
        return operators.hmm_posteriors(*call)


@torch.no_grad()
def viterbi(
    log_emission: Tensor,
    log_transition: Tensor | Structure,
    log_initial: Tensor,
    lengths: Lengths = None,
    *,
    backend: str | None = None,
    check: bool = True,
    log_entry: Tensor | None = None,
    log_final: Tensor | None = None,
) -> BestPath:
    """The best path (B, T) and its score (B,), without a gradient. With no possible path they are -1 and -inf.

    With ``log_entry``, a path stays in its state where entering it would score just the same.
    """
    inputs = checked_inputs(log_emission, log_transition, log_initial, lengths, log_entry, log_final, check)
    inputs = inputs._replace(transition=inputs.transition.for_viterbi())
    path, score = operators.hmm_viterbi(*operators.call_of(inputs, backend, check))
    return BestPath(path, score)


def _states(name: str, values: Tensor, inputs: Inputs, lowest: int, check: bool) -> Tensor:
    """Require (B, T) states from ``lowest`` up. Whatever stands past the lengths becomes 0."""
    batch, frames, states = inputs.emission.shape
    values = values.to(inputs.emission.device)
    if inputs.lengths is not None and values.shape == (batch, frames):
        values = values.masked_fill(~real_frames(values, inputs.lengths), 0)
    return integers(name, values, (batch, frames), lowest, states - 1, check)


def _along(scores: Tensor, path: Tensor) -> Tensor:
    """(B, T) the ``scores`` (B, T, S) of the states of ``path`` (B, T)."""
    return scores.gather(2, path[..., None])[..., 0]


def _step_scores(inputs: Inputs, path: Tensor, dtype: torch.dtype) -> Tensor:
    """(B, T - 1) the transition and entry scores of each step of ``path`` (B, T)."""
    before = path[:, :-1]
    after = path[:, 1:]
    pairs = before * inputs.emission.shape[2] + after

    matrix = inputs.transition.dense()
    if matrix.ndim == 3:  # each sequence has its own
        scores = matrix.flatten(1).gather(1, pairs).to(dtype)
    else:
        scores = matrix.flatten().index_select(0, pairs.flatten()).view_as(pairs).to(dtype)

    if inputs.entry is None:
        return scores
    return scores + _along(inputs.entry, path)[:, 1:].masked_fill(before == after, 0)


def path_score(
    log_emission: Tensor,
    log_transition: Tensor | Structure,
    log_initial: Tensor,
    path: Tensor,
    lengths: Lengths = None,
    *,
    check: bool = True,
    log_entry: Tensor | None = None,
    log_final: Tensor | None = None,
) -> Tensor:
    """The differentiable score (B,) of ``path`` (B, T). A forbidden path gives -inf, and a gradient of 0."""
    inputs = checked_inputs(log_emission, log_transition, log_initial, lengths, log_entry, log_final, check)
    path = _states("path", path, inputs, 0, check)
    wide = widest(log_emission.device)

    start = inputs.initial.gather(1, path[:, :1]).to(wide)
    by_frame = _along(log_emission, path) + torch.cat([start, _step_scores(inputs, path, wide)], 1)
    if inputs.lengths is not None:
        by_frame = by_frame.masked_fill(~real_frames(path, inputs.lengths), 0)
    score = by_frame.sum(1)

    if inputs.final is not None:
        last_state = last_frames(path[..., None], inputs.lengths)
        score = score + inputs.final.gather(1, last_state)[:, 0]

    if check:
        score = checked(score, ~(score < torch.inf), "the path passes through NaN or +inf")
    return score.masked_fill(score == NEG_INF, NEG_INF).to(result_type(log_emission))  # the mask stops the gradient


def labelled_log_likelihood(
    log_emission: Tensor,
    log_transition: Tensor | Structure,
    log_initial: Tensor,
    labels: Tensor,
    lengths: Lengths = None,
    *,
    backend: str | None = None,
    check: bool = True,
    log_entry: Tensor | None = None,
    log_final: Tensor | None = None,
) -> Tensor:
    """The log of the sum over the paths that agree with ``labels``, as (B,).

    ``labels`` is (B, T) states, with -1 for frames that are summed over, or (B, T, S) of bool that marks
    the states allowed in each frame.
    """
    inputs = checked_inputs(log_emission, log_transition, log_initial, lengths, log_entry, log_final, check)

    if labels.dtype == torch.bool and labels.shape == log_emission.shape:
        is_allowed = labels
    else:
        label = _states("labels", labels, inputs, -1, check)[..., None]
        state = torch.arange(log_emission.shape[2], device=label.device)
        is_allowed = (label < 0) | (label == state)

    inputs = inputs._replace(emission=torch.where(is_allowed, log_emission, NEG_INF))
    return operators.log_likelihood(operators.call_of(inputs, backend, check))
