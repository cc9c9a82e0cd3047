"""A sheet that lists the animals, with each one's group and covariates."""

import collections
import dataclasses
import re
from collections.abc import Collection, Iterator

from follijax.data.cow import WARNING
from follijax.data.ledger import Posting
from follijax.data.reading.cells import CellError, label_in, name_in
from follijax.data.reading.covariates import (
    Covariates,
    about_exclusions,
    covariates_in,
    ovulation_name,
)
from follijax.data.reading.headers import Column
from follijax.data.reading.sheets import Row
from follijax.data.reading.vocabulary import says, without_accents, words_of
from follijax.display import listed

_MOST_NAMED = 20


@dataclasses.dataclass
class Listed:
    """One animal's row, or her rows in several lists."""

    place: str
    group: str | None = None
    covariates: Covariates = dataclasses.field(default_factory=dict)


class Allocation:
    """The animals of all such lists."""

    def __init__(self, notes: list[str]) -> None:
        self._notes = notes
        self.animals: dict[str, Listed] = {}

    def add(self, place: str, columns: list[Column], rows: list[Row]) -> list[Posting]:
        """Read a list that has a column of animals, and return what became of its columns."""
        cow = next(column for column in columns if column.role == "cow")
        groups = sorted((c for c in columns if c.role == "group"), key=lambda c: not c.chosen)
        group = groups[0] if groups else None
        others = [
            _describing(column, rows)
            for column in columns
            if column not in (cow, group) and column.role != "ignore"
        ]
        names = {row.number: self._label(place, row, cow) for row in rows}
        animals = [row for row in rows if names[row.number]]
        for row in animals:
            entry = self.animals.setdefault(names[row.number] or "", Listed(place))
            entry.group = (group and self._label(place, row, group)) or entry.group
            entry.covariates |= covariates_in(others, row.cells)
        for column in (*others, *groups[:1]):
            cells = [(names[row.number] or "", row.cell(column.position)) for row in animals]
            self._notes.extend(about_exclusions(place, column, cells))

        numbers = frozenset(row.number for row in animals)
        uses = {cow.position: "cow"} | {column.position: "covariates" for column in others}
        if group:
            uses[group.position] = "each cow's group"
        postings = []
        for column in columns:
            is_used = column.position in uses
            use = uses.get(column.position, "ignored")
            postings.append(Posting(place, is_used, use, numbers, column.position, column.name))
        if nameless := names.keys() - numbers:
            postings.append(Posting(place, False, "left out, as no animal is named", nameless))
        return postings

    def matched_to(self, names: Collection[str]) -> dict[str, Listed]:
        """Return the entries by the measurements' names, and warn of those left over."""
        unmatched = collections.defaultdict(list)
        for name in self.animals.keys() - set(names):
            unmatched[_plain(name)].append(name)
        alike = collections.Counter(map(_plain, names))
        spellings = {}
        for name in names:
            # Another spelling counts only if it can mean no other animal, on either side.
            candidates = unmatched[_plain(name)]
            if name in self.animals:
                spellings[name] = name
            elif len(candidates) == 1 and alike[_plain(name)] == 1:
                spellings[name] = candidates[0]
        self._notes.extend(self._about_strays(names, spellings))
        return {name: self.animals[spelling] for name, spelling in spellings.items()}

    def _about_strays(self, names: Collection[str], spellings: dict[str, str]) -> Iterator[str]:
        if not self.animals:
            return
        place = next(iter(self.animals.values())).place
        respelt = [
            f"{spelling!r} for {name!r}" for name, spelling in spellings.items() if spelling != name
        ]
        if respelt:
            yield f"{place} is taken to have {listed(respelt, _MOST_NAMED)}."
        if missing := [repr(name) for name in names if name not in spellings]:
            yield (
                f"{WARNING}{place} does not list {listed(missing, _MOST_NAMED)}, "
                "who get nothing from it."
            )
        found = set(spellings.values())
        if spare := [repr(name) for name in self.animals if name not in found]:
            yield (
                f"{WARNING}{place} lists {listed(spare, _MOST_NAMED)}, "
                "who have no measurements and are left out."
            )

    def _label(self, place: str, row: Row, column: Column) -> str | None:
        cell = row.cell(column.position)
        if column.role == "cow" and says("<summary>", words_of(cell)):
            return None
        try:
            return name_in(cell) if column.role == "cow" else label_in(cell)
        except CellError as error:
            where = f"{place}, row {row.number}, column {column.name!r}"
            self._notes.append(f"{WARNING}{where}: {error} Meanwhile it counts as blank.")
            return None


def _describing(column: Column, rows: list[Row]) -> Column:
    name = ovulation_name(column.header, [row.cell(column.position) for row in rows])
    return column._replace(role="ovulated", series=name) if name else column


def _plain(name: str) -> str:
    """Return a name without what spreadsheets add or take: separators, leading zeros and case."""
    letters = re.sub(r"[\W_]+", "", without_accents(name.removesuffix(".0")).casefold())
    return re.sub(r"(?<!\d)0+(?=\d)", "", letters)
