"""The pictures in the report of a sweep or a grid. A trial has the same colour in all of them."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chordnet.training.search.results import COMPLETE, FAILED, PRUNED, SEARCH, Axis, Results, Trial

_WIDTH = 12  # inches
_PANELS_IN_A_ROW = 3
_LABEL_CHARACTERS = 40  # in one line of an axis label
_OUTLIER_RANGES = 4  # a score so many interquartile ranges below the lower quartile is off the scale
_LEAST_SCALE_POINTS = 5  # but the scale is not cut any closer than this to that quartile


class _Style(NamedTuple):
    label: str
    colour: str
    marker: str
    size: int
    layer: int  # matplotlib's zorder, in which plain lines are 2


_BEST = _Style("best", "#d55e00", "*", 200, 7)
_BASELINE = _Style("baseline", "#000000", "D", 45, 6)
_FRONT = _Style("Pareto front", "#009e73", "o", 55, 5)
_COMPLETE = _Style("complete", "#0072b2", "o", 30, 4)
_PRUNED = _Style("pruned, at its last score", "#999999", "x", 30, 3)
_FAILED = _Style("failed", "#cc79a7", "|", 140, 3)


def _style(results: Results, trial: Trial) -> _Style:
    if trial == results.winner:
        return _BEST
    if trial == results.baseline:
        return _BASELINE._replace(label=results.baseline_title)
    if trial.number in results.front:
        return _FRONT
    return {COMPLETE: _COMPLETE, FAILED: _FAILED}.get(trial.state, _PRUNED)


def _add_legend(figure: Figure) -> None:
    """Put one entry for each label of any panel below the figure."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    columns = min(len(entries), 7)
    figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=columns, frameon=False)


def _panels(count: int, height: float, *, sharey: bool = True) -> tuple[Figure, list[Axes]]:
    columns = min(count, _PANELS_IN_A_ROW)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(_WIDTH if count > 1 else 0.75 * _WIDTH, height * rows + 0.4), layout="constrained")

    panels = list(figure.subplots(rows, columns, sharey=sharey, squeeze=False).flat)
    for unused in panels[count:]:
        unused.remove()
    for axes in panels[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels[:count]


def _use_log_scale(axes: Axes) -> None:
    """Label the x axis with plain numbers, of which even a short range gets several."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 6 * low else range(1, 10)
    if high > 2 * low:
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=steps))
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(4))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
    axes.xaxis.set_minor_locator(ticker.NullLocator())


def _curve(trial: Trial) -> tuple[str, dict[int, float]]:
    """The last scored stage of a trial's first seed, and its score in percent after each epoch."""
    records = [record for record in trial.history() if record["stage"] != "pretrain"]
    if not records:
        return "", {}

    stage = records[-1]["stage"]
    scores = {}
    for record in records:
        if record["stage"] == stage:
            scores[record["epoch"]] = 100 * record["merit"]
    return stage, scores


class _ScoreScale:
    """Draws trials by their first objective. A few very bad ones sit on the lower edge, and do not squash the rest."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self.scores = {trial.number: 100 * results.score(trial) for trial in results.best_first}
        lower, upper = np.quantile(list(self.scores.values()), [0.25, 0.75])
        self.floor = lower - max(_OUTLIER_RANGES * (upper - lower), _LEAST_SCALE_POINTS)

        for trial in results.trials:
            if trial.state == PRUNED and trial.last_score is not None:
                self.scores[trial.number] = 100 * trial.last_score

    def draw(self, axes: Axes, trial: Trial, x: float) -> None:
        """Mark ``trial`` at ``x``, with a thin line that spans its seeds. One that is still running is left out."""
        style = _style(self.results, trial)
        look: dict[str, Any] = {"color": style.colour, "zorder": style.layer, "clip_on": False}
        score = self.scores.get(trial.number)

        if trial.state == FAILED:
            on_edge = axes.get_xaxis_transform()
            axes.scatter(x, 0, style.size, marker=style.marker, label=style.label, transform=on_edge, **look)
        elif score is not None and score < self.floor:
            axes.scatter(x, self.floor, _COMPLETE.size, marker="v", label="below the scale", **look)
        elif score is not None:
            axes.scatter(x, score, style.size, marker=style.marker, label=style.label, **look)
            if trial.spread is not None:
                lowest = max(100 * min(trial.seed_scores), self.floor)
                axes.vlines(x, lowest, 100 * max(trial.seed_scores), style.colour, linewidth=1, alpha=0.6)


def history_figure(results: Results) -> Figure:
    """Draw each trial's score against its number, with the best score so far."""
    figure = Figure(figsize=(_WIDTH, 4), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)

    scale = _ScoreScale(results)
    for trial in results.trials:
        scale.draw(axes, trial, trial.number)

    numbers = sorted(trial.number for trial in results.best_first)
    if results.kind == "sweep":
        best_so_far = np.maximum.accumulate([max(scale.scores[number], scale.floor) for number in numbers])
        last = results.trials[-1].number
        axes.step([*numbers, last], [*best_so_far, best_so_far[-1]], where="post", color=_BEST.colour, linewidth=1)
    if SEARCH in results.gains and 100 * results.gains[SEARCH].baseline > scale.floor:
        level = 100 * results.gains[SEARCH].baseline
        label = None if results.baseline else results.baseline_title
        axes.axhline(level, color=_BASELINE.colour, linestyle=":", linewidth=1, label=label)

    axes.set(xlabel=results.word, ylabel=results.objectives[0].label)
    axes.set_xlim(-0.5, results.trials[-1].number + 0.5)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    _add_legend(figure)
    return figure


def front_figure(results: Results) -> Figure:
    """Draw the first objective against each of the others, and number the trials on the Pareto front."""
    first, *others = results.objectives
    figure, panels = _panels(len(others), 4.2)

    for axes, other in zip(panels, others, strict=True):
        front = []
        for trial in results.best_first:
            point = (other.shown(trial.values[other.name]), first.shown(results.score(trial)))
            style = _style(results, trial)
            axes.scatter(*point, style.size, style.colour, marker=style.marker, label=style.label, zorder=style.layer)
            if trial.number in results.front:
                axes.annotate(str(trial.number), point, xytext=(-7, 7), textcoords="offset points", ha="right")
                front.append(point)

        # With more objectives the front is a surface, which no line through one view of it would show.
        if len(others) == 1:
            corner: Literal["pre", "post"] = "post" if other.direction == "minimize" else "pre"
            axes.step(*zip(*sorted(front), strict=True), where=corner, color=_FRONT.colour, linewidth=1)
        if not other.metrics:
            _use_log_scale(axes)
        axes.set_xlabel(other.label)

    panels[0].set_ylabel(first.label)
    _add_legend(figure)
    return figure


def importance_figure(shares: Mapping[str, Mapping[str, float]]) -> Figure:
    """Draw a bar for each setting. ``shares`` has each one's share, from 0 to 1, under each objective's title."""
    names = list(dict.fromkeys(name for by_name in shares.values() for name in by_name))
    figure, panels = _panels(len(shares), 0.9 + 0.32 * len(names))

    for axes, (title, by_name) in zip(panels, shares.items(), strict=True):
        percents = [100 * by_name.get(name, 0.0) for name in names]
        bars = axes.barh(range(len(names)), percents, color=_COMPLETE.colour)
        axes.bar_label(bars, fmt="%.0f", padding=3)
        axes.set_yticks(range(len(names)), names, parse_math=False)
        axes.set(xlabel=f"importance for {title} (%)", xlim=(0, 108), ylim=(len(names) - 0.4, -0.6))
    return figure


def _positions(axis: Axis, trials: Sequence[Trial]) -> list[float]:
    """Where each trial goes along ``axis``. Those with one choice stand side by side, in the order of their numbers."""
    if not axis.choices:
        return [trial.params[axis.name] for trial in trials]

    positions = []
    for trial in trials:
        choice = trial.params[axis.name]
        alike = [other for other in trials if other.params[axis.name] == choice]
        offset = (alike.index(trial) + 0.5) / len(alike) - 0.5
        positions.append(axis.choices.index(choice) + 0.5 * offset)
    return positions


def settings_figure(results: Results, shown: Sequence[Axis]) -> Figure:
    """Draw a panel for each setting in ``shown``, with the scores of the trials that have it."""
    figure, panels = _panels(len(shown), 3.2)
    scale = _ScoreScale(results)

    for number, (axes, axis) in enumerate(zip(panels, shown, strict=True)):
        trials = [trial for trial in results.trials if axis.name in trial.params]
        positions = _positions(axis, trials)
        for trial, x in zip(trials, positions, strict=True):
            scale.draw(axes, trial, x)

        if axis.choices:
            width = _LABEL_CHARACTERS // len(axis.choices)
            labels = [textwrap.fill(choice, max(width, 6)) for choice in axis.choices]
            axes.set_xticks(range(len(labels)), labels, parse_math=False)
            axes.set_xlim(-0.5, len(labels) - 0.5)
        else:
            # The mark of a failed trial does not widen the axes by itself.
            axes.update_datalim([(x, 0) for x in positions], updatey=False)
            if axis.log:
                _use_log_scale(axes)

        axes.set_xlabel(textwrap.fill(axis.name, _LABEL_CHARACTERS), parse_math=False)
        if number % _PANELS_IN_A_ROW == 0:
            axes.set_ylabel(textwrap.fill(results.objectives[0].label, 30))

    _add_legend(figure)
    return figure


def curves_figure(results: Results) -> Figure | None:
    """Draw each trial's validation score by epoch, in the last stage that it reached. Return None if none has any."""
    by_stage: dict[str, list[tuple[Trial, dict[int, float]]]] = {}
    for trial in results.trials:
        stage, scores = _curve(trial)
        if scores and trial.state in (COMPLETE, PRUNED):
            by_stage.setdefault(stage, []).append((trial, scores))
    if not by_stage:
        return None

    figure, panels = _panels(len(by_stage), 4.2)
    for axes, (stage, curves) in zip(panels, by_stage.items(), strict=True):
        for trial, scores in curves:
            style = _style(results, trial)
            width = 2.2 if style.layer > _FRONT.layer else 1.0
            label = PRUNED if style == _PRUNED else style.label
            [line] = axes.plot(list(scores), list(scores.values()), color=style.colour, linewidth=width, label=label)
            line.set(marker=style.marker, markevery=[-1], zorder=style.layer)

        axes.set_xlabel(f"epoch of the {stage} stage")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))

    panels[0].set_ylabel("monitored score on validation (%)")
    _add_legend(figure)
    return figure
