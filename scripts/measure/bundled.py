"""Rebuilds the figures of docs/model-card.md."""

from __future__ import annotations

import io
import subprocess
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import soundfile
import soxr
import torch

import chordnet
from chordnet.evaluation.calibration import calibration_error, outcomes
from chordnet.evaluation.metrics import TrackScore, by_quality, compare, overall, quality_confusion, score_track
from chordnet.evaluation.systems import score_model
from chordnet.features import estimate_tuning
from chordnet.inference.detail import DETAILS
from chordnet.inference.recognizer import Recognizer
from chordnet.io.labels import read_labels
from chordnet.io.songs import find_songs
from chordnet.io.sound.audio import read_audio
from chordnet.model.named import FIRST_BUNDLED
from chordnet.theory.chords import NO_CHORD
from scripts.measuring import (
    evaluation_sets,
    interval,
    markdown,
    parser_for,
    percent,
    present,
    publish,
    require,
    rwc_audio,
)

RATE = 44100
_METRICS = ("root", "majmin", "sevenths", "sevenths_inv")
_TRIADS_ONLY = ("sung", "games", "guitarset")  # their labels have no sevenths
_INVERTED = ("maj/3", "maj/5", "min/b3", "min/5")
_LEAST_SECONDS = 30  # of a quality whose recall is shown
Change = Callable[[np.ndarray], tuple[np.ndarray, float]]


def accuracy(recognizer: Recognizer, data: Path, work: Path) -> str:
    sets = evaluation_sets(data, work, *_TRIADS_ONLY, "billboard/valid", "billboard/test")
    if present(data, "rwc-pop"):
        sets["RWC pop, rendered"] = rwc_audio(data, work)
    rows, first = [], chordnet.load(FIRST_BUNDLED, "cpu")
    for name, folder in sets.items():
        ours, before = (score_model(folder, system).tracks for system in (recognizer, first))
        shown = _METRICS[:2] if name in _TRIADS_ONLY else _METRICS
        cells = [f"{percent(ours, metric)}, {interval(ours, before, metric)}" for metric in shown]
        rows.append([name, *cells, *["-"] * (len(_METRICS) - len(shown))])
    return markdown(["Set", *_METRICS], rows)


def inversions_named(tracks: Iterable[TrackScore]) -> float:
    """Of the time of inverted major and minor triads, the share that has the right root, quality and bass."""
    right, total = 0.0, 0.0
    for (truth, guess), seconds in (pair for track in tracks for pair in track.pairs.items()):
        if truth.partition(":")[2] in _INVERTED:
            right, total = right + compare("tetrads_inv", truth, guess) * seconds, total + seconds
    return right / total


def detail(recognizer: Recognizer, folder: Path) -> str:
    songs, columns = find_songs(folder), []
    systems = {f"`{name}`": (recognizer, name) for name in DETAILS}
    systems[f"`{FIRST_BUNDLED}`"] = chordnet.load(FIRST_BUNDLED, "cpu"), "normal"
    for system, name in systems.values():
        tracks = [score_track(read_labels(x.labels), system.predict(x.source, detail=name)) for x in songs]
        qualities, scores = by_quality(quality_confusion(tracks)), overall(tracks)
        recalls = {q: x["recall"] for q, x in qualities.items() if x["seconds"] >= _LEAST_SECONDS and q != NO_CHORD}
        column = {metric: scores[metric] for metric in _METRICS[1:]}
        column["Inverted major and minor triads named exactly"] = inversions_named(tracks)
        column["Mean recall of the qualities below"] = float(np.mean(list(recalls.values())))
        columns.append(column | {f"{q}, {qualities[q]['seconds']:.0f} s": recall for q, recall in recalls.items()})
    rows = [[title, *(f"{100 * column[title]:.1f}" for column in columns)] for title in columns[0]]
    return markdown(["Billboard valid", *systems], rows)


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


def confidence(recognizer: Recognizer, data: Path) -> str:
    model, rows = recognizer.model, []
    fitted = model.calibration
    for part in ("valid", "test"):
        songs, errors = find_songs(require(data, "billboard") / part), []
        for model.calibration in ({}, fitted):
            found = [outcomes(read_labels(s.labels), recognizer.predict(s.source), model.vocabulary) for s in songs]
            errors.append(f"{100 * calibration_error(np.concatenate(found)):.1f}")
        rows.append([f"Billboard {part}", *errors])
    return markdown(["Calibration error, points", "Uncorrected", "Corrected"], rows)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--only", nargs="+", choices=("accuracy", "detail", "robustness", "confidence"))
    options = parser.parse_args()
    recognizer, data, work = chordnet.load(device="cpu"), options.data, options.work
    sections: dict[str, Callable[[], str]] = {
        "accuracy": lambda: accuracy(recognizer, data, work),
        "detail": lambda: detail(recognizer, require(data, "billboard") / "valid"),
        "robustness": lambda: robustness(recognizer, evaluation_sets(data, work, "games", "guitarset")),
        "confidence": lambda: confidence(recognizer, data),
    }
    for name in options.only or sections:
        publish("model-card.md", name, sections[name]())


if __name__ == "__main__":
    main()
