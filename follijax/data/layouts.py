"""From a sheet's rows to entries, in any layout: long, a column per follicle or a column per day."""

import collections
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from follijax.data.cells import (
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
from follijax.data.headers import TIME_ROLES, Column, classify, columns_of
from follijax.data.sheets import HEADER_WITHIN, Row, Sheet
from follijax.data.times import Time, clock_in, time_in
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


def find_table(sheet: Sheet, chosen: Mapping[str, Column], notes: list[str]) -> "Table | None":
    rows = iter(sheet.rows)
    for number, cells in itertools.islice(rows, HEADER_WITHIN):
        if columns := columns_of(cells, chosen) or _commented_header(cells, chosen):
            if number > 1:
                notes.append(f"{sheet.place}: the header is in row {number}; the rows above it are skipped.")
            return Table(sheet, columns, list(rows), notes)
    return None


def _commented_header(cells: list[str], chosen: Mapping[str, Column]) -> list[Column] | None:
    return columns_of([cells[0].lstrip("# "), *cells[1:]], chosen) if cells and cells[0][:1] == "#" else None


class Table:
    """The rows under a header, read once from top to bottom."""

    def __init__(self, sheet: Sheet, columns: list[Column], rows: list[Row], notes: list[str]) -> None:
        self.place, self.title, self._notes = sheet.place, sheet.title, notes
        self._rows = [row for row in rows if any(row[1])]
        self.columns = self._with_units_row(self._with_row_names(columns))
        self._by_role: dict[str, Column] = {}
        for column in self.columns:
            first = self._by_role.setdefault(column.role, column)
            if first is not column and column.role in ("cow", "wave", "follicle", "e2", *TIME_ROLES):
                raise InputError(
                    f"{self.place}: the columns {first.header!r} and {column.header!r} both look like the "
                    f"{column.role}. Leave one out with --column HEADER=ignore."
                )
        self.time_column = next((self._by_role[role] for role in TIME_ROLES if role in self._by_role), None)
        self._clock = self._by_role.get("time") if self.time_column != self._by_role.get("time") else None
        self._groups = self._group_diameters()
        self._above: dict[str, Any] = {}
        self._describe()

    def entries(self) -> Iterator[Entry]:
        headers = [folded(column.header) for column in self.columns]
        fill_time = self._time_is_given_once()
        for number, cells in self._rows:
            filled = [cell for cell in cells if cell]
            if folded(cells[-1]) in headers and [folded(cell) for cell in cells] == headers:
                continue
            if self._is_remark(cells, filled):
                self._note_once(
                    "remark", f"row {number} and any like it are comments or totals, and are skipped."
                )
            elif any(cells[len(headers) :]):
                raise InputError(
                    f"{self.place}, row {number}: {len(cells)} cells under {len(headers)} headers. "
                    "Put quotation marks around decimal commas, and around text that holds the separator."
                )
            else:
                yield from self._row_entries((number, cells + [""] * (len(headers) - len(cells))), fill_time)

    def _with_row_names(self, columns: list[Column]) -> list[Column]:
        """R's write.table gives the row numbers no header, not even an empty one."""
        rows = [cells for _, cells in self._rows]
        numbered = all(
            len(cells) == len(columns) + 1 and cells[0] == str(k) for k, cells in enumerate(rows, 1)
        )
        # Days 1, 2, 3 with a value split at its decimal comma, or with a trailing separator, look the same.
        doubtful = columns[0].role in TIME_ROLES and all(
            cells[-1].isdigit() or not cells[-1] for cells in rows
        )
        if not rows or not numbered or doubtful:
            return columns
        return [
            Column(0, "", "unknown"),
            *(column._replace(position=column.position + 1) for column in columns),
        ]

    def _with_units_row(self, columns: list[Column]) -> list[Column]:
        known = {*UNITS["diameter"], *UNITS["e2"]}
        units = [folded(cell).strip("()[] ") for cell in self._rows[0][1]] if self._rows else []
        if not known & set(units) or any(re.search(r"\d", unit) for unit in units):
            return columns
        self._rows.pop(0)
        pairs = zip(columns, itertools.chain(units, itertools.repeat("")), strict=False)
        return [column._replace(unit=unit) if unit else column for column, unit in pairs]

    def _group_diameters(self) -> dict[tuple[str | None, str | None], list[Column]]:
        """The columns that together give one diameter, by the follicle and the time in their headers."""
        sized = [column for column in self.columns if column.role in ("diameter", "axis")]
        plain = [c for c in sized if c.role == "diameter" and c.follicle is None and c.time is None]
        groups = collections.defaultdict(list)
        for column in sized:
            own_name = column in plain and len(plain) > 1 and "follicle" not in self._by_role
            groups[column.header if own_name else column.follicle, column.time].append(column)
        for (follicle, time), group in groups.items():
            # A stated diameter outranks the axes that it was worked out from.
            group[:] = [column for column in group if column.role == "diameter"] or group
            if len(group) > 1 and group[0].role == "diameter" and (follicle or time):
                raise InputError(
                    f"{self.place}: two columns are both headed {group[0].header!r}. Rename one."
                )
        return dict(groups)

    def _describe(self) -> None:
        sized = [column for group in self._groups.values() for column in group]
        others = [
            self._by_role.get(r) for r in ("cow", "wave", "ovary", "follicle", "e2", "unit", "below_limit")
        ]
        used = {
            column.position: column for column in (*sized, *others, self.time_column, self._clock) if column
        }
        by_role = collections.defaultdict(list)
        for index, column in enumerate(self.columns):
            if index not in used and (
                column.header or any(any(cells[index : index + 1]) for _, cells in self._rows)
            ):
                by_role["ignored"].append(
                    repr(column.header[:40]) if column.header else f"column {index + 1}"
                )
            elif index in used:
                by_role[_meaning(column)].append(repr(column.header[:40]))
        meanings = "; ".join(f"{role}: {', '.join(names)}" for role, names in by_role.items())
        self._notes.append(f"{self.place}: {meanings}.")

    def _time_is_given_once(self) -> bool:
        """Whether each scan's time stands on its first row only, as merged cells leave it."""
        if self.time_column is None or "follicle" not in self._by_role:
            return False
        times = ["".join(cells[self.time_column.position :][:1]) for _, cells in self._rows]
        return times.count("") > len(times) / 4 and not any(
            a and a == b for a, b in itertools.pairwise(times)
        )

    def _is_remark(self, cells: list[str], filled: list[str]) -> bool:
        cow = self._by_role.get("cow")
        if folded(filled[0]).rstrip(":") in _SUMMARIES:
            return True
        if filled[0].startswith(("#", "//")) and not (
            cow and cells[cow.position :][:1] == filled[:1] and filled[0][1:2].isdigit()
        ):
            return filled[0] != "#N/A"
        only_first = len(filled) == 1 and cells[0] == filled[0] and not is_missing(filled[0])
        return only_first and (" " in filled[0] if cow and cow.position == 0 else filled[0][0].isalpha())

    def _note_once(self, kind: str, text: str) -> None:
        if f"noted {kind}" not in self._above:
            self._above[f"noted {kind}"] = True
            self._notes.append(f"{self.place}: {text}")

    def _parse(self, row: Row, column: Column, parse: Callable[..., T], *arguments: Any) -> T:
        try:
            return parse(row[1][column.position], *arguments)
        except CellError as error:
            raise InputError(f"{locate(self.place, row[0], column.header)}: {error}") from None

    def _label(self, row: Row, role: str) -> str | None:
        label = name_in(row[1][self._by_role[role].position]) if role in self._by_role else None
        # pandas writes follicle 1 as 1.0 if its column has gaps.
        return (
            label[:-2] if label and role != "cow" and label.endswith(".0") and label[:-2].isdigit() else label
        )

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
        time = self._time(row, fill_time, needed=bool(readings)) if self.time_column else None
        if readings and cow is None and "cow" in self._by_role:
            raise InputError(
                f"{locate(self.place, row[0], self._by_role['cow'].header)}: no cow is named. Add one."
            )
        for follicle, reading, column in readings:
            when = time or time_in(column.time or "", dates_only=True)
            yield Entry(cow, wave, when, follicle, reading, row[0], column.header)

    def _time(self, row: Row, fill: bool, needed: bool) -> Time | None:
        column = self.time_column
        assert column is not None
        if is_missing(row[1][column.position]):
            if fill and self._above.get("time"):
                self._note_once("time", f"where the time is blank, as in row {row[0]}, it is the one above.")
            elif needed:
                raise InputError(
                    f"{locate(self.place, row[0], column.header)}: the time is missing. Fill it in."
                )
            return self._above.get("time")
        options = {"in_hours": column.unit == "h", "dates_only": column.role == "date"}
        time = self._parse(row, column, lambda text: time_in(text, **options))
        if self._clock and not is_missing(row[1][self._clock.position]):
            time = time._replace(fraction=self._parse(row, self._clock, clock_in))
        self._above["time"] = time
        return time

    def _readings(self, row: Row) -> Iterator[tuple[str | None, Reading, Column]]:
        label = self._label(row, "follicle")
        described = classify(label or "")
        flagged = "below_limit" in self._by_role and self._parse(row, self._by_role["below_limit"], flag_in)
        if described.role == "other":
            self._note_once(f"row {label}", f"ignored: the rows of {label!r}.")
        for (follicle, _), group in self._groups.items() if described.role != "other" else ():
            if described.role == "e2":  # a row of estradiol among the follicles' rows
                reading = self._reading(row, group[0]._replace(unit=described.unit), "e2", flagged)
            else:
                reading = self._diameter(row, group, flagged and label is not None)
            if reading:
                yield (
                    None if described.role == "e2" else self._name(row, follicle or label),
                    reading,
                    group[0],
                )
        if (column := self._by_role.get("e2")) and (
            reading := self._reading(row, column, "e2", flagged and not label)
        ):
            yield None, reading, column

    def _name(self, row: Row, follicle: str | None) -> str:
        if follicle is None and "follicle" in self._by_role:
            where = locate(self.place, row[0], self._by_role["follicle"].header)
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
        return Reading(reading and reading.value, below_limit=True) if flagged else reading  # type: ignore[arg-type]

    def _diameter(self, row: Row, group: list[Column], flagged: bool) -> Reading | None:
        readings = [
            reading for column in group if (reading := self._reading(row, column, "diameter", flagged))
        ]
        axes = [reading.value for reading in readings if reading.value and not reading.below_limit]
        if 0 < len(axes) < len(group):
            self._note_once(
                "axis", f"where only one axis was measured, as in row {row[0]}, it is the diameter."
            )
        if axes:
            return Reading(rounded(sum(axes) / len(axes)) if len(axes) > 1 else axes[0])
        return next(iter(readings), None)


def _meaning(column: Column) -> str:
    if column.role not in ("diameter", "axis", "e2"):
        return column.role + (" in hours" if column.unit == "h" else "")
    name = {"diameter": "diameters", "axis": "axes, whose mean is the diameter,", "e2": "estradiol"}[
        column.role
    ]
    default = "pg/ml" if column.role == "e2" else "mm"
    return f"{name} in {column.unit or f'{default} (assumed, unless a cell says otherwise)'}"
