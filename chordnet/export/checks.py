"""An export is compared with its model before it is written."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from chordnet.errors import ChordnetError
from chordnet.inference.analysis import Analysis
from chordnet.inference.analyst import Analyst
from chordnet.inference.request import Request
from chordnet.inference.scoring import decoding_scores
from chordnet.io.sound.recording import Recording
from chordnet.model.hybrid import Hybrid
from chordnet.theory.segments import Segment, labels_at

_CHECK_SECONDS = (0.01, 1.3, 31.0)
_CLOSE_SCORES = 0.99  # the share of the scores that must be close
_SAME_CHORDS = 0.98  # the share of the frames that must have the same chord
_CLOSE_CONFIDENCE = 0.01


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


def _scores_agree(model: Hybrid, analysis: Analysis, scores: np.ndarray) -> bool:
    expected = decoding_scores(model, analysis.frames.values, dict(analysis.heads)).numpy()
    if scores.shape != expected.shape:
        return False
    return np.isclose(scores, expected, rtol=0.01, atol=0.02).mean() > _CLOSE_SCORES


def _answer_agrees(analysis: Analysis, outputs: Mapping[str, np.ndarray]) -> bool:
    """Whether the chords and the key are the same, and the confidences of the segments that both have are close."""
    columns = (outputs[name].tolist() for name in ("start", "end", "label", "confidence"))
    segments = [Segment(*row) for row in zip(*columns, strict=True)]

    times = analysis.frames.times.clip(0, analysis.frames.duration * 0.9999)
    has_same_chord = np.equal(labels_at(segments, times), labels_at(analysis.segments, times))

    confidences = {segment[:3]: segment.confidence for segment in analysis.segments}
    gaps = [abs(segment.confidence - confidences.get(segment[:3], segment.confidence)) for segment in segments]
    has_same_key = outputs["key"].item() == str(analysis.key or "")
    return has_same_key and has_same_chord.mean() > _SAME_CHORDS and max(gaps) < _CLOSE_CONFIDENCE


def _frames_agree(analysis: Analysis, indices: np.ndarray) -> bool:
    times = analysis.frames.times.clip(0, analysis.frames.duration * 0.9999)
    expected = [analysis.vocabulary.index(label) for label in labels_at(analysis.segments, times)]
    return bool(np.mean(indices == expected) > _SAME_CHORDS)


def _compare(model: Hybrid, detail: str, agrees: Callable[[np.ndarray, Analysis], bool]) -> None:
    """Raise ``ChordnetError`` unless ``agrees`` holds for signals of three lengths and their analyses."""
    analyst = Analyst(model)
    request = Request(detail=detail)
    rate = model.features.sample_rate

    for seconds in _CHECK_SECONDS:
        samples = test_signal(seconds, rate)
        [analysis] = analyst.analyse([analyst.load(Recording(samples, rate), request)], request, None)
        if not agrees(samples, analysis):
            raise ChordnetError(f"the export differs from the model on {seconds} s of audio, so nothing was written")


def verify(model: Hybrid, run: Callable[[np.ndarray], Sequence[np.ndarray]]) -> None:
    """Raise ``ChordnetError`` unless an export gives the model's scores.

    ``run`` takes samples (N,). It returns the scores (T, C) and the bass probabilities (T, 12), and then the chords
    (T,) if it decodes.
    """

    def agrees(samples: np.ndarray, analysis: Analysis) -> bool:
        scores, _, *decoded = run(samples)
        return _scores_agree(model, analysis, scores) and (not decoded or _frames_agree(analysis, decoded[0]))

    _compare(model, "normal", agrees)


def verify_whole(model: Hybrid, detail: str, run: Callable[[np.ndarray], Mapping[str, np.ndarray]]) -> None:
    """As ``verify``, for a graph that gives the whole answer. ``run`` returns its outputs by name."""

    def agrees(samples: np.ndarray, analysis: Analysis) -> bool:
        outputs = run(samples)
        return _scores_agree(model, analysis, outputs["scores"]) and _answer_agrees(analysis, outputs)

    _compare(model, detail, agrees)
