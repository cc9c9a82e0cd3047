"""Checking that what was read is a possible record."""

import collections
import itertools
import re
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.reading.entries import Entry, locate
from follijax.data.reading.tables import Table
from follijax.data.reading.vocabulary import without_accents
from follijax.errors import InputError

_LARGEST = {SIZE: (2.0, 60.0, "mm", "Diameter (cm)"), ESTRADIOL: (0.0, 1000.0, "pg/ml", "E2 (pmol/l)")}
_OVERNIGHT_DAYS, _IMPOSSIBLE_GAIN_MM = 1.5, 4.5
_RARE_SCANS_DAYS = 10
_LIKE_HOURS = 4  # under a header with no unit
_LONG_GAP_DAYS = 12
_OTHER_CYCLE_DAYS = 21
_CODES_FOR_MISSING = (99, 99.9, 999, 999.9)
_SETTLE = "If the record is right as it stands, give --unchecked."


class Dated(NamedTuple):
    day: float
    entry: Entry
    table: Table

    @property
    def where(self) -> str:
        return locate(self.table.place, self.entry.row, self.entry.column)


def check_units(entries: Sequence[Entry], place: str) -> None:
    for series, (least, most, unit, advice) in _LARGEST.items():
        top = max(
            (e for e in entries if e.series == series and e.reading.value),
            key=lambda e: e.reading.value or 0,
            default=None,
        )
        if top and not least <= (top.reading.value or 0) <= most:
            raise InputError(
                f"{locate(place, top.row, top.column)}: the largest value is {top.reading.value:g} {unit}, which is "
                f"implausible. Correct it, or put the right unit in the header, as in {advice!r}."
            )


def check_record(label: str, rows: Sequence[Dated], notes: list[str]) -> None:
    """`rows` are one cow's diameters and estradiol, in order of time."""
    sizes = [row for row in rows if row.entry.series == SIZE]
    _check_intervals(label, sizes or rows, of_scans=bool(sizes))
    for before, row in itertools.pairwise(sizes):
        if row.day - before.day >= _OTHER_CYCLE_DAYS and len({other.day for other in sizes}) > 2:
            _refuse_leap(label, before, row, sizes, notes)
    blood = [row for row in rows if row.entry.series == ESTRADIOL and row.entry.reading.value]
    levels = [row.entry.reading.value or 0 for row in blood]
    for row, level in zip(blood, levels, strict=True):
        if level in _CODES_FOR_MISSING and level > 10 * statistics.median_low(levels):
            raise InputError(
                f"{row.where}: {level:g} looks like a code for a missing value. Leave the cell blank. {_SETTLE}"
            )
    latest: dict[str | None, Dated] = {}
    for row in sizes:
        (value, below, *_), follicle = row.entry.reading, row.entry.follicle
        if value is None or below:
            continue
        if follicle in latest:
            before = latest[follicle]
            was, days = before.entry.reading.value or 0, row.day - before.day
            leaps = days <= _OVERNIGHT_DAYS and abs(value - was) >= max(_IMPOSSIBLE_GAIN_MM, min(value, was))
            if leaps or days >= _LONG_GAP_DAYS:
                _refuse_leap(label, before, row, sizes, notes)
        latest[follicle] = row


def check_spellings(by_cow: Mapping[str, Sequence[Dated]]) -> None:
    """Bella and bella, or 0042 and 42, are two animals only if both were examined on some day."""
    alike = collections.defaultdict(list)
    for name in by_cow:
        alike[re.sub(r"\s|(?<!\d)0+(?=\d)|[.,;]+$", "", without_accents(name).casefold())].append(name)
    for first, second, *_ in (names for names in alike.values() if len(names) > 1):
        one, other = ({(row.day, row.entry.series) for row in by_cow[name]} for name in (first, second))
        if one.isdisjoint(other):
            raise InputError(
                f"{by_cow[second][0].where}: {first!r} and {second!r} may be one cow. Write her name in one way. "
                f"{_SETTLE}"
            )


def _check_intervals(label: str, rows: Sequence[Dated], of_scans: bool) -> None:
    days = sorted({round(row.day, 1) for row in rows})
    if len(days) < 3:
        return
    usual, column = statistics.median_low(b - a for a, b in itertools.pairwise(days)), rows[0].table.time_column
    unitless = column is not None and column.role == "time" and not column.unit and not rows[0].entry.time.is_date
    too_rare = usual >= _LIKE_HOURS if unitless else of_scans and usual >= _RARE_SCANS_DAYS
    if not too_rare or (column and column.chosen):
        return
    text = f"{rows[0].table.place}: read as days, cow {label!r} is examined {usual:g} days apart, which no wave allows."
    if column and not rows[0].entry.time.is_date:
        raise InputError(
            f"{text} If {column.name!r} holds hours, give --column '{column.name}=hours', and else '{column.name}=day'."
        )
    raise InputError(f"{text} Check the dates and --date-order, or write hours as in '12 h'. {_SETTLE}")


def _refuse_leap(label: str, before: Dated, row: Dated, sizes: Sequence[Dated], notes: list[str]) -> None:
    was, value, days = before.entry.reading.value or 0, row.entry.reading.value or 0, row.day - before.day
    what = f"{row.where}: follicle {row.entry.follicle!r} of cow {label!r}"
    if days >= _LONG_GAP_DAYS:
        if not any(before.day < other.day < row.day for other in sizes) and len({other.day for other in sizes}) > 2:
            raise InputError(
                f"{what} is seen after {days:.3g} days without a scan. Check the date. If this is another animal, "
                f"period or wave, add a column that says so. {_SETTLE}"
            )
    elif value > was:
        raise InputError(
            f"{what} goes from {was:g} to {value:g} mm in {24 * days:.0f} hours, and no follicle doubles overnight. "
            f"Check for a slip, for counts among the diameters, or for two animals under one name. {_SETTLE}"
        )
    elif not row.entry.column.is_rank:
        notes.append(
            f"{what} falls from {was:g} to {value:g} mm overnight. If it is a new follicle, give it another name."
        )
