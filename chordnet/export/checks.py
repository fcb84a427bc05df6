"""An export is compared with its model before it is written."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from chordnet.errors import ChordnetError
from chordnet.inference.pipeline import analyse
from chordnet.inference.scoring import score
from chordnet.model.hybrid import Hybrid
from chordnet.theory import chords
from chordnet.theory.segments import labels_at

_CHECK_SECONDS = (0.01, 1.3, 31.0)


def test_signal(seconds: float, rate: int) -> np.ndarray:
    """A new triad every two seconds, a little out of tune, in noise."""
    rng, time = np.random.default_rng(0), np.arange(max(2, round(seconds * rate))) / rate
    root = 48.1 + 5 * (time // 2) % 12
    notes = [root + step + 12 * octave for step in (0, 4 - time // 2 % 2, 7) for octave in (0, 1)]
    tones = sum(np.sin(2 * np.pi * 440 * 2 ** ((note - 69) / 12) * time) for note in notes)
    return (0.05 * tones + rng.normal(0, 0.01, len(time))).astype(np.float32)


def _notes(label: str) -> object:
    """The same for C/B and Cmaj7/B."""
    chord = chords.parse(label)
    return chord and (chord.root, chord.core, chord.bass)


def verify(model: Hybrid, run: Callable[[np.ndarray], Sequence[np.ndarray]]) -> None:
    """``run`` gives scores and bass probabilities, and then chords and basses if it decodes."""
    for seconds in _CHECK_SECONDS:
        samples = test_signal(seconds, model.features.sample_rate)
        frames, (scores, _, *decoded) = model.features.from_samples(samples), run(samples)
        scored = score(model, [frames.values])
        expected = scored[0].scores.numpy()
        agrees = scores.shape == expected.shape and np.isclose(scores, expected, rtol=0.01, atol=0.02).mean() > 0.99
        if agrees and decoded:
            [analysis] = analyse(model, [frames], scored=scored)
            labels = labels_at(analysis.segments, frames.times.clip(0, frames.duration * 0.9999))
            theirs = [chords.invert(model.vocabulary.labels[c], b) for c, b in zip(*decoded[:2], strict=True)]
            agrees = np.mean([_notes(a) == _notes(b) for a, b in zip(labels, theirs, strict=True)]) > 0.98
        if not agrees:
            raise ChordnetError(f"the export differs from the model on {seconds} s of audio, so nothing was written")
