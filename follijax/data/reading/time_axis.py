"""One axis of days for a record, from its dates or day numbers."""

import datetime
import itertools

from follijax.data.cow import WARNING
from follijax.data.reading.cells import CellError, is_missing
from follijax.data.reading.entries import locate
from follijax.data.reading.plausibility import (
    Dated,
)
from follijax.data.reading.tables import Table
from follijax.data.reading.times import LEAP_YEAR, time_in
from follijax.errors import InputError, require

_LEAP_DAY = datetime.date(LEAP_YEAR, 2, 29).toordinal()
_YEAR = 366  # Dates without a year are put in a leap year.


def on_one_axis(name: str, rows: list[Dated], main: set[Table], notes: list[str]) -> list[Dated]:
    """Return the measurements with their days from the record's day 0.

    The `main` tables set that day.
    """
    counting = [row for row in rows if row.table in main] or rows
    first = counting[0].entry.time
    odd = next((row for row in counting if row.entry.time.kind != first.kind), None)
    if odd:
        all_dates = odd.entry.time.is_date and first.is_date
        both = "dates with and without a year" if all_dates else "both dates and day numbers"
        raise InputError(f"{odd.where}: this cow has {both}. Use one of the two throughout.")

    strays = [row for row in rows if row.entry.time.kind != first.kind]
    if strays:
        reason = "left out, as its times are of another kind than the scans'"
        notes.append(f"{WARNING}{strays[0].table.place}: {reason}.")
        drop(strays, reason)
        rows = [row for row in rows if row.entry.time.kind == first.kind]

    shifts = _across_new_year(rows) if first.is_date and not first.has_year else {}

    def shifted(day: float) -> float:
        return day + shifts.get(day, 0)

    measured = [row for row in rows if row.entry.series]
    stated = _stated_origin(name, rows)
    if stated is not None:
        origin = shifted(stated)
    elif first.is_date:
        origin = min(shifted(row.day) for row in counting)
        notes.append("Day 0 begins at midnight on each cow's first date.")
    else:
        return [Dated(row.day + row.entry.time.fraction, row.entry, row.table) for row in measured]

    on_axis = []
    for row in measured:
        day = shifted(row.day) - origin + row.entry.time.fraction
        # Rounding keeps equal times equal after the subtraction.
        on_axis.append(Dated(round(day, 10), row.entry, row.table))
    return on_axis


def drop(rows: list[Dated], reason: str) -> None:
    """Post to the ledger why these values are left out."""
    for row in rows:
        row.table.dropped[row.entry.row, row.entry.column.position] = reason


def _stated_origin(name: str, rows: list[Dated]) -> float | None:
    """Return the record's day 0, if the user has named a column that gives it."""
    tables = dict.fromkeys(row.table for row in rows)
    with_origin = [table for table in tables if "origin" in table.by_role]
    if not with_origin:
        return None
    days = set()
    for table in with_origin:
        days |= _origins_in(table, rows)
    if len(days) != 1:
        table = with_origin[0]
        header = table.by_role["origin"].name
        raise InputError(
            f"{table.place}: cow {name!r} needs one value of {header!r}, and has {len(days)}."
        )
    return days.pop()


def _origins_in(table: Table, rows: list[Dated]) -> set[float]:
    like = rows[0].entry.time
    column = table.by_role["origin"]
    numbers = {row.entry.row for row in rows if row.table is table}
    days = set()
    for row in table.rows:
        cell = row.cell(column.position)
        if row.number not in numbers or is_missing(cell):
            continue
        where = locate(table.place, row.number, column)
        try:
            time = time_in(cell, None, like.is_date)
        except CellError as error:
            raise InputError(f"{where}: {error}") from None
        day = getattr(time, table.order)
        is_like_scans = time.kind == like.kind and day is not None
        require(is_like_scans, f"{where}: write it as the scans' times are.")
        days.add(day)
    return days


def _across_new_year(rows: list[Dated]) -> dict[float, int]:
    """Return the days to add to dates without a year after New Year.

    A record begins after its widest gap.
    """
    days = sorted({row.day for row in rows})
    over_new_year = days[0] + _YEAR - days[-1]
    gaps = [over_new_year] + [later - earlier for earlier, later in itertools.pairwise(days)]
    widest = gaps.index(max(gaps))
    shifts = dict.fromkeys(days[:widest], _YEAR)
    shifted = [day + shifts.get(day, 0) for day in days]
    first = min(shifted)
    last = max(shifted)
    passes_leap_day = first < _LEAP_DAY < last or first < _LEAP_DAY + _YEAR < last
    if passes_leap_day and _LEAP_DAY not in days:
        raise InputError(
            f"{rows[0].where}: the dates have no year and pass the end of February, "
            "which may have a 29th. Add the year."
        )
    return shifts
