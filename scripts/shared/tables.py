"""Formatting scores as Markdown tables, and writing those into the manual."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from chordnet.evaluation.comparison import Difference, compare_systems
from chordnet.evaluation.metrics import TrackScore
from chordnet.io.files import write_file
from scripts.shared import ROOT
from scripts.shared.scores import mean_score

DOCS = ROOT / "docs"
NOT_MEASURED = "-"
_END_MARK = "<!-- end -->"


def as_percent(share: float, digits: int = 1) -> str:
    """Format a share from 0 to 1 in percent, without the sign."""
    return f"{100 * share:.{digits}f}"


def percent(scores: Mapping[str, TrackScore], metric: str = "majmin", digits: int = 1) -> str:
    """Format a set's score in percent, with its tracks weighted by their length."""
    return as_percent(mean_score(scores, metric), digits)


def difference(first: Mapping[str, TrackScore], second: Mapping[str, TrackScore], metric: str = "majmin") -> Difference:
    """Return ``first`` less ``second``, as a share, with the 95% interval of a paired bootstrap over tracks."""
    [gap] = compare_systems({"first": first, "second": second}, metric).differences
    return gap


def interval(
    first: Mapping[str, TrackScore], second: Mapping[str, TrackScore], metric: str = "majmin", digits: int = 1
) -> str:
    """Format the gain of ``first`` over ``second`` in points, with its interval: ``+1.5 [-0.1, +3.1]``."""
    gap = difference(first, second, metric)
    mean, low, high = (f"{100 * share:+.{digits}f}" for share in (gap.mean, gap.low, gap.high))
    return f"{mean} [{low}, {high}]"


def verdict(first: Mapping[str, TrackScore], second: Mapping[str, TrackScore], metric: str = "majmin") -> str:
    """Say whether ``first`` beats ``second``. If the interval of its gain includes zero, that is not shown."""
    gap = difference(first, second, metric)
    if gap.low > 0:
        return "Yes"
    return "No" if gap.high < 0 else "Not shown"


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table. Each row must have a cell for each column."""
    lines = []
    for cells in (header, ["---"] * len(header), *rows):
        if len(cells) != len(header):
            raise ValueError(f"the row {cells} does not fit the columns {header}")
        lines.append("| " + " | ".join(map(str, cells)) + " |\n")
    return "".join(lines)


def _page_with(mark_line: str) -> Path:
    pages = [path for path in sorted(DOCS.rglob("*.md")) if "node_modules" not in path.relative_to(DOCS).parts]
    marked = [page for page in pages for _ in range(page.read_text(encoding="utf-8").count(mark_line))]
    if len(marked) != 1:
        raise SystemExit(f"{mark_line.strip()} must stand once below {DOCS}, and stands {len(marked)} times")
    return marked[0]


def _around_mark(mark: str) -> tuple[Path, str, str, str]:
    """The page that has the mark, and its text up to the mark, from there to the mark's end, and from that end on."""
    mark_line = f"<!-- {mark} -->\n"
    page = _page_with(mark_line)
    before, _, rest = page.read_text(encoding="utf-8").partition(mark_line)
    marked, end_mark, after = rest.partition(_END_MARK)
    if not end_mark or "<!--" in marked:
        raise SystemExit(f"{page}: {mark_line.strip()} has no {_END_MARK} of its own")
    return page, before + mark_line, marked, end_mark + after


def publish_rows(mark: str, table: str) -> None:
    """As ``publish``, for some rows of a table. Each replaces the row with its first cell, or else is added last."""
    lines = _around_mark(mark)[2].splitlines(keepends=True)
    for row in table.splitlines(keepends=True)[2:]:
        first_cells = [line.partition(" | ")[0] for line in lines]
        first_cell = row.partition(" | ")[0]
        if first_cell in first_cells:
            lines[first_cells.index(first_cell)] = row
        else:
            lines.insert(sum(line.startswith("|") for line in lines), row)
    publish(mark, "".join(lines))


def publish(mark: str, text: str) -> None:
    """Print ``text``, and put it between the lines ``<!-- mark -->`` and ``<!-- end -->`` of the manual.

    The mark may be on any page below docs/. The text is printed first, so a missing mark does not lose a measurement.
    """
    print(text, flush=True)

    page, before, _, after = _around_mark(mark)
    write_file(page, before + text + after)


def publish_image(name: str, content: bytes) -> None:
    """Write the file ``name`` into the manual's folder of images."""
    write_file(DOCS / "images" / name, content)
