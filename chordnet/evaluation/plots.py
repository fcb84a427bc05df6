"""Pictures of an analysis and of a model. Figures are made without pyplot, so no display is needed."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from chordnet.evaluation.metrics import compare, line_up
from chordnet.inference.analysis import Analysis
from chordnet.model.hybrid import Hybrid
from chordnet.theory.chords import NOTE_NAMES
from chordnet.theory.segments import Segment
from chordnet.theory.symbols import to_symbol

_OUTCOMES = {1.0: ("#7fc8a9", "hit"), 0.0: ("#ee8866", "miss"), -1.0: ("#dddddd", "not scored")}
_MOST_CHORDS = 25
_MOST_READABLE = 40  # labels along one axis of a matrix


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _image(axes: Axes, values: np.ndarray, span: tuple[float, float], rows: Sequence[str], title: str) -> None:
    extent = (*span, -0.5, len(rows) - 0.5)
    axes.imshow(values.T, origin="lower", aspect="auto", cmap="Greys", extent=extent, interpolation="nearest", vmin=0)
    axes.set_yticks(range(len(rows)), rows, fontsize=7)
    axes.set_title(title, loc="left", fontsize=10, parse_math=False)


def _names(axes: Axes, segments: Sequence[Segment], row: float, seconds_per_letter: float) -> None:
    for start, end, label, _ in segments:
        axes.plot([start, start], [row - 0.5, row + 0.5], color="white", linewidth=1)
        if end - start > seconds_per_letter * len(to_symbol(label)):
            axes.text((start + end) / 2, row, to_symbol(label), ha="center", va="center", fontsize=8, clip_on=True)


def analysis_figure(
    model: Hybrid, analysis: Analysis, title: str, reference: Sequence[Segment] | None = None, until: float = np.inf
) -> Figure:
    """The chroma before and after the front end, chord probabilities with the path, and hits and misses."""
    frames, vocabulary = analysis.frames, analysis.vocabulary
    end = min(frames.duration, until)
    span = (frames.start - frames.hop / 2, frames.start + (len(frames.values) - 0.5) * frames.hop)
    profile = model.features.profile(frames.values)
    chromas = {"Input chroma": profile / profile.amax(1, keepdim=True).clamp_min(1e-4)}
    learned = model.frontend.named(model.observations(analysis.outputs))
    chromas |= {f"Learned {name}": learned[name] for name in ("chroma", "bass") if name in learned}
    heights, width = [1.6] * len(chromas) + [3.4, 0.8 if reference else 0.4], float(np.clip(end / 6, 12, 40))
    figure = Figure(figsize=(width, sum(heights) + 2), layout="constrained")
    *upper, middle, strip = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    figure.suptitle(f"{title.encode('utf-8', 'replace').decode()}    key: {analysis.key or 'none'}", parse_math=False)
    for axes, (name, chroma) in zip(upper, chromas.items(), strict=True):
        _image(axes, chroma.cpu().numpy(), span, NOTE_NAMES, name)
    posterior, path = analysis.posterior.cpu().numpy(), [vocabulary.index(s.label) for s in analysis.segments]
    likely = np.argsort(-posterior.sum(0)).tolist()
    rows = sorted(
        [*dict.fromkeys(path + likely)][: max(_MOST_CHORDS, len(set(path)))], key=lambda c: vocabulary.root[c]
    )
    spelt = {index: s.label.partition("/")[0] for index, s in zip(path, analysis.segments, strict=True)}
    names = [to_symbol(spelt.get(row, vocabulary.labels[row])) for row in rows]
    _image(middle, posterior[:, rows], span, names, "Chord probabilities, and the decoded path in red")
    starts, ends = zip(*(s[:2] for s in analysis.segments), strict=True)
    middle.hlines([rows.index(index) for index in path], starts, ends, color="#e03030", linewidth=1.5)
    letter = 0.075 * end / width
    strip.set(xlim=(0, end), xlabel="Seconds", facecolor="#dce6f2", ylim=(-0.5, 1.5 if reference else 0.5))
    strip.set_yticks(range(2 if reference else 1), ["estimate", "reference"][: 2 if reference else 1], fontsize=8)
    if reference:
        edges, truth, guess = line_up(reference, analysis.segments)
        colours = [_OUTCOMES[compare("majmin", *pair)][0] for pair in zip(truth, guess, strict=True)]
        strip.broken_barh(list(zip(edges, np.diff(edges), strict=False)), (-0.5, 1), facecolors=colours)
        _names(strip, reference, 1, letter)
        handles = [Patch(color=colour, label=f"{name} (majmin)") for colour, name in _OUTCOMES.values()]
        figure.legend(handles=handles, loc="outside lower right", ncols=3, frameon=False, fontsize=8)
    _names(strip, analysis.segments, 0, letter)
    return figure


@torch.no_grad()
def transition_figure(model: Hybrid) -> Figure:
    """The whole matrix and, where that is too large to read, its major and minor chords."""
    matrix, labels = model.transitions.matrix().cpu().numpy() / np.log(10), model.vocabulary.labels
    triads = [i for i, label in enumerate(labels) if label.rpartition(":")[2] in ("maj", "min", "N")]
    views = [list(range(len(labels)))]
    if len(labels) > _MOST_READABLE and len(triads) > 1:
        views.append(triads)
    figure = Figure(figsize=(6.2 * len(views), 5.4), layout="constrained")
    for axes, shown in zip(figure.subplots(1, len(views), squeeze=False)[0], views, strict=True):
        part = matrix[np.ix_(shown, shown)]
        changes = part[~np.eye(len(shown), dtype=bool)]
        image = axes.imshow(part, origin="lower", cmap="viridis", vmax=changes.max() + 0.3, vmin=max(part.min(), -8))
        ticks = range(0, len(shown), 12 if len(shown) > _MOST_READABLE else 1)
        names = [to_symbol(labels[shown[tick]]) for tick in ticks]
        axes.set_xticks(ticks, names, rotation=90, fontsize=7)
        axes.set_yticks(ticks, names, fontsize=7)
        axes.set(xlabel="To", ylabel="From")
        figure.colorbar(image, ax=axes, label="log10 probability per frame", extend="max", shrink=0.8)
    return figure


def curves_figure(history: Sequence[Mapping[str, Any]]) -> Figure:
    stages = list(dict.fromkeys(record["stage"] for record in history)) or ["no training"]
    figure = Figure(figsize=(4.1 * len(stages), 5), layout="constrained")
    for (upper, lower), stage in zip(
        figure.subplots(2, len(stages), sharex="col", squeeze=False).T, stages, strict=True
    ):
        records = [record for record in history if record["stage"] == stage]
        for name in records[0]["valid"] if records else ():
            upper.plot([r["epoch"] for r in records], [r["valid"].get(name) for r in records], "o-", label=name)
            upper.legend(frameon=False)
        if losses := [(r["epoch"], r["train_loss"]) for r in records if r["train_loss"] is not None]:
            lower.plot(*zip(*losses, strict=True), "o-", color="grey")
        else:
            lower.text(0.5, 0.5, "no gradient steps", ha="center", transform=lower.transAxes, color="grey")
            lower.set_yticks([])
        upper.set(title=stage, ylabel="Validation")
        lower.set(xlabel="Epoch", ylabel="Training loss per frame")
        lower.locator_params(axis="x", integer=True, min_n_ticks=1)
    return figure


def confusion_figure(confusion: Mapping[str, Mapping[str, float]]) -> Figure:
    """Each row is a reference quality, in percent of its time."""
    estimated = {name for row in confusion.values() for name in row} - {"wrong root"}
    columns = [name for name in confusion if name in estimated] + sorted(estimated - set(confusion)) + ["wrong root"]
    seconds = np.array([[row.get(name, 0.0) for name in columns] for row in confusion.values()]).reshape(
        -1, len(columns)
    )
    shares = 100 * seconds / seconds.sum(1, keepdims=True)
    figure = Figure(figsize=(3 + 0.55 * len(columns), 1.6 + 0.35 * len(seconds)), layout="constrained")
    axes = figure.subplots()
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=100, aspect="auto")
    for (row, column), share in np.ndenumerate(shares):
        if share >= 0.5:
            axes.text(column, row, f"{share:.0f}", ha="center", va="center", color="white" if share > 55 else "black")
    axes.set_xticks(range(len(columns)), columns, rotation=45, ha="right")
    axes.set_yticks(
        range(len(seconds)), [f"{q} ({s / 60:.1f} min)" for q, s in zip(confusion, seconds.sum(1), strict=True)]
    )
    axes.set(xlabel="Estimate", ylabel="Reference")
    return figure
