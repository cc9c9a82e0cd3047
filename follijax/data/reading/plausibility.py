"""Checking that what was read is a possible record."""

import bisect
import collections
import itertools
import re
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.cow import WARNING
from follijax.data.reading.doubts import UNCHECKED, Cure, Doubt
from follijax.data.reading.entries import Entry, locate
from follijax.data.reading.tables import Table
from follijax.data.reading.vocabulary import without_accents
from follijax.errors import InputError

_LARGEST = {
    SIZE: (2.0, 60.0, "mm", "Diameter (cm)"),
    ESTRADIOL: (0.0, 1000.0, "pg/ml", "E2 (pmol/l)"),
}
_OVERNIGHT_DAYS = 1.5
_IMPOSSIBLE_GAIN_MM = 4.5
_RARE_SCANS_DAYS = 10
_LIKE_HOURS = 4  # under a header with no unit
_LONG_GAP_DAYS = 12
_OTHER_CYCLE_DAYS = 21
_CODES_FOR_MISSING = (99, 99.9, 999, 999.9)
_FEWEST_IN_PATTERN = 3
_LARGEST_IN_CM = {"mare": 6.5, "woman": 3.5}


class Dated(NamedTuple):
    day: float
    entry: Entry
    table: Table

    @property
    def where(self) -> str:
        return locate(self.table.place, self.entry.row, self.entry.column)


def with_plausible_values(entries: list[Entry], table: Table) -> list[Entry]:
    """Refuse a column in the wrong unit. A lone impossible value is left out, with a warning that names its cell."""
    for series, (least, most, unit, advice) in _LARGEST.items():
        of_series = [entry for entry in entries if entry.series == series and entry.reading.value]
        odd = [entry for entry in of_series if (entry.reading.value or 0) > most]
        is_rare = len(odd) <= len(of_series) / 10
        is_no_pattern = len(odd) < max(_FEWEST_IN_PATTERN, len(of_series) / 100)
        top = max(of_series, key=lambda entry: entry.reading.value or 0, default=None)
        if odd and is_rare and is_no_pattern:
            table.notes.extend(
                f"{WARNING}{locate(table.place, e.row, e.column)}: {e.reading.value:g} {unit} is impossible, and is "
                f"left out of cow {e.owner.cow!r}. Correct the cell."
                for e in odd
            )
            table.dropped |= {
                (entry.row, entry.column.position): "left out, as it is impossible" for entry in odd
            }
            entries = [entry._replace(series=None) if entry in odd else entry for entry in entries]
        elif top and (odd or (top.reading.value or 0) < least):
            raise InputError(
                f"{locate(table.place, top.row, top.column)}: the largest value is {top.reading.value:g} {unit}, which "
                f"is implausible. Correct it, or put the right unit in the header, as in {advice!r}."
            )
    return entries


def check_centimetres(rows: Sequence[Dated], species: str | None) -> None:
    sizes = [row for row in rows if row.entry.series == SIZE and row.entry.reading.value]
    top = max(sizes, key=lambda row: row.entry.reading.value or 0, default=None)
    largest_in_cm = _LARGEST_IN_CM.get(species or "", 0)
    if top and not top.entry.column.unit and (top.entry.reading.value or 0) <= largest_in_cm:
        columns = dict.fromkeys(row.entry.column for row in sizes)
        cures = []
        for unit in ("cm", "mm"):
            cures.append(Cure({column.key: f"{column.role} {unit}" for column in columns}))
        raise Doubt(
            f"{top.where}: the largest diameter is {top.entry.reading.value:g}, which for a {species} must be in cm.",
            cures,
        )


def check_record(label: str, rows: Sequence[Dated], notes: list[str]) -> list[str]:
    """Check one cow's diameters and estradiol, in order of time. Return the places where a follicle doubles."""
    sizes = [row for row in rows if row.entry.series == SIZE]
    _check_intervals(label, sizes or rows, of_scans=bool(sizes))
    blood = [row for row in rows if row.entry.series == ESTRADIOL and row.entry.reading.value]
    levels = [row.entry.reading.value or 0 for row in blood]
    for row, level in zip(blood, levels, strict=True):
        if level in _CODES_FOR_MISSING and level > 10 * statistics.median_low(levels):
            notes.append(
                f"{WARNING}{row.where}: {level:g} of cow {label!r} may be a code for a missing value. "
                "If so, leave the cell blank."
            )
    days = sorted({row.day for row in sizes})
    doublings = []
    latest: dict[str | None, Dated] = {}
    for row in sizes:
        value = row.entry.reading.value
        below = row.entry.reading.below_limit
        follicle = row.entry.follicle
        at = bisect.bisect_left(days, row.day)
        before = latest.get(follicle)
        gap = row.day - days[at - 1] if at else 0
        was = (before.entry.reading.value or 0) if before else 0
        was_at_last_scan = before and before.day == days[at - 1]
        is_after_a_break = gap >= _OTHER_CYCLE_DAYS or (gap >= _LONG_GAP_DAYS and was_at_last_scan)
        if len(days) > 2 and is_after_a_break:
            text = (
                f"{_about(row, label)} is seen after {gap:.3g} days without a scan. Check the date."
            )
            # One stray date is a slip, and a second run is a layout.
            if at not in (1, len(days) - 1) or len(days) < 5:
                advice = "If this is another animal, period or wave, add a column that says so."
                raise Doubt(f"{text} {advice}", [UNCHECKED])
            notes.append(WARNING + text)
        if value is None or below:
            continue
        is_leap = abs(value - was) >= max(_IMPOSSIBLE_GAIN_MM, min(value, was))
        if before and row.day - before.day <= _OVERNIGHT_DAYS and is_leap:
            if value > was:
                doublings.append(
                    f"{_about(row, label)} goes from {was:g} to {value:g} mm "
                    f"in {24 * (row.day - before.day):.0f} hours, "
                    "and no follicle doubles overnight."
                )
            elif not row.entry.column.is_rank:
                notes.append(
                    f"{WARNING}{_about(row, label)} falls from {was:g} to {value:g} mm overnight. "
                    "If it is a new follicle, give it another name."
                )
        latest[follicle] = row
    return doublings


def judge_doublings(doublings: list[str], diameters: int, notes: list[str]) -> None:
    """A few are slips, and get a warning. Many suggest that the layout was misread."""
    if len(doublings) >= max(_FEWEST_IN_PATTERN, diameters / 25):
        raise Doubt(
            f"{doublings[0]} That happens {len(doublings)} times. Check for counts among the diameters, or for two "
            "animals under one name.",
            [UNCHECKED],
        )
    notes += [f"{WARNING}{text} Check this cell and the one before it." for text in doublings]


def _about(row: Dated, label: str) -> str:
    return f"{row.where}: follicle {row.entry.follicle!r} of cow {label!r}"


def check_spellings(by_cow: Mapping[str, Sequence[Dated]], notes: list[str]) -> None:
    """Bella and bella, or 0042 and 42, are two animals only if both were examined on some day."""
    alike = collections.defaultdict(list)
    for name in by_cow:
        plain = without_accents(name).casefold()
        alike[re.sub(r"\s|(?<!\d)0+(?=\d)|[.,;]+$", "", plain)].append(name)
    for first, second, *_ in (names for names in alike.values() if len(names) > 1):
        one = {(row.day, row.entry.series, row.entry.follicle) for row in by_cow[first]}
        other = {(row.day, row.entry.series, row.entry.follicle) for row in by_cow[second]}
        where = by_cow[second][0].where
        text = f"{where}: {first!r} and {second!r} may be one cow. Write her name in one way."
        examined = {(day, series) for day, series, _ in one}
        if examined.isdisjoint((day, series) for day, series, _ in other):
            raise Doubt(text, [UNCHECKED])
        if one.isdisjoint(other):  # The two names share a scan, and no follicle of it.
            notes.append(WARNING + text)


def _check_intervals(label: str, rows: Sequence[Dated], of_scans: bool) -> None:
    days = sorted({round(row.day, 1) for row in rows})
    if len(days) < 3:
        return
    usual = statistics.median_low(b - a for a, b in itertools.pairwise(days))
    column = rows[0].table.time_column
    unitless = (
        column is not None
        and column.role == "time"
        and not column.unit
        and not rows[0].entry.time.is_date
    )
    too_rare = usual >= _LIKE_HOURS if unitless else of_scans and usual >= _RARE_SCANS_DAYS
    if not too_rare or (column and column.chosen):
        return
    text = f"{rows[0].table.place}: read as days, cow {label!r} is examined {usual:g} days apart, which no wave allows."
    if column and not rows[0].entry.time.is_date:
        cures = [Cure({column.key: "hours"}, when="if it holds hours"), Cure({column.key: "day"})]
        raise Doubt(text, cures)
    raise Doubt(
        f"{text} Check the dates and their order, or write hours as in '12 h'.", [UNCHECKED]
    )
