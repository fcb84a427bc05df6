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
from chordnet.features.running import RunningFeatures
from chordnet.inference.paths import agreement, reduction
from chordnet.inference.segments import calibrated
from chordnet.model.frontends import SILENCE
from chordnet.model.hybrid import REGISTERED_PARTS, Hybrid

_LONGEST_LAG = 2.0  # seconds of the HMM's smoothing, beyond which a posterior no longer moves
_URGENT = 0.3  # seconds of smoothing that halve the urgency
_HYSTERESIS = 0.35  # by which another chord's expected agreement must beat the current one's
_CERTAIN = 50.0  # nats


class LiveState(NamedTuple):
    """``samples`` is what the next window shares. ``silent`` marks the latest frames, and ``chord`` the current one."""

    samples: Tensor
    features: list[Tensor]
    frontend: list[Tensor]
    filter: hmm.FilterState
    silent: Tensor
    chord: Tensor
    steps: Tensor


def why_not_live(model: Hybrid) -> str | None:
    if not model.frontend.lookaheads:
        return f"its front end, {model.spec['frontend']['kind']!r}, needs the audio after each frame as well as before"
    if model.decoder.smoothing != "none":
        return "it filters the chords' scores over later frames (decoder.smoothing)"
    if model.decoder.cache_weight:
        return "it favours the chords that come later in the song too (decoder.cache_weight)"
    if model.decoder.beat_synchronous:
        return "it needs the whole recording's beats (decoder.beat_synchronous)"
    if model.second_pass is not None:
        return "its language model makes a second pass over the whole recording"
    return None


class LiveStep(nn.Module):
    """A model, set up to decide each frame within ``delay`` seconds, of which a resampler takes ``spent``.

    The window takes its time first. The network's look-ahead gets up to half of the rest, and the HMM what remains.

    Attributes:
        lead: The first step's hop must begin this many samples before the audio, as zeros, so that windows are centred.
        waiting: How many steps pass before the one that decides frame 0.
    """

    gains: Tensor
    by_chord: Tensor

    def __init__(self, model: Hybrid, delay: float, *, spent: float = 0.0, vocabulary: str | None = None) -> None:
        super().__init__()
        if reason := why_not_live(model):
            raise UsageError(f"this model cannot stream: {reason}. Train one with: chordnet train experiment=live")
        within("delay", delay, 0, 3600)
        self.model, spectrum, hop = model, model.features.spectrum, model.features.hop_seconds
        ahead = spectrum.window - spectrum.window // 2
        # Just before a frame's window is full, the chords are known up to half a hop before that frame.
        floor = spent + ahead / spectrum.sample_rate + hop / 2 - model.features.start
        frames, lookaheads = math.floor((delay - floor) / hop), list(model.frontend.lookaheads)
        if frames < min(lookaheads):
            least = math.ceil(1000 * (floor + min(lookaheads) * hop)) / 1000
            raise UsageError(f"this model needs a delay of at least {least} s, not {delay}")
        self.lookahead = max((x for x in lookaheads if 2 * x <= frames), default=min(lookaheads))
        self.head, self.lead = lookaheads.index(self.lookahead), -ahead % spectrum.hop
        self.filling = (ahead + self.lead) // spectrum.hop - 1  # steps before the first window is full
        lag = 0 if model.decoder.method == "frame" else min(frames - self.lookahead, round(_LONGEST_LAG / hop))
        self.waiting = self.filling + self.lookahead + lag
        self.factor = 1 + model.decoder.urgency / (1 + lag * hop / _URGENT)
        transition, initial = model.transitions()
        self.features, self.filter = RunningFeatures(model.features), hmm.OnlineFilter(transition, initial, lag=lag)
        self.vocabulary, membership = reduction(model.vocabulary, vocabulary)
        by_chord = (torch.eye(len(model.vocabulary)) if membership is None else membership).to(model.device)
        self.register_buffer("by_chord", by_chord[model.transitions.chord], persistent=False)
        self.register_buffer("gains", agreement(self.vocabulary).to(model.device), persistent=False)
        corrections = {} if model.decoder.sharpness else model.calibration  # a stream's confidences are posteriors
        self.calibration = corrections.get(self.vocabulary.name, (1.0, 0.0))

    def start(self) -> LiveState:
        spectrum = self.model.features.spectrum
        samples, chord = self.gains.new_zeros(max(0, spectrum.window - spectrum.hop)), self.gains[0] * 0
        parts = self.features.start(), self.model.frontend.start(), self.filter.start(1)
        return LiveState(samples, *parts, chord.new_zeros(self.lookahead + 1), chord, chord.new_zeros(1))

    def forward(self, samples: Tensor, state: LiveState) -> tuple[Tensor, Tensor, LiveState]:
        """From the next hop of samples to a chord's index, its confidence, and the next state."""
        model, spectrum = self.model, self.model.features.spectrum
        window = torch.cat([state.samples, samples])[-spectrum.window :]
        features, running = self.features.step(window, state.features)
        if not model.frontend.reads_cqt:
            features = functional.pad(features, (0, model.frontend.inputs - len(features)))
        outputs, frontend = model.frontend.step(features, state.frontend)
        # Silence is N, whatever the model has learned to expect.
        silent = torch.cat([state.silent[1:], (features.amax(0, keepdim=True) < SILENCE).to(features.dtype)])
        scores = self.factor * model.decoding_scores(outputs[None, self.head])[0]
        scores = model.transitions.expand(scores + functional.pad(_CERTAIN * silent[:1], (len(scores) - 1, 0)))
        # What comes out before frame 0 is about no audio, and must tell the HMM nothing.
        scores = scores * (state.steps >= self.filling + self.lookahead)
        by_state, filtering = self.filter.step(scores[None], state.filter)
        if model.decoder.method == "frame":
            by_state = scores[None].softmax(1)
        posterior = by_state[0].to(scores.dtype) @ self.by_chord
        chord = (posterior @ self.gains + _HYSTERESIS * state.chord).argmax()
        chosen = (torch.arange(len(posterior), device=chord.device) == chord) * (state.steps >= self.waiting)
        steps = (state.steps + 1).clamp_max(self.waiting + 1)
        later = LiveState(window[spectrum.hop :], running, frontend, filtering, silent, chosen.to(scores.dtype), steps)
        return chord, calibrated((posterior * chosen).sum(), *self.calibration), later


class FlatStep(nn.Module):
    """A ``LiveStep`` whose state is a plain list of tensors, as tracers want it. ``first`` is the one to start with."""

    def __init__(self, step: LiveStep) -> None:
        super().__init__()
        self.step = step
        self.first, self._layout = pytree.tree_flatten(step.start())

    def forward(self, samples: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        chord, confidence, later = self.step(samples, pytree.tree_unflatten(state, self._layout))
        return chord, confidence, *pytree.tree_leaves(later)

    def traced(self) -> Callable[..., Sequence[Tensor]]:
        """The same step, three times as fast: it is some hundreds of tiny operations, and Python's share is most.

        torch.compile would need a compiler and a minute. TorchScript is deprecated, so all works without it too. A part
        that is not built in may branch on its input, which a trace would miss.
        """
        model = self.step.model
        is_built_in = not any(registry.origin(type(getattr(model, group))) for group in REGISTERED_PARTS)
        if not is_built_in or model.device.type != "cpu":
            return self
        example = torch.zeros(model.features.spectrum.hop), *(part.clone() for part in self.first)
        try:
            with warnings.catch_warnings(action="ignore"), torch.no_grad():
                frozen = torch.jit.freeze(torch.jit.trace(self.eval(), example, check_trace=False))
        except (AttributeError, RuntimeError):
            return self

        def step(*inputs: Tensor) -> Sequence[Tensor]:
            with torch.jit.optimized_execution(False):  # its fused kernels would take seconds to compile
                return frozen(*inputs)

        return step
