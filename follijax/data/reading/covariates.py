"""The columns that describe an animal: covariates, blocks, whether she ovulated, and exclusions."""

import collections
from collections.abc import Iterable, Iterator, Sequence

from follijax.conventions import OVULATED, covariate_name
from follijax.data.cow import WARNING
from follijax.data.reading.cells import covariate_in, folded, is_missing
from follijax.data.reading.headers import Column
from follijax.data.reading.vocabulary import MARKS, pattern, says, words_of
from follijax.display import listed

Covariates = dict[str, float | str]

DESCRIBING_ROLES = ("covariate", "block", "ovulated")
_MOST_NAMED = 20


def ovulation_name(header: str, cells: Iterable[str]) -> str | None:
    """Return the covariate's name, if a column says with yes or no whether an animal ovulated."""
    match = says("(?:did )?<ovulated>(?P<rest>(?: .+)?)", words_of(covariate_name(header)))
    answers = {folded(cell) for cell in cells if not is_missing(cell)}
    if not (match and answers and answers <= MARKS["yes"] | MARKS["no"]):
        return None
    if says(" (?:<day>|<date>|<time>|<hours>|<side>|<ovary>)", match["rest"]):
        return None
    is_plain = says("(?: (?:y n|yes no|1 0|0 1|or not|status))?", match["rest"])
    return OVULATED if is_plain else OVULATED + match["rest"].replace(" ", "_")


def covariates_in(columns: Sequence[Column], cells: Sequence[str]) -> Covariates:
    """Return what one row says in these columns."""
    found: Covariates = {}
    for column in columns:
        cell = cells[column.position] if column.position < len(cells) else ""
        if column.role != "ovulated":
            if (value := covariate_in(cell)) is not None:
                found[covariate_name(column.name)] = value
        elif folded(cell) in MARKS["yes"] | MARKS["no"]:
            answer = "yes" if folded(cell) in MARKS["yes"] else "no"
            found[column.series or OVULATED] = answer
    return found


def about_exclusions(place: str, column: Column, cells: Iterable[tuple[str, str]]) -> Iterator[str]:
    """Warn of the animals that a column marks as excluded. `cells` are pairs of animal and text."""
    header = words_of(column.header)
    asks_to_exclude = pattern(r"\b<excluded>\b").search(header)
    asks_to_include = says("<included>(?: .*)?", header)
    marked = collections.defaultdict(list)
    for animal, cell in dict.fromkeys(cells):
        is_no = folded(cell) in MARKS["no"]
        if is_missing(cell):
            continue
        if (asks_to_exclude and not is_no) or (asks_to_include and is_no) or _says_excluded(cell):
            marked[cell].append(animal)
    for cell, animals in marked.items():
        yield (
            f"{WARNING}{place}: {column.name!r} says {cell[:60]!r} for "
            f"{listed(animals, _MOST_NAMED)}, who may be meant to be excluded. Such rows are still "
            "analysed. To leave them out, delete them from the sheet."
        )


def _says_excluded(cell: str) -> bool:
    has_words = cell[:1].isalpha() or " " in cell
    return has_words and bool(pattern(r"\b<excluded>\b").search(words_of(cell)))
