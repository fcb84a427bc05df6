"""Pictures of an analysis, of a model and of its training. They are made without pyplot, so no display is needed."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from chordnet.evaluation.metrics import WRONG_ROOT, compare, line_up
from chordnet.inference.analysis import Analysis
from chordnet.model.hybrid import Hybrid
from chordnet.theory.chords import NOTE_NAMES
from chordnet.theory.segments import Segment
from chordnet.theory.symbols import to_symbol

# By the result of comparing an estimate with its reference.
_OUTCOME_COLOURS = {1.0: "#7fc8a9", 0.0: "#ee8866", -1.0: "#dddddd"}
_OUTCOME_NAMES = {1.0: "hit", 0.0: "miss", -1.0: "not scored"}

# The sizes of an analysis, in inches.
_CHROMA_HEIGHT = 1.6
_POSTERIOR_HEIGHT = 3.4
_STRIP_ROW_HEIGHT = 0.4
_LETTER_WIDTH = 0.075  # in a chord's name
_WIDTH_RANGE = (12, 40)
_SECONDS_PER_INCH = 6

_MOST_CHORDS = 25  # rows of probabilities, unless the path has more chords
_MOST_READABLE = 40  # labels along one axis of a matrix
_LOWEST_LOG10 = -8  # of a transition's probability, on the scale of colours
_WHITE_TEXT_PERCENT = 55  # above this a cell of the confusion matrix is dark


def png(figure: Figure) -> bytes:
    """Render a figure as the content of a PNG file, at 100 dots an inch."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _draw_frames(axes: Axes, values: np.ndarray, span: tuple[float, float], rows: Sequence[str], title: str) -> None:
    """Draw values (T, rows) in grey, over a ``span`` of seconds."""
    extent = (*span, -0.5, len(rows) - 0.5)
    axes.imshow(values.T, origin="lower", aspect="auto", cmap="Greys", extent=extent, interpolation="nearest", vmin=0)
    axes.set_yticks(range(len(rows)), rows, fontsize=7)
    axes.set_title(title, loc="left", fontsize=10, parse_math=False)


def _chromas(model: Hybrid, analysis: Analysis) -> dict[str, np.ndarray]:
    """The chroma (T, 12) before the front end, and any that it gives, by their titles."""
    profile = model.features.profile(analysis.frames.values)
    chromas = {"Input chroma": profile / profile.amax(1, keepdim=True).clamp_min(1e-4)}

    learned = model.frontend.named(model.observations(analysis.outputs))
    for name in ("chroma", "bass"):
        if name in learned:
            chromas[f"Learned {name}"] = learned[name]
    return {title: chroma.cpu().numpy() for title, chroma in chromas.items()}


def _draw_posterior(axes: Axes, analysis: Analysis, span: tuple[float, float]) -> None:
    """Draw the probabilities of the path's chords and of the likeliest others, by root, and the path over them."""
    vocabulary = analysis.vocabulary
    posterior = analysis.posterior.cpu().numpy()
    path = [vocabulary.index(segment.label) for segment in analysis.segments]

    likeliest_first = np.argsort(-posterior.sum(0)).tolist()
    candidates = list(dict.fromkeys(path + likeliest_first))
    row_count = max(_MOST_CHORDS, len(set(path)))
    shown = sorted(candidates[:row_count], key=lambda chord: vocabulary.root[chord])

    # The path's chords are spelt as their key has them, without their bass.
    labels = dict(enumerate(vocabulary.labels))
    for chord, segment in zip(path, analysis.segments, strict=True):
        labels[chord] = segment.label.partition("/")[0]
    names = [to_symbol(labels[chord]) for chord in shown]
    _draw_frames(axes, posterior[:, shown], span, names, "Chord probabilities, and the decoded path in red")

    rows = [shown.index(chord) for chord in path]
    starts = [segment.start for segment in analysis.segments]
    ends = [segment.end for segment in analysis.segments]
    axes.hlines(rows, starts, ends, color="#e03030", linewidth=1.5)


def _draw_chord_names(axes: Axes, segments: Sequence[Segment], row: float, seconds_per_letter: float) -> None:
    """Mark each chord's start, and write its name if there is room."""
    for start, end, label, _ in segments:
        axes.plot([start, start], [row - 0.5, row + 0.5], color="white", linewidth=1)

        name = to_symbol(label)
        if end - start > seconds_per_letter * len(name):
            axes.text((start + end) / 2, row, name, ha="center", va="center", fontsize=8, clip_on=True)


def _draw_outcomes(axes: Axes, reference: Sequence[Segment], estimate: Sequence[Segment]) -> None:
    """Colour the estimate's row by its hits and misses."""
    edges, reference_labels, estimated_labels = line_up(reference, estimate)
    pairs = zip(reference_labels, estimated_labels, strict=True)
    colours = [_OUTCOME_COLOURS[compare("majmin", wanted, given)] for wanted, given in pairs]

    starts_and_lengths = list(zip(edges[:-1], np.diff(edges), strict=True))
    axes.broken_barh(starts_and_lengths, (-0.5, 1), facecolors=colours)


def _add_outcome_legend(figure: Figure) -> None:
    handles = [
        Patch(color=colour, label=f"{_OUTCOME_NAMES[outcome]} (majmin)") for outcome, colour in _OUTCOME_COLOURS.items()
    ]
    figure.legend(handles=handles, loc="outside lower right", ncols=3, frameon=False, fontsize=8)


def analysis_figure(
    model: Hybrid, analysis: Analysis, title: str, reference: Sequence[Segment] | None = None, until: float = np.inf
) -> Figure:
    """Draw a song's chroma before and after the front end, its chord probabilities, and its chords.

    Args:
        model: The model that made the analysis.
        analysis: The analysis.
        title: The heading, to which the key is added.
        reference: The true chords. With them, the estimate is coloured by its hits and misses.
        until: The time in seconds at which the picture ends, if the song is longer.
    """
    frames = analysis.frames
    span = (frames.start - frames.hop / 2, frames.start + (len(frames.values) - 0.5) * frames.hop)
    end = min(frames.duration, until)
    chromas = _chromas(model, analysis)
    strip_rows = ["estimate", "reference"] if reference else ["estimate"]

    heights = [_CHROMA_HEIGHT] * len(chromas) + [_POSTERIOR_HEIGHT, _STRIP_ROW_HEIGHT * len(strip_rows)]
    width = float(np.clip(end / _SECONDS_PER_INCH, *_WIDTH_RANGE))
    figure = Figure(figsize=(width, sum(heights) + 2), layout="constrained")
    *chroma_axes, posterior_axes, strip = figure.subplots(len(heights), sharex=True, height_ratios=heights)

    printable_title = title.encode("utf-8", "replace").decode()  # a file's name may hold bytes that are not text
    figure.suptitle(f"{printable_title}    key: {analysis.key or 'none'}", parse_math=False)

    for axes, (name, chroma) in zip(chroma_axes, chromas.items(), strict=True):
        _draw_frames(axes, chroma, span, NOTE_NAMES, name)
    _draw_posterior(posterior_axes, analysis, span)

    strip.set(xlim=(0, end), xlabel="Seconds", facecolor="#dce6f2", ylim=(-0.5, len(strip_rows) - 0.5))
    strip.set_yticks(range(len(strip_rows)), strip_rows, fontsize=8)
    seconds_per_letter = _LETTER_WIDTH * end / width
    if reference:
        _draw_outcomes(strip, reference, analysis.segments)
        _draw_chord_names(strip, reference, 1, seconds_per_letter)
        _add_outcome_legend(figure)
    _draw_chord_names(strip, analysis.segments, 0, seconds_per_letter)
    return figure


def _draw_transitions(figure: Figure, axes: Axes, log10_matrix: np.ndarray, labels: Sequence[str]) -> None:
    """Draw a matrix (chords, chords). Its colours span the changes of chord, and the diagonal lies beyond them."""
    changes = log10_matrix[~np.eye(len(labels), dtype=bool)]
    highest = changes.max() + 0.3
    lowest = max(log10_matrix.min(), _LOWEST_LOG10)
    image = axes.imshow(log10_matrix, origin="lower", cmap="viridis", vmin=lowest, vmax=highest)

    step = 12 if len(labels) > _MOST_READABLE else 1
    ticks = range(0, len(labels), step)
    names = [to_symbol(labels[tick]) for tick in ticks]
    axes.set_xticks(ticks, names, rotation=90, fontsize=7)
    axes.set_yticks(ticks, names, fontsize=7)
    axes.set(xlabel="To", ylabel="From")
    figure.colorbar(image, ax=axes, label="log10 probability per frame", extend="max", shrink=0.8)


@torch.no_grad()
def transition_figure(model: Hybrid) -> Figure:
    """Draw a model's whole transition matrix and, where that is too large to read, its major and minor chords."""
    log10_matrix = model.transitions.matrix().cpu().numpy() / np.log(10)
    labels = model.vocabulary.labels

    views = [list(range(len(labels)))]
    triads = [index for index, label in enumerate(labels) if label.rpartition(":")[2] in ("maj", "min", "N")]
    if len(labels) > _MOST_READABLE and len(triads) > 1:
        views.append(triads)

    figure = Figure(figsize=(6.2 * len(views), 5.4), layout="constrained")
    [all_axes] = figure.subplots(1, len(views), squeeze=False)
    for axes, shown in zip(all_axes, views, strict=True):
        _draw_transitions(figure, axes, log10_matrix[np.ix_(shown, shown)], [labels[index] for index in shown])
    return figure


def _draw_validation(axes: Axes, records: Sequence[Mapping[str, Any]]) -> None:
    epochs = [record["epoch"] for record in records]
    metrics = records[0]["valid"] if records else ()
    for metric in metrics:
        axes.plot(epochs, [record["valid"].get(metric) for record in records], "o-", label=metric)
    if metrics:
        axes.legend(frameon=False)


def _draw_training_loss(axes: Axes, records: Sequence[Mapping[str, Any]]) -> None:
    trained = [record for record in records if record["train_loss"] is not None]
    if trained:
        epochs = [record["epoch"] for record in trained]
        losses = [record["train_loss"] for record in trained]
        axes.plot(epochs, losses, "o-", color="grey")
    else:
        axes.text(0.5, 0.5, "no gradient steps", ha="center", transform=axes.transAxes, color="grey")
        axes.set_yticks([])


def curves_figure(history: Sequence[Mapping[str, Any]]) -> Figure:
    """Draw the validation scores and the training loss by epoch, with a column for each stage of a run.

    Each record of the ``history`` has its ``stage``, ``epoch``, ``train_loss`` and, by metric, ``valid``.
    """
    stages = list(dict.fromkeys(record["stage"] for record in history)) or ["no training"]
    figure = Figure(figsize=(4.1 * len(stages), 5), layout="constrained")
    upper_axes, lower_axes = figure.subplots(2, len(stages), sharex="col", squeeze=False)

    for stage, upper, lower in zip(stages, upper_axes, lower_axes, strict=True):
        records = [record for record in history if record["stage"] == stage]
        _draw_validation(upper, records)
        _draw_training_loss(lower, records)

        upper.set(title=stage, ylabel="Validation")
        lower.set(xlabel="Epoch", ylabel="Training loss per frame")
        lower.locator_params(axis="x", integer=True, min_n_ticks=1)
    return figure


def _confusion_columns(confusion: Mapping[str, Mapping[str, float]]) -> list[str]:
    """The estimated qualities: first in the order of the rows, then any others, and last the wrong roots."""
    estimated = {quality for row in confusion.values() for quality in row} - {WRONG_ROOT}
    with_a_row = [quality for quality in confusion if quality in estimated]
    without_a_row = sorted(estimated - set(confusion))
    return [*with_a_row, *without_a_row, WRONG_ROOT]


def confusion_figure(confusion: Mapping[str, Mapping[str, float]]) -> Figure:
    """Draw a table from ``quality_confusion``. Each row is a quality of the references, in percent of its time."""
    columns = _confusion_columns(confusion)
    cells = [[row.get(quality, 0.0) for quality in columns] for row in confusion.values()]
    seconds = np.array(cells).reshape(-1, len(columns))
    row_seconds = seconds.sum(1)
    percents = 100 * seconds / row_seconds[:, None]

    figure = Figure(figsize=(3 + 0.55 * len(columns), 1.6 + 0.35 * len(seconds)), layout="constrained")
    axes = figure.subplots()
    axes.imshow(percents, cmap="Blues", vmin=0, vmax=100, aspect="auto")
    for (row, column), percent in np.ndenumerate(percents):
        if percent >= 0.5:
            colour = "white" if percent > _WHITE_TEXT_PERCENT else "black"
            axes.text(column, row, f"{percent:.0f}", ha="center", va="center", color=colour)

    row_names = [f"{quality} ({total / 60:.1f} min)" for quality, total in zip(confusion, row_seconds, strict=True)]
    axes.set_xticks(range(len(columns)), columns, rotation=45, ha="right")
    axes.set_yticks(range(len(row_names)), row_names)
    axes.set(xlabel="Estimate", ylabel="Reference")
    return figure
