"""The model card's table of robustness: what a change to the audio costs. ``scripts.measure.bundled`` runs it."""

from __future__ import annotations

import io
import subprocess
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr
import torch

from chordnet.evaluation.metrics import score_track
from chordnet.features.extractor import Extractor
from chordnet.inference.recognizer import Recognizer
from chordnet.io.labels import read_labels
from chordnet.io.songs import find_songs
from chordnet.io.sound.audio import read_audio
from scripts.shared.scores import Scores, mean_score, stretched
from scripts.shared.tables import markdown

_RATE = 44100  # Hz, of the audio before a change
_MP3_DELAY = 1105  # samples that the codec puts before the audio
_QUIETER = 10 ** (-30 / 20)


class Changed(NamedTuple):
    """Mono samples (N,), the rate in Hz at which they are played, and whether that alters their speed."""

    samples: np.ndarray
    sample_rate: float
    alters_speed: bool = False


Change = Callable[[np.ndarray], Changed]


def _shifted(audio: np.ndarray, cents: float) -> Changed:
    return Changed(audio, _RATE * 2 ** (cents / 1200), alters_speed=True)


def _tuned_to(audio: np.ndarray, cents: float, extractor: Extractor) -> Changed:
    """Played so that it is ``cents`` from A = 440 Hz, whatever its own tuning."""
    samples = torch.from_numpy(soxr.resample(audio, _RATE, extractor.sample_rate))
    own_semitones = extractor.detuning(extractor.spectrum(samples).mean(0))
    assert own_semitones is not None
    return _shifted(audio, cents - 100 * float(own_semitones))


def _quieter(audio: np.ndarray) -> Changed:
    return Changed(np.rint(audio * _QUIETER * np.iinfo(np.int16).max).astype(np.int16), _RATE)


def _resampled(audio: np.ndarray, rate: int) -> Changed:
    return Changed(soxr.resample(audio, _RATE, rate), rate)


def _as_mp3(audio: np.ndarray) -> Changed:
    command = ["ffmpeg", "-v", "error", "-f", "f32le", "-ar", str(_RATE), "-i", "-", "-b:a", "64k", "-f", "mp3", "-"]
    encoded = subprocess.run(command, input=audio.tobytes(), capture_output=True, check=True).stdout
    decoded, _ = soundfile.read(io.BytesIO(encoded), dtype="float32")
    return Changed(decoded[_MP3_DELAY:], _RATE)


def _changes(extractor: Extractor) -> dict[str, Change]:
    changes: dict[str, Change] = {}
    for cents in (-45, -20, 20, 45):
        changes[f"Shifted by {cents:+} cents"] = partial(_shifted, cents=cents)
    for cents in (-45, 45):
        changes[f"Tuned to {cents:+} cents"] = partial(_tuned_to, cents=cents, extractor=extractor)

    changes["Made 30 dB quieter, in 16 bits"] = _quieter
    for rate in (8000, 96000):
        changes[f"Resampled to {rate // 1000} kHz"] = partial(_resampled, rate=rate)
    changes["Encoded as MP3 at 64 kbit/s"] = _as_mp3
    return changes


def _gains(recognizer: Recognizer, folder: Path, changes: Mapping[str, Change]) -> dict[str, float]:
    """What each change adds to the ``majmin`` of the songs in ``folder``, in points."""
    unchanged: Scores = {}
    changed: dict[str, Scores] = {title: {} for title in changes}
    for song in find_songs(folder):
        audio = read_audio(song.source, _RATE)
        truth = read_labels(song.labels)
        unchanged[song.name] = score_track(truth, recognizer.predict(audio, _RATE), ["majmin"])

        for title, change in changes.items():
            samples, sample_rate, alters_speed = change(audio)
            estimate = recognizer.predict(samples, sample_rate)
            if alters_speed:
                estimate = stretched(estimate, len(audio) / _RATE / estimate[-1].end)
            changed[title][song.name] = score_track(truth, estimate, ["majmin"])

    return {title: 100 * (mean_score(scores) - mean_score(unchanged)) for title, scores in changed.items()}


def robustness_table(recognizer: Recognizer, sets: Mapping[str, Path]) -> str:
    """Return a table with a row for each change, and a column for each set of audio."""
    changes = _changes(recognizer.model.features)
    columns = [_gains(recognizer, folder, changes) for folder in sets.values()]

    rows = [[title, *(f"{column[title]:+.1f}" for column in columns)] for title in changes]
    return markdown(["Change to the audio", *sets], rows)
