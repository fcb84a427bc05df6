"""A training run's report: one HTML page with its pictures inside."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import yaml
from matplotlib.figure import Figure

from chordnet.data.tracks import Track
from chordnet.evaluation import html, plots
from chordnet.evaluation.metrics import SHEET_FIT, TrackScore, quality_confusion
from chordnet.inference.analyst import Analyst
from chordnet.inference.request import Request
from chordnet.model.hybrid import Hybrid

_COLUMNS = ("root", "majmin", "sevenths", "sevenths_inv", "mirex", SHEET_FIT)
_EXAMPLE_SECONDS = 60
_WORST_TRACKS = 10


def _table(rows: Iterable[tuple[str, Mapping[str, float]]]) -> str:
    """A row of scores in percent for each name."""
    rows = list(rows)
    columns = [column for column in _COLUMNS if any(column in scores for _, scores in rows)]

    cells = []
    for name, scores in rows:
        percents = [f"{100 * scores[column]:.1f}" if column in scores else "-" for column in columns]
        cells.append([name, *percents])
    return html.table(["", *columns], cells)


def _scores_by_stage(metrics: Mapping[str, Any]) -> str:
    rows = [(f"validation, after {name}", row) for name, row in metrics["stages"].items() if name != "pretrain"]
    if not rows:
        rows = [("validation", metrics["valid"])]
    return _table([*rows, ("test", metrics["test"])])


def _example(model: Hybrid, track: Track) -> Figure:
    [analysis] = Analyst(model).analyse([track.as_input()], Request(), None)
    return plots.analysis_figure(model, analysis, track.name, None if track.sheet else track.segments, _EXAMPLE_SECONDS)


def training_report(
    model: Hybrid,
    config: Mapping[str, Any],
    metrics: Mapping[str, Any],
    history: Sequence[Mapping[str, Any]],
    scores: Mapping[str, TrackScore],
    tracks: Sequence[Track],
) -> str:
    """The text of a run's report.html.

    Args:
        model: The trained model.
        config: The run's whole config.
        metrics: The content of its metrics.json.
        history: The record of each validation.
        scores: The scores of each validation track, by name.
        tracks: The validation tracks.
    """
    # A track with no majmin score comes after all the others.
    metric = SHEET_FIT if SHEET_FIT in metrics["valid"] else "majmin"
    worst_first = sorted(scores, key=lambda name: scores[name].scores.get(metric, math.inf))
    median_name = worst_first[len(worst_first) // 2]
    median_track = next(track for track in tracks if track.name == median_name)

    example = html.picture(_example(model, median_track), "Input and learned chroma")
    confusion = html.paragraph("The validation songs have sheets and no times, so this cannot be counted.")
    if metric != SHEET_FIT:
        confusion = html.picture(plots.confusion_figure(quality_confusion(scores.values())), "Confusion matrix")
    config_text = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)

    sections = {
        "Scores in percent": _scores_by_stage(metrics),
        "Curves by stage": html.picture(plots.curves_figure(history), "Training curves"),
        "Transitions": html.picture(plots.transition_figure(model), "Transition matrix"),
        "The median validation track, up to a minute": example,
        "Confusion by chord quality on validation, in percent of each row": confusion,
        "Worst validation tracks": _table((name, scores[name].scores) for name in worst_first[:_WORST_TRACKS]),
        "Config": f"<pre>{escape(config_text)}</pre>",
    }
    return html.page(f"chordnet run: {config['run_dir']}", sections)
