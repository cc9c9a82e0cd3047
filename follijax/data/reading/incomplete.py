"""A sheet without a complete header: a list of the cows' groups, something else, or scans that must not be lost."""

from follijax.data.reading.cells import label_in, name_in
from follijax.data.reading.headers import (
    MEASURED_ROLES,
    TIME_ROLES,
    Chosen,
    Column,
    classify,
    covariates_in,
    day_in_header,
)
from follijax.data.reading.layout import best_guess
from follijax.data.reading.sheets import Row, Sheet
from follijax.data.reading.times import time_in
from follijax.data.reading.unread import looks_like_diameters
from follijax.data.reading.vocabulary import HORMONES, pattern, words_of
from follijax.errors import InputError

_HORMONES = "|".join(f"<{name}>" for name in HORMONES)


def account_for(
    sheet: Sheet, rows: list[Row], chosen: Chosen, notes: list[str], alone: bool
) -> dict[str, tuple[str | None, dict[str, float | str]]]:
    """Each cow's group and covariates, if that is what the sheet gives."""
    columns, body = best_guess(rows, chosen)
    by_role = {column.role: column for column in reversed(columns)}
    has_time = (
        bool(by_role.keys() & set(TIME_ROLES)) or sum(bool(day_in_header(column.header)) for column in columns) > 2
    )
    sized = [c for c in columns if c.role in ("unknown", *MEASURED_ROLES) and looks_like_diameters(c, _cells(body, c))]
    repeats_cows = "cow" not in by_role or len(set(_cells(body, by_role["cow"]))) < len(body)
    if len(body) > 2 and sized and (has_time or (repeats_cows and any(column.role != "unknown" for column in sized))):
        raise refusal(sheet, rows, chosen, "" if alone else " Or choose the sheets to read with --sheet.")
    if "cow" in by_role and by_role.keys() & {"group", "covariate"} and not repeats_cows and not has_time:
        given = " and ".join(
            repr(c.name) for c in columns if c in (by_role["cow"], by_role.get("group")) or c.role == "covariate"
        )
        notes.append(
            f"{sheet.place}: gives each cow's {'group' if 'group' in by_role else 'covariates'}, from {given}."
        )
        listed = {}
        for row in body:
            cow, group = ("".join(_cells([row], by_role[role])) if role in by_role else "" for role in ("cow", "group"))
            listed[name_in(cow) or ""] = label_in(group), covariates_in(columns, row.cells)
        return listed
    notes.append(f"{sheet.place}: skipped, as it holds no scans or hormones.")
    return {}


def completed(sheet: Sheet, rows: list[Row], chosen: Chosen, notes: list[str]) -> list[Row] | None:
    """The rows with the one column that the header lacks, if the sheet's name gives it or it can only be a follicle.

    That is the time, on a sheet for each date. Or it is what the rows hold, where each row is one animal.
    """
    columns, body = best_guess(rows, chosen)
    roles, named = {column.role for column in columns}, classify(sheet.title)
    days = [column for column in columns if day_in_header(column.header) and not column.header.isdigit()]
    if roles & set(MEASURED_ROLES) and not roles & set(TIME_ROLES) and not days:
        if not day_in_header(sheet.title) or sheet.title.isdigit():
            return None
        header, cell = (
            "Date" if time_in(day_in_header(sheet.title) or "").is_date else "Day",
            day_in_header(sheet.title) or "",
        )
        notes.append(f"{sheet.place}: the {header.lower()} is taken from the name {sheet.title!r}.")
    elif "cow" in roles and len(days) > 2 and body and any(looks_like_diameters(c, _cells(body, c)) for c in days):
        above = " ".join([sheet.title, *(cell for row in rows if row.number < body[0].number for cell in row.cells)])
        if not named.series and pattern(
            rf"\b(?:<estradiol>|<count>|<covariate>|<other_structure>|{_HORMONES})\b"
        ).search(words_of(above)):
            return None
        header, cell = "Follicle", sheet.title if named.series else "F1"
        notes.append(
            f"{sheet.place}: nothing says what the rows hold, "
            f"so each is taken as {named.series or 'the diameters of one follicle'}."
        )
    else:
        return None
    heading, width = rows[len(rows) - len(body) - 1], len(columns)
    return [
        Row(
            number,
            [
                *cells[:width],
                *[""] * (width - len(cells)),
                header if number == heading.number else cell,
                *cells[width:],
            ],
        )
        if number == heading.number or (number > heading.number and sum(map(bool, cells)) > 1)
        else Row(number, cells)
        for number, cells in rows
    ]


def refusal(sheet: Sheet, rows: list[Row], chosen: Chosen, more: str = "") -> InputError:
    """It lists the headers that were found, and the role that is missing."""
    columns = [column for column in best_guess(rows, chosen)[0] if column.header]
    if not columns:
        return InputError(f"{sheet.place}: the table is empty.")
    roles = {column.role for column in columns}
    unknown = [column.name for column in columns if column.role == "unknown"]
    found = ", ".join(
        f"{column.name!r} ({'not understood' if column.role == 'unknown' else column.role})" for column in columns[:20]
    )
    example = unknown[0] if unknown else "HEADER"
    if roles & set(TIME_ROLES) and "count" in roles and not unknown:
        advice = "These are counts of follicles by size class, and a fit needs diameters."
    elif roles & set(TIME_ROLES):
        advice = f"No column of diameters or estradiol is among them. Name one with --column '{example}=diameter'"
        may_be_animals = "cow" not in roles and len(unknown) > 1
        advice += ", or if each header is an animal, give --column '*=animal'." if may_be_animals else "."
    elif sum(bool(day_in_header(column.header)) for column in columns) > 2:
        advice = (
            "The columns are days, and none says what each row holds. Add a follicle column, "
            "or name one with --column HEADER=follicle."
        )
    else:
        missing = "day or date" if roles & set(MEASURED_ROLES) else "day or date, and none of diameters or estradiol,"
        advice = f"No column of the {missing} is among them. Give roles with --column, as in --column '{example}=day'."
    return InputError(f"{sheet.place}: the headers are {found}. {advice}{more}")


def _cells(rows: list[Row], column: Column) -> list[str]:
    return [cells[column.position] for _, cells in rows if column.position < len(cells)]
