"""The pieces of a report: one HTML page with its pictures inside."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from matplotlib.figure import Figure

from chordnet.evaluation import plots

_STYLE = """
body { font-family: system-ui, sans-serif; max-width: 78rem; margin: 2rem auto; padding: 0 1rem; }
img { max-width: 100%; } table { border-collapse: collapse; } pre { columns: 16rem; white-space: pre-wrap; }
td, th { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #ddd; }
tr > :first-child, table.words td, table.words th { text-align: left; }
"""


def picture(figure: Figure, description: str) -> str:
    """An image element that holds ``figure``. ``description`` is for those who cannot see it."""
    content = base64.b64encode(plots.png(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{content}">'


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], *, of_words: bool = False) -> str:
    """A table of plain texts. Its cells are aligned to the right as numbers are, unless it is ``of_words``."""
    lines = ["".join(f"<th>{escape(heading)}</th>" for heading in headings)]
    for row in rows:
        lines.append("".join(f"<td>{escape(cell)}</td>" for cell in row))

    opening = '<table class="words">' if of_words else "<table>"
    return opening + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def paragraph(text: str) -> str:
    """A paragraph of plain text."""
    return f"<p>{escape(text)}</p>"


def page(title: str, sections: Mapping[str, str]) -> str:
    """A whole page. ``sections`` has the HTML that goes under each heading."""
    title = escape(title)
    head = f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>'
    body = "".join(f"<h2>{escape(heading)}</h2>\n{content}\n" for heading, content in sections.items())
    return f"{head}\n<h1>{title}</h1>\n{body}</html>\n"
