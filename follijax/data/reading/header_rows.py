"""From one or two rows of headers to columns."""

import collections
import itertools
import re

from follijax.conventions import SIZE
from follijax.data.reading.cells import UNITS, folded, is_missing
from follijax.data.reading.headers import (
    LABEL_ROLES,
    MEASURED_ROLES,
    SIZE_ROLES,
    TIME_ROLES,
    Chosen,
    Column,
    classify,
    column_for,
    day_in_header,
    unit_in,
    with_its_day,
)
from follijax.data.reading.times import time_in
from follijax.data.reading.titles import labelled
from follijax.data.reading.vocabulary import says, words_of

_QUALIFIER = r"<mean>|<replicate> ?[\dab]|[abxy]|d|<day>|<hours>"


def single_header(cells: list[str], chosen: Chosen) -> list[Column]:
    return _settled([column_for(cell, position, chosen) for position, cell in enumerate(cells)])


def is_complete(columns: list[Column]) -> bool:
    """Whether they have a time and a measurement."""
    measured = [column for column in columns if column.role in MEASURED_ROLES]
    roles = {column.role for column in columns}
    if {column.role for column in measured} == {"level"} and not roles & {"analyte", "follicle"}:
        return False
    under_days = [column for column in measured if column.time is not None]
    has_time = not roles.isdisjoint(TIME_ROLES) or len(under_days) >= 2
    return bool(measured) and has_time


def double_header(top: list[str], bottom: list[str], chosen: Chosen) -> list[Column] | None:
    """The columns, if these two rows are one header. A cell of the top row reaches over the blanks to its right."""
    if any(classify(cell).unit for cell in bottom):  # In a row of units, a dash stands for none.
        bottom = ["" if is_missing(cell) else cell for cell in bottom]
    pairs = list(itertools.zip_longest(top, bottom, fillvalue=""))
    reaches = [
        bool(above and not next_above and next_below)
        for (above, _), (next_above, next_below) in itertools.pairwise([*pairs, ("", "")])
    ]
    names_cows = _names_cows(top)
    numbers = [cell for cell in top if cell[:1].isdigit()]
    if not names_cows and not all(_heads_days_or_animal(cell, chosen) for cell in numbers):
        return None  # a row of data
    over = ""
    spanning = False
    columns = []
    explains = False
    for position, ((above, below), reach) in enumerate(zip(pairs, reaches, strict=True)):
        if above or not below:
            over = above
            spanning = reach or (bool(above) and top.count(above) > 1)
        stray = (
            below
            and not _is_heading(below, chosen)
            and not (over and spanning and _may_be_spanned(over, below))
        )
        if stray and (any(map(str.isdigit, below)) or (above and not spanning)):
            return None
        column = _combined(over, below, position, chosen, names_cows)
        explains |= bool(over) and column._replace(header=below) != column_for(
            below, position, chosen
        )
        columns.append(column)
    counts = collections.Counter(folded(cell) for cell in bottom if cell)
    repeated = max(counts.values(), default=0) > 1
    worded = any(_is_heading(cell, chosen) for cell in bottom if cell) or any(reaches)
    columns = _settled(columns)
    needs_top = explains or (repeated and sum(map(bool, top)) > 1)
    return columns if worded and needs_top and is_complete(columns) else None


def _names_cows(top: list[str]) -> bool:
    """Return whether a row names the animals above their columns, as in "Cow, 7101, , , 7102"."""
    first, *others = [cell for cell in top if cell] or [""]
    if classify(first).role != "cow" or len(others) < 2:
        return False
    return all(classify(cell).role == "unknown" for cell in others)


def _heads_days_or_animal(cell: str, chosen: Chosen) -> bool:
    day = day_in_header(cell)
    is_date = bool(day and time_in(day).is_date)
    return is_date or column_for(cell, 0, chosen).role != "unknown"


def _is_heading(cell: str, chosen: Chosen) -> bool:
    _, text = unit_in(folded(cell))
    words = words_of(text)
    column = classify(cell)
    if folded(cell) in chosen or column.role != "unknown":
        return True
    is_only_a_unit = column.unit and not words
    return bool(is_only_a_unit or says(_QUALIFIER, words))


def _may_be_spanned(over: str, below: str) -> bool:
    """Follicles' numbers, or days."""
    role = classify(over).role
    if role in ("follicle", *MEASURED_ROLES) and below.isdigit():
        return True
    return role in (*TIME_ROLES, "diameter") and bool(day_in_header(below))


def _combined(over: str, below: str, position: int, chosen: Chosen, names_cows: bool) -> Column:
    upper = column_for(over, position, chosen)
    lower = column_for(below, position, chosen)
    both = f"{over} {below}"
    if not over or (lower.chosen and not upper.cow) or folded(over) == folded(below):
        return lower
    if not below or folded(both) in chosen:
        return column_for(both.strip(), position, chosen)
    role, name = labelled(over) or (None, None)
    if role == "cow" or upper.cow or (names_cows and upper.role == "unknown"):
        return lower._replace(cow=name or over)
    words = words_of(unit_in(folded(below))[1])
    # a row of units
    if (not words and lower.unit) or (upper.role in TIME_ROLES and says("d|<day>|<hours>", words)):
        if upper.chosen or (upper.unit and upper.unit == lower.unit):
            return upper._replace(unit=lower.unit)
        return column_for(f"{over} ({below.strip('()[] ')})", position, chosen)._replace(
            header=over
        )
    if lower.role in (*TIME_ROLES, "cow", "group", "wave", "remark") and not day_in_header(below):
        return lower
    if upper.role in ("other", "count", "ignore") and lower.role not in ("e2", "hormone"):
        return upper._replace(header=both)
    if upper.role in TIME_ROLES and day_in_header(below):
        return Column(
            position, both, "diameter", time=f"{below} h" if upper.role == "hours" else below
        )
    day = None if over.isdigit() else day_in_header(over)
    if day and lower.role in MEASURED_ROLES and upper.role == "unknown":
        return lower._replace(header=both, time=day)
    if upper.role == "list" and (lower.role in (*SIZE_ROLES, "follicle") or below.isdigit()):
        column = lower._replace(role="diameter", follicle=below) if below.isdigit() else lower
        return column._replace(
            header=both,
            ovary=upper.ovary,
            unit=lower.unit or upper.unit,
            role="list" if column.role == "follicle" else column.role,
        )
    joined = column_for(both, position, chosen)
    only_heads = lower.follicle and upper.role in ("diameter", "follicle")
    if joined.role != "unknown" and not only_heads:
        return joined
    is_under_a_measure = upper.role in MEASURED_ROLES and lower.role == "unknown"
    if is_under_a_measure and day_in_header(below) and not below.isdigit():
        return upper._replace(header=both, time=day_in_header(below))
    fits = (upper.unit in UNITS[SIZE]) == (lower.role in SIZE_ROLES)
    column = lower._replace(unit=lower.unit or upper.unit) if fits else lower
    # What is not understood stays in the header, so that a message about two like columns shows it.
    if upper.role == "unknown" and lower.role in MEASURED_ROLES:
        return column._replace(header=both)
    return column


def _settled(columns: list[Column]) -> list[Column]:
    """Headers that mean different things beside different others."""
    roles = {c.role for c in columns}
    words = [words_of(folded(c.header)) for c in columns]
    long = any(c.role in SIZE_ROLES and c.follicle is None for c in columns)
    times = sum(c.role in TIME_ROLES for c in columns)
    if "cow" not in roles:
        meanings = {"id": "cow"}
    elif long and "follicle" not in roles:
        meanings = {"id": "follicle"}
    else:
        meanings = {"id": "unknown"}
    # a day in German
    if "cow" not in roles and "tag" in words and set(words) & {"day", "days", "date"}:
        meanings = {"tag": "cow"}
    if times > 1 and not roles & set(SIZE_ROLES):
        meanings["dia"] = "diameter"
    if times > 1 and "date" in words:
        meanings["data"] = "unknown"
    # each needs the other
    has_other_measures = roles & (set(MEASURED_ROLES) - {"level"})
    if has_other_measures and not roles >= {"analyte", "level"}:
        meanings |= {
            word: "unknown"
            for word, c in zip(words, columns, strict=True)
            if c.role in ("analyte", "level")
        }
    if sum(c.role == "follicle" for c in columns) == 2:
        meanings |= {word: "structure" for word in words if says("<structure>", word)}

    def with_meaning(column: Column, word: str) -> Column:
        if word in meanings and not column.chosen:
            return column._replace(role=meanings[word])
        return column

    columns = list(map(with_meaning, columns, words))
    columns = _with_flags_first(columns)
    if any(column.role in TIME_ROLES for column in columns):
        return columns
    # With no column of times, "DF D1" is a day's diameter, and not a first axis.
    columns = [_dated(column) for column in columns]
    return _with_day_columns(_with_signs_from_r(columns))


def _with_flags_first(columns: list[Column]) -> list[Column]:
    """A role that the user gave to one column is not taken from the header of another."""
    chosen = [column for column in columns if column.chosen]
    roles = {column.role for column in chosen} & {*LABEL_ROLES, *TIME_ROLES}
    roles |= {"day"} if "date" in roles else set()
    series = {column.series for column in chosen if not column.is_dose} - {None}

    def is_outranked(column: Column) -> bool:
        return not column.chosen and (
            column.role in roles or (column.series in series and not column.time)
        )

    return [Column(c.position, c.header, "remark") if is_outranked(c) else c for c in columns]


def _dated(column: Column) -> Column:
    if column.chosen or column.time:
        return column
    return with_its_day(column) or column


def _with_signs_from_r(columns: list[Column]) -> list[Column]:
    """R turns both "D-3" and "D 3" into "D.3". It was a minus if such numbers fall, or stand beside a plain "D0"."""
    found = {
        c: re.search(r"(?:^|[^a-z])(?:x|d|day|tag|dia|jour)(\.?)(\d+)$", folded(c.header))
        for c in columns
        if not c.chosen
    }
    days = {column: match for column, match in found.items() if match}
    dotted = [int(match[2]) for match in days.values() if match[1]]
    are_all_dotted = len(dotted) == len(days)
    if not dotted or (are_all_dotted and dotted[0] <= dotted[-1]):
        return columns
    signed = {}
    for column, match in days.items():
        dot, number = match.groups()
        if dot:
            role = column.role if column.time else "diameter"
            signed[column] = column._replace(role=role, time=f"-{number}")
    return [signed.get(column, column) for column in columns]


def _as_day(column: Column) -> Column:
    """Return the column as one day's diameters, if its header can be a day."""
    if column.time or column.role in ("ignore", *LABEL_ROLES):
        return column
    day = day_in_header(column.header)
    if not day:
        return column
    unit = column.unit or classify(column.header).unit
    return column._replace(role="diameter", time=day, follicle=None, unit=unit)


def _with_day_columns(columns: list[Column]) -> list[Column]:
    """Read the header of a table that has a row for each follicle or hormone, and a column for each day."""
    days = [_as_day(column) for column in columns]
    times = [
        time_in(c.time or "")
        for c, was in zip(days, columns, strict=True)
        if c.time and not was.time
    ]
    numbers = [time.dmy or 0 for time in times if not time.is_date]
    if numbers not in (sorted(numbers), sorted(numbers, reverse=True)):  # a row of measurements
        return columns
    says_what_rows_hold = any(column.role in ("follicle", "analyte") for column in days)
    says_what_days_hold = any(column.time and (column.follicle or column.series) for column in days)
    if says_what_rows_hold or says_what_days_hold:
        return days
    are_others_days = all(column.time or not column.header for column in days[1:])
    if days and not days[0].header and are_others_days:
        return [days[0]._replace(role="follicle"), *days[1:]]
    return [c._replace(role="unknown") if c.time else c for c in columns]
