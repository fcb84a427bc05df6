"""The unit of a column of times, where its heading gives none and seconds make no sense."""

from __future__ import annotations

from chordnet.errors import InputError, warn
from chordnet.io.tabular import columns
from chordnet.io.tabular.tables import Column, Table


def possible_units(column: Column) -> dict[str, float]:
    """Their lengths in seconds, by name."""
    return {name: unit for name, unit in columns.USUAL_UNITS.items() if "samples" in name or not column.heading.counted}


def chosen_unit(table: Table, column: Column, units: dict[str, float]) -> float:
    """The one of ``units`` that are plausible for a column which is not in seconds."""
    advice = "a heading such as 'time (s)', 'time (ms)' or 'time (samples 44100)'"
    if len(units) > 1:
        raise InputError(
            f"{table.path}: {column} is {columns.either(f'in {x}' for x in units)}. To choose, give it {advice}"
        )
    if not units and column.heading.counted:
        raise InputError(
            f"{table.path}: {column} counts samples or frames at a rate that it does not give; use {advice}"
        )
    for name in units:
        warn(f"{table.path}: its times make no sense as seconds, and are taken for {name}. To be sure, use {advice}")
    return next(iter(units.values()), 1.0)
