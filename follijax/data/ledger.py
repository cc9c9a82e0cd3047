"""What became of every sheet, column and row: it was used, or set aside for a reason."""

import collections
import dataclasses
import itertools
from collections.abc import Collection, Iterable, Sequence

from follijax.display import listed

_RANGES_SHOWN = 8


@dataclasses.dataclass(frozen=True)
class Posting:
    """The fate of a sheet, of a column of one table, of some rows, or of some cells.

    Attributes:
        place: the file and its sheet.
        is_used: whether it counts.
        what: what it is used as, or why it is set aside.
        rows: as the sheet's owner numbers them. With None it is the whole sheet.
        position: that of the column, from 0. With None it is whole rows.
        header: that column's name.
        is_exception: whether these cells are set aside, though their column is used.
    """

    place: str
    is_used: bool
    what: str
    rows: Collection[int] | None = None
    position: int | None = None
    header: str = ""
    is_exception: bool = False

    @property
    def is_column(self) -> bool:
        return self.position is not None and not self.is_exception

    @property
    def subject(self) -> str:
        if self.rows is None:
            return "the whole sheet"
        if self.is_column:
            return f"column {self.header!r}"
        column = f"column {self.header!r}, " if self.is_exception else ""
        return column + row_ranges(self.rows)


@dataclasses.dataclass(frozen=True)
class Ledger:
    """The postings of one reading. Between them they cover every cell that has a value."""

    postings: Sequence[Posting] = ()

    def fate(self, place: str, row: int, position: int) -> Posting | None:
        """Return the posting that says most about one cell."""
        covering = []
        for posting in self.postings:
            has_row = posting.rows is None or row in posting.rows
            if posting.place == place and has_row and posting.position in (None, position):
                covering.append(posting)
        return max(
            covering, key=lambda posting: (posting.is_exception, posting.is_used), default=None
        )

    def headers(self) -> list[str]:
        return [posting.header for posting in self.postings if posting.is_column]

    def lines(self) -> list[str]:
        """Return a sentence for the columns of each sheet, and one for each further posting."""
        lines = []
        for place, postings in itertools.groupby(self._merged(), key=lambda posting: posting.place):
            columns = collections.defaultdict(list)
            others = []
            for posting in postings:
                if posting.is_column:
                    columns[posting.what].append(repr(posting.header))
                elif posting.rows is None:
                    others.append(f"{place}: {posting.what}.")
                else:
                    others.append(f"{place}, {posting.subject}: {posting.what}.")
            meanings = [f"{what}: {', '.join(headers)}" for what, headers in columns.items()]
            lines += [f"{place}: {'; '.join(meanings)}."] if meanings else []
            lines += others
        return lines

    def cells(self) -> list[list[str]]:
        """Return a table under its heading, with what was set aside first."""
        postings = sorted(self._merged(), key=lambda posting: posting.is_used)
        rows = [
            [
                posting.place,
                posting.subject,
                "used" if posting.is_used else "set aside",
                posting.what,
            ]
            for posting in postings
        ]
        return [["sheet", "part", "state", "as what, or why"], *rows] if rows else []

    def _merged(self) -> list[Posting]:
        """A sheet with a table for each animal has the same columns many times."""
        by_place: dict[str, dict[tuple, Posting]] = collections.defaultdict(dict)
        for posting in self.postings:
            key = posting.what, posting.header, posting.is_exception
            first = by_place[posting.place].setdefault(key, posting)
            if first is not posting and first.rows and posting.rows and not posting.is_column:
                rows = {*first.rows, *posting.rows}
                by_place[posting.place][key] = dataclasses.replace(first, rows=rows)
        return [posting for postings in by_place.values() for posting in postings.values()]


def row_ranges(rows: Iterable[int]) -> str:
    """Return text such as "rows 2 to 5 and 9"."""
    numbers = sorted(rows)
    ranges = []
    for _, run in itertools.groupby(enumerate(numbers), key=lambda pair: pair[1] - pair[0]):
        first, *others = [number for _, number in run]
        ranges.append(f"{first} to {others[-1]}" if others else str(first))
    return f"{'row' if len(numbers) == 1 else 'rows'} {listed(ranges, _RANGES_SHOWN)}"
