"""Rebuilds the bundled model from open data. Run it again to resume; finished steps are skipped.

The recipe outlasts a machine, so `rounds/` holds each finished round until the last is done.
Copy them into the work folder to go on from there.
"""

from __future__ import annotations

from pathlib import Path

from clips import render
from measuring import parser_for, require, trained


def corpora(data: Path, work: Path, weights: dict[str, float]) -> tuple[str, ...]:
    folders = ",".join(f"'{work / name}'" for name in weights)
    return (
        f"data.root={require(data, 'billboard')}",
        f"data.extra=[{folders}]",
        f"data.extra_weights={list(weights.values())}",
    )


def first_round(data: Path, work: Path) -> Path:
    """From nothing, on Billboard's chroma and rendered clips."""
    if not (work / "round1/metrics.json").exists():
        for batch in (0, 1):
            render(data, work, batch)
    return trained(work / "round1", "experiment=large", *corpora(data, work, {"band/train": 1.3, "acoustic": 0.8}))


def main() -> None:
    options = parser_for(__doc__).parse_args()
    first_round(options.data, options.work)


if __name__ == "__main__":
    main()
