"""What a title line says: whose scans follow, her group, and the units."""

import itertools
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
    """Return the role and the name in "Cow 7101" or "Treatment: Control".

    Without a colon, a name needs a digit.
    """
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
    """Return what a row says, read as a title."""
    filled = [cell for cell in cells if cell and not is_error(cell)]
    labels = _labels_in(filled, chosen)
    text = folded(" ".join(filled))
    words = words_of(text)
    is_ignored = text in chosen and chosen[text].role == "ignore"

    # After a number it is a limit, as in "over 4 mm", and not the unit of the table.
    unit, _ = unit_in(text)
    states_unit = unit in UNITS[SIZE] and not re.search(rf"\d ?{unit}", text)

    counts = pattern(r"\b(?:<count> <several_follicles>|<follicle> counts?)\b")
    speaks_of_counts = counts.search(words)
    speaks_of_sizes = pattern(r"\b<size>\b").search(words)
    speaks_of_hours = pattern(r"\b<time> (?:in |em |en)?<hours>\b").search(words)
    whole_text = " ".join(filter(None, cells))
    return Title(
        labels={role: label for role, label in labels.items() if label},
        rest=None if labels or is_ignored else whole_text,
        size_unit=unit if states_unit else None,
        species=species_in(text) if "cow" in labels else None,
        heads_one_cow=labels.keys() >= {"cow", "group"},
        in_hours=bool(speaks_of_hours),
        of_counts=bool(speaks_of_counts) and not is_ignored and not speaks_of_sizes,
    )


def _labels_in(cells: list[str], chosen: Chosen) -> dict[str, str]:
    """Return the names by role, whether each stands in its role's cell or in the next."""
    labels = {}
    for cell, following in itertools.pairwise([*cells, ""]):
        role = classify(cell).role
        if _is_chosen_as_animal(folded(cell), chosen):
            labels["cow"] = cell
        elif role in _LABELS and following and classify(following).role not in _LABELS:
            labels[role] = name_in(following) or ""
        else:
            phrases = re.split(r"[,;|] ?| [-–/] | ?[()]", cell)
            labels |= filter(None, map(labelled, phrases))
    if not labels and len(cells) == 1 and _is_chosen_as_animal("*", chosen):
        labels["cow"] = cells[0]
    return labels


def _is_chosen_as_animal(header: str, chosen: Chosen) -> bool:
    return header in chosen and chosen[header].role == "animal"
