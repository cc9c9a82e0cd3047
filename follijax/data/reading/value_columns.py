"""Which columns of a table together give one value."""

import collections
import re
from collections.abc import Collection
from typing import NamedTuple

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.cow import WARNING
from follijax.data.reading.cells import folded, is_missing
from follijax.data.reading.doubts import Doubt, roles_for
from follijax.data.reading.headers import MEASURED_ROLES, Column
from follijax.data.reading.table_cells import TableCells
from follijax.data.reading.vocabulary import pattern, words_of
from follijax.errors import InputError


class Source(NamedTuple):
    """The columns that together give one value: axes or replicates, or just one."""

    columns: list[Column]
    series: str
    commas_part: bool | None = None
    """For cells that list follicles: whether a bare comma parts them."""

    @property
    def column(self) -> Column:
        """The first, which stands for all in messages and in the ledger."""
        return self.columns[0]


class SourceFinder:
    """Finds a table's sources. Its columns whose headers are follicles' names get those names."""

    def __init__(self, table: TableCells, notes: list[str]) -> None:
        self._table = table
        self._place = table.place
        self._notes = notes
        self._has_column_of_follicles = any(column.role == "follicle" for column in table.columns)

    def find(self) -> list[Source]:
        together = collections.defaultdict(list)
        for column in self._measured_columns():
            series = column.series or ("" if column.role == "level" else SIZE)
            follicle = column.follicle and folded(column.follicle)
            together[series, column.ovary, follicle, column.time].append(column)

        sources = []
        for (series, *_), columns in together.items():
            source = self._source(_outranking(columns), series)
            if source:
                sources.append(source)
        return sources

    def _measured_columns(self) -> list[Column]:
        """Return them. In a table with a column for each follicle, a plain header is its name."""
        measured = [column for column in self._table.columns if column.role in MEASURED_ROLES]
        plain = [column for column in measured if _is_plain_diameter(column)]
        names_follicles = len(plain) > 1 or any(column.follicle for column in measured)
        if not names_follicles or self._has_column_of_follicles:
            return measured

        if len(plain) == 1 and not plain[0].chosen:
            (odd,) = plain
            if not pattern(r"\b<mean>\b").search(words_of(odd.name)):
                raise Doubt(
                    f"{self._place}: {odd.name!r} names no follicle, and other columns do.",
                    roles_for(odd.key, "diameter", "ignore"),
                )
            return [column for column in measured if column != odd]

        named = {column: column._replace(follicle=column.header) for column in plain}
        self._table.columns = [named.get(column, column) for column in self._table.columns]
        return [named.get(column, column) for column in measured]

    def _source(self, columns: list[Column], series: str) -> Source | None:
        """Return columns that say the same as one source. None leaves a further hormone out."""
        first, *others = columns
        if not others:
            return Source(columns, series, self._commas_part(first))

        are_repeats = all(c.role == "axis" or c.statistic == "replicate" for c in columns)
        are_unnamed = series == SIZE and not (first.follicle or first.time)
        belong_together = are_repeats or are_unnamed
        if series not in (SIZE, ESTRADIOL) and not belong_together:
            self._notes.append(
                f"{WARNING}{self._place}: {series} is left out, as it has two columns. Drop one, "
                f"as with --column '{others[0].name}=ignore'."
            )
            return None
        headers = {folded(column.header) for column in columns}
        if len(headers) < len(columns) or not belong_together:
            raise two_alike(self._place, first, others[0])
        return Source(columns, series)

    def _commas_part(self, column: Column) -> bool | None:
        """Return whether a bare comma parts follicles, or None if a cell cannot list several."""
        is_named = column.follicle or self._has_column_of_follicles
        is_one_diameter = column.chosen and column.role == "diameter"
        if column.role not in ("diameter", "list") or is_named or is_one_diameter:
            return None

        cells = dict.fromkeys(self._table.cells_of(column))
        are_whole_numbers = all(cell.isdigit() or is_missing(cell) for cell in cells)
        if are_whole_numbers and column.role == "list" and not (column.chosen or column.unit):
            raise Doubt(
                f"{self._place}: "
                f"{column.name!r} holds single whole numbers, which may be counts or diameters.",
                roles_for(column.key, "list", "ignore"),
            )

        # Two commas, or a comma beside a decimal point, cannot be a decimal comma.
        if any(re.search(r"\d,[\d.]+,\d|\d\.\d+,\d|\d,\d+\.\d", cell) for cell in cells):
            return True
        doubtful = next((cell for cell in cells if re.fullmatch(r"\d+,\d+", cell)), None)
        if doubtful is None or not self._may_list_with_commas(column, cells):
            return False
        if not column.chosen:
            raise Doubt(
                f"{self._place}, column {column.name!r}: {doubtful!r} may be one diameter with a "
                "decimal comma, or two follicles.",
                roles_for(column.key, "diameter", "list"),
            )
        return True

    def _may_list_with_commas(self, column: Column, cells: Collection[str]) -> bool:
        is_plural = pattern(r"\b<several_follicles>\b").search(words_of(column.header))
        has_lists = column.role == "list" or is_plural or any(", " in cell for cell in cells)
        # A file that avoids commas as its separator, or a list that does, has decimal commas.
        file_avoids_commas = self._table.sheet.separator not in (",", None)
        lists_avoid_commas = any(re.search(r"\d,\d+ ?[; /] ?\d", cell) for cell in cells)
        return bool(has_lists) and not (file_avoids_commas or lists_avoid_commas)


def _outranking(columns: list[Column]) -> list[Column]:
    """A stated mean or diameter outranks the replicates or axes that it was worked out from."""
    means = [column for column in columns if column.statistic == "mean"]
    diameters = [column for column in columns if column.role != "axis" and not column.statistic]
    return means or diameters or columns


def _is_plain_diameter(column: Column) -> bool:
    is_qualified = column.follicle or column.time or column.ovary or column.statistic
    return column.role == "diameter" and not is_qualified


def two_alike(place: str, first: Column, second: Column) -> InputError:
    if folded(first.header) == folded(second.header):
        return InputError(
            f"{place}: two columns are both headed {first.name!r}. If they are of two "
            "cows or ovaries, write those in a row above, as in 'Cow 7101' or 'Left ovary'. If "
            f"they are replicates, head them '{first.name} rep 1' and so on."
        )
    advice = ""
    if first.role in MEASURED_ROLES:
        advice = " If a row above names animals, write them as in 'Cow: NAME'."
    return Doubt(
        f"{place}: the columns {first.name!r} and {second.name!r} both look like the "
        f"{first.follicle or first.role}.{advice}",
        [*roles_for(second.key, "ignore"), *roles_for(first.key, "ignore")],
    )
