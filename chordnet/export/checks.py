"""An export is compared with its model before it is written."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from chordnet.errors import ChordnetError
from chordnet.inference.analysis import Analysis
from chordnet.inference.analyst import Analyst
from chordnet.inference.request import Request
from chordnet.inference.scoring import decoding_scores
from chordnet.io.sound.recording import Recording
from chordnet.model.hybrid import Hybrid
from chordnet.theory import chords
from chordnet.theory.segments import labels_at

_CHECK_SECONDS = (0.01, 1.3, 31.0)
_CLOSE_SCORES = 0.99  # the share of the scores that must be close
_SAME_CHORDS = 0.98  # the share of the frames that must have the same chord


def test_signal(seconds: float, rate: int) -> np.ndarray:
    """Mono samples at ``rate`` Hz: a new triad every two seconds, a little out of tune, in noise."""
    time = np.arange(max(2, round(seconds * rate))) / rate
    chord_number = time // 2
    root = 48.1 + 5 * chord_number % 12  # a MIDI note
    third = 4 - chord_number % 2  # major and minor in turn

    notes = [root + interval + 12 * octave for interval in (0, third, 7) for octave in (0, 1)]
    tones = sum(np.sin(2 * np.pi * 440 * 2 ** ((note - 69) / 12) * time) for note in notes)
    noise = np.random.default_rng(0).normal(0, 0.01, len(time))
    return (0.05 * tones + noise).astype(np.float32)


def _notes(label: str) -> object:
    """The same for C/B and Cmaj7/B."""
    chord = chords.parse(label)
    return chord and (chord.root, chord.core, chord.bass)


def _scores_agree(model: Hybrid, analysis: Analysis, scores: np.ndarray) -> bool:
    expected = decoding_scores(model, analysis.frames.values, dict(analysis.heads)).numpy()
    if scores.shape != expected.shape:
        return False
    return np.isclose(scores, expected, rtol=0.01, atol=0.02).mean() > _CLOSE_SCORES


def _chords_agree(analysis: Analysis, indices: np.ndarray, basses: np.ndarray) -> bool:
    frames = analysis.frames
    expected = labels_at(analysis.segments, frames.times.clip(0, frames.duration * 0.9999))

    matches = []
    for label, index, bass in zip(expected, indices, basses, strict=True):
        exported = chords.invert(analysis.vocabulary.labels[index], bass)
        matches.append(_notes(exported) == _notes(label))
    return bool(np.mean(matches) > _SAME_CHORDS)


def verify(model: Hybrid, run: Callable[[np.ndarray], Sequence[np.ndarray]]) -> None:
    """Raise ``ChordnetError`` unless an export gives what ``predict`` gives, on signals of three lengths.

    ``run`` takes samples (N,). It returns the scores (T, C) and the bass probabilities (T, 12), and then the chords
    (T,) and their basses (T,) if it decodes.
    """
    analyst = Analyst(model)
    request = Request()
    rate = model.features.sample_rate

    for seconds in _CHECK_SECONDS:
        samples = test_signal(seconds, rate)
        [analysis] = analyst.analyse([analyst.load(Recording(samples, rate), request)], request, None)
        scores, _, *decoded = run(samples)

        agrees = _scores_agree(model, analysis, scores)
        if agrees and decoded:
            agrees = _chords_agree(analysis, decoded[0], decoded[1])
        if not agrees:
            raise ChordnetError(f"the export differs from the model on {seconds} s of audio, so nothing was written")
