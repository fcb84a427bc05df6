"""The three kinds of model that a run can train."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from chordnet.evaluation.form import BEAT_METRICS, FORM_METRICS
from chordnet.evaluation.metrics import METRICS


class ModelKind(NamedTuple):
    """What sets the runs of one kind apart.

    Attributes:
        name: The word before "model" in messages.
        stage: Its main stage, which has a section of that name in the config.
        metrics: The scores that its runs report.
        headline: The one of them by which runs are compared, unless the user names another.
    """

    name: str
    stage: str
    metrics: tuple[str, ...]
    headline: str


CHORD = ModelKind("chord", "joint", METRICS, "majmin")
RHYTHM = ModelKind("rhythm", "rhythm", BEAT_METRICS, "beat_f")
FORM = ModelKind("form", "form", FORM_METRICS, "boundary_f")
KINDS = (CHORD, RHYTHM, FORM)


def kind_of(config: Mapping[str, Any]) -> ModelKind:
    """A config trains a chord model unless it gives epochs to the stage of another kind."""
    others = (kind for kind in (RHYTHM, FORM) if config.get(kind.stage, {}).get("epochs"))
    return next(others, CHORD)
