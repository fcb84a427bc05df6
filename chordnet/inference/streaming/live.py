"""One step of live recognition: a hop of samples in, a decided chord out. The state is the caller's."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils import _pytree as pytree

from chordnet import hmm, registry
from chordnet.errors import UsageError, within
from chordnet.features.onsets import ONSETS
from chordnet.features.running import RunningFeatures
from chordnet.inference.paths import agreement, reduction
from chordnet.inference.segments import calibrated
from chordnet.model.frontends import SILENCE
from chordnet.model.hybrid import REGISTERED_PARTS, Hybrid

_LONGEST_LAG = 2.0  # seconds of the HMM's smoothing, beyond which a posterior no longer moves
_URGENCY_HALVING_LAG = 0.3  # seconds of smoothing that halve the urgency
_HYSTERESIS = 0.35  # by which another chord's expected agreement must beat the current one's
_SILENCE_BONUS = 50.0  # nats for N in a silent frame, which make it certain


class Timing(NamedTuple):
    """How a stream spends its delay. Each step takes one hop of samples, so steps and frames are equally long.

    Attributes:
        lead: How many zeros come before the audio in the first hop, so that the windows are centred on the frames.
        filling: How many steps pass before the first window is full.
        lookahead: How many later frames the network sees before it scores a frame.
        lag: How many later frames the HMM sees before it decides a frame.
    """

    lead: int
    filling: int
    lookahead: int
    lag: int

    @property
    def waiting(self) -> int:
        """How many steps pass before the one that decides frame 0."""
        return self.filling + self.lookahead + self.lag


class LiveState(NamedTuple):
    """What one step hands to the next. Every tensor keeps its shape.

    Attributes:
        samples: (window - hop,) the samples that the next window shares with the last.
        features: The running estimates of tuning and level.
        frontend: The network's memory of past frames.
        filter: The HMM's state.
        silent: (lookahead + 1,) is 1 for each of the latest frames that is silent, with the oldest first.
        chord: (C,) is 1 for the current chord and 0 for the others. It is all zero before frame 0 is decided.
        steps: (1,) how many steps have been taken. It stops counting once frame 0 is decided.
    """

    samples: Tensor
    features: list[Tensor]
    frontend: list[Tensor]
    filter: hmm.FilterState
    silent: Tensor
    chord: Tensor
    steps: Tensor


def why_not_live(model: Hybrid) -> str | None:
    """Return the reason why a model cannot stream, or None if it can."""
    if not model.frontend.lookaheads:
        return f"its front end, {model.spec['frontend']['kind']!r}, needs the audio after each frame as well as before"
    if model.frontend.predicts_entry:
        return "its front end predicts where chords begin, which a stream's HMM does not take"
    if ONSETS in model.features.groups():
        return "its features have onsets, which a stream does not use"
    if model.decoder.smoothing != "none":
        return "it filters the chords' scores over later frames (decoder.smoothing)"
    if model.decoder.cache_weight:
        return "it favours the chords that come later in the song too (decoder.cache_weight)"
    if model.decoder.beat_synchronous:
        return "it needs the whole recording's beats (decoder.beat_synchronous)"
    if model.second_pass is not None:
        return "its language model makes a second pass over the whole recording"
    return None


def split_delay(delay: float, model: Hybrid, spent: float = 0.0) -> Timing:
    """Share ``delay`` seconds, of which a resampler has ``spent`` some, among the parts of a model that can stream.

    The window takes its time first. The network's look-ahead gets up to half of the rest, and the HMM what remains.
    A delay that is too short raises ``UsageError``.
    """
    within("delay", delay, 0, 3600)
    spectrum = model.features.spectrum
    hop_seconds = model.features.hop_seconds
    lookaheads = model.frontend.lookaheads

    # Just before a frame's window is full, the chords are known up to half a hop before that frame.
    samples_ahead = spectrum.window - spectrum.window // 2
    fixed_delay = spent + samples_ahead / spectrum.sample_rate + hop_seconds / 2 - model.features.start
    spare_frames = math.floor((delay - fixed_delay) / hop_seconds)
    if spare_frames < min(lookaheads):
        least = math.ceil(1000 * (fixed_delay + min(lookaheads) * hop_seconds)) / 1000
        raise UsageError(f"this model needs a delay of at least {least} s, not {delay}")

    affordable = [frames for frames in lookaheads if 2 * frames <= spare_frames]
    lookahead = max(affordable, default=min(lookaheads))

    lag = 0
    if model.decoder.method != "frame":
        lag = min(spare_frames - lookahead, round(_LONGEST_LAG / hop_seconds))

    lead = -samples_ahead % spectrum.hop
    filling = (samples_ahead + lead) // spectrum.hop - 1
    return Timing(lead, filling, lookahead, lag)


class LiveStep(nn.Module):
    """A model, set up to decide each frame within a given delay.

    A step has no branch on its inputs, so that it can be traced and exported.

    Args:
        model: One that can stream, in evaluation mode.
        delay: In seconds. ``split_delay`` shares it out.
        spent: The seconds of it that a resampler takes.
        vocabulary: A smaller one to decode in.

    Attributes:
        timing: How the delay is spent.
        head: The row of the front end's outputs that has the chosen look-ahead.
        factor: What the scores are multiplied by, after ``decoder.urgency``.
        vocabulary: The C chords that it decides among.
        by_chord: (S, C) is 1 where a state of the HMM belongs to a chord.
        gains: (C, C) how far each two chords agree.
        calibration: The slope and offset that correct the logit of a confidence.
    """

    gains: Tensor
    by_chord: Tensor

    def __init__(self, model: Hybrid, delay: float, *, spent: float = 0.0, vocabulary: str | None = None) -> None:
        super().__init__()
        if reason := why_not_live(model):
            raise UsageError(f"this model cannot stream: {reason}. Train one with: chordnet train experiment=live")

        self.model = model
        self.timing = split_delay(delay, model, spent)
        self.head = list(model.frontend.lookaheads).index(self.timing.lookahead)

        lag_seconds = self.timing.lag * model.features.hop_seconds
        self.factor = 1 + model.decoder.urgency / (1 + lag_seconds / _URGENCY_HALVING_LAG)

        transition, initial = model.transitions()
        self.features = RunningFeatures(model.features)
        self.filter = hmm.OnlineFilter(transition, initial, lag=self.timing.lag)

        self.vocabulary, membership = reduction(model.vocabulary, vocabulary)
        if membership is None:
            membership = torch.eye(len(model.vocabulary))
        self.register_buffer("by_chord", membership.to(model.device)[model.transitions.chord], persistent=False)
        self.register_buffer("gains", agreement(self.vocabulary).to(model.device), persistent=False)

        # A stream's confidences are posteriors. With a sharpness, the model was calibrated for another kind.
        calibrations = {} if model.decoder.sharpness else model.calibration
        self.calibration = calibrations.get(self.vocabulary.name, (1.0, 0.0))

    @property
    def lead(self) -> int:
        """How many zeros must come before the audio in the first hop."""
        return self.timing.lead

    @property
    def filling(self) -> int:
        """How many steps pass before the first window is full."""
        return self.timing.filling

    @property
    def lookahead(self) -> int:
        """How many later frames the network sees before it scores a frame."""
        return self.timing.lookahead

    @property
    def waiting(self) -> int:
        """How many steps pass before the one that decides frame 0."""
        return self.timing.waiting

    def start(self) -> LiveState:
        """Return the state before a stream's first hop."""
        spectrum = self.model.features.spectrum
        zeros = self.gains.new_zeros
        return LiveState(
            samples=zeros(max(0, spectrum.window - spectrum.hop)),
            features=self.features.start(),
            frontend=self.model.frontend.start(),
            filter=self.filter.start(1),
            silent=zeros(self.lookahead + 1),
            chord=zeros(len(self.vocabulary)),
            steps=zeros(1),
        )

    def _state_scores(self, outputs: Tensor, is_silent: Tensor, steps: Tensor) -> Tensor:
        """Return the score (S,) of each state in nats, from one frame's outputs (size,) and ``is_silent`` (1,)."""
        scores = self.factor * self.model.decoding_scores(outputs[None])[0]

        # Silence is N, the last chord, whatever the model has learned to expect.
        scores = scores + functional.pad(_SILENCE_BONUS * is_silent, (len(scores) - 1, 0))

        # What comes out before frame 0 is about no audio, and must tell the HMM nothing.
        has_begun = steps >= self.filling + self.lookahead
        return self.model.transitions.expand(scores) * has_begun

    def _choose(self, posterior: Tensor, state: LiveState) -> tuple[Tensor, Tensor]:
        """Return the index of the chord with the most expected agreement, and its form (C,) as ``LiveState.chord``."""
        chord = (posterior @ self.gains + _HYSTERESIS * state.chord).argmax()
        is_chosen = torch.arange(len(posterior), device=chord.device) == chord
        is_deciding = state.steps >= self.waiting
        return chord, (is_chosen * is_deciding).to(posterior.dtype)

    def forward(self, samples: Tensor, state: LiveState) -> tuple[Tensor, Tensor, LiveState]:
        """Take the next samples (hop,), and return a chord's index, its confidence from 0 to 1, and the next state.

        The chord is that of the frame ``waiting`` steps back, so those of the first ``waiting`` steps mean nothing.
        """
        frontend = self.model.frontend
        spectrum = self.model.features.spectrum

        window = torch.cat([state.samples, samples])[-spectrum.window :]
        features, features_state = self.features.step(window, state.features)
        if not frontend.reads_cqt:
            features = functional.pad(features, (0, frontend.inputs - len(features)))
        outputs, frontend_state = frontend.step(features, state.frontend)

        # The outputs are for the frame ``lookahead`` steps back, which is the first in ``silent``.
        is_silent = features.amax(0, keepdim=True) < SILENCE
        silent = torch.cat([state.silent[1:], is_silent.to(features.dtype)])
        scores = self._state_scores(outputs[self.head], silent[:1], state.steps)

        state_posterior, filter_state = self.filter.step(scores[None], state.filter)
        if self.model.decoder.method == "frame":
            state_posterior = scores[None].softmax(1)
        posterior = state_posterior[0].to(scores.dtype) @ self.by_chord

        chord, one_hot = self._choose(posterior, state)
        confidence = calibrated((posterior * one_hot).sum(), *self.calibration)

        next_state = LiveState(
            samples=window[spectrum.hop :],
            features=features_state,
            frontend=frontend_state,
            filter=filter_state,
            silent=silent,
            chord=one_hot,
            steps=(state.steps + 1).clamp_max(self.waiting + 1),
        )
        return chord, confidence, next_state


class FlatStep(nn.Module):
    """A ``LiveStep`` whose state is a plain list of tensors, as tracers want it.

    Attributes:
        step: The ``LiveStep``.
        first: The state to start with.
    """

    def __init__(self, step: LiveStep) -> None:
        super().__init__()
        self.step = step
        self.first, self._layout = pytree.tree_flatten(step.start())

    def forward(self, samples: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        """Take the next samples (hop,), and return a chord's index, its confidence, and each part of the next state."""
        chord, confidence, next_state = self.step(samples, pytree.tree_unflatten(state, self._layout))
        return chord, confidence, *pytree.tree_leaves(next_state)

    def traced(self) -> Callable[..., Sequence[Tensor]]:
        """Return the same step as a TorchScript trace, or this module itself where a trace is unsafe or fails.

        A step is some hundreds of tiny operations, so most of its time is Python's, which a trace saves. torch.compile
        would need a compiler and a minute. TorchScript is deprecated, so all works without it too.
        """
        model = self.step.model
        # A part that is not built in may branch on its input, which a trace would miss.
        has_plug_in = any(registry.origin(type(getattr(model, group))) for group in REGISTERED_PARTS)
        if has_plug_in or model.device.type != "cpu":
            return self

        samples = torch.zeros(model.features.spectrum.hop)
        state = [part.clone() for part in self.first]
        try:
            with warnings.catch_warnings(action="ignore"), torch.no_grad():
                trace = torch.jit.trace(self.eval(), (samples, *state), check_trace=False)
                frozen = torch.jit.freeze(trace)
        except (AttributeError, RuntimeError):
            return self

        def step(*inputs: Tensor) -> Sequence[Tensor]:
            with torch.jit.optimized_execution(False):  # its fused kernels would take seconds to compile
                return frozen(*inputs)

        return step
