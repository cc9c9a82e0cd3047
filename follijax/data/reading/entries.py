"""Reading a table's rows from top to bottom, into entries."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from follijax.data.reading.cells import (
    UNITS,
    CellError,
    Reading,
    flag_in,
    folded,
    is_missing,
    name_in,
    reading_in,
    rounded,
)
from follijax.data.reading.headers import Column, classify
from follijax.data.reading.sheets import Row
from follijax.data.reading.tables import Table
from follijax.data.reading.times import Time, clock_in, time_in
from follijax.errors import InputError

T = TypeVar("T")
UNNAMED = ""
"""The follicle of a table that has only days and diameters; its file or sheet names it."""
_SUMMARIES = {"total", "totals", "sum", "mean", "average", "median", "summe", "gesamt", "mittelwert"}


class Entry(NamedTuple):
    """One reading. `follicle` is None for estradiol, and `cow` is None if the table names none."""

    cow: str | None
    wave: str | None
    time: Time
    follicle: str | None
    reading: Reading
    row: int
    header: str


def locate(place: str, row: int, header: str) -> str:
    return f"{place}, row {row}, column {header[:40]!r}"


class RowReader:
    """Remembers the labels of the rows above, which blank cells inherit."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._above: dict[str, Any] = {}
        self._noted: set[str] = set()

    def labels(self) -> Iterator[tuple[int, str, str, str | None]]:
        """Each full row's number, cow, wave and follicle, unparsed: a quick pass for the limits on size."""
        roles = [self.table.by_role.get(role) for role in ("cow", "wave", "follicle")]
        cow = wave = ""
        for number, cells in self.table.rows:
            if len(cells) >= len(self.table.columns) and cells[0][:1] != "#" and cells.count("") < len(cells) - 1:
                own_cow, own_wave, label = (cells[column.position] if column else "" for column in roles)
                cow, wave = own_cow or cow, own_wave or wave
                is_follicle = classify(label).role in ("unknown", "diameter") and name_in(label)
                yield number, cow, wave, label if is_follicle else None

    def entries(self) -> Iterator[Entry]:
        headers = [folded(column.header) for column in self.table.columns]
        fill_time = self._time_is_given_once()
        for number, cells in self.table.rows:
            filled = [cell for cell in cells if cell]
            if folded(cells[-1]) in headers and [folded(cell) for cell in cells] == headers:
                continue
            if self._is_remark(cells, filled):
                self._note_once("remark", f"row {number} and any like it are comments or totals, and are skipped.")
            elif any(cells[len(headers) :]):
                raise InputError(
                    f"{self.table.place}, row {number}: {len(cells)} cells under {len(headers)} headers. "
                    "Put quotation marks around decimal commas, and around text that holds the separator."
                )
            else:
                yield from self._row_entries((number, cells + [""] * (len(headers) - len(cells))), fill_time)

    def _time_is_given_once(self) -> bool:
        """Whether each scan's time stands on its first row only, as merged cells leave it."""
        if self.table.time_column is None or "follicle" not in self.table.by_role:
            return False
        times = self.table.cells_of(self.table.time_column)
        return times.count("") > len(times) / 4 and not any(a and a == b for a, b in itertools.pairwise(times))

    def _is_remark(self, cells: list[str], filled: list[str]) -> bool:
        first, cow = filled[0], self.table.by_role.get("cow")
        if folded(first).rstrip(":") in _SUMMARIES:
            return True
        under_cow = cow is not None and cells[cow.position :][:1] == [first]
        if first.startswith(("#", "//")) and first != "#N/A":
            # "#12" is a cow, unless it is cow 12's own row, commented out.
            return not under_cow or len(filled) < 3 or " " in first or first[1:] == self._above.get("cow")
        return len(filled) == 1 and cells[0] == first and (" " in first if under_cow else first[0].isalpha())

    def _note_once(self, kind: str, text: str) -> None:
        if kind not in self._noted:
            self._noted.add(kind)
            self.table.notes.append(f"{self.table.place}: {text}")

    def _parse(self, row: Row, column: Column, parse: Callable[..., T], *arguments: Any) -> T:
        try:
            return parse(row[1][column.position], *arguments)
        except CellError as error:
            raise InputError(f"{locate(self.table.place, row[0], column.header)}: {error}") from None

    def _label(self, row: Row, role: str) -> str | None:
        label = name_in(row[1][self.table.by_role[role].position]) if role in self.table.by_role else None
        # pandas writes follicle 1 as 1.0 if its column has gaps.
        return label[:-2] if label and role != "cow" and label.endswith(".0") and label[:-2].isdigit() else label

    def _carried(self, row: Row, role: str) -> str | None:
        """A label, or the one above it if the cell is empty."""
        if (label := self._label(row, role)) is not None:
            if role == "cow" and label != self._above.get("cow"):
                self._above.update(wave=None, ovary=None, time=None)
            self._above[role] = label
        elif self._above.get(role):
            self._note_once(role, f"where the {role} is blank, as in row {row[0]}, it is the one above.")
        return self._above.get(role)

    def _row_entries(self, row: Row, fill_time: bool) -> Iterator[Entry]:
        cow, wave = self._carried(row, "cow"), self._carried(row, "wave")
        readings = list(self._readings(row))
        time = self._time(row, fill_time, needed=bool(readings)) if self.table.time_column else None
        if readings and cow is None and "cow" in self.table.by_role:
            raise InputError(
                f"{locate(self.table.place, row[0], self.table.by_role['cow'].header)}: no cow is named. Add one."
            )
        for follicle, reading, column in readings:
            when = time or time_in(column.time or "", dates_only=True)
            yield Entry(cow, wave, when, follicle, reading, row[0], column.header)

    def _time(self, row: Row, fill: bool, needed: bool) -> Time | None:
        column = self.table.time_column
        assert column is not None
        if is_missing(row[1][column.position]):
            if fill and self._above.get("time"):
                self._note_once("time", f"where the time is blank, as in row {row[0]}, it is the one above.")
            elif needed:
                raise InputError(f"{locate(self.table.place, row[0], column.header)}: the time is missing. Fill it in.")
            return self._above.get("time")
        options = {"in_hours": column.unit == "h", "dates_only": column.role == "date"}
        time = self._parse(row, column, lambda text: time_in(text, **options))
        if self.table.clock and not is_missing(row[1][self.table.clock.position]):
            parse = clock_in if self.table.clock.role == "time" else lambda text: time_in(text).fraction
            if (time.dmy or 0) % 1 == 0:  # a day number such as 2.5 holds its time of day already
                time = time._replace(fraction=self._parse(row, self.table.clock, parse))
        self._above["time"] = time
        return time

    def _readings(self, row: Row) -> Iterator[tuple[str | None, Reading, Column]]:
        label = self._label(row, "follicle")
        described = classify(label or "")
        flagged = "below_limit" in self.table.by_role and self._parse(row, self.table.by_role["below_limit"], flag_in)
        if described.role == "other":
            self._note_once(f"row {label}", f"ignored: the rows of {label!r}.")
        for (follicle, _), group in self.table.groups.items() if described.role != "other" else ():
            if described.role == "e2":  # a row of estradiol among the follicles' rows
                reading = self._reading(row, group[0]._replace(unit=described.unit), "e2", flagged)
            else:
                reading = self._diameter(row, group, flagged and label is not None)
            if reading:
                yield (None if described.role == "e2" else self._name(row, follicle or label), reading, group[0])
        if (column := self.table.by_role.get("e2")) and (
            reading := self._reading(row, column, "e2", flagged and not label)
        ):
            yield None, reading, column

    def _name(self, row: Row, follicle: str | None) -> str:
        if follicle is None and "follicle" in self.table.by_role:
            where = locate(self.table.place, row[0], self.table.by_role["follicle"].header)
            raise InputError(f"{where}: a diameter has no follicle. Name the follicle.")
        ovary = self._carried(row, "ovary")
        if ovary is None or follicle is None:
            return follicle or ovary or UNNAMED
        return f"{ovary}{follicle}" if follicle.isdigit() and ovary.isalpha() else f"{ovary} {follicle}"

    def _reading(self, row: Row, column: Column, kind: str, flagged: bool) -> Reading | None:
        unit = self._label(row, "unit")
        if unit is None or folded(unit) in UNITS["e2" if kind == "diameter" else "diameter"]:
            unit = column.unit
        reading = self._parse(row, column, reading_in, kind, unit)
        return Reading(reading and reading.value, below_limit=True) if flagged else reading

    def _diameter(self, row: Row, group: list[Column], flagged: bool) -> Reading | None:
        readings = [reading for column in group if (reading := self._reading(row, column, "diameter", flagged))]
        axes = [reading.value for reading in readings if reading.value and not reading.below_limit]
        if 0 < len(axes) < len(group):
            self._note_once("axis", f"where only one axis was measured, as in row {row[0]}, it is the diameter.")
        if axes:
            return Reading(rounded(sum(axes) / len(axes)) if len(axes) > 1 else axes[0])
        return next(iter(readings), None)
