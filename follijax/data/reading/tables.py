"""One table: which of its columns together hold what."""

import collections
import functools
import itertools
import re
from typing import NamedTuple

from follijax.conventions import CORPUS_LUTEUM, ESTRADIOL, SIZE
from follijax.data.reading.cells import NUMBER, UNITS, folded, is_missing, items_in, to_float
from follijax.data.reading.doses import are_given_on_days, dose_series_of
from follijax.data.reading.headers import (
    LABEL_ROLES,
    MEASURED_ROLES,
    SIZE_ROLES,
    TIME_ROLES,
    Column,
    classify,
    covariates_in,
)
from follijax.data.reading.layout import Region
from follijax.data.reading.sheets import Sheet
from follijax.data.reading.times import half_in
from follijax.data.reading.vocabulary import pattern, says, words_of
from follijax.errors import InputError, require

_ONLY_ONE = ("cow", "wave", "period", "follicle", "analyte", "level", *TIME_ROLES)
_MEANINGS = {
    "diameter": "diameters",
    "axis": "axes, whose mean is the diameter,",
    "list": "lists of diameters",
    "e2": "estradiol",
    "level": "values",
    "other": "left out, as other structures",
    "count": "left out, as counts",
    "spread": "left out, as the spread of a mean",
    "covariate": "covariates, for a pooled fit",
    "remark": "ignored",
    "ignore": "ignored",
    "unknown": "ignored, as it cannot be an animal, a period, a time or a diameter",
}


class Source(NamedTuple):
    """The columns that together give one value: axes or replicates, or just one."""

    columns: list[Column]
    series: str
    commas_part: bool | None = None
    """For cells that list follicles: whether a bare comma parts them."""


class Table:
    """The rows under a header, in any layout: long, a column per follicle or a column per day."""

    def __init__(self, sheet: Sheet, region: Region, notes: list[str]) -> None:
        self.sheet, self.place, self.region, self.rows, self.notes = sheet, sheet.place, region, region.rows, notes
        self.columns, self.width = self._with_row_names(region.columns, region.width)
        self.columns = [self._by_content(column) for column in self.columns]
        self.by_role: dict[str, Column] = {}
        for column in self.columns:
            first = self.by_role.setdefault(column.role, column)
            if first is not column and column.role in _ONLY_ONE:
                raise self._two_alike(first, column)
        self.time_column = next((self.by_role[role] for role in TIME_ROLES if role in self.by_role), None)
        self.clock = self._clock_column()
        self.sources = self._sources()
        self.is_of_means = (
            "spread" in self.by_role
            and "cow" not in self.by_role
            and "cow" not in region.title.labels
            and any(source.series == SIZE and source.columns[0].statistic == "mean" for source in self.sources)
        )

    def cells_of(self, column: Column) -> list[str]:
        return [cells[column.position] if column.position < len(cells) else "" for _, cells in self.rows]

    @functools.cached_property
    def covariates(self) -> dict[int, dict[str, float | str]]:
        """By the number of the row."""
        columns = [column for column in self.columns if column.role == "covariate"]
        return {number: covariates_in(columns, cells) for number, cells in self.rows} if columns else {}

    def unread(self) -> list[Column]:
        """Return the columns that have content, and whose header was not understood."""
        return [
            column
            for column in self.columns
            if column.role == "unknown" and not all(map(is_missing, set(self.cells_of(column))))
        ]

    def describe(self) -> str:
        """What each column became."""
        labels = [self.by_role.get(role) for role in LABEL_ROLES]
        measured = [column for source in self.sources for column in source.columns]
        used = {*measured, *labels, self.time_column, self.clock}
        by_meaning = collections.defaultdict(list)
        for column in self.columns:
            if column.header or any(self.cells_of(column)):
                is_spare = column not in used and column.role in (*MEASURED_ROLES, *LABEL_ROLES, *TIME_ROLES)
                meaning = "not needed" if is_spare else "time of day" if column == self.clock else _meaning(column)
                by_meaning[meaning].append(repr(column.name))
        return f"{self.place}: {'; '.join(f'{meaning}: ' + ', '.join(names) for meaning, names in by_meaning.items())}."

    def _with_row_names(self, columns: list[Column], width: int) -> tuple[list[Column], int]:
        """R's write.table gives the row numbers no header, not even an empty one."""
        numbered = all(len(cells) == width + 1 and cells[0] == str(k) for k, (_, cells) in enumerate(self.rows, 1))
        # Days 1, 2, 3 with a value split at its decimal comma, or with a trailing separator, look the same.
        doubtful = columns[0].role in TIME_ROLES and all(cells[-1].isdigit() or not cells[-1] for _, cells in self.rows)
        if not self.rows or not numbered or doubtful:
            return columns, width
        moved = [column._replace(position=column.position + 1) for column in columns]
        return [Column(0, "", "remark"), *moved], width + 1

    def _by_content(self, column: Column) -> Column:
        """What the header leaves open, and the title or the cells settle."""
        title = self.region.title
        if column.role in SIZE_ROLES and not column.unit:
            require(
                not title.of_counts or column.chosen,
                f"{self.place}: the title speaks of counts, and {column.name!r} has no unit. If it holds sizes, "
                f"give --column '{column.name}=diameter'.",
            )
            column = column._replace(unit=title.size_unit)
        if column.role == "time" and not column.unit and title.in_hours:
            column = column._replace(unit="h")
        if column.role in ("day", "hours", "time") and self._counts_down(column):
            return column._replace(unit=f"{column.unit or 'd'} before")
        if (
            column.series == CORPUS_LUTEUM
            and not column.unit
            and all(len(cell) < 2 and cell < "4" for cell in self.cells_of(column) if not is_missing(cell))
        ):
            return column._replace(role="other")  # These are counts, or say whether there is one.
        if column.role == "list" and not column.chosen:
            self._write_out_counts(column)
        if column.role == "unknown" and (series := dose_series_of(column.header)):
            cows = [other for other in self.region.columns if other.role == "cow"]
            names = self.cells_of(cows[0]) if cows else [""] * len(self.rows)
            has_days = any(other.role in TIME_ROLES for other in self.region.columns)
            if has_days and are_given_on_days(self.cells_of(column), names):
                return column._replace(role="hormone", series=series, is_dose=True)
        if column.role not in ("unknown", "follicle", "list") or column.chosen:
            return column
        values = {cell for cell in set(self.cells_of(column)) if not is_missing(cell)}
        return column._replace(role=self._role_by_cells(column, values)) if 0 < len(values) <= 5000 else column

    def _counts_down(self, column: Column) -> bool:
        """Whether the times are those before an event, such as "Days before ovulation", and have no sign."""
        words, cells = words_of(column.header), [folded(cell) for cell in self.cells_of(column) if cell]
        numbers = [to_float(cell) for cell in cells if re.fullmatch(NUMBER, cell)]
        falls = sum(b < a for a, b in itertools.pairwise(numbers)) > sum(b > a for a, b in itertools.pairwise(numbers))
        says_before = pattern(r"\b<before>\b").search(words) or (falls and says(r"\w+ (?:to|until) .*", words))
        return bool(says_before) and column.unit in (None, "d", "h") and min(numbers, default=0) >= 0

    def _write_out_counts(self, column: Column) -> None:
        """In a list, "2x4" is two follicles of 4 mm if such factors differ more than a follicle's two axes can."""
        product = re.compile(r"(?<![\d.,])([1-9]\d?) ?[x×] ?(\d+(?:\.\d+)?)")
        pairs = [pair for cell in self.cells_of(column) for pair in product.findall(cell)]
        if pairs and 2 * sum(float(size) >= 1.8 * int(count) for count, size in pairs) > len(pairs):
            self.notes.append(f"{self.place}: in {column.name!r}, a cell such as 2x4 is read as two follicles of 4 mm.")
            for _, cells in self.rows:
                cells[column.position : column.position + 1] = [
                    product.sub(lambda match: f"{match[2]};" * int(match[1]), cell)
                    for cell in cells[column.position : column.position + 1]
                ]

    def _role_by_cells(self, column: Column, values: set[str]) -> str:
        roles = {other.role for other in self.region.columns}

        def lists_several() -> bool:
            return any(len(items_in(value, False)) > 1 for value in values)

        if column.role == "list":
            if _is_an_ovarys_size(values):
                return "other"
            return "unknown" if roles & {"diameter", "axis"} and not lists_several() else "list"
        if column.role == "follicle":
            is_plural = says("<several_follicles>", words_of(column.header))
            return "list" if is_plural and not roles & {*SIZE_ROLES, "level"} and lists_several() else "follicle"
        if len(values) < 12 and all(half_in(value) is not None for value in values) and "time" not in roles:
            return "time"
        kinds = (
            {"other" if (meaning := classify(value)).series == CORPUS_LUTEUM else meaning.role for value in values}
            if len(values) < 30
            else set()
        )
        names_structures = "other" in kinds and kinds & {"follicle", "diameter"} and "unknown" not in kinds
        return "structure" if names_structures else "unknown"

    def _clock_column(self) -> Column | None:
        """The time of day stands in a column of its own, or in a date beside the day number."""
        for role in ("time", "hours"):
            if role in self.by_role and self.by_role[role] != self.time_column:
                return self.by_role[role]
        date = self.by_role.get("date")
        return date if date and date != self.time_column and any(":" in cell for cell in self.cells_of(date)) else None

    def _sources(self) -> list[Source]:
        measured = [column for column in self.columns if column.role in MEASURED_ROLES]
        plain = [c for c in measured if c.role == "diameter" and not (c.follicle or c.time or c.ovary or c.statistic)]
        is_wide = "follicle" not in self.by_role and (len(plain) > 1 or any(c.follicle for c in measured))
        if is_wide and len(plain) == 1 and not plain[0].chosen:
            if not pattern(r"\b<mean>\b").search(words_of(name := plain[0].name)):
                raise InputError(
                    f"{self.place}: {name!r} names no follicle, and other columns do. "
                    f"Give --column '{name}=diameter' or '{name}=ignore'."
                )
            measured.remove(plain[0])
        together = collections.defaultdict(list)
        for column in measured:
            if is_wide and column in plain:
                column = column._replace(follicle=column.header)
                self.columns[[column.position for column in self.columns].index(column.position)] = column
            series = column.series or ("" if column.role == "level" else SIZE)
            together[series, column.ovary, column.follicle and folded(column.follicle), column.time].append(column)
        sources = []
        for (series, _, follicle, time), columns in together.items():
            # A stated mean or diameter outranks the replicates or axes that it was worked out from.
            whole = (
                [c for c in columns if c.statistic == "mean"]
                or [c for c in columns if c.role != "axis" and not c.statistic]
                or columns
            )
            headers = [folded(column.header) for column in whole]
            parts = all(c.role == "axis" or c.statistic == "replicate" for c in whole) or (
                series == SIZE and not (follicle or time)
            )
            if len(whole) > 1 and series not in (SIZE, ESTRADIOL) and not parts:
                self.notes.append(
                    f"{self.place}: {series} is left out, as it has two columns. Drop one with --column HEADER=ignore."
                )
            elif len(whole) > 1 and (not parts or len(set(headers)) < len(headers)):
                raise self._two_alike(*whole[:2])
            else:
                sources.append(Source(whole, series, self._commas_part(whole[0]) if len(whole) == 1 else None))
        return sources

    def _commas_part(self, column: Column) -> bool | None:
        """None unless the column may list several follicles in a cell."""
        unnamed = column.role in ("diameter", "list") and not column.follicle and "follicle" not in self.by_role
        if not unnamed or (column.chosen and column.role == "diameter"):
            return None
        cells = set(self.cells_of(column))
        if (
            column.role == "list"
            and not (column.chosen or column.unit)
            and all(cell.isdigit() or is_missing(cell) for cell in cells)
        ):
            raise InputError(
                f"{self.place}: {column.name!r} holds single whole numbers, which may be counts or diameters. "
                f"Give --column '{column.name}=list' or '{column.name}=ignore'."
            )
        if any(re.search(r"\d,[\d.]+,\d|\d\.\d+,\d|\d,\d+\.\d", cell) for cell in cells):
            return True
        doubtful = min(
            (cell for cell in cells if re.fullmatch(r"\d+,\d+", cell)), key=self.cells_of(column).index, default=None
        )
        several = column.role == "list" or pattern(r"\b<several_follicles>\b").search(words_of(column.header))
        decimals = self.sheet.separator not in (",", None) or any(
            re.search(r"\d,\d+ ?[; /] ?\d", cell) for cell in cells
        )
        if doubtful and (several or any(", " in cell for cell in cells)) and not decimals:
            require(
                column.chosen,
                f"{self.place}, column {column.name!r}: {doubtful!r} may be one diameter with a decimal comma, "
                f"or two follicles. Give --column '{column.name}=diameter' or '{column.name}=list'.",
            )
            return True
        return False

    def _two_alike(self, first: Column, second: Column) -> InputError:
        if folded(first.header) == folded(second.header):
            return InputError(
                f"{self.place}: two columns are both headed {first.name!r}. If they are of two cows or ovaries, "
                "write those in a row above, as in 'Cow 7101' or 'Left ovary'. If they are replicates, "
                f"head them '{first.name} rep 1' and so on."
            )
        advice = " If a row above names animals, say so with --column NAME=animal." * (first.role in MEASURED_ROLES)
        return InputError(
            f"{self.place}: the columns {first.name!r} and {second.name!r} both look like the "
            f"{first.follicle or first.role}. Give one another role, "
            f"or leave it out with --column HEADER=ignore.{advice}"
        )


def _is_an_ovarys_size(cells: set[str]) -> bool:
    """One large number in each cell, which hardly changes. A follicle that large would grow or shrink."""
    sizes = [float(cell.replace(",", ".")) for cell in cells if re.fullmatch(r"\d+(?:[.,]\d)?", cell)]
    return len(sizes) == len(cells) and min(sizes) > max(18, 0.8 * max(sizes))


def _meaning(column: Column) -> str:
    if column.is_dose:
        return f"doses, as {column.series}"
    name = str(column.series) if column.role == "hormone" else _MEANINGS.get(column.role, column.role)
    if column.role not in MEASURED_ROLES or column.role == "level":
        shows_unit = column.unit and (column.role == "time" or "before" in column.unit)
        return f"{name} in {column.unit}" if shows_unit else name
    default = next(iter(UNITS.get(column.series or SIZE, ())), None)
    unit = column.unit or (default and f"{default} (assumed, unless a cell says otherwise)")
    return f"{name}{', as the mean of replicates,' * (column.statistic == 'replicate')}{f' in {unit}' if unit else ''}"
