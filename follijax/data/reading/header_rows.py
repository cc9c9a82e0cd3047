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
    """The columns, if these two rows are one header.

    A cell of the top row reaches over the blanks to its right.
    """
    if any(classify(cell).unit for cell in bottom):  # In a row of units, a dash stands for none.
        bottom = ["" if is_missing(cell) else cell for cell in bottom]
    names_cows = _names_cows(top)
    numbers = [cell for cell in top if cell[:1].isdigit()]
    if not names_cows and not all(_heads_days_or_animal(cell, chosen) for cell in numbers):
        return None  # The top row is data.

    pairs = list(itertools.zip_longest(top, bottom, fillvalue=""))
    reaches = _reaches(pairs)
    over = ""  # The cell of the top row that holds at this position.
    is_spanning = False
    top_adds_meaning = False
    columns = []
    for position, (above, below) in enumerate(pairs):
        if above or not below:
            over = above
            is_repeated = bool(above) and top.count(above) > 1
            is_spanning = reaches[position] or is_repeated

        is_spanned = over and is_spanning and _may_be_spanned(over, below)
        if below and not _is_heading(below, chosen) and not is_spanned:
            has_digits = any(map(str.isdigit, below))
            if has_digits or (above and not is_spanning):
                return None  # The bottom row is data.

        column = _combined(over, below, position, chosen, names_cows)
        alone = column_for(below, position, chosen)
        if over and column._replace(header=below) != alone:
            top_adds_meaning = True
        columns.append(column)

    filled = [cell for cell in bottom if cell]
    is_worded = any(_is_heading(cell, chosen) for cell in filled) or any(reaches)
    has_repeats = len(set(map(folded, filled))) < len(filled)
    top_tells_apart = has_repeats and sum(map(bool, top)) > 1
    needs_top = top_adds_meaning or top_tells_apart
    columns = _settled(columns)
    return columns if is_worded and needs_top and is_complete(columns) else None


def _reaches(pairs: list[tuple[str, str]]) -> list[bool]:
    """Return for each cell of the top row whether it also stands over the next column."""
    reaches = []
    for (above, _), (next_above, next_below) in itertools.pairwise([*pairs, ("", "")]):
        reaches.append(bool(above and next_below and not next_above))
    return reaches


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
    """Return the column that a cell of the top row and one of the bottom row describe together."""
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
    if _is_unit_of(upper, lower):
        return _with_unit(upper, lower, chosen)
    if lower.role in (*TIME_ROLES, "cow", "group", "wave", "remark") and not day_in_header(below):
        return lower
    if upper.role in ("other", "count", "ignore") and lower.role not in ("e2", "hormone"):
        return upper._replace(header=both)

    # One of the two cells is a day.
    if upper.role in TIME_ROLES and day_in_header(below):
        time = f"{below} h" if upper.role == "hours" else below
        return Column(position, both, "diameter", time=time)
    day = None if over.isdigit() else day_in_header(over)
    if day and lower.role in MEASURED_ROLES and upper.role == "unknown":
        return lower._replace(header=both, time=day)

    if upper.role == "list" and (lower.role in (*SIZE_ROLES, "follicle") or below.isdigit()):
        return _in_ovary(upper, lower)

    joined = column_for(both, position, chosen)
    only_heads_follicles = lower.follicle and upper.role in ("diameter", "follicle")
    if joined.role != "unknown" and not only_heads_follicles:
        return joined
    return _from_one_cell(upper, lower)


def _is_unit_of(upper: Column, lower: Column) -> bool:
    _, text = unit_in(folded(lower.header))
    words = words_of(text)
    is_only_a_unit = lower.unit and not words
    is_unit_of_time = upper.role in TIME_ROLES and says("d|<day>|<hours>", words)
    return bool(is_only_a_unit or is_unit_of_time)


def _with_unit(upper: Column, lower: Column, chosen: Chosen) -> Column:
    if upper.chosen or (upper.unit and upper.unit == lower.unit):
        return upper._replace(unit=lower.unit)
    unit = lower.header.strip("()[] ")
    column = column_for(f"{upper.header} ({unit})", upper.position, chosen)
    return column._replace(header=upper.header)


def _in_ovary(ovary: Column, lower: Column) -> Column:
    """Return a column of follicles under a header such as "Left ovary"."""
    if lower.header.isdigit():
        lower = lower._replace(role="diameter", follicle=lower.header)
    return lower._replace(
        header=f"{ovary.header} {lower.header}",
        ovary=ovary.ovary,
        unit=lower.unit or ovary.unit,
        role="list" if lower.role == "follicle" else lower.role,
    )


def _from_one_cell(upper: Column, lower: Column) -> Column:
    """Return the column where the two cells say nothing as one header."""
    both = f"{upper.header} {lower.header}"
    day = None if lower.header.isdigit() else day_in_header(lower.header)
    if day and upper.role in MEASURED_ROLES and lower.role == "unknown":
        return upper._replace(header=both, time=day)

    column = lower
    is_unit_fit = (upper.unit in UNITS[SIZE]) == (lower.role in SIZE_ROLES)
    if is_unit_fit:
        column = column._replace(unit=lower.unit or upper.unit)
    # What is not understood stays in the header, so that a message about two like columns shows it.
    if upper.role == "unknown" and lower.role in MEASURED_ROLES:
        column = column._replace(header=both)
    return column


def _settled(columns: list[Column]) -> list[Column]:
    """Settle the headers that mean different things beside different others."""
    roles = _roles_by_neighbours(columns)
    settled = []
    for column in columns:
        role = None if column.chosen else roles.get(_words_in(column))
        settled.append(column._replace(role=role) if role else column)
    settled = _with_flags_first(settled)
    if any(column.role in TIME_ROLES for column in settled):
        return settled

    # With no column of times, "DF D1" is a day's diameter, and not a first axis.
    dated = [_dated(column) for column in settled]
    return _with_day_columns(_with_signs_from_r(dated))


def _words_in(column: Column) -> str:
    return words_of(folded(column.header))


def _roles_by_neighbours(columns: list[Column]) -> dict[str, str]:
    """Return a role for each ambiguous header, by its words."""
    counts = collections.Counter(column.role for column in columns)
    headers = {_words_in(column) for column in columns}
    roles = {}

    # "Tag" is a day in German, so it is an ear tag only beside an English day.
    has_english_day = not headers.isdisjoint({"day", "days", "date"})
    has_unnamed_sizes = any(c.role in SIZE_ROLES and c.follicle is None for c in columns)
    if not counts["cow"]:
        roles["tag" if "tag" in headers and has_english_day else "id"] = "cow"
    elif has_unnamed_sizes and not counts["follicle"]:
        roles["id"] = "follicle"
    else:
        roles["id"] = "unknown"

    # "Dia" and "Data" are a day and a date in Portuguese, unless another column is the time.
    if sum(counts[role] for role in TIME_ROLES) > 1:
        if not any(counts[role] for role in SIZE_ROLES):
            roles["dia"] = "diameter"
        if "date" in headers:
            roles["data"] = "unknown"

    # Beside other measurements, a column of analytes and one of levels each need the other.
    has_other_measures = any(counts[role] for role in MEASURED_ROLES if role != "level")
    if has_other_measures and not (counts["analyte"] and counts["level"]):
        for column in columns:
            if column.role in ("analyte", "level"):
                roles[_words_in(column)] = "unknown"

    if counts["follicle"] == 2:
        roles |= {header: "structure" for header in headers if says("<structure>", header)}
    return roles


def _with_flags_first(columns: list[Column]) -> list[Column]:
    """A role that the user gave to one column is not taken from the header of another."""
    chosen = [column for column in columns if column.chosen]
    roles = {column.role for column in chosen} & {*LABEL_ROLES, *TIME_ROLES}
    if "date" in roles:
        roles.add("day")
    series = {column.series for column in chosen if not column.is_dose} - {None}

    kept = []
    for column in columns:
        is_taken = column.role in roles or (column.series in series and not column.time)
        if is_taken and not column.chosen:
            column = Column(column.position, column.header, "remark")
        kept.append(column)
    return kept


def _dated(column: Column) -> Column:
    if column.chosen or column.time:
        return column
    return with_its_day(column) or column


def _with_signs_from_r(columns: list[Column]) -> list[Column]:
    """R turns both "D-3" and "D 3" into "D.3".

    It was a minus if such numbers fall, or stand beside a plain "D0".
    """
    days = {}
    for column in columns:
        match = _NUMBERED_DAY.search(folded(column.header))
        if match and not column.chosen:
            days[column] = match
    dotted = [int(match["number"]) for match in days.values() if match["dot"]]
    are_all_dotted = len(dotted) == len(days)
    if not dotted or (are_all_dotted and dotted[0] <= dotted[-1]):
        return columns

    signed = {}
    for column, match in days.items():
        if match["dot"]:
            role = column.role if column.time else "diameter"
            signed[column] = column._replace(role=role, time=f"-{match['number']}")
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
    """Read a header with a column for each day, over a row for each follicle or hormone."""
    days = [_as_day(column) for column in columns]
    numbers = []
    for column, day in zip(columns, days, strict=True):
        if day.time and not column.time:
            time = time_in(day.time)
            if not time.is_date:
                numbers.append(time.dmy or 0)
    # Numbers that are not in order are a row of measurements.
    if numbers not in (sorted(numbers), sorted(numbers, reverse=True)):
        return columns

    says_what_rows_hold = any(column.role in ("follicle", "analyte") for column in days)
    says_what_days_hold = any(column.time and (column.follicle or column.series) for column in days)
    if says_what_rows_hold or says_what_days_hold:
        return days

    # A first column with no header, beside nothing but days, names the follicles.
    if days:
        first, *others = days
        if not first.header and all(column.time or not column.header for column in others):
            return [first._replace(role="follicle"), *others]
    return [column._replace(role="unknown") if column.time else column for column in columns]


_NUMBERED_DAY = re.compile(r"(?:^|[^a-z])(?:x|d|day|tag|dia|jour)(?P<dot>\.?)(?P<number>\d+)$")
