"""Finding the tables in a sheet, whether they stand one below the other or side by side."""

import bisect
import functools
import itertools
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
_CELLS_PER_LABEL = 2  # As in "Cow, 7101".
_MOST_CELLS_IN_TITLE = 4
_FEWEST_CELLS_IN_DATA = 3  # An animal, a time and a value.
_TIMES_TO_TRY = 4  # Enough to tell a row of data, however many columns of days there are.


class Line(NamedTuple):
    """A line of text among the rows that says nothing known.

    It may yet be the name of what follows.
    """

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
            text = " ".join(filter(None, row.cells))
            self.lines.append(Line(row.number, text, is_among_rows=False, is_summary=True))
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
        """Take the header that begins at this row. Return False if none does."""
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
        if not is_repeat:
            self.columns = header

        times = [column for column in self.columns if column.role in TIME_ROLES or column.time]
        labels = [column for column in self.columns if column.role in ("cow", "day", "date")]
        self._time_positions = [column.position for column in times[:_TIMES_TO_TRY]]
        self._label_positions = [column.position for column in labels]
        self.at += height
        return True

    def _take_title(self, row: Row) -> None:
        heading = title_of(row.cells, self._chosen)
        cow = self.title.labels.get("cow")
        last_cow_with_rows = self.regions[-1].title.labels.get("cow") if self.regions else None
        is_under_cow = cow and cow != last_cow_with_rows
        if is_under_cow and "group" in heading.labels:
            heading = heading._replace(heads_one_cow=True)
        self.title = self.title.then(heading)
        if heading.rest:
            line = Line(
                row.number, heading.rest, is_among_rows=bool(self.columns), is_summary=False
            )
            self.lines.append(line)

    def _take_data(self, row: Row) -> None:
        last = self.regions[-1] if self.regions else None
        if last and last.columns == self.columns and last.title.labels == self.title.labels:
            last.rows.append(row)
        else:
            self.regions.append(
                Region(self.columns, len(self.columns), [row], self.title, self.lines)
            )

    def _is_summary(self, row: Row) -> bool:
        """Return whether a word such as "Mean" stands first, or for the animal or the day."""
        above = self.lines[-1] if self.lines else None
        is_below_one = bool(above and above.is_summary and above.number == row.number - 1)
        cells = [next(filter(None, row.cells)), *map(row.cell, self._label_positions)]
        return any(_names_a_summary(cell, is_below_one) for cell in cells)

    def _is_title(self, row: Row) -> bool:
        """Return whether a row under a header is a title or a comment, and no data."""
        filled = [cell for cell in row.cells if cell]
        first = filled[0]
        cow = next((column for column in self.columns if column.role == "cow"), None)
        if cow and row.cell(cow.position) == first:
            return self._is_title_among_cows(filled, cow)

        is_error = re.fullmatch(r"#[A-Z/0]+[!?]?", first)
        if first.startswith(("#", "//")) and not is_error:
            return True
        is_worded = first[0].isalpha()
        is_short = len(filled) <= _MOST_CELLS_IN_TITLE
        if is_worded and is_short and title_of(row.cells, self._chosen).labels:
            return True
        is_alone_at_margin = len(filled) == 1 and row.cells[0] == first
        return is_alone_at_margin and (is_worded or folded(first) in self._chosen)

    def _is_title_among_cows(self, filled: list[str], cow: Column) -> bool:
        """The same for a row whose first text stands in the column of the animals."""
        first = filled[0]
        if first == "#N/A":
            return False
        if first.startswith(("#", "//")):
            # "#12" is a cow, unless it is cow 12's own row, commented out.
            is_commented_out = first[1:] == self._last_name_in(cow)
            return len(filled) < _FEWEST_CELLS_IN_DATA or " " in first or is_commented_out

        # A name alone heads the rows below it. It is the animal's only if they leave her blank.
        is_last = self.at + 1 == len(self._rows)
        name_below = "" if is_last else self._rows[self.at + 1].cell(cow.position)
        heads_animals = name_below not in ("", first)
        is_worded = " " in first or (heads_animals and not first.isdigit())
        return len(filled) == 1 and is_worded

    def _last_name_in(self, cow: Column) -> str | None:
        rows = self.regions[-1].rows if self.regions else []
        names = (row.cell(cow.position) for row in reversed(rows))
        return next(filter(None, names), None)

    def _without_remarks(self, row: Row) -> Row:
        """A remark beside a title is no part of it, and does not make it data."""
        remarks = {column.position for column in self.columns if column.role == "remark"}
        others = ["" if at in remarks else cell for at, cell in enumerate(row.cells)]
        return Row(row.number, others) if sum(map(bool, others)) == 1 else row


@functools.lru_cache(maxsize=65536)
def _names_a_summary(cell: str, is_below_one: bool) -> bool:
    if _HAS_DIGIT(cell) or classify(cell).role in MEASURED_ROLES:
        return False
    template = "<summary>|<further_summary>" if is_below_one else "<summary>"
    return bool(says(template, words_of(cell)))


def best_guess(rows: list[Row], chosen: Chosen) -> tuple[list[Column], list[Row]]:
    """Return the row that is most like a header, and the rows under it."""
    headers = [single_header(row.cells, chosen) for row in rows[:HEADER_WITHIN]]
    merits = []
    for header in headers:
        known = [column for column in header if column.role != "unknown"]
        worded = [column for column in header if column.header and not column.header[0].isdigit()]
        merits.append((len(known), len(worded)))
    best = max(range(len(headers)), key=merits.__getitem__, default=None)
    return ([], []) if best is None else (headers[best], rows[best + 1 :])


def _is_plainly_data(cells: list[str], keys: list[int]) -> bool:
    """Return whether a row is clearly data.

    `keys` are the positions of times, or of values under days.
    """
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
    """Return the columns and the height of their header, or None and 1 if this row is none."""
    row = rows[at]
    cells = row.cells
    if not any(map(str.isalpha, "".join(cells))):
        return None, 1
    following = rows[at + 1] if at + 1 < len(rows) else None

    is_directly_above = following and following.number == row.number + 1
    if following and is_directly_above and not _is_one_title(cells, following.cells, chosen):
        columns = double_header(cells, following.cells, chosen)
        if columns:
            return columns, 2

    candidates = [cells]
    first, *others = cells
    first_role = classify(first).role
    next_role = classify(following.cells[0]).role if following else None
    if first_role in TIME_ROLES and next_role in MEASURED_ROLES:
        # On its side: the first row holds the times, and the first column says what the others
        # hold.
        unit = " h" if first_role == "hours" else ""
        times = [cell + unit if cell else "" for cell in others]
        candidates.insert(0, ["Follicle", *times])
    if first.startswith("#"):  # NumPy writes a header as a comment.
        candidates.append([first.lstrip("# "), *others])

    for candidate in candidates:
        columns = single_header(candidate, chosen)
        if is_complete(columns):
            return columns, 1
    return None, 1


def _is_one_title(cells: list[str], following: list[str], chosen: Chosen) -> bool:
    """A line at the left margin, over a header that is complete without it."""
    filled = [cell for cell in cells if cell]
    cows = [cell for cell in filled if "cow" in title_of([cell], chosen).labels]
    labels = title_of(cells, chosen).labels
    is_one_cell = len(filled) == 1 and bool(cells[0])
    is_only_labels = len(cows) < 2 and len(filled) <= _CELLS_PER_LABEL * len(labels)
    return (is_one_cell or is_only_labels) and is_complete(single_header(following, chosen))


def _side_by_side(region: Region) -> Iterator[Region]:
    """Yield a region for each cow that heads some columns, or for each repeat of the header."""
    cows = dict.fromkeys(column.cow for column in region.columns if column.cow)
    for cow in cows:
        title = region.title.then(Title({"cow": cow}))
        yield region._replace(columns=_columns_of(cow, region.columns), title=title)
    if not cows:
        for columns in _repeats_in(region.columns):
            yield region._replace(columns=columns)


def _columns_of(cow: str, columns: list[Column]) -> list[Column]:
    """Return a cow's own columns, and those of no cow that she needs as well."""
    own = [column for column in columns if column.cow == cow]
    own_roles = {column.role for column in own}
    shared = [column for column in columns if not column.cow]
    found = own + [c for c in shared if c.role in MEASURED_ROLES or c.role not in own_roles]

    # The days may stand only once, under the first cow's name.
    times = [column for column in columns if column.role in TIME_ROLES]
    if times and not any(column.role in TIME_ROLES for column in found):
        found.append(times[0])
    return sorted(found)


def _repeats_in(columns: list[Column]) -> list[list[Column]]:
    """Split a header that repeats itself, each time from the animal on."""
    first = next(column for column in columns if column.header)
    starts = [column.position for column in columns if column.header == first.header]
    parts = [columns[start:end] for start, end in itertools.pairwise([*starts, len(columns)])]
    is_repeated = len(parts) > 1 and first.role == "cow" and all(map(is_complete, parts))
    return parts if is_repeated else [columns]
