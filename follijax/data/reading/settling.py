"""Settling what a table's headers leave open, by its title and its cells."""

import re

from follijax.conventions import CORPUS_LUTEUM
from follijax.data.reading.contents import counts_down, role_by_cells
from follijax.data.reading.covariates import ovulation_name
from follijax.data.reading.doses import are_given_on_days, dose_series_of
from follijax.data.reading.doubts import Cure, Doubt
from follijax.data.reading.headers import SIZE_ROLES, TIME_ROLES, Column
from follijax.data.reading.hyphens import with_hyphens_settled
from follijax.data.reading.layout import Region
from follijax.data.reading.sheets import Sheet
from follijax.data.reading.table_cells import TableCells
from follijax.data.reading.vocabulary import says, words_of

_MOST_CYCLES = 12
_MOST_DISTINCT_CELLS = 5000  # With more, looking at each would slow the reading.
_MOST_CORPORA = "3"  # A single digit up to this is a count of corpora lutea, and not a diameter.
_MOST_OVAL = 1.8  # No follicle's long axis is this many times its short one.
_PRODUCT = re.compile(r"(?<![\d.,])(?P<count>[1-9]\d?) ?[x×] ?(?P<size>\d+(?:\.\d+)?)")


def settled_columns(sheet: Sheet, region: Region, notes: list[str]) -> tuple[list[Column], int]:
    """Return the region's columns, and the number of cells in a whole row."""
    columns, width = _with_row_names(region)
    columns = with_hyphens_settled(sheet.place, columns, region.rows, notes)
    return _Settler(sheet, region, columns, notes).settled(), width


def _with_row_names(region: Region) -> tuple[list[Column], int]:
    """R's write.table gives the row numbers no header, not even an empty one."""
    columns = region.columns
    width = region.width
    rows = region.rows
    first_cells = [row.cells[0] for row in rows if len(row.cells) == width + 1]
    numbered = first_cells == [str(k + 1) for k in range(len(rows))]
    # Days 1, 2, 3 with a value split at its decimal comma, or with a trailing separator, look
    # the same.
    ends = [row.cells[-1] for row in rows]
    doubtful = columns[0].role in TIME_ROLES and all(end.isdigit() or not end for end in ends)
    if not rows or not numbered or doubtful:
        return columns, width
    moved = [column._replace(position=column.position + 1) for column in columns]
    return [Column(0, "", "remark"), *moved], width + 1


def _written_out(product: re.Match[str]) -> str:
    return f"{product['size']};" * int(product["count"])


class _Settler(TableCells):
    def __init__(
        self, sheet: Sheet, region: Region, columns: list[Column], notes: list[str]
    ) -> None:
        super().__init__(sheet, region, columns)
        self.notes = notes

    def settled(self) -> list[Column]:
        return [self._by_content(column) for column in self._with_one_date()]

    def _with_one_date(self) -> list[Column]:
        """Beside the date of the scans, one that never changes within an animal is of an event."""
        dates = [column for column in self.columns if column.role == "date"]
        if len(dates) < 2:
            return self.columns
        events = [date for date in dates if not date.chosen and self.is_constant(date)]
        if len(dates) - len(events) != 1:
            return self.columns
        return [c._replace(role="unknown") if c in events else c for c in self.columns]

    def _by_content(self, column: Column) -> Column:
        """Settle what the header leaves open, by the title or the cells."""
        column = self._with_unit_of_title(column)
        if column.role in ("day", "hours", "time") and counts_down(column, self.cells_of(column)):
            return column._replace(unit=f"{column.unit or 'd'} before")
        if column.series == CORPUS_LUTEUM and not column.unit:
            # Counts, or signs of whether there is one, are no diameters.
            cells = self.values_in(column)
            if all(len(cell) == 1 and cell <= _MOST_CORPORA for cell in cells):
                return column._replace(role="other")
        if column.role == "list" and not column.chosen:
            self._write_out_counts(column)
        if column.role == "unknown":
            known = self._as_dose_or_label(column)
            if known:
                return known

        if column.role not in ("unknown", "follicle", "list") or column.chosen:
            return column
        values = self.values_in(column)
        if not 0 < len(values) <= _MOST_DISTINCT_CELLS:
            return column
        roles = {other.role for other in self.region.columns}
        return column._replace(role=role_by_cells(column, values, roles))

    def _with_unit_of_title(self, column: Column) -> Column:
        title = self.region.title
        if column.unit:
            return column
        if column.role in SIZE_ROLES:
            if title.of_counts and not column.chosen:
                raise Doubt(
                    f"{self.place}: the title speaks of counts, and {column.name!r} has no unit.",
                    [Cure({column.key: "diameter"}, when="if it holds sizes")],
                )
            return column._replace(unit=title.size_unit)
        if column.role == "time" and title.in_hours:
            return column._replace(unit="h")
        return column

    def _as_dose_or_label(self, column: Column) -> Column | None:
        """Return an unknown column as doses, as whether she ovulated, or as her cycles."""
        cells = self.cells_of(column)
        dose_series = dose_series_of(column.header)
        has_days = any(other.role in TIME_ROLES for other in self.region.columns)
        if dose_series and has_days and are_given_on_days(cells, self.animals()):
            return column._replace(role="hormone", series=dose_series, is_dose=True)
        outcome = ovulation_name(column.header, cells)
        if outcome:
            return column._replace(role="ovulated", series=outcome)
        if self._is_a_cycle(column):
            return column._replace(role="period")
        return None

    def _is_a_cycle(self, column: Column) -> bool:
        """Return whether a column numbers an animal's cycles, which each count days afresh."""
        day = next((other for other in self.columns if other.role == "day"), None)
        has_periods = any(other.role in ("period", "wave") for other in self.columns)
        if not day or has_periods or not says("<cycle>(?: <identifier>)?", words_of(column.header)):
            return False
        cycles = self.cells_of(column)
        visits = set(zip(self.animals(), self.cells_of(day), cycles, strict=True))
        days = {(animal, day) for animal, day, _ in visits}
        days_start_again = len(days) < len(visits)
        return days_start_again and all(cycles) and len(set(cycles)) <= _MOST_CYCLES

    def _write_out_counts(self, column: Column) -> None:
        """In a list, "2x4" is two follicles of 4 mm if most such factors cannot be two axes."""
        pairs = [pair for cell in self.cells_of(column) for pair in _PRODUCT.findall(cell)]
        lopsided = sum(float(size) >= _MOST_OVAL * int(count) for count, size in pairs)
        if lopsided <= len(pairs) / 2:
            return
        self.notes.append(
            f"{self.place}: "
            f"in {column.name!r}, a cell such as 2x4 is read as two follicles of 4 mm."
        )
        for row in self.rows:
            if column.position < len(row.cells):
                row.cells[column.position] = _PRODUCT.sub(_written_out, row.cells[column.position])
