"""The HMM as a filter: posteriors while the frames still arrive, with a fixed lag of smoothing."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from chordnet.hmm.algorithms import validate
from chordnet.hmm.entry import Stepper
from chordnet.hmm.inputs import Lengths, for_each_frame, for_each_sequence, require_two_stages_at_most
from chordnet.hmm.numerics import NEG_INF, Mode, finite, full_precision, result_type, widest
from chordnet.hmm.structure import Structure


class FilterState(NamedTuple):
    """All that is kept of the past. Its size does not grow.

    Attributes:
        arriving: (B, S) the log score with which the next frame's states are reached. In a filter with entry scores
            this is (B, 2, S): the score of staying in each state, and that of moving there.
        filtered: (B, lag, S) for the latest frames, oldest first, the log scores given the frames up to each.
        emission: (B, lag, S) those frames' log emissions. In a filter with entry scores this is (B, lag, 2, S): the
            emissions, and the entry scores.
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
    return (weights / weights.sum(-1, keepdim=True).clamp_min(1)).nan_to_num(0.0)


def _pushed(history: Tensor, newest: Tensor) -> Tensor:
    """``history`` (B, lag, ...) without its oldest frame, and with the ``newest`` (B, ...)."""
    return torch.cat([history[:, 1:], newest[:, None]], 1)


def _where_real(is_real: Tensor, new: FilterState, old: FilterState) -> FilterState:
    """The ``new`` state of the sequences that had a frame, by ``is_real`` (B,), and the ``old`` state of the others."""
    fields = []
    for new_values, old_values in zip(new, old, strict=True):
        mask = is_real.view(-1, *[1] * (new_values.ndim - 1))
        fields.append(torch.where(mask, new_values, old_values))
    return FilterState(*fields)


def _require_valid(name: str, values: Tensor) -> None:
    if not bool((values < torch.inf).all()):
        raise ValueError(f"{name} has NaN or +inf")


class OnlineFilter:
    """Fixed-lag smoothing, batched and on any device. A frame takes ``lag + 1`` steps through the transitions.

    Args:
        log_transition: (S, S) as [from, to], or a structured form.
        log_initial: (S,), or (B, S) for a batch of just that size.
        lag: How many later frames each posterior waits for. With 0 this is the forward filter.
        entries: Whether frames may come with ``log_entry``. Such a filter keeps more, and always works in log space.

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

    def __init__(
        self, log_transition: Tensor | Structure, log_initial: Tensor, *, lag: int = 0, entries: bool = False
    ) -> None:
        if not isinstance(lag, int) or lag < 0:
            raise ValueError(f"lag must be a whole number of frames from 0, not {lag!r}")
        self.lag = lag
        self.entries = entries

        one_frame = torch.atleast_2d(log_initial)[:, None]
        structure, _ = validate(one_frame, log_transition, log_initial, None, True)
        for values in (log_initial, *structure.weights):
            _require_valid("log_transition or log_initial", values)
        if entries:
            require_two_stages_at_most(structure)

        # Without mixing, a state that is thousands of nats behind can come back, and needs its digits.
        mode = Mode.SCALED if structure.mixing and not entries else Mode.LOG
        self.dtype = result_type(log_initial) if mode == Mode.SCALED else widest(log_initial.device)
        self._initial = log_initial.detach().to(self.dtype)

        weights = [weight.detach().to(self.dtype) for weight in structure.weights]
        if mode == Mode.SCALED:
            weights = [(weights[0] - weights[0].max()).exp()]
        self._onward = Stepper(structure.with_weights(weights), mode)
        self._back = Stepper(structure.with_weights(weights), mode, backwards=True)

    def start(self, batch: int) -> FilterState:
        """The state of ``batch`` sequences before their first frame."""
        if self._initial.ndim == 2 and len(self._initial) != batch:
            raise ValueError(f"log_initial is for {len(self._initial)} sequences, not {batch}")

        states = self._initial.shape[-1]
        arriving = self._initial.expand(batch, states).clone()
        filtered = arriving.new_zeros(batch, self.lag, states)
        seen = arriving.new_zeros(batch)
        if not self.entries:
            return FilterState(arriving, filtered, filtered, seen)

        # No path moves into the first frame, so its entry scores count for nothing.
        stays_and_moves = torch.stack([arriving, torch.full_like(arriving, NEG_INF)], 1)
        return FilterState(stays_and_moves, filtered, arriving.new_zeros(batch, self.lag, 2, states), seen)

    @staticmethod
    def _carry(step: Stepper, scores: Tensor, entry: Tensor | None = None) -> Tensor:
        """Carry log scores (B, S) over one transition, up to a constant."""
        if step.mode == Mode.SCALED:
            return step(scores.softmax(-1)).log()
        return step(_shifted(scores), entry)

    def _carry_back(self, future: Tensor, frame: Tensor) -> Tensor:
        """The log scores (B, S) of all that follows a frame, from those of the next frame and what is kept of it."""
        if not self.entries:
            return self._carry(self._back, future + frame)
        emission, entry = frame.unbind(1)
        return self._carry(self._back, future + emission, entry)

    def _filter(self, arriving: Tensor, emission: Tensor, log_entry: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Take in one frame. Returns its filtered log scores, what arrives at the next, and what is kept of it."""
        if not self.entries:
            filtered = arriving + emission
            return filtered, self._carry(self._onward, filtered), emission

        entry = torch.zeros_like(emission) if log_entry is None else log_entry.to(self.dtype).expand_as(emission)
        stayed, moved = arriving.unbind(1)
        filtered = _shifted(torch.logaddexp(stayed, moved + entry) + emission)
        stays_and_moves = torch.stack([self._onward.stayed(filtered), self._onward.split.moved(filtered)], 1)
        return filtered, stays_and_moves, torch.stack([emission, entry], 1)

    def _require_entries(self, log_entry: Tensor | None) -> None:
        if log_entry is not None and not self.entries:
            raise ValueError("log_entry needs a filter that was made with entries=True")

    def step(
        self, log_emission: Tensor, state: FilterState, *, log_entry: Tensor | None = None
    ) -> tuple[Tensor, FilterState]:
        """Take in one frame (B, S), unchecked. This never waits for the device, and can be exported.

        ``log_entry`` broadcasts to (B, S). Returns the posteriors (B, S) of ``lag`` frames ago, and the new state.
        """
        self._require_entries(log_entry)
        emission = _shifted(log_emission.to(self.dtype))
        filtered, arriving, kept = self._filter(state.arriving, emission, log_entry)
        if self.lag == 0:
            return _probabilities(filtered), state._replace(arriving=arriving)

        later_frames = _pushed(state.emission, kept)
        future = torch.zeros_like(emission)
        for frame in reversed(later_frames.unbind(1)):
            future = self._carry_back(future, frame)

        is_due = state.seen >= self.lag
        posterior = _probabilities(state.filtered[:, 0] + future) * is_due[:, None]
        seen = (state.seen + 1).clamp_max(self.lag)
        return posterior, FilterState(arriving, _pushed(state.filtered, filtered), later_frames, seen)

    @staticmethod
    def _real_frames(log_emission: Tensor, state: FilterState, lengths: Lengths, check: bool) -> Tensor:
        """Check the shapes. Returns (B, T), whether each frame lies within its sequence's length."""
        batch, _, states = state.filtered.shape
        if log_emission.ndim != 3 or log_emission.shape[::2] != (batch, states):
            raise ValueError(f"log_emission must have shape ({batch}, T, {states}), not {tuple(log_emission.shape)}")

        frames = log_emission.shape[1]
        sizes = torch.as_tensor([frames] * batch if lengths is None else lengths, device=log_emission.device)
        is_in_range = (sizes >= 0) & (sizes <= frames)
        if sizes.shape != (batch,) or (check and not bool(is_in_range.all())):
            raise ValueError(f"lengths must be {batch} integers from 0 to {frames}, not {sizes.tolist()}")
        return torch.arange(frames, device=sizes.device) < sizes[:, None]

    @torch.no_grad()
    def __call__(
        self,
        log_emission: Tensor,
        state: FilterState,
        lengths: Lengths = None,
        *,
        check: bool = True,
        log_entry: Tensor | None = None,
    ) -> tuple[Tensor, FilterState]:
        """Take in further frames.

        Args:
            log_emission: (B, T, S). T may be 0.
            state: From ``start``, or from the last call. It is left as it is.
            lengths: (B,) how many of the frames each sequence has, from 0 to T.
            check: False skips the look for NaN and +inf, which waits for the device.
            log_entry: These frames' entry scores, which broadcast to (B, T, S).

        Returns:
            Posteriors (B, T, S) and the new state. Row ``t`` is for the frame ``lag`` before frame ``t``, given all
            up to ``t``. It is zero where there is no such frame or no possible path, and past a length.
        """
        self._require_entries(log_entry)
        is_real = self._real_frames(log_emission, state, lengths, check)
        if log_entry is not None:
            log_entry = for_each_frame(log_entry, log_emission)
        if check:
            _require_valid("log_emission", log_emission[is_real])
        if check and log_entry is not None:
            _require_valid("log_entry", log_entry[is_real])

        posteriors = torch.zeros_like(log_emission, dtype=result_type(log_emission))
        with full_precision(log_emission.device):
            for t in range(log_emission.shape[1]):
                entry = None if log_entry is None else log_entry[:, t]
                posterior, new_state = self.step(log_emission[:, t], state, log_entry=entry)
                posteriors[:, t] = torch.where(is_real[:, t, None], posterior, 0)
                state = _where_real(is_real[:, t], new_state, state)
        return posteriors, state

    @torch.no_grad()
    def pending(self, state: FilterState, *, log_final: Tensor | None = None) -> Tensor:
        """The posteriors (B, lag, S) of the latest frames, oldest first, as they stand: for when the input ends.

        ``log_final`` (S,) or (B, S) is added at the newest frame.
        """
        batch, _, states = state.filtered.shape
        future = state.filtered.new_zeros(batch, states)
        if log_final is not None:
            _require_valid("log_final", for_each_sequence("log_final", log_final, state.filtered))
            future = _shifted(future + log_final).to(self.dtype)

        joint = torch.full_like(state.filtered, NEG_INF)
        with full_precision(future.device):
            for back in range(1, self.lag + 1):
                was_seen = state.seen[:, None] >= back
                joint[:, -back] = torch.where(was_seen, state.filtered[:, -back] + future, NEG_INF)
                future = self._carry_back(future, state.emission[:, -back])
        return _probabilities(joint)
