"""A training run's report: one HTML page with its pictures inside."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import yaml
from matplotlib.figure import Figure

from chordnet.data.tracks import Track
from chordnet.evaluation import plots
from chordnet.evaluation.metrics import TrackScore, quality_confusion
from chordnet.inference.pipeline import analyse
from chordnet.model.hybrid import Hybrid

_COLUMNS = ("root", "majmin", "sevenths", "sevenths_inv", "mirex")
_STYLE = """
body { font-family: system-ui, sans-serif; max-width: 78rem; margin: 2rem auto; padding: 0 1rem; }
img { max-width: 100%; } table { border-collapse: collapse; } pre { columns: 16rem; white-space: pre-wrap; }
td, th { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #ddd; }
tr > :first-child { text-align: left; }
"""


def _picture(figure: Figure, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(plots.png(figure)).decode()}">'


def _table(rows: Iterable[tuple[str, Mapping[str, float]]]) -> str:
    lines = ["<th></th>" + "".join(f"<th>{name}</th>" for name in _COLUMNS)]
    for name, scores in rows:
        cells = (f"{100 * scores[column]:.1f}" if column in scores else "-" for column in _COLUMNS)
        lines.append(f"<td>{escape(name)}</td>" + "".join(f"<td>{cell}</td>" for cell in cells))
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def training_report(
    model: Hybrid,
    config: Mapping[str, Any],
    metrics: Mapping[str, Any],
    history: Sequence[Mapping[str, Any]],
    scores: Mapping[str, TrackScore],
    tracks: Sequence[Track],
) -> str:
    """``scores`` and ``tracks`` are the validation set's."""
    ranked = sorted(scores, key=lambda name: scores[name].scores.get("majmin", 2))
    typical = next(track for track in tracks if track.name == ranked[len(ranked) // 2])
    [analysis] = analyse(model, [typical.features.frames()])
    example = plots.analysis_figure(model, analysis, typical.name, typical.segments, 60)
    stages = [(f"validation, after {name}", row) for name, row in metrics["stages"].items() if name != "pretrain"]
    sections = {
        "Scores in percent": _table([*(stages or [("validation", metrics["valid"])]), ("test", metrics["test"])]),
        "Curves by stage": _picture(plots.curves_figure(history), "Training curves"),
        "Transitions": _picture(plots.transition_figure(model), "Transition matrix"),
        "The median validation track, up to a minute": _picture(example, "Input and learned chroma"),
        "Confusion by chord quality on validation, in percent of each row": _picture(
            plots.confusion_figure(quality_confusion(scores.values())), "Confusion matrix"
        ),
        "Worst validation tracks": _table((name, scores[name].scores) for name in ranked[:10]),
        "Config": f"<pre>{escape(yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True))}</pre>",
    }
    title = escape(f"chordnet run: {config['run_dir']}")
    body = "".join(f"<h2>{heading}</h2>\n{content}\n" for heading, content in sections.items())
    head = f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>'
    return f"{head}\n<h1>{title}</h1>\n{body}</html>\n"
