"""The offset, speed and transposition at which labels agree best with a recording."""

from __future__ import annotations

import math

import numpy as np

from chordnet.inference.fit.agreement import NO_CHORD_CLASS, Heard, Written, passage_gain
from chordnet.inference.fit.placement import Passage, Placement

STEP = 0.25  # seconds between the offsets of the coarse search
MOST_SPEED = 0.03  # the largest change of speed that is sought, either way

# What it costs to move the labels, in seconds of agreement. This settles ties in a song that repeats itself.
_COST_OF_A_SECOND = 0.02
_COST_OF_A_PERCENT = 0.2

_FINE_STEPS = np.linspace(-1, 1, 7)
_FINE_REACHES = (STEP, STEP / 3, STEP / 9)  # seconds: each round of refinement looks a third as far


def _spectra(values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The transforms of (T, 25) classes: of the triads over root and time (2, 12, F), and of N over time (F,)."""
    by_class = np.fft.rfft(np.ascontiguousarray(values.T), size)
    triads = np.fft.fft(by_class[:NO_CHORD_CLASS].reshape(2, 12, -1), axis=1)
    return triads, by_class[NO_CHORD_CLASS]


def _speeds(written: Written) -> np.ndarray:
    """They lie so close that the nearest one is off by at most half a step, at either end of the labels."""
    span = written.ends[-1] - written.starts[0]
    count = math.ceil(MOST_SPEED * span / (2 * STEP))
    return 1 + np.linspace(-MOST_SPEED, MOST_SPEED, 2 * count + 1)


def coarse_placement(heard: Heard, written: Written, speeds: np.ndarray | None = None) -> Placement:
    """The best placement in one passage, to within a step. Every offset and all 12 keys are tried.

    For each speed, the gains of all offsets and keys are one cross-correlation, which FFTs compute.
    """
    speeds = _speeds(written) if speeds is None else speeds
    gains = heard.gain_by_step(STEP)
    label_steps = math.ceil(written.ends[-1] * speeds.max() / STEP)
    size = 512 * math.ceil((len(gains) + label_steps) / 512)

    heard_triads, heard_no_chord = _spectra(gains, size)
    lags = np.arange(size)
    offsets = STEP * np.where(lags < len(gains), lags, lags - size)

    best = Placement()
    best_merit = -math.inf
    for speed in speeds.tolist():
        triads, no_chord = _spectra(written.at(STEP * (np.arange(label_steps) + 0.5) / speed), size)
        by_key = np.fft.ifft((heard_triads * triads.conj()).sum(0), axis=0) + heard_no_chord * no_chord.conj()
        costs = _COST_OF_A_SECOND * abs(offsets) + _COST_OF_A_PERCENT * 100 * abs(speed - 1)
        merits = np.fft.irfft(by_key, size) - costs

        key, lag = np.unravel_index(merits.argmax(), merits.shape)
        if merits[key, lag] > best_merit:
            best_merit = merits[key, lag]
            best = Placement((Passage(float(offsets[lag])),), speed, (int(key) + 5) % 12 - 5)
    return best


def at_speed(written: Written, placement: Placement, speed: float) -> Placement:
    """The placement with another speed, in which the middle of each passage stays where it was."""
    passages = []
    for passage in placement.passages:
        middle = (max(passage.start, written.starts[0]) + min(passage.end, written.ends[-1])) / 2
        passages.append(passage._replace(offset=float(passage.offset + (placement.speed - speed) * middle)))
    return placement._replace(passages=tuple(passages), speed=speed)


def _with_best_offsets(heard: Heard, written: Written, placement: Placement, reach: float) -> tuple[float, Placement]:
    """Move each passage by up to ``reach`` seconds. Returns the gain too."""
    total = 0.0
    passages = []
    for passage in placement.passages:
        offsets = passage.offset + reach * _FINE_STEPS
        gains = passage_gain(heard, written, passage, offsets, placement.speed, placement.semitones)
        total += float(gains.max())
        passages.append(passage._replace(offset=float(offsets[gains.argmax()])))
    return total, placement._replace(passages=tuple(passages))


def refined(heard: Heard, written: Written, placement: Placement, *, keep_speed: bool = False) -> Placement:
    """The best placement near this one, to about a hundredth of a second."""
    half_span = max((written.ends[-1] - written.starts[0]) / 2, STEP / MOST_SPEED)

    for reach in _FINE_REACHES:
        changes = [0.0] if keep_speed else (reach / half_span * _FINE_STEPS).tolist()
        candidates = [at_speed(written, placement, placement.speed + change) for change in changes]
        results = [_with_best_offsets(heard, written, candidate, reach) for candidate in candidates]
        _, placement = max(results, key=lambda result: result[0])
    return placement
