"""Finding the tables in a sheet: under one header or several, one below the other or side by side."""

import bisect
import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from follijax.data.reading.cells import folded
from follijax.data.reading.header_rows import double_header, is_complete, single_header
from follijax.data.reading.headers import MEASURED_ROLES, TIME_ROLES, Chosen, Column, classify
from follijax.data.reading.sheets import HEADER_WITHIN, Row
from follijax.data.reading.titles import Title, title_of
from follijax.data.reading.vocabulary import says, words_of

_HAS_DIGIT = re.compile(r"\d").search


class Line(NamedTuple):
    """A line of text among the rows that says nothing known. It may yet be the name of what follows."""

    number: int
    text: str
    is_among_rows: bool
    is_summary: bool


class Region(NamedTuple):
    """Rows that share their columns and their title."""

    columns: list[Column]
    width: int
    rows: list[Row]
    title: Title
    lines: list[Line]

    def line_above(self, row: int) -> str:
        above = bisect.bisect(self.lines, row, key=lambda line: line.number)
        titles = (self.lines[index] for index in reversed(range(above)))
        return next((line.text for line in titles if not line.is_summary), "")


def regions_of(rows: list[Row], chosen: Chosen) -> list[Region]:
    """Return the tables of a sheet, whose empty rows have been left out."""
    walk = _Walk(rows, chosen)
    while walk.at < len(rows) and (walk.regions or walk.at < HEADER_WITHIN):
        walk.take_row()
    regions = walk.regions
    if walk.columns and not regions:
        regions = [Region(walk.columns, len(walk.columns), [], walk.title, walk.lines)]
    return [part for region in regions for part in _side_by_side(region)]


class _Walk:
    """Goes down a sheet, and remembers the header and the titles that hold at each row."""

    def __init__(self, rows: list[Row], chosen: Chosen) -> None:
        self._rows = rows
        self._chosen = chosen
        self._time_positions: list[int] = []
        self._label_positions: list[int] = []
        self.at = 0
        self.regions: list[Region] = []
        self.columns: list[Column] = []
        self.title = Title({})
        self.lines: list[Line] = []

    def take_row(self) -> None:
        row = self._rows[self.at]
        if self.columns and self._is_summary(row):
            self.lines.append(Line(row.number, " ".join(filter(None, row.cells)), False, True))
        elif self.regions and _is_plainly_data(row.cells, self._time_positions):
            self._take_data(row)
        elif self._take_header(row):
            return
        elif not self.columns or self._is_title(self._without_remarks(row)):
            self._take_title(self._without_remarks(row))
        else:
            self._take_data(row)
        self.at += 1

    def _take_header(self, row: Row) -> bool:
        header, height = _header_at(self._rows, self.at, self._chosen)
        if header is None:
            return False
        follows_directly = self.columns and self._rows[self.at - 1].number == row.number - 1
        had_days = any(column.time for column in self.columns)
        has_new_days = not had_days and any(column.time for column in header)
        if follows_directly and has_new_days:  # It is a row of data, whose numbers look like days.
            return False
        # A header that is repeated on each page need not repeat its row of units.
        earlier_headers = [column.header for column in self.columns]
        is_repeat = height == 1 and [column.header for column in header] == earlier_headers
        self.columns = self.columns if is_repeat else header
        times = [c.position for c in self.columns if c.role in TIME_ROLES or c.time]
        self._time_positions = times[:4]
        self._label_positions = [
            c.position for c in self.columns if c.role in ("cow", "day", "date")
        ]
        self.at += height
        return True

    def _take_title(self, row: Row) -> None:
        heading = title_of(row.cells, self._chosen)
        cow = self.title.labels.get("cow")
        is_under_cow = cow and not (
            self.regions and self.regions[-1].title.labels.get("cow") == cow
        )
        if is_under_cow and "group" in heading.labels:
            heading = heading._replace(heads_one_cow=True)
        self.title = self.title.then(heading)
        if heading.rest:
            self.lines.append(Line(row.number, heading.rest, bool(self.columns), False))

    def _take_data(self, row: Row) -> None:
        last = self.regions[-1] if self.regions else None
        if last and last.columns == self.columns and last.title.labels == self.title.labels:
            last.rows.append(row)
        else:
            self.regions.append(
                Region(self.columns, len(self.columns), [row], self.title, self.lines)
            )

    def _is_summary(self, row: Row) -> bool:
        """Return whether a word such as "Mean" stands first, or in place of the animal or the day."""
        above = self.lines[-1] if self.lines else None
        is_below_one = bool(above and above.is_summary and above.number == row.number - 1)
        cells = [next(filter(None, row.cells)), *map(row.cell, self._label_positions)]
        return any(_names_a_summary(cell, is_below_one) for cell in cells)

    def _is_title(self, row: Row) -> bool:
        following = self._rows[self.at + 1] if self.at + 1 < len(self._rows) else None
        return _is_title(row.cells, following, self.columns, self.regions, self._chosen)

    def _without_remarks(self, row: Row) -> Row:
        """A remark beside a title is no part of it, and does not make it data."""
        remarks = {column.position for column in self.columns if column.role == "remark"}
        others = ["" if at in remarks else cell for at, cell in enumerate(row.cells)]
        return Row(row.number, others) if sum(map(bool, others)) == 1 else row


@functools.lru_cache(maxsize=65536)
def _names_a_summary(cell: str, is_below_one: bool) -> bool:
    if _HAS_DIGIT(cell) or classify(cell).role in MEASURED_ROLES:
        return False
    return bool(
        says("<summary>|<further_summary>" if is_below_one else "<summary>", words_of(cell))
    )


def best_guess(rows: list[Row], chosen: Chosen) -> tuple[list[Column], list[Row]]:
    """The row that is most like a header, and the rows under it, for a sheet in which none is complete."""
    headers = [single_header(cells, chosen) for _, cells in rows[:HEADER_WITHIN]]
    merits = []
    for header in headers:
        known = [column for column in header if column.role != "unknown"]
        worded = [column for column in header if column.header and not column.header[0].isdigit()]
        merits.append((len(known), len(worded)))
    best = max(range(len(headers)), key=merits.__getitem__, default=None)
    return ([], []) if best is None else (headers[best], rows[best + 1 :])


def _is_plainly_data(cells: list[str], keys: list[int]) -> bool:
    """Return whether a row is clearly data. `keys` are the positions of times, or of values under days."""
    for key in keys:
        if key < len(cells) and cells[key][:1].isdigit():
            if _may_be_remark(cells[0] or cells[key]):
                return False
            has_several_cells = cells.count("") < len(cells) - 1
            follows_a_label = key > 0 and _is_label(cells[key - 1])
            return has_several_cells and not follows_a_label
    return False


@functools.lru_cache(maxsize=65536)
def _may_be_remark(first: str) -> bool:
    if first.startswith(("#", "//")):
        return True
    return first[0].isalpha() and bool(says("<follicle>|<animal>", words_of(first)))


@functools.lru_cache(maxsize=65536)
def _is_label(cell: str) -> bool:
    return (
        cell[:1].isalpha()
        and not _HAS_DIGIT(cell)
        and classify(cell).role in ("cow", "group", "wave")
    )


def _header_at(rows: list[Row], at: int, chosen: Chosen) -> tuple[list[Column] | None, int]:
    """Return the columns and the number of their header rows, or None and 1 if this row is no header."""
    number, cells = rows[at]
    if not any(map(str.isalpha, "".join(cells))):
        return None, 1
    following = rows[at + 1] if at + 1 < len(rows) else None
    below = following.cells if following and following.number == number + 1 else None
    if below and not _is_one_title(cells, below, chosen):
        columns = double_header(cells, below, chosen)
        if columns:
            return columns, 2
    first_role = classify(cells[0]).role
    next_role = classify(following.cells[0]).role if following else None
    if first_role in TIME_ROLES and next_role in MEASURED_ROLES:
        # On its side: the first row holds the times, and the first column says what the others hold.
        unit = " h" if first_role == "hours" else ""
        times = [cell + unit if cell else "" for cell in cells[1:]]
        columns = single_header(["Follicle", *times], chosen)
        if is_complete(columns):
            return columns, 1
    uncommented = [cells[0].lstrip("# "), *cells[1:]]
    for candidate in (cells, uncommented) if cells[0].startswith("#") else (cells,):
        if is_complete(columns := single_header(candidate, chosen)):
            return columns, 1
    return None, 1


def _is_one_title(cells: list[str], following: list[str], chosen: Chosen) -> bool:
    """A line at the left margin, over a header that is complete without it."""
    filled = [cell for cell in cells if cell]
    cows = [cell for cell in filled if "cow" in title_of([cell], chosen).labels]
    is_one_cell = len(filled) == 1 and bool(cells[0])
    # Each label takes two cells at most, as in "Cow, 7101".
    is_only_labels = len(cows) < 2 and len(filled) <= 2 * len(title_of(cells, chosen).labels)
    at_margin = is_one_cell or is_only_labels
    return at_margin and is_complete(single_header(following, chosen))


def _is_title(
    cells: list[str],
    following: Row | None,
    columns: list[Column],
    regions: list[Region],
    chosen: Chosen,
) -> bool:
    """Whether a row under a header is a title or a comment, and no data."""
    filled = [cell for cell in cells if cell]
    first = filled[0]
    cow = next((c.position for c in columns if c.role == "cow"), None)
    under_cow = cow is not None and cells[cow:][:1] == [first]
    is_comment = first.startswith(("#", "//")) and not re.fullmatch(r"#[A-Z/0]+[!?]?", first)
    if is_comment or (first.startswith("#") and under_cow):
        # "#12" is a cow, unless it is cow 12's own row, commented out.
        above = None
        if regions and cow is not None:
            names = (row.cells[cow] for row in reversed(regions[-1].rows))
            above = next(filter(None, names), None)
        if first == "#N/A":
            return False
        return not under_cow or len(filled) < 3 or " " in first or first[1:] == above
    if under_cow:
        # A name alone heads the rows below it. It is the animal's only if they leave her blank.
        heads_animals = following is not None and following.cell(cow or 0) not in ("", first)
        is_worded = " " in first or (heads_animals and not first.isdigit())
        return len(filled) == 1 and is_worded
    if first[0].isalpha() and title_of(cells, chosen).labels and len(filled) <= 4:
        return True
    is_alone_at_margin = len(filled) == 1 and cells[0] == first
    return is_alone_at_margin and (first[0].isalpha() or folded(first) in chosen)


def _side_by_side(region: Region) -> Iterator[Region]:
    """Return a region for each cow whose name heads some columns, or for each repeat of the whole header."""
    columns = region.columns
    if cows := list(dict.fromkeys(column.cow for column in columns if column.cow)):
        times = [column for column in columns if column.role in TIME_ROLES]
        for cow in cows:
            cow_columns = [column for column in columns if column.cow == cow]
            own_roles = {column.role for column in cow_columns}
            shared = []
            for column in columns:
                if not column.cow and (
                    column.role in MEASURED_ROLES or column.role not in own_roles
                ):
                    shared.append(column)
            has_time = any(column.role in TIME_ROLES for column in cow_columns + shared)
            borrowed = [] if has_time else times[:1]
            yield region._replace(
                columns=sorted(shared + borrowed + cow_columns),
                title=region.title.then(Title({"cow": cow})),
            )
        return
    first = next(column for column in columns if column.header)
    starts = [column.position for column in columns if column.header == first.header]
    parts = [
        columns[start:end] for start, end in zip(starts, [*starts[1:], len(columns)], strict=True)
    ]
    if len(parts) > 1 and first.role == "cow" and all(map(is_complete, parts)):
        yield from (region._replace(columns=part) for part in parts)
    else:
        yield region
