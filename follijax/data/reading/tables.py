"""Finding the table in a sheet, and which of its columns hold what."""

import collections
import itertools
import re
from collections.abc import Mapping

from follijax.data.reading.cells import UNITS, folded
from follijax.data.reading.headers import TIME_ROLES, Column, columns_of
from follijax.data.reading.sheets import HEADER_WITHIN, Row, Sheet
from follijax.errors import InputError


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
    """The rows under a header, in any layout: long, a column per follicle or a column per day."""

    def __init__(self, sheet: Sheet, columns: list[Column], rows: list[Row], notes: list[str]) -> None:
        self.place, self.title, self.notes = sheet.place, sheet.title, notes
        self.rows = [row for row in rows if any(row[1])]
        self.columns = self._with_units_row(self._with_row_names(columns))
        self.by_role: dict[str, Column] = {}
        for column in self.columns:
            first = self.by_role.setdefault(column.role, column)
            if first is not column and column.role in ("cow", "wave", "follicle", "e2", *TIME_ROLES):
                raise InputError(
                    f"{self.place}: the columns {first.header!r} and {column.header!r} both look like the "
                    f"{column.role}. Leave one out with --column HEADER=ignore."
                )
        self.time_column = next((self.by_role[role] for role in TIME_ROLES if role in self.by_role), None)
        self.clock = self._clock_column()
        self.groups = self._group_diameters()
        self._describe()

    def _clock_column(self) -> Column | None:
        """The time of day stands in a column of its own, or in a date beside the day number."""
        time, date = self.by_role.get("time"), self.by_role.get("date")
        if time and time != self.time_column:
            return time
        beside_day = date and date != self.time_column
        return date if date and beside_day and any(":" in cell for cell in self.cells_of(date)) else None

    def cells_of(self, column: Column) -> list[str]:
        return [cells[column.position] if column.position < len(cells) else "" for _, cells in self.rows]

    def _with_row_names(self, columns: list[Column]) -> list[Column]:
        """R's write.table gives the row numbers no header, not even an empty one."""
        rows = [cells for _, cells in self.rows]
        numbered = all(len(cells) == len(columns) + 1 and cells[0] == str(k) for k, cells in enumerate(rows, 1))
        # Days 1, 2, 3 with a value split at its decimal comma, or with a trailing separator, look the same.
        doubtful = columns[0].role in TIME_ROLES and all(cells[-1].isdigit() or not cells[-1] for cells in rows)
        if not rows or not numbered or doubtful:
            return columns
        return [Column(0, "", "unknown"), *(column._replace(position=column.position + 1) for column in columns)]

    def _with_units_row(self, columns: list[Column]) -> list[Column]:
        known = {*UNITS["diameter"], *UNITS["e2"]}
        units = [folded(cell).strip("()[] ") for cell in self.rows[0][1]] if self.rows else []
        if not known & set(units) or any(re.search(r"\d", unit) for unit in units):
            return columns
        self.rows.pop(0)
        pairs = zip(columns, itertools.chain(units, itertools.repeat("")), strict=False)
        return [column._replace(unit=unit) if unit else column for column, unit in pairs]

    def _group_diameters(self) -> dict[tuple[str | None, str | None], list[Column]]:
        """The columns that together give one diameter, by the follicle and the time in their headers."""
        sized = [column for column in self.columns if column.role in ("diameter", "axis")]
        plain = [c for c in sized if c.role == "diameter" and c.follicle is None and c.time is None]
        groups = collections.defaultdict(list)
        for column in sized:
            own_name = column in plain and len(plain) > 1 and "follicle" not in self.by_role
            groups[column.header if own_name else column.follicle, column.time].append(column)
        for (follicle, time), group in groups.items():
            # A stated diameter outranks the axes that it was worked out from.
            group[:] = [column for column in group if column.role == "diameter"] or group
            if len(group) > 1 and group[0].role == "diameter" and (follicle or time):
                raise InputError(f"{self.place}: two columns are both headed {group[0].header!r}. Rename one.")
        return dict(groups)

    def _describe(self) -> None:
        sized = [column for group in self.groups.values() for column in group]
        others = [self.by_role.get(r) for r in ("cow", "wave", "ovary", "follicle", "e2", "unit", "below_limit")]
        used = {column.position: column for column in (*sized, *others, self.time_column, self.clock) if column}
        by_role = collections.defaultdict(list)
        for index, column in enumerate(self.columns):
            if index not in used and (column.header or any(self.cells_of(column))):
                by_role["ignored"].append(repr(column.header[:40]) if column.header else f"column {index + 1}")
            elif index in used:
                by_role[_meaning(column)].append(repr(column.header[:40]))
        meanings = "; ".join(f"{role}: {', '.join(names)}" for role, names in by_role.items())
        self.notes.append(f"{self.place}: {meanings}.")


def _meaning(column: Column) -> str:
    if column.role not in ("diameter", "axis", "e2"):
        return column.role + (" in hours" if column.unit == "h" else "")
    name = {"diameter": "diameters", "axis": "axes, whose mean is the diameter,", "e2": "estradiol"}[column.role]
    default = "pg/ml" if column.role == "e2" else "mm"
    return f"{name} in {column.unit or f'{default} (assumed, unless a cell says otherwise)'}"
