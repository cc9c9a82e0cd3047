"""Showing that what was not understood cannot be the animal, period, time or a diameter."""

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

LARGEST_DIAMETER_MM = (2.0, 60.0)
"""The largest diameter of a table lies between these, in all species from ewes to mares."""
IMPOSSIBLE_GAIN_MM = 4.5
"""No follicle changes by this much from one day's scan to the next."""

# What a column of diameters looks like.
_MOSTLY = 0.7  # Of its cells are numbers.
_LEAST_RANGE_MM = 1.0
_LEAST_RANGE = 0.1  # Of its largest value.
_LIKE_KNOWN = 1.3  # Times the largest known diameter, at most.
_MOST_JUMPS = 0.25  # Of its steps.
_SAMPLE = 5000  # Known measurements that are enough to compare it with.

# Where one record ends and another begins.
_AFRESH = 0.6  # Of the largest diameter of the scan before.
_LONG_GAP = 3.5  # Times the usual interval, which lets a weekend pass.
_LONG_GAP_DAYS = 4

# What the follicles of two animals look like, under one name.
_DOMINANT = 0.65  # Each has one that reaches this share of the largest of all.
_ZIGZAG = 2  # Mixed up, they bend this many times as much, and by the margin more.
_ZIGZAG_MARGIN_MM = 1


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
    """Refuse a column or a title that is not understood, if it could change the result."""
    columns = table.unread()
    if not columns and not table.region.lines:
        return
    main = [entry for entry in entries if entry.series in MAIN_SERIES]
    measured = [entry for entry in main if entry.reading.value is not None]
    for column in columns:
        if not _numbers_the_rows(table, column):
            _check_column(table, column, measured, order)
    if measured:
        _check_titles(table, measured, order)


def _check_column(table: Table, column: Column, measured: list[Entry], order: str) -> None:
    cells = table.cells_of(column)
    where = f"{table.place}: the column {column.name!r} is not understood"

    # A number that never changes within an animal is no follicle's diameter.
    has_several_rows_each = len(table.rows) > 2 * len(set(table.animals()))
    is_label = has_several_rows_each and column in table.constant_columns
    if not is_label and looks_like_diameters(column, cells, measured):
        problem = f"{where}, and its numbers could be diameters."
        raise Doubt(problem, roles_for(column.key, "diameter", "ignore"))

    numbers = [row.number for row in table.rows]
    marks = dict(zip(numbers, _filled_down(cells), strict=True))
    reason = _divides(measured, order, marks.__getitem__)
    if not reason:
        return
    if _names_cows(measured):
        could_be = "a period, a wave, an ovary or part of the animal's name"
        roles = ["period", "wave", "ovary"]
    else:
        could_be = "the animal"
        roles = ["cow"]
    problem = f"{where}, and it {reason}. It could be {could_be}."
    raise Doubt(problem, roles_for(column.key, *roles, "ignore"))


def _check_titles(table: Table, measured: list[Entry], order: str) -> None:
    titles = [line for line in table.region.lines if not line.is_summary]
    among_rows = [line for line in titles if line.number > measured[0].row]
    if not among_rows:
        return
    reason = _divides(measured, order, table.region.line_above)
    if not reason:
        return
    line = among_rows[0]
    cures = [Cure({"*": "animal"}, when="if such titles name animals"), Cure({line.text: "ignore"})]
    raise Doubt(
        f"{table.place}, row {line.number}: "
        f"the title {line.text[:60]!r} is not understood, and it {reason}.",
        cures,
    )


def _names_cows(measured: Sequence[Entry]) -> bool:
    return bool(measured and measured[0].owner.cow)


def _numbers_the_rows(table: Table, column: Column) -> bool:
    """Whole numbers that rise all the way down, across the animals, are no measurements."""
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
    """Return whether cells could be diameters. `measured` is what the table is known to hold."""
    filled = [cell for cell in cells if not is_missing(cell)]
    try:
        values = _as_diameters(filled)
    except CellError:
        # A few remarks may stand among the numbers.
        numeric = [cell for cell in filled if _looks_decimal(cell)]
        is_mostly_numeric = _MOSTLY * len(filled) < len(numeric) < len(filled)
        return is_mostly_numeric and looks_like_diameters(column, numeric, measured)
    if not values or column.unit in UNITS[SIZE]:
        return bool(values)

    known = [entry.amount for entry in measured[:_SAMPLE] if entry.series == SIZE]
    largest = max(values)
    least, most = LARGEST_DIAMETER_MM
    varies = largest - min(values) >= max(_LEAST_RANGE_MM, _LEAST_RANGE * largest)
    if len(values) < 3 and known:  # So few need not vary, if they are like the known diameters.
        varies = varies or largest <= _LIKE_KNOWN * max(known)
    return least <= largest <= most and varies and not _are_counts(values, known)


def _as_diameters(cells: list[str]) -> list[float]:
    by_cell = {}
    for cell in set(cells):
        readings = [reading_in(item, SIZE, None) for item in items_in(cell, False)]
        measured = [reading for reading in readings if reading and not reading.below_limit]
        by_cell[cell] = [reading.value for reading in measured if reading.value]
    return [value for cell in cells for value in by_cell[cell]]


def _are_counts(values: list[float], known_diameters: list[float]) -> bool:
    """Return whether values count the rows, or count something in each scan."""
    if not all(value % 1 == 0 for value in values):
        return False
    pairs = list(itertools.pairwise(values))

    # They rise by one, as days in milk do, and perhaps fall back for each animal.
    steps = {later - earlier for earlier, later in pairs}
    rises_evenly = steps <= {0, 1} or (len(values) > 3 and len(steps) == 2)
    if 1 in steps and rises_evenly:
        return True

    # They jump about, and are whole where the known diameters are not.
    jumps = 0
    for earlier, later in pairs:
        jumps += abs(later - earlier) >= max(IMPOSSIBLE_GAIN_MM, min(earlier, later) / 2)
    with_decimals = sum(diameter % 1 != 0 for diameter in known_diameters)
    return jumps > _MOST_JUMPS * len(values) and with_decimals > len(known_diameters) / 2


def _filled_down(cells: Iterable[str]) -> Iterable[str]:
    return itertools.accumulate(cells, lambda above, cell: above if is_missing(cell) else cell)


def _divides(measured: Sequence[Entry], order: str, mark_of: Callable[[int], str]) -> str | None:
    """Return how the marks of the rows divide an animal's record, if they do."""
    by_record = collections.defaultdict(list)
    for entry in measured:
        if entry.replicate is not None:
            continue
        marked = Marked(
            day=getattr(entry.time, order) + entry.time.fraction,
            ovary=entry.ovary if entry.series == SIZE else None,
            follicle=entry.follicle,
            value=entry.amount,
            mark=mark_of(entry.row),
        )
        record = entry.owner._replace(group=None)
        by_record[record].append((entry.owner.group, marked))

    for grouped in by_record.values():
        rows = [marked for _, marked in grouped]
        if len({row.mark for row in rows}) < 2:
            continue
        reason = _tells_apart(grouped) or changes_at_restarts(rows)
        if not reason and not _names_cows(measured):
            reason = _makes_animals(rows)
        if reason:
            return reason
    return None


def _tells_apart(grouped: list[tuple[str | None, Marked]]) -> str | None:
    marks = {row.mark for _, row in grouped}
    are_few_marks = len(marks) <= len(grouped) / 2
    seen: dict[object, Marked] = {}
    for group, row in grouped:
        # Rows of unnamed follicles do share their scan, and any column that varies tells those
        # apart.
        if row.follicle == UNNAMED and not are_few_marks:
            continue
        first = seen.setdefault((group, row.day, row.ovary, row.follicle), row)
        if first.mark != row.mark and first.value != row.value:
            return "tells apart rows that are otherwise of one cow, time and follicle"
    return None


def changes_at_restarts(rows: list[Marked]) -> str | None:
    """Return whether the mark changes mostly where the dates jump or the follicles start afresh."""
    scans: dict[float, list[Marked]] = collections.defaultdict(list)
    for row in sorted(rows, key=lambda row: row.day):
        scans[row.day].append(row)
    pairs = list(itertools.pairwise(scans))
    intervals = [after - before for before, after in pairs]
    usual = statistics.median_low(intervals or [0])
    long_gap = max(_LONG_GAP * usual, _LONG_GAP_DAYS)

    changes = 0
    restarts = []
    for before, after in pairs:
        marks_before = {row.mark for row in scans[before]}
        marks_after = {row.mark for row in scans[after]}
        if marks_before & marks_after:
            continue
        changes += 1
        old = [row.value for row in scans[before] if row.is_diameter]
        new = [row.value for row in scans[after] if row.is_diameter]
        if after - before > long_gap:
            restarts.append(f"changes where the record has a gap of {after - before:.3g} days")
        elif old and new and max(new) < _AFRESH * max(old):
            restarts.append("changes where the follicles start afresh")
    if restarts and len(restarts) >= changes / 2:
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
    """Return how the marks part a table that names no cow into what look like animals."""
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
    if owns_follicles and min(largest.values()) > _DOMINANT * max(largest.values()):
        return "parts the follicles into sets that each have a dominant one"
    together = _bends(tracks.values())
    apart = _bends(split.values())
    if len(apart) <= 3:  # These are too few to judge by.
        return None
    if statistics.fmean(together) > _ZIGZAG * statistics.fmean(apart) + _ZIGZAG_MARGIN_MM:
        return "parts zigzagging diameters into smooth ones"
    return None
