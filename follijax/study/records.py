"""What a study keeps of each cow, and its groups."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from follijax.data.cow import Cow, natural_order
from follijax.errors import require, unknown_name
from follijax.fitting.result import FitResult
from follijax.study.definitions import series_behind
from follijax.study.measures import MeasureRow, measure_rows, observed_rows

_CONTROL = re.compile(r"control.*|kontroll.*|contrôle|ctrl|con|t[ée]moin|testigo|placebo|saline|vehicle|sham|untreated")


class Record(NamedTuple):
    """One cow, or one of her periods or named waves. Without a fit, her measures are the observed ones alone."""

    cow: Cow
    fit: FitResult | None
    measures: list[MeasureRow]

    def is_poor(self, measure: str) -> bool:
        return self.fit is not None and self.fit.is_poor(series_behind(measure))


def record_of(given: FitResult | Cow) -> Record:
    require(isinstance(given, FitResult | Cow), f"Expected fits or cows, not a {type(given).__name__}.")
    if isinstance(given, Cow):
        return Record(given, None, observed_rows(given))
    return Record(given.cow, given, measure_rows(given))


def groups_of(cows: Iterable[Cow], reference: str | None) -> list[str]:
    """The reference comes first. By default it is the group that is named like a control, or else the first by name."""
    groups = sorted({cow.group for cow in cows if cow.group is not None}, key=natural_order)
    require(
        groups or reference is None,
        f"There is no group column, so {reference!r} cannot be the reference. Name one with --column HEADER=group.",
    )
    if reference is not None and reference not in groups:
        raise unknown_name("group", reference, groups)
    controls = [group for group in groups if _CONTROL.fullmatch(group.lower())]
    first = reference or next(iter(controls), None)
    return sorted(groups, key=lambda group: group != first)
