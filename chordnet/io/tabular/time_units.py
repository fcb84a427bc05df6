"""The unit of a column of times, where its heading gives none and seconds make no sense."""

from __future__ import annotations

from chordnet.errors import InputError, warn
from chordnet.io.tabular import columns
from chordnet.io.tabular.tables import Column, Table

_ADVICE = "a heading such as 'time (s)', 'time (ms)' or 'time (samples 44100)'"


def possible_units(column: Column) -> dict[str, float]:
    """The usual units that the column's heading allows, each with its name and its length in seconds."""
    if column.heading.counted:
        return {name: unit for name, unit in columns.USUAL_UNITS.items() if "samples" in name}
    return dict(columns.USUAL_UNITS)


def chosen_unit(table: Table, column: Column, units: dict[str, float]) -> float:
    """Return the length in seconds of the column's unit, given the ``units`` that are plausible for it.

    A single one is taken, with a warning. With none, the column is left in seconds.

    Raises:
        InputError: Several units are plausible, or the column counts samples and no rate is.
    """
    if len(units) > 1:
        choices = columns.either(f"in {name}" for name in units)
        raise InputError(f"{table.path}: {column} is {choices}. To choose, give it {_ADVICE}")

    if not units:
        if column.heading.counted:
            raise InputError(
                f"{table.path}: {column} counts samples or frames at a rate that it does not give; use {_ADVICE}"
            )
        return 1.0

    name = next(iter(units))
    warn(f"{table.path}: its times make no sense as seconds, and are taken for {name}. To be sure, use {_ADVICE}")
    return units[name]
