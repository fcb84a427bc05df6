"""Measures `chordnet check` on songs whose labels are spoilt at random, and how much fitted references flatter."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import chordnet
from chordnet.data.checking.checker import UNTRAINED, LabelChecker
from chordnet.data.checking.duplicates import find_duplicates
from chordnet.data.tracks import load_tracks
from chordnet.evaluation.metrics import score_track
from chordnet.inference.fit.agreement import Heard, heard_in
from chordnet.inference.fit.placement import Passage, Placement
from chordnet.inference.fit.verdict import MISMATCH, MOVED, OK, Fit, fit_labels, plain_fit
from chordnet.io.labels import read_labels
from chordnet.io.songs import find_songs
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import experiment_spec, find_model
from chordnet.theory.segments import Segment, excerpt, merge_equal, transposed
from chordnet.training.checking import listener_for
from scripts.shared.commands import parser_for
from scripts.shared.sets import present, require
from scripts.shared.tables import NOT_MEASURED, as_percent, interval, markdown, percent, publish

SEED = 24  # the thresholds were chosen with other draws
DRAWS = 3  # of each kind of fault, for each song


class Recording(NamedTuple):
    """A song's true labels, what three models hear in it, and the bundled model's chords."""

    name: str
    truth: list[Segment]
    bundled: Heard
    in_training: Heard  # by the model that a run on the default features asks
    untrained: Heard
    estimate: list[Segment]


class Case(NamedTuple):
    """Labels for a recording, the verdict that they deserve, and the placement that mends them if there is one."""

    recording: Recording
    labels: list[Segment]
    verdict: str
    placement: Placement | None = None


def _listener_of_default_run() -> Hybrid:
    return listener_for(Hybrid(**experiment_spec("hybrid")))


def _listen(folder: Path) -> list[Recording]:
    bundled = chordnet.load(device="cpu")
    listener = chordnet.Recognizer(_listener_of_default_run())
    untrained = chordnet.load(UNTRAINED, "cpu")

    recordings = []
    for song in find_songs(folder):
        analysis = bundled.analyse(song.source)
        by_templates = heard_in(untrained.analyse(song.source))
        in_training = heard_in(listener.analyse(song.source))
        truth = read_labels(song.labels)
        recordings.append(Recording(song.name, truth, heard_in(analysis), in_training, by_templates, analysis.segments))
    return recordings


def _undone(labels: Sequence[Segment], offset: float, speed: float = 1.0, semitones: int = 0) -> list[Segment]:
    """The labels of another edition, which that offset, speed and transposition would turn into ``labels``."""
    moved = []
    for start, end, label, _ in transposed(labels, -semitones):
        if end > offset:
            moved.append(Segment(max(0.0, start - offset) / speed, (end - offset) / speed, label))
    return moved


def _moved(recording: Recording, offset: float = 0.0, speed: float = 1.0, semitones: int = 0) -> Case:
    labels = _undone(recording.truth, offset, speed, semitones)
    return Case(recording, labels, MOVED, Placement((Passage(offset),), speed, semitones))


def _edited(recording: Recording, rng: np.random.Generator) -> Case:
    """The labels lack a passage of the recording, or have one twice that it plays once."""
    truth = recording.truth
    end = truth[-1].end
    place = rng.uniform(0.25, 0.65) * end
    jump = rng.choice([-1, 1]) * rng.uniform(4, min(30, place))

    labels = excerpt(truth, 0, place) + _undone(excerpt(truth, place + jump, end), -place)
    returns = place + max(0, -jump)
    return Case(recording, labels, MOVED, Placement((Passage(0.0, 0.0, place), Passage(jump, returns))))


def cases_of(recordings: Sequence[Recording], rng: np.random.Generator) -> dict[str, list[Case]]:
    """Spoil every recording's labels in each way. The result is by the titles of the table's rows."""

    def offset() -> float:
        return rng.uniform(-15, 15)

    def speed() -> float:
        return rng.uniform(0.98, 1.02)

    def of_another_song(recording: Recording) -> Case:
        others = [other for other in recordings if other is not recording]
        return Case(recording, others[rng.integers(len(others))].truth, MISMATCH)

    faults: dict[str, Callable[[Recording], Case]] = {
        "An offset": lambda song: _moved(song, offset()),
        "An offset and a speed": lambda song: _moved(song, offset(), speed()),
        "A transposition": lambda song: _moved(song, semitones=int(rng.choice([-2, -1, 1, 2]))),
        "All three": lambda song: _moved(song, offset(), speed(), int(rng.integers(-2, 3))),
        "Another song's labels": of_another_song,
        "A passage cut or added": lambda song: _edited(song, rng),
    }
    cases = {"None": [Case(recording, recording.truth, OK) for recording in recordings]}
    for title, spoil in faults.items():
        cases[title] = [spoil(recording) for recording in recordings for _ in range(DRAWS)]
    return cases


def _time_in_recording(placement: Placement, time: float) -> float | None:
    for passage in placement.passages:
        if passage.start <= time < passage.end:
            return passage.offset + placement.speed * time
    return None


def _timing_errors(case: Case, fit: Fit) -> list[float]:
    """For each chord change that both placements keep, the seconds between where it lands and where it belongs."""
    if case.placement is None or fit.verdict != MOVED:
        return []

    errors = []
    for segment in merge_equal(case.labels)[1:]:
        found = _time_in_recording(fit.placement, segment.start)
        true = _time_in_recording(case.placement, segment.start)
        if found is not None and true is not None:
            errors.append(abs(found - true))
    return errors


def _is_right(case: Case, fit: Fit) -> bool:
    semitones = case.placement.semitones if case.placement else 0
    return fit.verdict == case.verdict and fit.placement.semitones == semitones


def _share_right(cases: Sequence[Case], fits: Sequence[Fit]) -> str:
    return as_percent(float(np.mean([_is_right(case, fit) for case, fit in zip(cases, fits, strict=True)])))


def _fit_in_training(case: Case) -> Fit:
    return plain_fit(case.recording.untrained, case.labels) or fit_labels(case.recording.in_training, case.labels)


def _row(title: str, cases: Sequence[Case]) -> list[str]:
    fits = [fit_labels(case.recording.bundled, case.labels) for case in cases]
    untrained = [fit_labels(case.recording.untrained, case.labels) for case in cases]
    screened = [_fit_in_training(case) for case in cases]

    pairs = list(zip(cases, fits, strict=True))
    for case, fit in pairs:
        if not _is_right(case, fit):
            print(f"{title}: {case.recording.name} is called {fit.verdict} {fit.describe()}")

    errors = [error for case, fit in pairs for error in _timing_errors(case, fit)]
    timing = [f"{np.percentile(errors, rank):.3f}" if errors else NOT_MEASURED for rank in (50, 95)]
    return [title, _share_right(cases, fits), *timing, _share_right(cases, screened), _share_right(cases, untrained)]


def verdict_table(cases: Mapping[str, Sequence[Case]]) -> str:
    """Return the table of verdicts and timing errors."""
    header = ["Fault", "Right", "Median error", "95th percentile", "Right in `train`", f"Right with `{UNTRAINED}`"]
    return markdown(header, [_row(title, own) for title, own in cases.items()])


def flattery_rows(name: str, cases: Sequence[Case]) -> list[list[str]]:
    """Score the bundled model against the true labels, and against spoilt ones that each model has mended."""

    def mended(case: Case, heard: Heard) -> list[Segment]:
        return fit_labels(heard, case.labels).placement.apply(case.labels, heard.duration)

    def truly_mended(case: Case) -> list[Segment]:
        assert case.placement is not None
        return case.placement.apply(case.labels, case.recording.bundled.duration)

    references: dict[str, Callable[[Case], list[Segment]]] = {
        "Put back exactly": truly_mended,
        "Mended by the bundled model": lambda case: mended(case, case.recording.bundled),
        f"Mended by `{UNTRAINED}`": lambda case: mended(case, case.recording.untrained),
    }
    scores = {}
    for title, reference in references.items():
        scores[title] = {
            case.recording.name: score_track(reference(case), case.recording.estimate, ["majmin"]) for case in cases
        }

    exact, *_ = scores.values()
    return [
        [name, title, percent(own), NOT_MEASURED if own is exact else interval(own, exact)]
        for title, own in scores.items()
    ]


def time_in_training(billboard: Path) -> str:
    """Return a sentence on the processor time of a run's check, with its features cached and no verdict yet."""
    with tempfile.TemporaryDirectory() as cache:
        model = _listener_of_default_run()
        checker = LabelChecker(model, Path(cache), screen=find_model(UNTRAINED))
        tracks = list(load_tracks(find_songs(billboard), checker.features))

        began = time.process_time()
        doubtful = sum(checker.fit(track.features, track.segments).verdict != OK for track in tracks)
        find_duplicates(tracks, model.features, {track.name: track.name.partition("/")[0] for track in tracks})
        seconds = time.process_time() - began
    return f"The check of Billboard's {len(tracks)} songs took {seconds:.0f} s of one core, and named {doubtful}.\n"


def main() -> None:
    """Measure the check on Billboard's validation songs and on the sung songs, and publish the tables."""
    options = parser_for(__doc__).parse_args()
    billboard = require(options.data, "billboard")
    sets = {"Billboard validation": _listen(billboard / "valid")}
    if present(options.data, "sung"):
        sets["Sung songs"] = _listen(options.data / "sung")

    rng = np.random.default_rng(SEED)
    everything = [recording for recordings in sets.values() for recording in recordings]
    publish("check", verdict_table(cases_of(everything, rng)))

    rows = []
    for name, recordings in sets.items():
        as_real_pairs = [_moved(song, rng.uniform(-1, 3), rng.uniform(0.995, 1.005)) for song in recordings]
        rows += flattery_rows(name, as_real_pairs)
    publish("check-flattery", markdown(["Set", "References", "`majmin`", "Gain"], rows))

    publish("check-time", time_in_training(billboard))


if __name__ == "__main__":
    main()
