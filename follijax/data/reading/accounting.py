"""Drawing up the ledger, once it is known which cells reached an animal."""

import collections
import dataclasses
import re
from collections.abc import Iterator, Sequence

from follijax.data.cow import WARNING
from follijax.data.ledger import Posting, row_ranges
from follijax.data.reading.cells import NUMBER, folded, is_missing
from follijax.data.reading.layout import Line
from follijax.data.reading.sheets import Row, Sheet
from follijax.data.reading.tables import Table
from follijax.data.reading.vocabulary import pattern, words_of

UNEXPLAINED = "left out, as it reached no animal"
OUTSIDE_THE_TABLES = "left out, as it belongs to no table"


@dataclasses.dataclass(frozen=True)
class SheetAccount:
    """A sheet with the tables that were found in it. `rows` are all that are not empty."""

    sheet: Sheet
    rows: Sequence[Row]
    tables: Sequence[Table]

    def postings(self) -> Iterator[Posting]:
        covered: dict[int, frozenset[int]] = {}
        width = max(len(row.cells) for row in self.rows)
        for table in self.tables:
            # The reader may have added a column, from the sheet's name.
            yield from (posting for posting in _of_table(table) if (posting.position or 0) < width)
            positions = frozenset(column.position for column in table.columns)
            for number in (row.number for row in table.rows):
                covered[number] = covered[number] | positions if number in covered else positions

        place = self.sheet.place
        lines = {line.number: line for line in self._lines()}
        names_groups = any(table.has_groups_in_lines for table in self.tables)
        headings = []
        for row in self.rows:
            number = row.number
            cells = row.cells
            if number in lines:
                yield _of_line(place, lines[number], names_groups)
            elif number not in covered:
                headings.append(number)
            elif len(cells) > len(covered[number]):
                for position in set(range(len(cells))) - covered[number]:
                    if cells[position]:
                        name = f"column {position + 1}"
                        yield Posting(
                            place,
                            False,
                            OUTSIDE_THE_TABLES,
                            [number],
                            position,
                            name,
                            is_exception=True,
                        )
        if headings:
            yield Posting(place, True, "headers and titles", headings)

    def warnings(self) -> Iterator[str]:
        """Yield what was skipped among the rows, and may yet change the result."""
        first_data = min((table.rows[0].number for table in self.tables if table.rows), default=0)
        for line in self._lines():
            where = f"{WARNING}{self.sheet.place}, row {line.number}"
            numbers = [word for word in line.text.split() if re.fullmatch(NUMBER, folded(word))]
            if pattern(r"\b<excluded>\b").search(words_of(line.text)):
                yield f"{where} says {line.text[:80]!r}. Nothing is left out for that."
            elif len(numbers) >= 2 and line.number >= first_data - 1 and line.is_among_rows:
                yield (
                    f"{where} is skipped as a comment, but it may be a scan: {line.text[:80]!r}. "
                    "If it is, write the animal's name as in her other rows."
                )
        for table in self.tables:
            for (column, reason), rows in _exceptions(table).items():
                if reason == UNEXPLAINED and not table.set_aside_because:
                    yield (
                        f"{WARNING}{table.place}, column {column.name!r}, {row_ranges(rows)}: "
                        f"{reason}."
                    )

    def _lines(self) -> list[Line]:
        return self.tables[0].region.lines


def _of_line(place: str, line: Line, names_groups: bool) -> Posting:
    if line.is_summary:
        return Posting(place, False, "skipped as a mean or a total", [line.number])
    if names_groups and line.is_among_rows:
        return Posting(place, True, "the group of the animals below", [line.number])
    return Posting(place, False, "skipped as a title or a comment", [line.number])


def _of_table(table: Table) -> Iterator[Posting]:
    rows = frozenset(row.number for row in table.rows)
    for column, (is_used, what) in table.meanings().items():
        if table.set_aside_because:
            is_used = False
            what = table.set_aside_because
        yield Posting(table.place, is_used, what, rows, column.position, column.name)
    if not table.set_aside_because:
        for (column, reason), numbers in _exceptions(table).items():
            yield Posting(
                table.place, False, reason, numbers, column.position, column.name, is_exception=True
            )


def _exceptions(table: Table) -> dict:
    """Return the rows of the measurements that did not reach an animal, by column and reason."""
    rows = collections.defaultdict(list)
    for source in table.sources:
        position = source.column.position
        for row in table.rows:
            cell = (row.number, position)
            if cell in table.reached and cell not in table.dropped:
                continue
            reason = table.dropped.get(cell, UNEXPLAINED)
            for column in source.columns:
                if not is_missing(row.cell(column.position)):
                    rows[column, reason].append(row.number)
    return rows
