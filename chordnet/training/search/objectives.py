"""What a trial is judged by: scores on the validation songs, the model's size, and its speed."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Literal, NamedTuple

from chordnet.errors import ChordnetError, UsageError, one_of
from chordnet.inference.recognizer import load_recognizer
from chordnet.threads import limited_threads
from chordnet.training.config import Config
from chordnet.training.kinds import CHORD, kind_of
from chordnet.training.preparation import prepare
from chordnet.training.search.saved_runs import SavedRun, monitored_metrics

MONITOR = "monitor"  # the mean of the metrics in trainer.monitor
SIZE = "size"  # the number of weights
SPEED = "speed"  # seconds of music recognised in a second

Direction = Literal["minimize", "maximize"]

_TIMED_SONGS = 5  # the first of the validation songs
_SHORTEST_TIMING_SECONDS = 0.5  # the songs are repeated until the clock has run this long


class Objective(NamedTuple):
    """One thing that a search is to improve.

    Attributes:
        name: ``monitor``, a metric such as ``seg``, ``size`` or ``speed``.
        metrics: For a score, the metrics whose mean it is. Size and speed have none.
    """

    name: str
    metrics: tuple[str, ...] = ()

    @property
    def direction(self) -> Direction:
        """Optuna's word for which way is better."""
        return "minimize" if self.name == SIZE else "maximize"

    @property
    def title(self) -> str:
        """Its name for a reader, such as ``mean of majmin and sevenths``."""
        if len(self.metrics) > 1:
            return f"mean of {', '.join(self.metrics[:-1])} and {self.metrics[-1]}"
        return self.metrics[0] if self.metrics else self.name

    @property
    def label(self) -> str:
        """Its title with the unit of ``shown``."""
        unit = {SIZE: "weights", SPEED: "times real time"}.get(self.name, "%")
        return f"{self.title} ({unit})"

    def shown(self, value: float) -> float:
        """Return a value in the unit that readers see, which is percent for a score."""
        return 100 * value if self.metrics else value

    def text(self, value: float) -> str:
        """Format a value in that unit."""
        return f"{100 * value:.2f}" if self.metrics else f"{value:,.0f}"


def read_objectives(names: Sequence[str], config: Config) -> list[Objective]:
    """Check the names of a search's objectives against the config that its trials share."""
    kind = kind_of(config)
    scores = (MONITOR, *kind.metrics)
    for name in names:
        one_of("an objective", name, (*scores, SIZE, SPEED))

    if len(set(names)) < len(names):
        raise UsageError(f"an objective is named twice in {','.join(names)}")
    if not names or names[0] not in scores:
        example = ",".join([scores[1], *(name for name in names if name not in scores)])
        raise UsageError(f"the first objective ranks the trials, so it must be a score, as in {example}")
    if SPEED in names and kind is not CHORD:
        raise UsageError(f"speed is measured for chord models alone; for a {kind.name} model, use size")

    metrics = {MONITOR: monitored_metrics(config), SIZE: (), SPEED: ()}
    return [Objective(name, metrics.get(name, (name,))) for name in names]


def score_of(run: SavedRun, objective: Objective) -> float:
    """Return a run's validation score, from 0 to 1."""
    if objective.name == MONITOR:
        return run.metrics["objective"]
    if objective.name not in run.metrics["valid"]:
        raise ChordnetError(f"no validation song has a {objective.name} score")
    return run.metrics["valid"][objective.name]


def count_weights(config: Config) -> int:
    """Return the number of weights in the model that ``config`` trains."""
    _, model, _ = prepare(config)
    return sum(weights.numel() for weights in model.parameters())


def measure_speed(run: SavedRun, device: str) -> float:
    """Return the seconds of music that a run's model recognises in a second, from the files to the chords.

    On the CPU this is the processor time of one thread, so that other workers disturb it little. On a GPU it is the
    time that passes.
    """
    fold = run.folds[0]
    recognizer = load_recognizer(fold.folder, device)
    tracks = fold.corpus(recognizer.model).valid[:_TIMED_SONGS]
    clock = time.process_time if recognizer.model.device.type == "cpu" else time.perf_counter

    with limited_threads():
        recognizer.predict(tracks[0].source)  # the first call compiles kernels and fills caches

        music_seconds = 0.0
        start = clock()
        while clock() - start < _SHORTEST_TIMING_SECONDS:
            for track in tracks:
                recognizer.predict(track.source)
                music_seconds += track.features.duration
        return music_seconds / (clock() - start)
