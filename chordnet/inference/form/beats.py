"""Beats, bars and metre from the rhythm network, by a bar-pointer HMM (after Whiteley, Cemgil and Godsill 2006)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from chordnet import hmm
from chordnet.features.extractor import Frames
from chordnet.inference.form.hints import NO_HINTS, Hints
from chordnet.inference.scoring import in_blocks
from chordnet.model.frontends import Outputs
from chordnet.model.rhythm import INTERVALS, SHORTEST, RhythmModel
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre, usual_bar

_HEARD_PROBABILITY = 0.05  # the first and last beats that are kept must have more
_LEAST_BEATS = 4  # of a steady pulse
_ODD_SHORT_BAR_COST = 3  # nats more for a short bar that is not two beats long, which is the commonest
_ROUNDING_FRAMES = 0.8  # by which two beats' lengths may differ for free, since both are rounded to frames
_LOWEST_INTERVAL_SCORE = -8  # nats; the network's own tempo rules no other out
_BAR_LENGTHS = (4, 3, 2)  # in beats

_TEMPO_LEEWAY = 1.15  # the factor by which a beat may be longer or shorter than a given tempo's
_OTHER_TEMPO_COST = 30  # nats for each beat beyond that, which is more than any evidence for one
_LOWEST_BEAT_LOGIT = -1.5  # at a given tempo, whose beats the network may not hear at all
_LEAST_WHOLE_BARS = 0.9  # the share of bars that must be as long as a given metre's


class _BeatKind(NamedTuple):
    """A state of the bar pointer: the number of beats in the bar, and this beat's position in it, from 0."""

    bar_length: int
    position: int


def _kinds_of(metre: Metre | None) -> list[_BeatKind]:
    bar_lengths = (metre.beats,) if metre else _BAR_LENGTHS
    return [_BeatKind(bar_length, position) for bar_length in bar_lengths for position in range(bar_length)]


class BeatCosts(NamedTuple):
    """The settings of the HMM. They were chosen on the validation clips and on Billboard's validation songs.

    Attributes:
        beat_bonus: The nats that each beat earns. More favours the faster of two tempi.
        interval: The weight of the network's own estimate of the tempo.
        tempo_change: What a change of tempo costs, in nats for each unit of relative change in the beat's length.
        tempo_jump: The most that a change of tempo costs, in nats.
        metre_change: What a bar of another length than the last costs, in nats.
        short_bar: What a bar that ends early costs, in nats.
        simple_duple: The nats against each bar of two beats that are not compound, which are rather half a bar.
        least_pulse: The mean probability of the beats found, below which there is no steady pulse. A drone gets
            about 0.1.
    """

    beat_bonus: float = 1.5
    interval: float = 0.5
    tempo_change: float = 60.0
    tempo_jump: float = 25.0
    metre_change: float = 12.0
    short_bar: float = 9.0
    simple_duple: float = 2.0
    least_pulse: float = 0.2


class Pulse(NamedTuple):
    """A recording's tracked beats.

    Attributes:
        beats: Their times in seconds, and which of them are downbeats.
        metre: That of the usual bar.
    """

    beats: Beats
    metre: Metre


def _kind_change(kind: _BeatKind, following: _BeatKind, costs: BeatCosts) -> float:
    """Return the score in nats of one kind of beat after another."""
    same_metre = following.bar_length == kind.bar_length
    if same_metre and following.position == (kind.position + 1) % kind.bar_length:
        return 0

    begins_bar = following.position == 0
    if begins_bar and kind.position == kind.bar_length - 1:
        return -costs.metre_change
    if begins_bar and same_metre:
        is_two_beats = kind.position == 1
        return -costs.short_bar if is_two_beats else -costs.short_bar - _ODD_SHORT_BAR_COST
    return -math.inf


def _kind_changes(kinds: list[_BeatKind], costs: BeatCosts) -> Tensor:
    """Return the score (kinds, kinds) in nats of the column's kind of beat after the row's."""
    return torch.tensor([[_kind_change(kind, following, costs) for following in kinds] for kind in kinds])


def _interval_changes(costs: BeatCosts) -> Tensor:
    """Return the score (INTERVALS, INTERVALS) in nats of one length of beat after another."""
    frames = SHORTEST + torch.arange(INTERVALS)
    difference = ((frames[:, None] - frames).abs() - _ROUNDING_FRAMES).clamp_min(0)
    relative_change = difference / torch.minimum(frames[:, None], frames)
    return -(costs.tempo_change * relative_change).clamp_max(costs.tempo_jump)


def _evidence(outputs: Outputs, kinds: list[_BeatKind], costs: BeatCosts) -> Tensor:
    """Return the score (T, kinds) in nats of a beat of each kind in each frame, against no beat."""
    device = outputs["beat"].device
    is_downbeat = torch.tensor([kind.position == 0 for kind in kinds], device=device)
    is_duple = torch.tensor([kind.bar_length == 2 for kind in kinds], device=device)

    # The downbeat head is a probability given a beat.
    position_logit = torch.where(is_downbeat, outputs["downbeat"], -outputs["downbeat"])
    simple_probability = (-outputs["compound"]).sigmoid()
    duple_cost = costs.simple_duple * simple_probability * (is_downbeat & is_duple)
    return outputs["beat"] + costs.beat_bonus + functional.logsigmoid(position_logit) - duple_cost


def _tempo_scores(tempo: float, hop: float) -> Tensor:
    """Return the score (INTERVALS,) in nats of each length of beat, for a ``tempo`` in beats a minute."""
    seconds = hop * (SHORTEST + torch.arange(INTERVALS))
    distance = (seconds * tempo / 60).log().abs()
    return -_OTHER_TEMPO_COST * (distance > math.log(_TEMPO_LEEWAY)).float()


def _best_beats(outputs: Outputs, hop: float, costs: BeatCosts, hints: Hints) -> tuple[np.ndarray, np.ndarray]:
    """Return the frames (N,) of the HMM's best beats, and whether each is a downbeat (N,)."""
    device = outputs["beat"].device
    interval_scores = costs.interval * outputs["interval"].log_softmax(1).clamp_min(_LOWEST_INTERVAL_SCORE)
    if hints.tempo:
        interval_scores = _tempo_scores(hints.tempo, hop).to(device).expand_as(interval_scores)
        outputs = outputs | {"beat": outputs["beat"].clamp_min(_LOWEST_BEAT_LOGIT)}

        # At half the network's tempo, its bars are two beats long. Whoever counts so slowly means longer ones.
        costs = costs._replace(simple_duple=costs.metre_change)
    if hints.metre:
        costs = costs._replace(simple_duple=0.0)

    kinds = _kinds_of(hints.metre)
    events = hmm.best_events(
        _evidence(outputs, kinds, costs),
        interval_scores,
        _kind_changes(kinds, costs).to(device),
        _interval_changes(costs).to(device),
        SHORTEST,
    )

    frames = np.array(events.frames, int)
    is_downbeat = np.array([kinds[kind].position == 0 for kind in events.kinds], bool)
    return frames, is_downbeat


def _keeps_to(metre: Metre, is_downbeat: np.ndarray) -> bool:
    bar_lengths = np.diff(np.flatnonzero(is_downbeat))
    return bool((bar_lengths == metre.beats).sum() >= _LEAST_WHOLE_BARS * len(bar_lengths))


def _heard_span(probabilities: np.ndarray) -> slice:
    """Return the beats from the first that is heard to the last, given the probability (N,) of each."""
    heard = np.flatnonzero(probabilities > _HEARD_PROBABILITY)
    if not len(heard):
        return slice(0)
    return slice(heard[0], heard[-1] + 1)


def _refined(frames: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """Move ``frames`` (N,) to the centre of the beat's ``probability`` (T,) over each and its two neighbours."""
    around = np.clip(frames[:, None] + np.arange(-1, 2), 0, len(probability) - 1)
    return np.average(around, axis=1, weights=probability[around] + 1e-6)


def decode_beats(
    outputs: Outputs, hop: float, weights: BeatCosts | None = None, hints: Hints = NO_HINTS
) -> Pulse | None:
    """Find the beats, downbeats and metre, or return None where there is no steady pulse.

    Args:
        outputs: The rhythm network's logits by name, each (T, width).
        hop: The seconds between frames.
        weights: The HMM's settings, in place of the defaults.
        hints: The tempo and the metre to keep to. With any hint, a faint pulse is enough.
    """
    costs = weights or BeatCosts()
    if hints.are_given:
        costs = costs._replace(least_pulse=0.0)

    frames, is_downbeat = _best_beats(outputs, hop, costs, hints)
    if hints.metre and not _keeps_to(hints.metre, is_downbeat):  # it has followed another metre by short bars
        frames, is_downbeat = _best_beats(outputs, hop, costs._replace(short_bar=math.inf), hints)
    probability = outputs["beat"][:, 0].sigmoid().cpu().numpy()

    # The HMM goes on counting through the silence at either end.
    heard = _heard_span(probability[frames])
    frames = frames[heard]
    is_downbeat = is_downbeat[heard]
    if len(frames) < _LEAST_BEATS or probability[frames].mean() < costs.least_pulse or not is_downbeat.any():
        return None

    beats = Beats(hop * _refined(frames, probability), is_downbeat)
    is_compound = bool(outputs["compound"][frames].sigmoid().mean() > 0.5)
    return Pulse(beats, hints.metre or Metre(usual_bar(is_downbeat), is_compound))


@torch.no_grad()
def rhythm_outputs(model: RhythmModel, features: Frames) -> Outputs:
    """Run the rhythm network on one recording's features, in blocks. It returns logits by name, each (T, width)."""
    values = features.values.to(model.device)[None]
    outputs = in_blocks(lambda block: model(values[:, block]), values.shape[1], model.radius)
    return {name: logits[0] for name, logits in outputs.items()}


def find_pulse(model: RhythmModel, features: Frames, hints: Hints = NO_HINTS) -> Pulse | None:
    """Track the beats in what ``rhythm_features`` gives, or return None where there is no steady pulse."""
    return decode_beats(rhythm_outputs(model, features), features.hop, hints=hints)
