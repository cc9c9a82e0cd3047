"""Finding the tables in a sheet: under one header or several, one below the other or side by side."""

import bisect
import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from follijax.data.reading.cells import folded
from follijax.data.reading.header_rows import double_header, is_complete, single_header
from follijax.data.reading.headers import MEASURED_ROLES, TIME_ROLES, Chosen, Column, classify
from follijax.data.reading.sheets import HEADER_WITHIN, Row, Sheet
from follijax.data.reading.titles import Title, title_of
from follijax.data.reading.vocabulary import says, words_of

_HAS_DIGIT = re.compile(r"\d").search


class Line(NamedTuple):
    """A line of text among the rows that says nothing known. It may yet be the name of what follows."""

    number: int
    text: str


class Region(NamedTuple):
    """Rows that share their columns and their title."""

    columns: list[Column]
    width: int
    rows: list[Row]
    title: Title
    lines: list[Line]

    def line_above(self, row: int) -> str:
        above = bisect.bisect(self.lines, row, key=lambda line: line.number)
        return self.lines[above - 1].text if above else ""


def regions_of(sheet: Sheet, rows: list[Row], chosen: Chosen, notes: list[str]) -> list[Region]:
    regions: list[Region] = []
    title, lines, at = Title({}), [], 0
    columns: list[Column] = []
    keys: list[int] = []
    while at < len(rows) and (regions or at < HEADER_WITHIN):
        number, cells = rows[at]
        if regions and _is_plainly_data(cells, keys):
            header, used = None, 0
        else:
            header, used = _header_at(rows, at, chosen)
        follows_directly = columns and rows[at - 1].number == number - 1
        if header and follows_directly and any(c.time for c in header) and not any(c.time for c in columns):
            header, used = None, 1  # a row of data, whose numbers look like days
        if header:
            if not regions and number > 1:
                notes.append(f"{sheet.place}: the header is in row {number}.")
            # A header that is repeated on each page need not repeat its row of units.
            is_repeat = used == 1 and [column.header for column in header] == [column.header for column in columns]
            columns, at = columns if is_repeat else header, at + used
            keys = [c.position for c in columns if c.role in TIME_ROLES or c.time][:4]
            continue
        at += 1
        if not columns or (used and _is_title(cells, columns, regions, chosen)):
            heading = title_of(cells, chosen)
            is_under_cow = "cow" in title.labels and not (
                regions and regions[-1].title.labels.get("cow") == title.labels["cow"]
            )
            title = title.then(
                heading._replace(heads_one_cow=True) if is_under_cow and "group" in heading.labels else heading
            )
            lines += [Line(number, heading.rest)] if heading.rest else []
        elif regions and regions[-1].columns == columns and regions[-1].title.labels == title.labels:
            regions[-1].rows.append(rows[at - 1])
        else:
            regions.append(Region(columns, len(columns), [rows[at - 1]], title, lines))
    if columns and not regions:
        regions.append(Region(columns, len(columns), [], title, lines))
    if skipped := [line for line in lines if not line.text.startswith("sep=")]:
        notes.append(
            f"{sheet.place}: skipped as titles, comments or totals: "
            f"row {', '.join(str(line.number) for line in skipped[:8])}{', …' * (len(skipped) > 8)}."
        )
    return [part for region in regions for part in _side_by_side(region)]


def best_guess(rows: list[Row], chosen: Chosen) -> tuple[list[Column], list[Row]]:
    """The row that is most like a header, and the rows under it, for a sheet in which none is complete."""
    headers = [single_header(cells, chosen) for _, cells in rows[:HEADER_WITHIN]]
    merits = [
        (sum(c.role != "unknown" for c in header), sum(bool(c.header) and not c.header[0].isdigit() for c in header))
        for header in headers
    ]
    best = max(range(len(headers)), key=merits.__getitem__, default=None)
    return ([], []) if best is None else (headers[best], rows[best + 1 :])


def _is_plainly_data(cells: list[str], keys: list[int]) -> bool:
    """Return whether a row is clearly data. `keys` are the positions of times, or of values under days."""
    for key in keys:
        if key < len(cells) and cells[key][:1].isdigit():
            return (
                not _may_be_remark(cells[0] or cells[key])
                and cells.count("") < len(cells) - 1
                and (key == 0 or not _is_label(cells[key - 1]))
            )
    return False


@functools.lru_cache(maxsize=65536)
def _may_be_remark(first: str) -> bool:
    return first.startswith(("#", "//")) or (
        first[0].isalpha() and bool(says("<summary>|<follicle>|<animal>", words_of(first)))
    )


@functools.lru_cache(maxsize=65536)
def _is_label(cell: str) -> bool:
    return cell[:1].isalpha() and not _HAS_DIGIT(cell) and classify(cell).role in ("cow", "group", "wave")


def _header_at(rows: list[Row], at: int, chosen: Chosen) -> tuple[list[Column] | None, int]:
    """Return the columns and the number of their header rows, or None and 1 if this row is no header."""
    number, cells = rows[at]
    if not any(map(str.isalpha, "".join(cells))):
        return None, 1
    following = rows[at + 1] if at + 1 < len(rows) else None
    below = following.cells if following and following.number == number + 1 else None
    if below and not _is_one_title(cells, below, chosen) and (columns := double_header(cells, below, chosen)):
        return columns, 2
    if following and classify(cells[0]).role in TIME_ROLES and classify(following.cells[0]).role in MEASURED_ROLES:
        # On its side: the first row holds the times, and the first column says what the others hold.
        unit = " h" * (classify(cells[0]).role == "hours")
        if is_complete(columns := single_header(["Follicle", *(cell and cell + unit for cell in cells[1:])], chosen)):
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
    at_margin = (len(filled) == 1 and bool(cells[0])) or (
        len(cows) < 2 and len(filled) <= 2 * len(title_of(cells, chosen).labels)
    )
    return at_margin and is_complete(single_header(following, chosen))


def _is_title(cells: list[str], columns: list[Column], regions: list[Region], chosen: Chosen) -> bool:
    """Whether a row under a header is a title, a comment or a total, and no data."""
    filled = [cell for cell in cells if cell]
    first, cow = filled[0], next((c.position for c in columns if c.role == "cow"), None)
    under_cow = cow is not None and cells[cow:][:1] == [first]
    if says("<summary>", words_of(first)) and not _HAS_DIGIT(first):
        return True
    is_comment = first.startswith(("#", "//")) and not re.fullmatch(r"#[A-Z/0]+[!?]?", first)
    if is_comment or (first.startswith("#") and under_cow):
        # "#12" is a cow, unless it is cow 12's own row, commented out.
        above = (
            next((row[cow] for _, row in reversed(regions[-1].rows) if row[cow]), None)
            if regions and cow is not None
            else None
        )
        return first != "#N/A" and (not under_cow or len(filled) < 3 or " " in first or first[1:] == above)
    if under_cow:
        return len(filled) == 1 and " " in first
    if first[0].isalpha() and title_of(cells, chosen).labels and len(filled) <= 4:
        return True
    return len(filled) == 1 and cells[0] == first and (first[0].isalpha() or folded(first) in chosen)


def _side_by_side(region: Region) -> Iterator[Region]:
    """Return a region for each cow whose name heads some columns, or for each repeat of the whole header."""
    columns = region.columns
    if cows := list(dict.fromkeys(column.cow for column in columns if column.cow)):
        times = [column for column in columns if column.role in TIME_ROLES]
        for cow in cows:
            cow_columns = [column for column in columns if column.cow == cow]
            shared = [
                c
                for c in columns
                if not c.cow and (c.role in MEASURED_ROLES or c.role not in {o.role for o in cow_columns})
            ]
            borrowed = [] if any(c.role in TIME_ROLES for c in cow_columns + shared) else times[:1]
            yield region._replace(
                columns=sorted(shared + borrowed + cow_columns), title=region.title.then(Title({"cow": cow}))
            )
        return
    first = next(column for column in columns if column.header)
    starts = [column.position for column in columns if column.header == first.header]
    parts = [columns[start:end] for start, end in zip(starts, [*starts[1:], len(columns)], strict=True)]
    if len(parts) > 1 and first.role == "cow" and all(map(is_complete, parts)):
        yield from (region._replace(columns=part) for part in parts)
    else:
        yield region
