"""A training run's report: one HTML page with its pictures inside."""

from __future__ import annotations

import base64
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import yaml
from matplotlib.figure import Figure

from chordnet.data.tracks import Track
from chordnet.evaluation import plots
from chordnet.evaluation.metrics import TrackScore, quality_confusion
from chordnet.inference.analyst import Analyst
from chordnet.inference.request import Request
from chordnet.model.hybrid import Hybrid

_COLUMNS = ("root", "majmin", "sevenths", "sevenths_inv", "mirex")
_EXAMPLE_SECONDS = 60
_WORST_TRACKS = 10
_STYLE = """
body { font-family: system-ui, sans-serif; max-width: 78rem; margin: 2rem auto; padding: 0 1rem; }
img { max-width: 100%; } table { border-collapse: collapse; } pre { columns: 16rem; white-space: pre-wrap; }
td, th { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #ddd; }
tr > :first-child { text-align: left; }
"""


def _picture(figure: Figure, description: str) -> str:
    content = base64.b64encode(plots.png(figure)).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{content}">'


def _table(rows: Iterable[tuple[str, Mapping[str, float]]]) -> str:
    """A row of scores in percent for each name."""
    lines = ["<th></th>" + "".join(f"<th>{name}</th>" for name in _COLUMNS)]
    for name, scores in rows:
        cells = [f"{100 * scores[column]:.1f}" if column in scores else "-" for column in _COLUMNS]
        lines.append(f"<td>{escape(name)}</td>" + "".join(f"<td>{cell}</td>" for cell in cells))
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _scores_by_stage(metrics: Mapping[str, Any]) -> str:
    rows = [(f"validation, after {name}", row) for name, row in metrics["stages"].items() if name != "pretrain"]
    if not rows:
        rows = [("validation", metrics["valid"])]
    return _table([*rows, ("test", metrics["test"])])


def _example(model: Hybrid, track: Track) -> Figure:
    [analysis] = Analyst(model).analyse([track.as_input()], Request(), None)
    return plots.analysis_figure(model, analysis, track.name, track.segments, _EXAMPLE_SECONDS)


def _page(title: str, sections: Mapping[str, str]) -> str:
    title = escape(title)
    head = f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>'
    body = "".join(f"<h2>{heading}</h2>\n{content}\n" for heading, content in sections.items())
    return f"{head}\n<h1>{title}</h1>\n{body}</html>\n"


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
    worst_first = sorted(scores, key=lambda name: scores[name].scores.get("majmin", math.inf))
    median_name = worst_first[len(worst_first) // 2]
    median_track = next(track for track in tracks if track.name == median_name)

    example = _picture(_example(model, median_track), "Input and learned chroma")
    confusion = _picture(plots.confusion_figure(quality_confusion(scores.values())), "Confusion matrix")
    config_text = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)

    sections = {
        "Scores in percent": _scores_by_stage(metrics),
        "Curves by stage": _picture(plots.curves_figure(history), "Training curves"),
        "Transitions": _picture(plots.transition_figure(model), "Transition matrix"),
        "The median validation track, up to a minute": example,
        "Confusion by chord quality on validation, in percent of each row": confusion,
        "Worst validation tracks": _table((name, scores[name].scores) for name in worst_first[:_WORST_TRACKS]),
        "Config": f"<pre>{escape(config_text)}</pre>",
    }
    return _page(f"chordnet run: {config['run_dir']}", sections)
