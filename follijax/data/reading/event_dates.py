"""Columns that give one date or day for each animal, such as that of her treatment."""

from collections.abc import Iterator, Sequence

from follijax.data.cow import WARNING
from follijax.data.reading.cells import CellError, is_missing
from follijax.data.reading.entries import Entry
from follijax.data.reading.headers import Column
from follijax.data.reading.tables import Table
from follijax.data.reading.times import time_in
from follijax.data.reading.vocabulary import pattern, words_of


def about_alignment(table: Table, entries: Sequence[Entry], order: str) -> Iterator[str]:
    """Say whether the animals' days are aligned on each such column."""
    if not entries or "origin" in table.by_role:
        return
    are_dates = entries[0].time.is_date
    first_days: dict[object, float] = {}
    for entry in entries:
        day = getattr(entry.time, order) if are_dates else 0
        first_days[entry.owner] = min(day, first_days.get(entry.owner, day))
    owners = {entry.row: entry.owner for entry in entries}

    for column in table.constant_columns:
        events = _events(table, column, order, are_dates)
        days = {event - first_days[owners[row]] for row, event in events.items() if row in owners}
        origin = "each cow's first date" if are_dates else "the sheet's day 0"
        if len(days) > 1:
            yield (
                f"{WARNING}{table.place}: the cows are not aligned on {column.name!r}. Days count "
                f"from {origin}, so it falls on day {min(days):g} to {max(days):g}. To count from "
                f"it, give --column '{column.name}=origin'."
            )
        elif days:
            yield (
                f"{table.place}: "
                f"the cows are aligned on {column.name!r}, which is day {min(days):g} for all."
            )


def _events(table: Table, column: Column, order: str, are_dates: bool) -> dict[int, float]:
    """Return the column's day in each row, or nothing if its times are of another kind."""
    names_a_time = pattern(r"\b(?:<date>|<day>)\b").search(words_of(column.header))
    if not (are_dates or names_a_time):
        return {}
    cells = {row.number: row.cell(column.position) for row in table.rows}
    try:
        times = {}
        for number, cell in cells.items():
            if not is_missing(cell):
                times[number] = time_in(cell, None, dates_only=are_dates and bool(names_a_time))
    except CellError:
        return {}
    days = {
        number: getattr(time, order) for number, time in times.items() if time.is_date == are_dates
    }
    if len(days) < len(times) or None in days.values():
        return {}
    return days
