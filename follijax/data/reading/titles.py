"""What a title line says: whose scans follow, her group, and the units."""

import re
from typing import NamedTuple

from follijax.conventions import SIZE
from follijax.data.reading.cells import UNITS, folded, is_error, name_in
from follijax.data.reading.headers import Chosen, classify, species_in, unit_in
from follijax.data.reading.vocabulary import pattern, words_of

_LABELS = ("cow", "group", "wave")


class Title(NamedTuple):
    """`labels` are by role, and `rest` is a line that names none."""

    labels: dict[str, str]
    rest: str | None = None
    size_unit: str | None = None
    in_hours: bool = False
    of_counts: bool = False
    species: str | None = None
    heads_one_cow: bool = False
    """Whether the group was given with one cow's name or below it, and so is hers alone."""

    def then(self, later: "Title") -> "Title":
        """A new cow starts afresh, apart from a group that heads several."""
        ended = []
        if "cow" in later.labels:
            ended = ["wave", "group"] if self.heads_one_cow else ["wave"]
        kept = {role: label for role, label in self.labels.items() if role not in ended}
        is_about_same_cow = later.labels.keys().isdisjoint({"cow", "group"})
        return Title(
            labels=kept | later.labels,
            rest=later.rest,
            size_unit=later.size_unit or self.size_unit,
            in_hours=later.in_hours or self.in_hours,
            of_counts=later.of_counts or self.of_counts,
            species=later.species or self.species,
            heads_one_cow=later.heads_one_cow or (self.heads_one_cow and is_about_same_cow),
        )


def labelled(text: str) -> tuple[str, str] | None:
    """Return the role and the name in "Cow 7101" or "Treatment: Control". Without a colon, a name needs a digit."""
    for match in (
        re.fullmatch(r"#? ?([^:=]+?) ?[:=] ?(.+)", text),
        re.fullmatch(r"#? ?(\D+?)[ #_-]+(\S*\d\S*|[A-Z])", text),
    ):
        if match is None:
            continue
        key, value = match.groups()
        role = classify(key).role
        if role in _LABELS and not is_error(value) and (name := name_in(value)):
            return role, name
    return None


def title_of(cells: list[str], chosen: Chosen) -> Title:
    filled = [cell for cell in cells if cell and not is_error(cell)]
    labels = {}
    for cell, following in zip(filled, [*filled[1:], ""], strict=False):
        role = classify(cell).role
        if (column := chosen.get(folded(cell))) and column.role == "animal":
            labels["cow"] = cell
        elif role in _LABELS and following and classify(following).role not in _LABELS:
            labels[role] = name_in(following) or ""
        else:
            labels |= filter(None, map(labelled, re.split(r"[,;|] ?| [-–/] | ?[()]", cell)))
    text = folded(" ".join(filled))
    if not labels and len(filled) == 1 and "*" in chosen and chosen["*"].role == "animal":
        labels["cow"] = filled[0]
    words = words_of(text)
    unit = unit_in(text)[0]
    # and not a limit, as in "over 4 mm"
    states_unit = unit in UNITS[SIZE] and not re.search(rf"\d ?{unit}", text)
    settled = text in chosen and chosen[text].role == "ignore"
    speaks_of_counts = pattern(r"\b(?:<count> <several_follicles>|<follicle> counts?)\b").search(
        words
    )
    speaks_of_sizes = pattern(r"\b<size>\b").search(words)
    speaks_of_hours = pattern(r"\b<time> (?:in |em |en)?<hours>\b").search(words)
    whole_text = " ".join(filter(None, cells))
    return Title(
        labels={role: label for role, label in labels.items() if label},
        rest=None if labels or settled else whole_text,
        size_unit=unit if states_unit else None,
        species=species_in(text) if "cow" in labels else None,
        heads_one_cow=labels.keys() >= {"cow", "group"},
        in_hours=bool(speaks_of_hours),
        of_counts=bool(speaks_of_counts) and not settled and not speaks_of_sizes,
    )
