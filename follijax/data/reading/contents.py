"""What a column holds, where only its cells can tell, and how to say so to the user."""

import itertools
import re

from follijax.conventions import CORPUS_LUTEUM, SIZE
from follijax.data.reading.cells import NUMBER, UNITS, folded, items_in, to_float
from follijax.data.reading.headers import (
    MEASURED_ROLES,
    SIZE_ROLES,
    Column,
    classify,
)
from follijax.data.reading.times import half_in
from follijax.data.reading.vocabulary import pattern, says, words_of

_SMALLEST_OVARY_MM = 18
_MEANINGS = {
    "diameter": "diameters",
    "axis": "axes, whose mean is the diameter,",
    "list": "lists of diameters",
    "e2": "estradiol",
    "level": "values",
    "other": "left out, as other structures",
    "count": "left out, as counts",
    "spread": "left out, as the spread of a mean",
    "logarithm": "left out, as logarithms, which can be negative; the levels themselves are needed",
    "covariate": "covariates",
    "block": "blocks or factors",
    "ovulated": "whether she ovulated",
    "origin": "day 0",
    "remark": "ignored",
    "ignore": "ignored",
    "unknown": "ignored, as it cannot be an animal, a period, a time or a diameter",
}
_MOST_SPELLINGS = 12  # Of morning and afternoon in one column.
_MOST_KINDS = 30  # A column with more distinct cells names no analytes or structures.
_STEADY = 0.8  # An ovary's smallest size is over this share of its largest.


def counts_down(column: Column, cells: list[str]) -> bool:
    """Whether the times count down to an event without a sign, as in "Days before ovulation"."""
    words = words_of(column.header)
    texts = [folded(cell) for cell in cells if cell]
    numbers = [to_float(text) for text in texts if re.fullmatch(NUMBER, text)]
    if column.unit not in (None, "d", "h") or min(numbers, default=0) < 0:
        return False
    if pattern(r"\b<before>\b").search(words):
        return True
    steps = [later - earlier for earlier, later in itertools.pairwise(numbers)]
    falls = sum(step < 0 for step in steps) > sum(step > 0 for step in steps)
    return falls and bool(says(r"\w+ (?:to|until) .*", words))


def role_by_cells(column: Column, values: set[str], roles: set[str]) -> str:
    """Return a column's role from its distinct values. `roles` are those of the whole header."""

    def lists_several() -> bool:
        return any(len(items_in(value, False)) > 1 for value in values)

    if column.role == "list":
        if _is_an_ovarys_size(values):
            return "other"
        has_other_sizes = roles & {"diameter", "axis"}
        return "unknown" if has_other_sizes and not lists_several() else "list"
    if column.role == "follicle":
        is_plural = says("<several_follicles>", words_of(column.header))
        has_other_sizes = roles & {*SIZE_ROLES, "level"}
        return "list" if is_plural and not has_other_sizes and lists_several() else "follicle"

    are_halves_of_days = len(values) < _MOST_SPELLINGS and None not in map(half_in, values)
    if are_halves_of_days and "time" not in roles:
        return "time"
    kinds = set()
    if len(values) < _MOST_KINDS:
        for meaning in map(classify, values):
            kinds.add("other" if meaning.series == CORPUS_LUTEUM else meaning.role)
    names_structures = "other" in kinds and kinds & {"follicle", "diameter"}
    return "structure" if names_structures and "unknown" not in kinds else "unknown"


def _is_an_ovarys_size(cells: set[str]) -> bool:
    """One large number in each cell, which hardly changes.

    A follicle that large would grow or shrink.
    """
    sizes = [
        float(cell.replace(",", ".")) for cell in cells if re.fullmatch(r"\d+(?:[.,]\d)?", cell)
    ]
    if len(sizes) < len(cells):
        return False
    return min(sizes) > max(_SMALLEST_OVARY_MM, _STEADY * max(sizes))


def meaning_of(column: Column) -> str:
    """Return how the column is read, in the words of the ledger."""
    if column.is_dose:
        return f"doses, as {column.series}"
    name = _MEANINGS.get(column.role, column.role)
    if column.role == "hormone":
        name = str(column.series)
    if column.role not in MEASURED_ROLES or column.role == "level":
        shows_unit = column.unit and (column.role == "time" or "before" in column.unit)
        return f"{name} in {column.unit}" if shows_unit else name

    if column.statistic == "replicate":
        name += ", as the mean of replicates,"
    if column.unit:
        return f"{name} in {column.unit}"
    usual_unit = next(iter(UNITS.get(column.series or SIZE, ())), None)
    if usual_unit:
        return f"{name} in {usual_unit} (assumed, unless a cell says otherwise)"
    return name
