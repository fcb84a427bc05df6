"""The layer's public functions.

All take ``log_emission`` (B, T, S), ``log_transition`` (S, S) as [from, to] or a structured form,
``log_initial`` (S,) and ``lengths`` (B,), each from 1 to T. Frames past a length are ignored. -inf forbids,
and nothing has to be normalised. Results are float32, or float64 for float64 emissions.

``backend`` overrides the choice by device. Wrong shapes raise ValueError. So do NaN, +inf and impossible
lengths or labels, which takes a look at the values. ``check=False`` skips that wait for the device: then
NaN and +inf give a NaN score, and lengths and labels are clamped.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from chordnet.hmm import backends
from chordnet.hmm.expectation import Posteriors
from chordnet.hmm.numerics import NEG_INF, full_precision, widest
from chordnet.hmm.structure import MIXING_RANGE, Dense, Staged, Structure
from chordnet.hmm.trellis import BestPath, LogLikelihood, TrellisOptions

Lengths = Tensor | Sequence[int] | None


def _integers(name: str, values: Tensor, shape: tuple[int, ...], low: int, high: int, check: bool) -> Tensor:
    if values.shape != shape or values.is_floating_point() or values.dtype == torch.bool:
        raise ValueError(f"{name} must be integers of shape {shape}, not {values.dtype} of shape {tuple(values.shape)}")
    clamped = values.long().clamp(low, high)
    if check and bool((clamped != values).any()):
        raise ValueError(f"{name} must lie from {low} to {high}, not {values[clamped != values][0].item()}")
    return clamped


def validate(
    emission: Tensor, transition: Tensor | Structure, initial: Tensor, lengths: Lengths, check: bool
) -> tuple[Structure, Tensor | None]:
    structure = transition if isinstance(transition, Dense | Staged) else Dense(transition)
    for name, tensor in (
        ("log_emission", emission),
        ("log_transition", structure.weights[0]),
        ("log_initial", initial),
    ):
        if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
            raise ValueError(f"{name} must be a floating-point tensor, not {getattr(tensor, 'dtype', type(tensor))!r}")
        if tensor.device != emission.device:
            raise ValueError(f"{name} is on {tensor.device} but log_emission is on {emission.device}")
    if emission.ndim != 3 or emission.numel() == 0:
        raise ValueError(f"log_emission must have a non-empty shape (B, T, S), not {tuple(emission.shape)}")
    batch, frames, states = emission.shape
    shape = tuple(structure.matrix.shape) if isinstance(structure, Dense) else (structure.states,) * 2
    if shape != (states, states):
        raise ValueError(f"log_transition must have shape {(states, states)}, not {shape}")
    if initial.shape != (states,):
        raise ValueError(f"log_initial must have shape {(states,)}, not {tuple(initial.shape)}")
    if isinstance(structure, Dense) and structure.mixing is not False and (check or emission.device.type == "cpu"):
        low, high = structure.matrix.detach().aminmax()
        structure = Dense(structure.matrix, bool(high - low <= MIXING_RANGE))
    if lengths is None:
        return structure, None
    return structure, _integers("lengths", torch.as_tensor(lengths), (batch,), 1, frames, check).to(emission.device)


def _prepared(
    emission: Tensor,
    transition: Tensor | Structure,
    initial: Tensor,
    lengths: Lengths,
    backend: str | None,
    check: bool,
) -> tuple[TrellisOptions, Tensor, Tensor]:
    """The settings, emissions and initial distribution, on the device that will do the work."""
    structure, sizes = validate(emission, transition, initial, lengths, check)
    if backends.runs_on_host(backend, emission.device, structure):
        emission, initial = emission.cpu(), initial.cpu()
        structure, sizes = validate(emission, structure.cpu(), initial, sizes, check)
    return (
        TrellisOptions(structure, sizes, backends.choose(backend, emission.device, structure), check),
        emission,
        initial,
    )


def log_likelihood(
    log_emission: Tensor,
    log_transition: Tensor | Structure,
    log_initial: Tensor,
    lengths: Lengths = None,
    *,
    backend: str | None = None,
    check: bool = True,
) -> Tensor:
    """(B,) the log of the sum over all paths; differentiable once. With no possible path: -inf, gradient 0."""
    settings, emission, initial = _prepared(log_emission, log_transition, log_initial, lengths, backend, check)
    with full_precision(emission.device):
        return LogLikelihood.apply(settings, emission, initial, *settings.transition.weights).to(log_emission.device)


def posteriors(
    log_emission: Tensor,
    log_transition: Tensor | Structure,
    log_initial: Tensor,
    lengths: Lengths = None,
    *,
    backend: str | None = None,
    check: bool = True,
    differentiable: bool = False,
) -> Tensor:
    """(B, T, S) state probabilities. Zero past each length, and with no possible path.

    With ``differentiable``, they have a first-order gradient, as a minimum Bayes risk criterion needs.
    """
    settings, emission, initial = _prepared(log_emission, log_transition, log_initial, lengths, backend, check)
    with full_precision(emission.device):
        if differentiable:
            return Posteriors.apply(settings, emission, initial, *settings.transition.weights).to(log_emission.device)
        trellis = settings.trellis(emission, initial)
        trellis.forward()
        return trellis.smooth(None, transitions=False, last=True)[0].to(log_emission.device, trellis.dtype)


@torch.no_grad()
def viterbi(
    log_emission: Tensor,
    log_transition: Tensor | Structure,
    log_initial: Tensor,
    lengths: Lengths = None,
    *,
    backend: str | None = None,
    check: bool = True,
) -> BestPath:
    """The best path and its score, without a gradient. With no possible path: all -1, and -inf."""
    transition = log_transition.for_viterbi() if isinstance(log_transition, Staged) else log_transition
    settings, emission, initial = _prepared(log_emission, transition, log_initial, lengths, backend, check)
    with full_precision(emission.device):
        path, score = settings.trellis(emission, initial, best=True).best_path()
    return BestPath(path.to(log_emission.device), score.to(log_emission.device))


def _real_frames(emission: Tensor, lengths: Tensor | None) -> Tensor:
    time = torch.arange(emission.shape[1], device=emission.device).expand(emission.shape[:2])
    return time < (emission.shape[1] if lengths is None else lengths[:, None])


def _states(name: str, values: Tensor, emission: Tensor, real: Tensor, low: int, check: bool) -> Tensor:
    """Validate (B, T) states, whatever stands past the lengths."""
    values = values.to(emission.device)
    values = values.masked_fill(~real, 0) if values.shape == real.shape else values
    return _integers(name, values, tuple(real.shape), low, emission.shape[2] - 1, check)


def path_score(
    log_emission: Tensor,
    log_transition: Tensor | Structure,
    log_initial: Tensor,
    path: Tensor,
    lengths: Lengths = None,
    *,
    check: bool = True,
) -> Tensor:
    """(B,) the differentiable score of ``path`` (B, T). A forbidden path: -inf, gradient 0."""
    structure, sizes = validate(log_emission, log_transition, log_initial, lengths, check)
    real, wide = _real_frames(log_emission, sizes), widest(log_emission.device)
    path = _states("path", path, log_emission, real, 0, check)
    pairs = path[:, :-1] * structure.states + path[:, 1:]
    steps = structure.dense().flatten().index_select(0, pairs.flatten()).view_as(pairs)
    moves = torch.cat([log_initial[path[:, :1]].to(wide), steps.to(wide)], 1)
    score = (log_emission.gather(2, path[..., None])[..., 0] + moves).masked_fill(~real, 0).sum(1)
    if check and not bool((score < torch.inf).all()):
        raise ValueError("the path passes through NaN or +inf")
    return score.masked_fill(score == NEG_INF, NEG_INF).to(torch.promote_types(log_emission.dtype, torch.float32))


def labelled_log_likelihood(
    log_emission: Tensor,
    log_transition: Tensor | Structure,
    log_initial: Tensor,
    labels: Tensor,
    lengths: Lengths = None,
    *,
    backend: str | None = None,
    check: bool = True,
) -> Tensor:
    """(B,) the log of the sum over the paths that agree with ``labels``.

    ``labels`` is (B, T) states, with -1 for frames that are summed over, or (B, T, S) of bool that marks
    the states allowed in each frame.
    """
    _, sizes = validate(log_emission, log_transition, log_initial, lengths, check)
    if labels.dtype != torch.bool or labels.shape != log_emission.shape:
        states = _states("labels", labels, log_emission, _real_frames(log_emission, sizes), -1, check)[..., None]
        labels = (states < 0) | (states == torch.arange(log_emission.shape[2], device=states.device))
    allowed = torch.where(labels, log_emission, NEG_INF)
    return log_likelihood(allowed, log_transition, log_initial, sizes, backend=backend, check=check)
