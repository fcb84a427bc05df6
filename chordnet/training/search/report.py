"""The report of a sweep or a grid: one HTML page that needs no other file and no network."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from importlib import util

from chordnet.evaluation import html
from chordnet.training.search import figures, summary
from chordnet.training.search.results import Results, Trial
from chordnet.training.search.summary import Block, Table

_STYLE = """<style>
p { max-width: 50rem; } .wide { overflow-x: auto; } .words { text-align: left; }
pre.command { columns: auto; background: #f4f4f4; padding: .6rem; overflow-wrap: anywhere; }
#trials { font-size: .9rem; } #trials td, #trials th { padding: .25rem .5rem; } #trials th { vertical-align: bottom; }
#trials td { white-space: nowrap; } #trials .best { background: #fdeee3; }
#trials button { all: unset; cursor: pointer; } #trials button:focus-visible { outline: 2px solid; }
th[aria-sort=ascending] button::after { content: "\\a0\\25b2"; }
th[aria-sort=descending] button::after { content: "\\a0\\25bc"; }
</style>"""

# A cell sorts by its data-value, as a number if that is one. Empty cells stay last in both directions.
_SORTING = """<script>
const table = document.getElementById("trials");
const headings = [...table.tHead.rows[0].cells];

function compare(first, second) {
  const difference = Number(first) - Number(second);
  return Number.isNaN(difference) ? first.localeCompare(second, "en", { numeric: true }) : difference;
}

function sortBy(column) {
  const sign = headings[column].getAttribute("aria-sort") === "ascending" ? -1 : 1;
  headings.forEach((heading) => heading.removeAttribute("aria-sort"));
  headings[column].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");

  const value = (row) => row.cells[column].dataset.value;
  const rows = [...table.tBodies[0].rows];
  const filled = rows.filter((row) => value(row) !== "");
  filled.sort((first, second) => sign * compare(value(first), value(second)));
  table.tBodies[0].append(...filled, ...rows.filter((row) => value(row) === ""));
}

headings.forEach((heading, column) => heading.firstChild.addEventListener("click", () => sortBy(column)));
</script>"""


def _small_table(table: Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        classes = [' class="words"' if number in table.words else "" for number in range(len(cells))]
        parts = [f"<{tag}{kind}>{escape(cell)}</{tag}>" for kind, cell in zip(classes, cells, strict=True)]
        return f"<tr>{''.join(parts)}</tr>"

    body = "".join(row("td", cells) for cells in table.rows)
    return f'<div class="wide"><table>{row("th", table.headings)}{body}</table></div>'


def _blocks(blocks: Sequence[Block]) -> str:
    return "\n".join(_small_table(block) if isinstance(block, Table) else html.paragraph(block) for block in blocks)


def _findings(results: Results) -> str:
    content = _STYLE + _blocks(summary.findings(results))
    if results.winner:
        overrides = (results.folder / "best.txt").read_text(encoding="utf-8").strip()
        content += html.paragraph("To train it again:")
        content += f'<pre class="command">chordnet train {escape(overrides)}</pre>'
    return content


def _history(results: Results) -> str:
    picture = html.picture(figures.history_figure(results), f"The score of each {results.word}")
    if all(trial.spread is None for trial in results.trials):
        return picture
    return html.paragraph("A mark is the mean over the seeds, and the line through it spans them.") + picture


def _importances(results: Results) -> str:
    if util.find_spec("optuna") is None:
        return html.paragraph("Optuna computes these. Install the 'sweep' extra, and run the same command again.")
    from chordnet.training.search.importance import FEWEST_TRIALS, importances

    shares = {objective.title: importances(results, objective) for objective in results.objectives}
    shares = {title: by_name for title, by_name in shares.items() if by_name}
    if not shares:
        return html.paragraph(f"These need at least {FEWEST_TRIALS} {results.word}s that differ in settings and score.")

    explanation = (
        f"A setting is important if the best {results.word}s have other values of it than the rest do. This is "
        "Optuna's PED-ANOVA. The shares hold only for the values that were tried, and they add up to 100 even if all "
        f"the differences are luck. With fewer than about 50 {results.word}s, take them as a hint."
    )
    return html.paragraph(explanation) + html.picture(figures.importance_figure(shares), "The importance of settings")


def _cell(text: str, value: object) -> str:
    return f'<td data-value="{escape(str(value))}">{escape(text)}</td>'


def _trial_row(results: Results, trial: Trial, rank: int | None, keys: Sequence[str], has_seeds: bool) -> str:
    empty = _cell("", "")
    states = [trial.state]
    if trial == results.baseline:
        states.append(results.baseline_title.removeprefix("the "))
    if trial.number in results.front:
        states.append("front")
    state = ", ".join(states)

    cells = [_cell(str(rank), rank) if rank else empty, _cell(str(trial.number), trial.number), _cell(state, state)]
    for objective in results.objectives:
        value = trial.values.get(objective.name)
        cells.append(empty if value is None else _cell(objective.text(value), value))
    if has_seeds:
        cells.append(empty if trial.spread is None else _cell(f"{100 * trial.spread:.2f}", trial.spread))
    for key in keys:
        cells.append(_cell(summary.short(trial.settings[key]), trial.settings[key]) if key in trial.settings else empty)

    opening = '<tr class="best">' if rank == 1 else "<tr>"
    return f"{opening}{''.join(cells)}</tr>"


def _trial_table(results: Results) -> str:
    keys = list(dict.fromkeys(key for trial in results.trials for key in trial.settings))
    has_seeds = any(trial.spread is not None for trial in results.trials)

    headings = ["rank", results.word, "state", *(objective.label for objective in results.objectives)]
    if has_seeds:
        headings.append("sd over seeds")
    # A long key may break after each dot.
    labels = [escape(heading).replace(".", ".<wbr>") for heading in (*headings, *keys)]
    head = "".join(f"<th><button>{label}</button></th>" for label in labels)

    ranks = {trial.number: rank for rank, trial in enumerate(results.best_first, 1)}
    ordered = [*results.best_first, *(trial for trial in results.trials if trial.number not in ranks)]
    rows = "\n".join(_trial_row(results, trial, ranks.get(trial.number), keys, has_seeds) for trial in ordered)

    table = f'<div class="wide"><table id="trials"><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table></div>'
    return html.paragraph("Click a heading to sort by it.") + table + _SORTING


def _pictures(results: Results) -> dict[str, str]:
    """The sections that need a complete trial."""
    sections = {}
    if results.front:
        picture = html.picture(figures.front_figure(results), "The objectives against each other")
        sections["Pareto front"] = _blocks(summary.pareto_front(results)) + picture
    sections["History"] = _history(results)
    sections["Importances"] = _importances(results)

    drawn = {name for trial in results.trials for name in trial.params}
    varied = [axis for axis in results.axes if axis.name in drawn and len(axis.choices) != 1]
    if varied:
        sections["Each setting"] = html.picture(figures.settings_figure(results, varied), "The scores by each setting")

    if curves := figures.curves_figure(results):
        explanation = "Each line is the first seed. The final score may be higher, since the decoder is tuned last."
        sections["Curves"] = html.paragraph(explanation) + html.picture(curves, "The validation score by epoch")
    return sections


def search_report(results: Results) -> str:
    """Return the text of report.html. The folder must already have its best.txt, if there is a winner."""
    sections = {"Result": _findings(results)}
    if results.winner:
        sections |= _pictures(results)
    sections[f"All {results.word}s"] = _trial_table(results)

    failures = [[str(trial.number), trial.error] for trial in results.trials if trial.error]
    if failures:
        sections["Failures"] = html.table([results.word, "error"], failures, of_words=True)
    return html.page(f"chordnet {results.kind}: {results.folder}", sections)
