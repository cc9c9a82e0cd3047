"""A sheet without a complete header.

It may list the cows' groups, hold something else, or hold scans that must not be lost.
"""

import itertools
from collections.abc import Sequence

from follijax.conventions import CORPUS_LUTEUM, ESTRADIOL, SIZE
from follijax.data.ledger import Posting
from follijax.data.reading.allocation import Allocation
from follijax.data.reading.cells import UNITS
from follijax.data.reading.covariates import DESCRIBING_ROLES
from follijax.data.reading.doubts import Cure, Doubt
from follijax.data.reading.headers import (
    MEASURED_ROLES,
    TIME_ROLES,
    Chosen,
    Column,
    classify,
    day_in_header,
)
from follijax.data.reading.layout import best_guess
from follijax.data.reading.sheets import Row, Sheet
from follijax.data.reading.times import time_in
from follijax.data.reading.unread import looks_like_diameters
from follijax.data.reading.vocabulary import HORMONES, pattern, words_of

_HORMONES = "|".join(f"<{name}>" for name in HORMONES)
_FEWEST_DAYS = 3  # Fewer headers that look like days may be anything.
_MOST_HEADERS_SHOWN = 20


def account_for(
    sheet: Sheet, rows: list[Row], chosen: Chosen, allocation: Allocation, others: Sequence[str]
) -> list[Posting]:
    """Read the sheet if it lists the animals, and else skip it.

    `others` are the sheets with tables.
    """
    columns, body = best_guess(rows, chosen)
    by_role = {column.role: column for column in reversed(columns)}
    has_day_columns = len(_days_among(columns)) >= _FEWEST_DAYS
    has_time = has_day_columns or not by_role.keys().isdisjoint(TIME_ROLES)

    cells_of_cows = _cells(body, by_role["cow"]) if "cow" in by_role else []
    names = [name for name in cells_of_cows if name]
    is_mostly_blank = len(names) <= len(body) / 2
    repeats_cows = is_mostly_blank or len(set(names)) < len(names)

    candidates = [column for column in columns if column.role in ("unknown", *MEASURED_ROLES)]
    sized = [column for column in candidates if looks_like_diameters(column, _cells(body, column))]
    is_named_so = any(column.role != "unknown" for column in sized)
    may_be_scans = sized and (has_time or (repeats_cows and is_named_so))
    if may_be_scans and len(body) > 2:
        doubt = refusal(sheet, rows, chosen)
        cures = list(doubt.cures)
        if others:
            cures.insert(0, Cure(options={"sheets": others}, when="to leave this sheet out"))
        raise Doubt(str(doubt), cures)

    describes = by_role.keys() & {"group", "unknown", *DESCRIBING_ROLES}
    # A list of animals may give a date for each, such as that of her calving.
    has_scans = has_day_columns or (has_time and by_role.keys() & set(MEASURED_ROLES))
    if describes and not repeats_cows and not has_scans:
        headings = [row.number for row in rows if row.number < body[0].number]
        postings = allocation.add(sheet.place, columns, body)
        return [*postings, Posting(sheet.place, True, "headers and titles", headings)]
    return [Posting(sheet.place, False, "skipped, as it holds no scans or hormones")]


def _days_among(columns: list[Column]) -> list[Column]:
    return [column for column in columns if day_in_header(column.header)]


def completed(
    sheet: Sheet, rows: list[Row], chosen: Chosen, notes: list[str], *, is_beside_tables: bool
) -> list[Row] | None:
    """Return the rows with the one column that the header lacks, if a name or a title gives it.

    That is the time, on a sheet for each date. Or it is what the rows hold, where each row is one
    animal. If nothing says that, and no other sheet has a table, it can only be a follicle.
    """
    columns, body = best_guess(rows, chosen)
    if not columns:
        return None
    *above, heading = rows[: len(rows) - len(body)]
    roles = {column.role for column in columns}
    days = _days_among(columns)
    worded_days = [column for column in days if not column.header.isdigit()]
    lacks_only_time = not roles.isdisjoint(MEASURED_ROLES) and roles.isdisjoint(TIME_ROLES)

    if lacks_only_time and not worded_days:
        day = day_in_header(sheet.title)
        if is_beside_tables or not day or sheet.title.isdigit():
            return None
        header = "Date" if time_in(day).is_date else "Day"
        notes.append(f"{sheet.place}: the {header.lower()} is taken from the name {sheet.title!r}.")
        return _with_column(rows, heading, header, day)

    if "cow" not in roles or not body or len(worded_days) < 2:
        return None
    titles = [cell for row in above for cell in row.cells if cell]
    held = _what_rows_hold([*reversed(titles), sheet.title])
    if held:
        notes.append(f"{sheet.place}: each row is taken as {held!r}, by the sheet's name or title.")
        return _with_column(rows, heading, "Follicle", held)
    if not is_beside_tables and _can_only_be_follicles(sheet, rows, body, days):
        notes.append(
            f"{sheet.place}: nothing says what the rows hold, so each is taken as the diameters "
            "of one follicle."
        )
        return _with_column(rows, heading, "Follicle", "F1")
    return None


def _with_column(rows: list[Row], heading: Row, header: str, text: str) -> list[Row]:
    """Return the rows with a further column, which has the same text in each row of data."""
    width = len(heading.cells)

    def with_further_cell(row: Row, cell: str) -> Row:
        under_headers = [row.cell(position) for position in range(width)]
        return Row(row.number, [*under_headers, cell, *row.cells[width:]])

    whole = []
    for row in rows:
        holds_data = row.number > heading.number and sum(map(bool, row.cells)) > 1
        if row.number == heading.number:
            whole.append(with_further_cell(row, header))
        elif holds_data:
            whole.append(with_further_cell(row, text))
        else:
            whole.append(row)
    return whole


def _what_rows_hold(titles: list[str]) -> str | None:
    """Return the first title that names a hormone, the corpus luteum or a follicle."""
    for title in titles:
        named = classify(title)
        is_known = named.series in (*HORMONES, ESTRADIOL, CORPUS_LUTEUM)
        if is_known or (named.role == "diameter" and named.follicle):
            return title
    return None


def _can_only_be_follicles(
    sheet: Sheet, rows: list[Row], body: list[Row], days: list[Column]
) -> bool:
    above = [cell for row in rows if row.number < body[0].number for cell in row.cells]
    other_things = pattern(
        rf"\b(?:<estradiol>|<count>|<covariate>|<other_structure>|{_HORMONES})\b"
    )
    worded_days = [column for column in days if not column.header.isdigit()]
    titles = words_of(" ".join([sheet.title, *above]))
    if len(worded_days) < _FEWEST_DAYS or other_things.search(titles):
        return False
    if any(column.unit not in (None, *UNITS[SIZE]) for column in days):
        return False
    return any(looks_like_diameters(column, _cells(body, column)) for column in days)


def refusal(sheet: Sheet, rows: list[Row], chosen: Chosen) -> Doubt:
    """It lists the headers that were found, and the role that is missing."""
    guessed, _ = best_guess(rows, chosen)
    columns = [column for column in guessed if column.header]
    if not columns:
        return Doubt(f"{sheet.place}: the table is empty.")
    roles = {column.role for column in columns}
    unknown = [column for column in columns if column.role == "unknown"]

    def guesses(*wanted: str) -> list[Cure]:
        return [Cure({column.key: role}, is_guess=True) for column in unknown for role in wanted]

    cures = []
    if "logarithm" in roles:
        missing = "Logarithms can be negative, and are not read. Give the levels themselves."
    elif roles & set(TIME_ROLES) and "count" in roles and not unknown:
        missing = "These are counts of follicles by size class, and a fit needs diameters."
    elif roles & set(TIME_ROLES):
        missing = "No column of diameters or estradiol is among them."
        if "cow" not in roles and len(unknown) > 1:
            cures.append(Cure({"*": "animal"}, when="if each header is an animal", is_guess=True))
        cures += guesses("diameter")
    elif len(_days_among(columns)) >= _FEWEST_DAYS:
        missing = (
            "The columns are days, and nothing says what each row holds. "
            "Add a column of follicles, or write the hormone's name above the header."
        )
        cures = [cure for cure in guesses("follicle") if not any(map(day_in_header, cure.columns))]
    elif roles & set(MEASURED_ROLES):
        missing = "No column of the day or date is among them."
        cures = guesses("day")
    else:
        missing = "No column of the day or date, and none of diameters or estradiol, is among them."
        pairs = itertools.permutations(unknown, 2)
        cures = [Cure({day.key: "day", size.key: "diameter"}, is_guess=True) for day, size in pairs]
    found = []
    for column in columns[:_MOST_HEADERS_SHOWN]:
        role = "not understood" if column.role == "unknown" else column.role
        found.append(f"{column.name!r} ({role})")
    return Doubt(f"{sheet.place}: the headers are {', '.join(found)}. {missing}", cures)


def _cells(rows: list[Row], column: Column) -> list[str]:
    return [row.cells[column.position] for row in rows if column.position < len(row.cells)]
