"""Beats, bars and metre from the rhythm network, by a bar-pointer HMM (after Whiteley, Cemgil and Godsill 2006)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from chordnet import hmm
from chordnet.features.extractor import Frames
from chordnet.inference.scoring import in_blocks
from chordnet.model.frontends import Outputs
from chordnet.model.rhythm import INTERVALS, SHORTEST, RhythmModel
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre, usual_bar

# The kinds of beat: each metre's, with their places in the bar.
_KINDS = [(metre, place) for metre in (4, 3, 2) for place in range(metre)]
_HEARD = 0.05  # the probability of the first and last beats that are kept


class BeatCosts(NamedTuple):
    """Of the HMM, in nats. They were chosen on the validation clips and on Billboard's validation songs."""

    beat_bonus: float = 1.5  # for each beat; more favours the faster of two tempi
    interval: float = 0.5  # the weight of the network's own tempo
    tempo_change: float = 60.0  # for each unit of the logarithm of the ratio, beyond rounding to frames
    tempo_jump: float = 25.0  # the most that a change of tempo costs
    metre_change: float = 12.0
    short_bar: float = 9.0
    simple_duple: float = 2.0  # for each bar of two beats that are not compound, which are rather half a bar
    # The mean probability of the beats found, below which there is no steady pulse: a drone gets about 0.1.
    least_pulse: float = 0.2


class Pulse(NamedTuple):
    beats: Beats
    metre: Metre


def _kind_changes(weights: BeatCosts) -> Tensor:
    table = torch.full((len(_KINDS),) * 2, -torch.inf)
    for row, (metre, place) in enumerate(_KINDS):
        for column, (next_metre, next_place) in enumerate(_KINDS):
            if (next_metre, next_place) == (metre, (place + 1) % metre):
                table[row, column] = 0
            elif next_place == 0 and place == metre - 1:
                table[row, column] = -weights.metre_change
            elif next_place == 0 and next_metre == metre:
                table[row, column] = -weights.short_bar - 3 * (place != 1)  # half a bar is the commonest
    return table


def _interval_changes(weights: BeatCosts) -> Tensor:
    frames = SHORTEST + torch.arange(INTERVALS)
    change = ((frames[:, None] - frames).abs() - 0.8).clamp_min(0) / torch.minimum(frames[:, None], frames)
    return -(weights.tempo_change * change).clamp_max(weights.tempo_jump)


def _evidence(outputs: Outputs, weights: BeatCosts) -> Tensor:
    """(T, kinds) for a beat of each kind against none. The downbeat head is a probability given a beat."""
    beat, downbeat, compound = (outputs[name] for name in ("beat", "downbeat", "compound"))
    is_first, is_duple = torch.tensor([(place == 0, metre == 2) for metre, place in _KINDS], device=beat.device).T
    duple = weights.simple_duple * (-compound).sigmoid() * (is_first & is_duple)
    return beat + weights.beat_bonus + functional.logsigmoid(torch.where(is_first, downbeat, -downbeat)) - duple


def _between_frames(frames: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """The centre of the beat's probability around each frame."""
    around = np.clip(frames[:, None] + np.arange(-1, 2), 0, len(strength) - 1)
    return np.average(around, 1, strength[around] + 1e-6)


def decode_beats(outputs: Outputs, hop: float, weights: BeatCosts | None = None) -> Pulse | None:
    """From the network's outputs, each (T, width), with ``hop`` seconds between frames. None for no steady pulse."""
    weights, device = weights or BeatCosts(), outputs["beat"].device
    intervals = weights.interval * outputs["interval"].log_softmax(1).clamp_min(-8)
    changes = _kind_changes(weights).to(device), _interval_changes(weights).to(device)
    events = hmm.best_events(_evidence(outputs, weights), intervals, *changes, SHORTEST)
    strength = outputs["beat"][:, 0].sigmoid().cpu().numpy()
    frames, downbeat = np.array(events.frames, int), np.array([_KINDS[kind][1] == 0 for kind in events.kinds], bool)
    # The HMM goes on counting through the silence at either end.
    heard = np.flatnonzero(strength[frames] > _HEARD)
    kept = slice(heard[0], heard[-1] + 1) if len(heard) else slice(0)
    frames, downbeat = frames[kept], downbeat[kept]
    if len(frames) < 4 or strength[frames].mean() < weights.least_pulse or not downbeat.any():
        return None
    compound = bool(outputs["compound"][frames].sigmoid().mean() > 0.5)
    return Pulse(Beats(hop * _between_frames(frames, strength), downbeat), Metre(usual_bar(downbeat), compound))


@torch.no_grad()
def rhythm_outputs(model: RhythmModel, features: Frames) -> Outputs:
    values = features.values.to(model.device)[None]
    outputs = in_blocks(lambda block: model(values[:, block]), values.shape[1], model.radius)
    return {name: logits[0] for name, logits in outputs.items()}


def find_pulse(model: RhythmModel, features: Frames) -> Pulse | None:
    return decode_beats(rhythm_outputs(model, features), features.hop)
