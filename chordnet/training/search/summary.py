"""What a sweep or a grid found, in sentences and small tables, for its summary.txt and its report."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from chordnet.training.search.gain import FEWEST_SONGS, Gain
from chordnet.training.search.results import (
    COMPLETE,
    FAILED,
    FRESH_SEEDS,
    PRUNED,
    RUNNING,
    SEARCH,
    TEST,
    Results,
    Trial,
)

_WIDTH = 100  # of a paragraph in summary.txt
_GAIN_TITLES = {
    SEARCH: "validation, as searched",
    FRESH_SEEDS: "validation, fresh seeds",
    TEST: "test, fresh seeds",
}


class Table(NamedTuple):
    """Plain texts in columns. ``words`` has the numbers of the columns that are not aligned to the right."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: Sequence[int] = (0,)

    def as_text(self) -> str:
        """Lay the table out in lines."""
        widths = [max(map(len, column)) for column in zip(self.headings, *self.rows, strict=True)]
        lines = []
        for row in (self.headings, *self.rows):
            cells = []
            for number, (cell, width) in enumerate(zip(row, widths, strict=True)):
                cells.append(cell.ljust(width) if number in self.words else cell.rjust(width))
            lines.append("  ".join(cells).rstrip())
        return "\n".join(lines)


Block = str | Table  # a paragraph or a table


def as_text(blocks: Sequence[Block]) -> str:
    """Lay out paragraphs and tables for a terminal, with a blank line between them."""
    texts = []
    for block in blocks:
        if isinstance(block, Table):
            texts.append(block.as_text())
        else:
            texts.append(textwrap.fill(block, _WIDTH, break_long_words=False, break_on_hyphens=False))
    return "\n\n".join(texts) + "\n"


def short(value: object) -> str:
    """Format the value of a setting, with three significant digits if it is a drawn fraction."""
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def gain_cells(gain: Gain) -> list[str]:
    """Return the texts that go under ``GAIN_HEADINGS``."""
    counts = {"songs": gain.songs, "seeds": gain.seeds}
    allows_for = ", ".join(f"{counts[source]} {source}" for source in gain.allows_for)
    return [f"{100 * gain.mean:+.1f}", gain.interval_text(), allows_for or "-"]


GAIN_HEADINGS = ("gain", "95% interval", "allows for the luck of")


def what_is_left_out(gains: Sequence[Gain], more_seeds: str) -> list[str]:
    """Return a sentence for each kind of luck that some interval ignores. ``more_seeds`` says how to get seeds."""
    sentences = []
    if any("seeds" not in gain.allows_for for gain in gains):
        sentences.append(
            f"With one seed on a side, the interval leaves out the luck of training, which can be a point. {more_seeds}"
        )
    if any(0 < gain.songs < FEWEST_SONGS for gain in gains):
        sentences.append(f"With fewer than {FEWEST_SONGS} songs, the interval leaves out the luck of the songs.")
    if any(not gain.songs for gain in gains):
        sentences.append("Without scores for single songs, the interval leaves out the luck of the songs.")
    return sentences


def _outcome(results: Results, winner: Trial) -> str:
    counts = Counter(trial.state for trial in results.trials)
    titles = {COMPLETE: "complete", PRUNED: "pruned", FAILED: "failed", RUNNING: "running or stopped"}
    states = ", ".join(f"{counts[state]} {title}" for state, title in titles.items() if counts[state])

    objective = results.objectives[0]
    text = (
        f"{results.word.capitalize()}s: {states}. The best is {results.word} {winner.number}, which scores "
        f"{100 * results.score(winner):.1f} on validation ({objective.title})."
    )
    if winner.spread is not None:
        text += (
            f" That is the mean of {len(winner.runs)} seeds, whose standard deviation is {100 * winner.spread:.1f}."
            " The model that is kept is the first seed's."
        )
    return text


def _gain_table(results: Results) -> Table:
    rows = []
    for name, gain in results.gains.items():
        rows.append([_GAIN_TITLES[name], f"{100 * gain.score:.1f}", f"{100 * gain.baseline:.1f}", *gain_cells(gain)])
    baseline = results.baseline_title.removeprefix("the ")
    return Table(["percent", "best", baseline, *GAIN_HEADINGS], rows, words=(0, 5))


def _verdict(gain: Gain, baseline: str) -> str:
    if gain.low is None or gain.high is None:
        return "It has no interval, so it shows little."
    if gain.low > 0:
        return f"Its interval is above zero, so the winner is better than {baseline}, by what the interval allows for."
    if gain.high < 0:
        return f"Its interval is below zero, so the winner is worse than {baseline}."
    return f"Its interval includes zero, so the winner is not shown to be better than {baseline}."


def _reading_of_gains(results: Results) -> str:
    """Say what each row of the table of gains shows, and what it does not."""
    gains = results.gains
    sentences = []
    if SEARCH in gains:
        sentences.append(
            "The gain as searched is likely too high. The winner was chosen for its score on these very songs and "
            "seeds, so its good luck is in the gain, and the interval does not correct for that."
        )
    if FRESH_SEEDS in gains:
        sentences.append("Fresh seeds remove the luck of the seeds, but the songs still chose the winner.")

    if TEST in gains:
        sentences.append("The test songs had no part in the choice, so that row is the one to report.")
        sentences.append(_verdict(gains[TEST], results.baseline_title))
    elif results.kind == "grid":
        sentences.append("For a fair figure, compare the two on the test songs: chordnet compare --split test.")
    elif FRESH_SEEDS not in gains:
        sentences.append("For a fair figure, add --confirm 3, which trains both again and scores the test songs.")

    more_seeds = "A sweep with --seeds 3 measures it." if results.kind == "sweep" else "Add seed=0,1,2 to measure it."
    return " ".join([*sentences, *what_is_left_out(list(gains.values()), more_seeds)])


def findings(results: Results) -> list[Block]:
    """Say which trial won, what it gained, and how far that can be trusted."""
    winner = results.winner
    if winner is None:
        return [f"No {results.word} has finished."]

    settings = " ".join(f"{key}={short(value)}" for key, value in winner.settings.items())
    blocks: list[Block] = [_outcome(results, winner), f"Its settings: {settings or 'those that were given'}"]
    if winner == results.baseline:
        blocks.append(f"No {results.word} scored more than {results.baseline_title}.")
    if results.gains:
        blocks += [_gain_table(results), _reading_of_gains(results)]
    return [*blocks, *results.notes]


def pareto_front(results: Results) -> list[Block]:
    """List the trials on the Pareto front, if there are several objectives."""
    rows = []
    for trial in results.best_first:
        if trial.number in results.front:
            values = [objective.text(trial.values[objective.name]) for objective in results.objectives]
            settings = " ".join(f"{key}={short(value)}" for key, value in trial.settings.items())
            rows.append([str(trial.number), *values, settings])
    if not rows:
        return []

    headings = ["trial", *(objective.label for objective in results.objectives), "settings"]
    return [
        "These trials are the Pareto front. No other is better in one objective without being worse in another.",
        Table(headings, rows, words=(0, len(headings) - 1)),
    ]
