"""The HMM as a filter: posteriors while the frames still arrive, with a fixed lag of smoothing."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from chordnet.hmm.algorithms import Lengths, validate
from chordnet.hmm.numerics import NEG_INF, Mode, finite, full_precision, widest
from chordnet.hmm.structure import Structure


class FilterState(NamedTuple):
    """All that is kept of the past. Its size does not grow.

    Attributes:
        arriving: (B, S) the log score with which the next frame's states are reached.
        filtered: (B, lag, S) for the latest frames, oldest first, the log scores given the frames up to each.
        emission: (B, lag, S) those frames' log emissions.
        seen: (B,) how many of those frames there have been, up to ``lag``.
    """

    arriving: Tensor
    filtered: Tensor
    emission: Tensor
    seen: Tensor


def _shifted(scores: Tensor) -> Tensor:
    return scores - finite(scores.amax(-1, keepdim=True))


def _probabilities(scores: Tensor) -> Tensor:
    """A softmax that gives zeros where every state is forbidden."""
    weights = _shifted(scores).exp()
    return weights / weights.sum(-1, keepdim=True).clamp_min(1)


class OnlineFilter:
    """Fixed-lag smoothing, batched and on any device. A frame takes ``lag + 1`` steps through the transitions.

    Args:
        log_transition: (S, S) as [from, to], or a structured form.
        log_initial: (S,).
        lag: How many later frames each posterior waits for. With 0 this is the forward filter.

    Examples:
        >>> import torch
        >>> from chordnet import hmm
        >>> emission, transition, initial = torch.randn(2, 9, 3), torch.randn(3, 3), torch.zeros(3)
        >>> online = hmm.OnlineFilter(transition, initial, lag=2)
        >>> _, state = online(emission[:, :4], online.start(2))
        >>> late, state = online(emission[:, 4:], state)
        >>> torch.allclose(late[:, -1], hmm.posteriors(emission, transition, initial)[:, -3], atol=1e-5)
        True
    """

    def __init__(self, log_transition: Tensor | Structure, log_initial: Tensor, *, lag: int = 0) -> None:
        if not isinstance(lag, int) or lag < 0:
            raise ValueError(f"lag must be a whole number of frames from 0, not {lag!r}")
        structure, _ = validate(log_initial[None, None], log_transition, log_initial, None, True)
        if not all(bool((x < torch.inf).all()) for x in (log_initial, *structure.weights)):
            raise ValueError("log_transition or log_initial has NaN or +inf")
        # Without mixing, a state that is thousands of nats behind can come back, and needs its digits.
        dtype = torch.promote_types(log_initial.dtype, torch.float32)
        self.dtype = dtype if structure.mixing else widest(log_initial.device)
        weights = [weight.detach().to(self.dtype) for weight in structure.weights]
        self._onward = structure.with_weights([(weights[0] - weights[0].max()).exp()] if structure.mixing else weights)
        self._back, self._initial, self.lag = self._onward.reversed(), log_initial.detach().to(self.dtype), lag

    def start(self, batch: int) -> FilterState:
        """The state before the first frame."""
        history = self._initial.new_zeros(batch, self.lag, len(self._initial))
        return FilterState(self._initial.repeat(batch, 1), history, history, history.new_zeros(batch))

    def _carry(self, scores: Tensor, transition: Structure) -> Tensor:
        """Log scores (B, S) that peak near 0, over one transition, up to a constant."""
        if transition.mixing:
            return transition.step(scores.softmax(-1), Mode.SCALED).log()
        return transition.step(_shifted(scores), Mode.LOG)

    def step(self, log_emission: Tensor, state: FilterState) -> tuple[Tensor, FilterState]:
        """One frame (B, S), unchecked. It never waits for the device, and can be exported."""
        emission = _shifted(log_emission.to(self.dtype))
        filtered = state.arriving + emission
        arriving = self._carry(filtered, self._onward)
        if self.lag == 0:
            return _probabilities(filtered).nan_to_num(0.0), state._replace(arriving=arriving)
        emissions = torch.cat([state.emission[:, 1:], emission[:, None]], 1)
        future = torch.zeros_like(emission)
        for later in reversed(emissions.unbind(1)):
            future = self._carry(future + later, self._back)
        posterior = _probabilities(state.filtered[:, 0] + future).nan_to_num(0.0) * (state.seen >= self.lag)[:, None]
        history = torch.cat([state.filtered[:, 1:], filtered[:, None]], 1)
        return posterior, FilterState(arriving, history, emissions, (state.seen + 1).clamp_max(self.lag))

    @torch.no_grad()
    def __call__(
        self, log_emission: Tensor, state: FilterState, lengths: Lengths = None, *, check: bool = True
    ) -> tuple[Tensor, FilterState]:
        """Take in further frames.

        Args:
            log_emission: (B, T, S). T may be 0.
            state: From ``start``, or from the last call. It is left as it is.
            lengths: (B,) how many of the frames each sequence has, from 0 to T.
            check: False skips the look for NaN and +inf, which waits for the device.

        Returns:
            Posteriors (B, T, S) and the new state. Row ``t`` is for the frame ``lag`` before frame ``t``, given all
            up to ``t``. It is zero where there is no such frame or no possible path, and past a length.
        """
        batch, states = state.arriving.shape
        if log_emission.ndim != 3 or log_emission.shape[::2] != (batch, states):
            raise ValueError(f"log_emission must have shape ({batch}, T, {states}), not {tuple(log_emission.shape)}")
        frames = log_emission.shape[1]
        sizes = torch.as_tensor([frames] * batch if lengths is None else lengths, device=log_emission.device)
        if sizes.shape != (batch,) or (check and not bool(((sizes >= 0) & (sizes <= frames)).all())):
            raise ValueError(f"lengths must be {batch} integers from 0 to {frames}, not {sizes.tolist()}")
        real = torch.arange(frames, device=sizes.device) < sizes[:, None]
        if check and not bool((log_emission[real] < torch.inf).all()):
            raise ValueError("log_emission has NaN or +inf")
        posteriors = torch.zeros_like(log_emission, dtype=torch.promote_types(log_emission.dtype, torch.float32))
        with full_precision(log_emission.device):
            for t, is_real in enumerate(real.unbind(1)):
                posterior, after = self.step(log_emission[:, t], state)
                posteriors[:, t] = torch.where(is_real[:, None], posterior, 0)
                state = FilterState._make(
                    torch.where(is_real.view(-1, *[1] * (new.ndim - 1)), new, old)
                    for new, old in zip(after, state, strict=True)
                )
        return posteriors, state

    @torch.no_grad()
    def pending(self, state: FilterState) -> Tensor:
        """(B, lag, S) the posteriors of the latest frames, oldest first, as they stand: for when the input ends."""
        joint, future = torch.full_like(state.filtered, NEG_INF), torch.zeros_like(state.arriving)
        with full_precision(future.device):
            for back in range(1, self.lag + 1):
                joint[:, -back] = torch.where(state.seen[:, None] >= back, state.filtered[:, -back] + future, NEG_INF)
                future = self._carry(future + state.emission[:, -back], self._back)
        return _probabilities(joint).nan_to_num(0.0)
