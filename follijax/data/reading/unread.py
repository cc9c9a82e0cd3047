"""Showing that what was not understood is harmless: that it cannot be the animal, period, time or a diameter."""

import collections
import itertools
import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from follijax.conventions import SIZE
from follijax.data.reading.cells import UNITS, CellError, is_missing, items_in, reading_in
from follijax.data.reading.doubts import Cure, Doubt, roles_for
from follijax.data.reading.entries import MAIN_SERIES, UNNAMED, Entry
from follijax.data.reading.headers import Column
from follijax.data.reading.tables import Table

_DIAMETERS_MM = (2.0, 60.0)
_AFRESH = 0.6  # of the largest diameter of the scan before


class Marked(NamedTuple):
    """A measurement, and what some column or title says on its row."""

    day: float
    ovary: str | None
    follicle: str | None
    """None for estradiol."""
    value: float
    mark: str

    @property
    def is_diameter(self) -> bool:
        return self.follicle is not None


def check_unread(table: Table, entries: Sequence[Entry], order: str) -> None:
    columns = table.unread()
    if not columns and not table.region.lines:
        return
    measured = [
        entry
        for entry in entries
        if entry.series in MAIN_SERIES and entry.reading.value is not None
    ]
    names_cows = any(entry.owner.cow for entry in measured[:1])
    for column in columns:
        marks = dict(
            zip(
                (number for number, _ in table.rows),
                _filled_down(table.cells_of(column)),
                strict=True,
            )
        )
        where = f"{table.place}: the column {column.name!r} is not understood"
        if _numbers_the_rows(table, column):
            continue
        # A number that never changes within an animal is no follicle's diameter.
        has_several_rows_each = len(table.rows) > 2 * len(set(table.animals()))
        is_label = has_several_rows_each and column in table.constant_columns
        if not is_label and looks_like_diameters(column, table.cells_of(column), measured):
            problem = f"{where}, and its numbers could be diameters."
            raise Doubt(problem, roles_for(column.key, "diameter", "ignore"))
        if reason := _divides(measured, order, marks.__getitem__, names_cows):
            if names_cows:
                could_be = "a period, a wave, an ovary or part of the animal's name"
            else:
                could_be = "the animal"
            roles = ("period", "wave", "ovary") if names_cows else ("cow",)
            problem = f"{where}, and it {reason}. It could be {could_be}."
            raise Doubt(problem, roles_for(column.key, *roles, "ignore"))
    titles = [line for line in table.region.lines if not line.is_summary]
    line = next((line for line in titles if measured and line.number > measured[0].row), None)
    if line and (reason := _divides(measured, order, table.region.line_above, names_cows)):
        raise Doubt(
            f"{table.place}, row {line.number}: the title {line.text[:60]!r} is not understood, and it {reason}.",
            [
                Cure({"*": "animal"}, when="if such titles name animals"),
                Cure({line.text: "ignore"}),
            ],
        )


def _numbers_the_rows(table: Table, column: Column) -> bool:
    """Whole numbers that rise all the way down, from one animal to the next, are no measurements."""
    cells = table.cells_of(column)
    if len(set(table.animals())) < 2 or len(cells) <= 4:
        return False
    if not all(cell.isascii() and cell.isdigit() for cell in cells):
        return False
    return all(above < below for above, below in itertools.pairwise(map(float, cells)))


def _looks_decimal(cell: str) -> bool:
    separators = cell.count(".") + cell.count(",")
    return separators == 1 and ":" not in cell and cell[0].isdigit() and cell[-1].isdigit()


def looks_like_diameters(column: Column, cells: list[str], measured: Sequence[Entry] = ()) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    try:
        readings = {}
        for cell in set(filled):
            readings[cell] = [reading_in(item, SIZE, None) for item in items_in(cell, False)]
    except CellError:
        # A few remarks may stand among the numbers.
        numeric = [cell for cell in filled if _looks_decimal(cell)]
        is_mostly_numeric = 0.7 * len(filled) < len(numeric) < len(filled)
        return is_mostly_numeric and looks_like_diameters(column, numeric, measured)
    values = [
        reading.value
        for cell in filled
        for reading in readings[cell]
        if reading and reading.value and not reading.below_limit
    ]
    if not values or column.unit in UNITS[SIZE]:
        return bool(values)
    known = [
        entry.reading.value or 0
        for entry in itertools.islice(measured, 5000)
        if entry.series == SIZE
    ]
    steps = {round(b - a, 6) for a, b in itertools.pairwise(values)}
    are_whole = all(value % 1 == 0 for value in values)
    # As the numbers of rows do, or days in milk.
    rises_evenly = steps <= {0, 1} or (len(values) > 3 and len(steps) == 2)
    counts_rows = are_whole and 1 in steps and rises_evenly

    jumps = 0
    for earlier, later in itertools.pairwise(values):
        jumps += abs(later - earlier) >= max(4.5, min(earlier, later) / 2)
    known_have_decimals = sum(value % 1 != 0 for value in known) > len(known) / 2
    are_counts = are_whole and jumps > len(values) / 4 and known_have_decimals

    largest = max(values)
    varies = largest - min(values) >= max(1, 0.1 * largest)
    if len(values) < 3 and known:  # So few need not vary, if they are like the known diameters.
        varies = varies or largest <= 1.3 * max(known)
    return (
        _DIAMETERS_MM[0] <= max(values) <= _DIAMETERS_MM[1]
        and varies
        and not counts_rows
        and not are_counts
    )


def _filled_down(cells: Iterable[str]) -> Iterable[str]:
    return itertools.accumulate(cells, lambda above, cell: above if is_missing(cell) else cell)


def _divides(
    measured: Sequence[Entry], order: str, mark_of: Callable[[int], str], names_cows: bool
) -> str | None:
    by_record = collections.defaultdict(list)
    for entry in measured:
        if entry.replicate is None:
            day = getattr(entry.time, order) + entry.time.fraction
            ovary = entry.ovary if entry.series == SIZE else None
            marked = Marked(
                day, ovary, entry.follicle, entry.reading.value or 0, mark_of(entry.row)
            )
            by_record[entry.owner._replace(group=None)].append((entry.owner.group, marked))
    for grouped in by_record.values():
        rows = [marked for _, marked in grouped]
        if len({row.mark for row in rows}) > 1:
            reason = (
                _tells_apart(grouped)
                or changes_at_restarts(rows)
                or (None if names_cows else _makes_animals(rows))
            )
            if reason:
                return reason
    return None


def _tells_apart(grouped: list[tuple[str | None, Marked]]) -> str | None:
    seen: dict[object, Marked] = {}
    # Rows of unnamed follicles do share their scan, and any column that varies tells those apart.
    few = len({row.mark for _, row in grouped}) <= len(grouped) / 2
    for group, row in grouped:
        first = seen.setdefault((group, row.day, row.ovary, row.follicle), row)
        if first.mark != row.mark and first.value != row.value and (few or row.follicle != UNNAMED):
            return "tells apart rows that are otherwise of one cow, time and follicle"
    return None


def changes_at_restarts(rows: list[Marked]) -> str | None:
    """Return whether the mark changes mostly where the dates jump or the follicles start afresh."""
    scans: dict[float, list[Marked]] = collections.defaultdict(list)
    for row in sorted(rows, key=lambda row: row.day):
        scans[row.day].append(row)
    pairs = list(itertools.pairwise(scans))
    usual = statistics.median_low([b - a for a, b in pairs] or [0])
    changes = 0
    restarts = []
    for before, after in pairs:
        marks_before = {row.mark for row in scans[before]}
        if marks_before.isdisjoint(row.mark for row in scans[after]):
            changes += 1
            old = [row.value for row in scans[before] if row.is_diameter]
            new = [row.value for row in scans[after] if row.is_diameter]
            if after - before > max(3.5 * usual, 4):
                restarts.append(f"changes where the record has a gap of {after - before:.3g} days")
            elif old and new and max(new) < _AFRESH * max(old):
                restarts.append("changes where the follicles start afresh")
    if restarts and 2 * len(restarts) >= changes:
        return restarts[0]
    return None


def _bends(tracks: Iterable[list[float]]) -> list[float]:
    """Return the sizes of all second differences."""
    bends = []
    for sizes in tracks:
        for before, at, after in zip(sizes, sizes[1:], sizes[2:], strict=False):
            bends.append(abs(before - 2 * at + after))
    return bends


def _makes_animals(rows: list[Marked]) -> str | None:
    """In a table that names no cow: whether each mark has a dominant follicle of its own, or smoother follicles."""
    sizes = sorted((row for row in rows if row.is_diameter), key=lambda row: row.day)
    marks = collections.defaultdict(set)
    largest = collections.defaultdict[object, float](float)
    tracks = collections.defaultdict(list)
    split = collections.defaultdict(list)
    for row in sizes:
        marks[row.ovary, row.follicle].add(row.mark)
        largest[row.mark] = max(largest[row.mark], row.value)
        tracks[row.ovary, row.follicle].append(row.value)
        split[row.ovary, row.follicle, row.mark].append(row.value)
    if len(largest) < 2 or len(largest) > len(sizes) / 3:
        return None
    has_one_mark_each = all(len(found) == 1 for found in marks.values())
    owns_follicles = has_one_mark_each and len(marks) > len(largest)
    if owns_follicles and min(largest.values()) > 0.65 * max(largest.values()):
        return "parts the follicles into sets that each have a dominant one"
    together = _bends(tracks.values())
    apart = _bends(split.values())
    if len(apart) > 3 and statistics.fmean(together) > 2 * statistics.fmean(apart) + 1:
        return "parts zigzagging diameters into smooth ones"
    return None
