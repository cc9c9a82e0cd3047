"""Whether "Day-3" is the third day, or three days before day 0.

It is the third day if every day is written so, the numbers rise, and the values rise with them.
"""

import itertools
import re
import statistics
from collections.abc import Sequence

from follijax.data.cow import WARNING
from follijax.data.reading.cells import NUMBER, folded, to_float
from follijax.data.reading.headers import MEASURED_ROLES, Column
from follijax.data.reading.sheets import Row

_HYPHENATED = re.compile(r"(?<=[a-z])-(?=\d)", re.IGNORECASE)
_LONGEST_NUMBER = 20


def with_hyphens_settled(
    place: str, columns: list[Column], rows: list[Row], notes: list[str]
) -> list[Column]:
    """Return the columns. Days that stand in cells are rewritten there."""
    dated = [column for column in columns if column.time]
    if dated and all(_HYPHENATED.search(column.header) for column in dated):
        values = [_numbers([row.cell(column.position) for row in rows]) for column in dated]
        if _count_up(place, [column.header for column in dated], values, notes):
            return [c._replace(time=c.time.replace("-", "")) if c.time else c for c in columns]

    day = next((column for column in columns if column.role == "day"), None)
    if day is None:
        return columns
    dated_rows = [row for row in rows if row.cell(day.position)]
    if not all(_HYPHENATED.search(row.cell(day.position)) for row in dated_rows):
        return columns
    by_day: dict[str, list[float]] = {}
    measured = [column.position for column in columns if column.role in MEASURED_ROLES]
    for row in dated_rows:
        values_of_row = _numbers([row.cell(position) for position in measured])
        by_day.setdefault(row.cell(day.position), []).extend(values_of_row)
    if _count_up(place, list(by_day), list(by_day.values()), notes):
        for row in dated_rows:
            row.cells[day.position] = _HYPHENATED.sub(" ", row.cells[day.position])
    return columns


def _count_up(
    place: str, labels: Sequence[str], values: Sequence[list[float]], notes: list[str]
) -> bool:
    matches = [re.search(r"(?i)[a-z]-(\d{1,4})(?![\d-])", label) for label in labels]
    numbers = [int(match[1]) for match in matches if match]
    steps = [later - earlier for earlier, later in itertools.pairwise(numbers)]
    if len(numbers) < len(labels) or not steps or statistics.median(steps) <= 0:
        return False
    tops = [max(of_day) for of_day in values if of_day]
    is_upwards = 0 in numbers or not tops or max(tops) > tops[0]
    example = labels[-1]
    number = numbers[-1]
    read, other = (number, -number) if is_upwards else (-number, number)
    notes.append(
        f"{WARNING}{place}: {labels[0]!r} to {example!r} may have a hyphen or a minus. "
        f"{example!r} is read as day {read}. If it is day {other}, write 'Day {other}'."
    )
    return is_upwards


def _numbers(cells: Sequence[str]) -> list[float]:
    plain = [folded(cell) for cell in cells if len(cell) < _LONGEST_NUMBER]
    return [to_float(cell) for cell in plain if re.fullmatch(NUMBER, cell) and "e" not in cell]
