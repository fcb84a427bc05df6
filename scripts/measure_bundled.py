"""Rebuilds the figures of docs/model-card.md."""

from __future__ import annotations

import io
import subprocess
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
import soxr
import torch
from measuring import evaluation_sets, markdown, parser_for, present, publish, require, rwc_audio

import chordnet
from chordnet.evaluation.calibration import calibration_error, outcomes
from chordnet.evaluation.metrics import overall, score_track
from chordnet.evaluation.systems import score_model
from chordnet.features import estimate_tuning
from chordnet.inference.recognizer import Recognizer
from chordnet.io.audio import read_audio
from chordnet.io.labels import read_labels
from chordnet.io.songs import find_songs
from chordnet.theory.chords import NO_CHORD
from chordnet.theory.segments import merge_equal

RATE = 44100
Change = Callable[[np.ndarray], tuple[np.ndarray, float]]


def accuracy(recognizer: Recognizer, data: Path, work: Path) -> str:
    sets = evaluation_sets(data, work, "games", "sung", "guitarset", "billboard/valid", "billboard/test")
    if present(data, "rwc-pop"):
        sets["RWC pop, rendered"] = rwc_audio(data, work)
    rows = []
    for name, folder in sets.items():
        scores = overall(score_model(folder, recognizer).tracks.values())
        shown = ("root", "majmin", "sevenths", "sevenths_inv")[: 2 if name in ("games", "sung", "guitarset") else 4]
        rows.append([name, *(f"{100 * scores[metric]:.1f}" for metric in shown), *["-"] * (4 - len(shown))])
    return markdown(["Set", "root", "majmin", "sevenths", "sevenths_inv"], rows)


def as_mp3(audio: np.ndarray) -> tuple[np.ndarray, float]:
    command = ["ffmpeg", "-v", "error", "-f", "f32le", "-ar", str(RATE), "-i", "-", "-b:a", "64k", "-f", "mp3", "-"]
    encoded = subprocess.run(command, input=audio.tobytes(), capture_output=True, check=True).stdout
    return soundfile.read(io.BytesIO(encoded), dtype="float32")[0][1105:], RATE  # less the codec's delay


def robustness(recognizer: Recognizer, sets: dict[str, Path]) -> str:
    def detune(cents: int) -> Change:
        return lambda audio: (audio, RATE * 2 ** (cents / 1200))

    def retune(cents: int) -> Change:
        """To that far from A = 440 Hz, whatever the recording's own offset."""

        def change(audio: np.ndarray) -> tuple[np.ndarray, float]:
            samples = torch.from_numpy(soxr.resample(audio, RATE, recognizer.model.features.sample_rate))
            own = float(estimate_tuning(recognizer.model.features.spectrum(samples).mean(0)))
            return audio, RATE * 2 ** ((cents / 100 - own) / 12)

        return change

    def resample(rate: int) -> Change:
        return lambda audio: (soxr.resample(audio, RATE, rate), rate)

    changes: dict[str, Change] = {
        "none": detune(0),
        **{f"{cents:+} cents": detune(cents) for cents in (-45, -20, 20, 45)},
        **{f"to {cents:+} cents from A = 440 Hz": retune(cents) for cents in (-45, 45)},
        "30 dB quieter, 16 bit": lambda audio: (np.rint(audio * 10**-1.5 * 32767).astype(np.int16), RATE),
        **{f"{rate // 1000} kHz": resample(rate) for rate in (8000, 96000)},
        "MP3 at 64 kbit/s": as_mp3,
    }
    columns = []
    for folder in sets.values():
        scores: dict[str, list] = {title: [] for title in changes}
        for song in find_songs(folder):
            audio, truth = read_audio(song.source, RATE), read_labels(song.labels)
            for title, change in changes.items():
                estimate = recognizer.predict(*change(audio))
                stretch = len(audio) / RATE / estimate[-1].end if "cents" in title else 1
                estimate = [s._replace(start=s.start * stretch, end=s.end * stretch) for s in estimate]
                scores[title].append(score_track(truth, estimate, ["majmin"]))
        values = [100 * overall(row)["majmin"] for row in scores.values()]
        columns.append([f"{value - values[0]:+.1f}" for value in values[1:]])
    return markdown(["Change", *sets], zip(list(changes)[1:], *columns, strict=True))


def confidence_and_alignment(recognizer: Recognizer, data: Path) -> str:
    model, rows = recognizer.model, []
    fitted = model.calibration
    for part in ("valid", "test"):
        songs, errors = find_songs(require(data, "billboard") / part), []
        for model.calibration in ({}, fitted):
            found = [outcomes(read_labels(s.labels), recognizer.predict(s.source), model.vocabulary) for s in songs]
            errors.append(f"{100 * calibration_error(np.concatenate(found)):.1f}")
        rows.append([f"Billboard {part}", *errors])
    gaps = []
    for song in songs:
        truth = merge_equal(read_labels(song.labels))
        aligned = recognizer.align(song.source, [s.label for s in truth])
        aligned = aligned[aligned[0].label == NO_CHORD != truth[0].label :]
        gaps += [abs(a.start - b.start) for a, b in zip(truth[1:], aligned[1:], strict=False)]
    alignment = (
        f"Given the true sequence on Billboard test, `align` misses a boundary by {np.median(gaps):.3f} s at the "
        f"median, and places {100 * np.mean(np.array(gaps) < 0.3):.0f}% of {len(gaps):,} within 0.3 s."
    )
    return f"{markdown(['Calibration error, points', 'Posterior', 'Corrected'], rows)}\n{alignment}\n"


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--only", nargs="+", choices=("accuracy", "robustness", "confidence"))
    options = parser.parse_args()
    recognizer, data, work = chordnet.load(device="cpu"), options.data, options.work
    sections: dict[str, Callable[[], str]] = {
        "accuracy": lambda: accuracy(recognizer, data, work),
        "robustness": lambda: robustness(recognizer, evaluation_sets(data, work, "games", "guitarset")),
        "confidence": lambda: confidence_and_alignment(recognizer, data),
    }
    for name in options.only or sections:
        publish("model-card.md", name, sections[name]())


if __name__ == "__main__":
    main()
