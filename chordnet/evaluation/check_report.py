"""The HTML report of ``chordnet check``, with a picture for each song whose labels do not fit as they are."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chordnet.evaluation import html
from chordnet.evaluation.check_summary import SONG_HEADINGS, describe_duplicate, quality_rows, song_row, verdict_counts
from chordnet.inference.fit.agreement import Heard, Written
from chordnet.inference.fit.placement import Placement
from chordnet.inference.fit.verdict import MOVED, Fit
from chordnet.theory.chords import NOTE_NAMES
from chordnet.theory.segments import Segment

_CLASS_NAMES = (*NOTE_NAMES, *(f"{note}m" for note in NOTE_NAMES), "N")
_RAREST_SHOWN = 0.01  # the share of a song that a class must have, heard or labelled, to get a row

_LEGEND = (
    "In each picture, grey is the probability that the model gives each triad, and the coloured lines are the labels. "
    "Labels that fit lie on the dark stretches."
)


def _draw(axes: Axes, heard: Heard, labelled: np.ndarray, rows: np.ndarray, colour: str) -> None:
    """Draw the labels' classes (T, 25) over those that were heard, with a row for each class of ``rows``."""
    extent = (0, heard.duration, -0.5, len(rows) - 0.5)
    axes.imshow(heard.shares[:, rows].T, cmap="Greys", vmin=0, vmax=1.3, origin="lower", aspect="auto", extent=extent)
    axes.images[0].set_interpolation("nearest")

    for height, row in enumerate(rows):
        line = np.where(labelled[:, row] > 0, height, np.nan)
        axes.plot(heard.times, line, color=colour, linewidth=2.5, solid_capstyle="butt")
    axes.set_yticks(range(len(rows)), [_CLASS_NAMES[row] for row in rows], fontsize=8)


def fit_figure(heard: Heard, labels: list[Segment], fit: Fit) -> Figure:
    """The labels over what the model hears: as they are written and, if they can be mended, once they are moved."""
    written = Written(labels)
    panels = {"As written": (written.placed_at(heard.times, Placement()), "#e8590c")}
    if fit.verdict == MOVED:
        panels["Mended"] = (written.placed_at(heard.times, fit.placement), "#12b886")

    shares = [heard.shares.mean(0), *(labelled.mean(0) for labelled, _ in panels.values())]
    rows = np.flatnonzero(np.max(shares, axis=0) >= _RAREST_SHOWN)

    panel_height = 0.6 + 0.16 * len(rows)
    figure = Figure(figsize=(12.4, 0.4 + panel_height * len(panels)), layout="constrained")
    all_axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (title, (labelled, colour)) in zip(all_axes, panels.items(), strict=True):
        _draw(axes, heard, labelled, rows, colour)
        axes.set_title(title, loc="left", fontsize=10)

    all_axes[-1].set(xlabel="Seconds in the recording", xlim=(0, heard.duration))
    return figure


def check_report(title: str, result: Mapping[str, Any], figures: Iterable[tuple[str, Figure]]) -> str:
    """The text of the report, from the result of ``check`` and a figure for each doubtful song's name."""
    songs = result["songs"]

    pictures = []
    for name, figure in figures:
        finding = f"{songs[name]['verdict']}: {songs[name]['note']}"
        image = html.picture(figure, f"The labels of {name} over the chords that were heard")
        pictures.append(f"<h3>{escape(name)}</h3>\n{html.paragraph(finding)}\n{image}")

    song_rows = [song_row(name, song) for name, song in songs.items()]
    sections = {"Summary": html.paragraph(verdict_counts(result))}
    if pictures:
        sections["Songs whose labels do not fit as they are"] = "\n".join([html.paragraph(_LEGEND), *pictures])
    if result["duplicates"]:
        sections["Duplicates"] = "".join(html.paragraph(describe_duplicate(pair)) for pair in result["duplicates"])
    if result["unpaired_labels"]:
        sections["Label files without a song"] = "".join(map(html.paragraph, result["unpaired_labels"]))
    sections["Every song, the worst first"] = html.table(SONG_HEADINGS, song_rows, of_words=True)
    sections["Labelled time by chord quality"] = html.table(["quality", "hours", "percent"], quality_rows(result))
    return html.page(title, sections)
