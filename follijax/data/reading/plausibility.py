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
from follijax.data.reading.unread import IMPOSSIBLE_GAIN_MM, LARGEST_DIAMETER_MM
from follijax.data.reading.vocabulary import without_accents
from follijax.errors import InputError

# The range in which the largest value of a table must lie, its unit, and a header with another.
_LARGEST = {
    SIZE: (*LARGEST_DIAMETER_MM, "mm", "Diameter (cm)"),
    ESTRADIOL: (0.0, 1000.0, "pg/ml", "E2 (pmol/l)"),
}
_LARGEST_IN_CM = {"mare": 6.5, "woman": 3.5}
_CODES_FOR_MISSING = (99, 99.9, 999, 999.9)
_STANDS_OUT = 10  # Times the median, for such a code.

# In days.
_OVERNIGHT_DAYS = 1.5
_RARE_SCANS_DAYS = 10  # A wave has come and gone by then.
_LIKE_HOURS = 4  # A usual interval of this much, under a header with no unit, may be in hours.
_LONG_GAP_DAYS = 12  # No follicle lasts through this.
_OTHER_CYCLE_DAYS = 21

# Slips are few. More odd cells than this are a pattern, and so a misread layout or unit.
_FEWEST_IN_PATTERN = 3
_SLIPS_IN_LONG_TABLE = 0.01  # Of the values.
_SLIPS_IN_SHORT_TABLE = 0.1
_DOUBLINGS = 0.04  # Of the diameters.
_SCANS_TO_SEE_A_SLIP = 5


class Dated(NamedTuple):
    day: float
    entry: Entry
    table: Table

    @property
    def where(self) -> str:
        return locate(self.table.place, self.entry.row, self.entry.column)


def with_plausible_values(entries: list[Entry], table: Table) -> list[Entry]:
    """Refuse a column in the wrong unit.

    A lone impossible value is left out, with a warning that names its cell.
    """
    for series, (least, most, unit, advice) in _LARGEST.items():
        of_series = [entry for entry in entries if entry.series == series and entry.amount]
        if not of_series:
            continue
        odd = [entry for entry in of_series if entry.amount > most]
        top = max(of_series, key=lambda entry: entry.amount)

        if odd and _are_slips(len(odd), len(of_series)):
            for entry in odd:
                _leave_out(entry, table, unit)
            entries = [entry._replace(series=None) if entry in odd else entry for entry in entries]
        elif odd or top.amount < least:
            where = locate(table.place, top.row, top.column)
            raise InputError(
                f"{where}: the largest value is {top.amount:g} {unit}, which is implausible. "
                f"Correct it, or put the right unit in the header, as in {advice!r}."
            )
    return entries


def _are_slips(odd: int, values: int) -> bool:
    is_rare = odd / values <= _SLIPS_IN_SHORT_TABLE
    is_no_pattern = odd < _FEWEST_IN_PATTERN or odd / values < _SLIPS_IN_LONG_TABLE
    return is_rare and is_no_pattern


def _leave_out(entry: Entry, table: Table, unit: str) -> None:
    where = locate(table.place, entry.row, entry.column)
    table.notes.append(
        f"{WARNING}{where}: {entry.amount:g} {unit} is impossible, and is "
        f"left out of cow {entry.owner.cow!r}. Correct the cell."
    )
    table.dropped[entry.row, entry.column.position] = "left out, as it is impossible"


def check_centimetres(rows: Sequence[Dated], species: str | None) -> None:
    """Refuse diameters without a unit that are too small to be in mm, for this species."""
    sizes = [row for row in rows if row.entry.series == SIZE and row.entry.amount]
    if not sizes:
        return
    top = max(sizes, key=lambda row: row.entry.amount)
    if top.entry.column.unit or top.entry.amount > _LARGEST_IN_CM.get(species or "", 0):
        return

    columns = dict.fromkeys(row.entry.column for row in sizes)
    cures = []
    for unit in ("cm", "mm"):
        cures.append(Cure({column.key: f"{column.role} {unit}" for column in columns}))
    raise Doubt(
        f"{top.where}: "
        f"the largest diameter is {top.entry.amount:g}, which for a {species} must be in cm.",
        cures,
    )


def check_record(label: str, rows: Sequence[Dated], notes: list[str]) -> list[str]:
    """Check one cow's diameters and estradiol, in order of time.

    Return the places where a follicle doubles.
    """
    sizes = [row for row in rows if row.entry.series == SIZE]
    _check_intervals(label, sizes or rows, of_scans=bool(sizes))
    _warn_of_codes(label, rows, notes)

    days = sorted({row.day for row in sizes})
    doublings = []
    last_measured: dict[str | None, Dated] = {}
    for row in sizes:
        before = last_measured.get(row.entry.follicle)
        _check_break(label, row, before, days, notes)
        if row.entry.reading.value is None or row.entry.reading.below_limit:
            continue
        last_measured[row.entry.follicle] = row
        if before is None or not _is_leap(before, row):
            continue

        was = before.entry.amount
        now = row.entry.amount
        if now > was:
            hours = 24 * (row.day - before.day)
            doublings.append(
                f"{_about(row, label)} goes from {was:g} to {now:g} mm "
                f"in {hours:.0f} hours, and no follicle doubles overnight."
            )
        elif not row.entry.column.is_rank:
            notes.append(
                f"{WARNING}{_about(row, label)} falls from {was:g} to {now:g} mm overnight. "
                "If it is a new follicle, give it another name."
            )
    return doublings


def _warn_of_codes(label: str, rows: Sequence[Dated], notes: list[str]) -> None:
    blood = [row for row in rows if row.entry.series == ESTRADIOL and row.entry.amount]
    levels = [row.entry.amount for row in blood]
    for row in blood:
        level = row.entry.amount
        if level in _CODES_FOR_MISSING and level > _STANDS_OUT * statistics.median_low(levels):
            notes.append(
                f"{WARNING}{row.where}: {level:g} of cow {label!r} may be a code for a "
                "missing value. If so, leave the cell blank."
            )


def _check_break(
    label: str, row: Dated, before: Dated | None, days: list[float], notes: list[str]
) -> None:
    """Check the gap before a row's scan. `before` is its follicle's last diameter."""
    scan = bisect.bisect_left(days, row.day)
    if scan == 0 or len(days) <= 2:
        return
    last_day = days[scan - 1]
    gap = row.day - last_day
    was_at_last_scan = before is not None and before.day == last_day
    longest_gap = _LONG_GAP_DAYS if was_at_last_scan else _OTHER_CYCLE_DAYS
    if gap < longest_gap:
        return

    text = f"{_about(row, label)} is seen after {gap:.3g} days without a scan. Check the date."
    # One stray date at either end is a slip, and a second run of scans is a layout.
    is_one_stray = scan in (1, len(days) - 1) and len(days) >= _SCANS_TO_SEE_A_SLIP
    if not is_one_stray:
        advice = "If this is another animal, period or wave, add a column that says so."
        raise Doubt(f"{text} {advice}", [UNCHECKED])
    notes.append(WARNING + text)


def _is_leap(before: Dated, row: Dated) -> bool:
    """Return whether a follicle doubles or halves overnight, by more than a scan's error."""
    smaller, larger = sorted([before.entry.amount, row.entry.amount])
    is_large = larger - smaller >= max(IMPOSSIBLE_GAIN_MM, smaller)
    return is_large and row.day - before.day <= _OVERNIGHT_DAYS


def judge_doublings(doublings: list[str], diameters: int, notes: list[str]) -> None:
    """A few are slips, and get a warning. Many suggest that the layout was misread."""
    if len(doublings) >= max(_FEWEST_IN_PATTERN, _DOUBLINGS * diameters):
        raise Doubt(
            f"{doublings[0]} That happens {len(doublings)} times. "
            "Check for counts among the diameters, or for two animals under one name.",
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
        # Spaces, leading zeros and closing punctuation do not tell animals apart.
        bare = re.sub(r"\s|(?<!\d)0+(?=\d)|[.,;]+$", "", plain)
        alike[bare].append(name)

    for names in alike.values():
        if len(names) < 2:
            continue
        first, second, *_ = names
        where = by_cow[second][0].where
        text = f"{where}: {first!r} and {second!r} may be one cow. Write her name in one way."
        if _examinations(by_cow[first]).isdisjoint(_examinations(by_cow[second])):
            raise Doubt(text, [UNCHECKED])
        # The two names share a scan, and no follicle of it.
        if _measurements(by_cow[first]).isdisjoint(_measurements(by_cow[second])):
            notes.append(WARNING + text)


def _examinations(rows: Sequence[Dated]) -> set[tuple]:
    return {(row.day, row.entry.series) for row in rows}


def _measurements(rows: Sequence[Dated]) -> set[tuple]:
    return {(row.day, row.entry.series, row.entry.follicle) for row in rows}


def _check_intervals(label: str, rows: Sequence[Dated], of_scans: bool) -> None:
    """Refuse examinations so far apart that their times are probably not days."""
    days = sorted({round(row.day, 1) for row in rows})
    if len(days) < 3:
        return
    usual = statistics.median_low(later - earlier for earlier, later in itertools.pairwise(days))
    table = rows[0].table
    column = table.time_column
    are_dates = rows[0].entry.time.is_date
    if column and column.chosen:
        return

    lacks_unit = column and column.role == "time" and not column.unit and not are_dates
    if lacks_unit:
        are_too_rare = usual >= _LIKE_HOURS
    else:
        are_too_rare = of_scans and usual >= _RARE_SCANS_DAYS
    if not are_too_rare:
        return

    text = (
        f"{table.place}: "
        f"read as days, cow {label!r} is examined {usual:g} days apart, which no wave allows."
    )
    if column and not are_dates:
        cures = [Cure({column.key: "hours"}, when="if it holds hours"), Cure({column.key: "day"})]
        raise Doubt(text, cures)
    raise Doubt(
        f"{text} Check the dates and their order, or write hours as in '12 h'.", [UNCHECKED]
    )
