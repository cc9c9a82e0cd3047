"""What a study keeps of each animal, and its groups."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from follijax.data.cow import Cow
from follijax.data.linking import linked
from follijax.data.measurements import natural_order
from follijax.errors import require, unknown_name
from follijax.study.definitions import series_behind
from follijax.study.observed import MeasureRow, ScannedWaves

if TYPE_CHECKING:
    import pandas as pd

    from follijax.fitting.result import FitResult

_CONTROL = re.compile(
    r"control.*|kontroll.*|contrôle|ctrl|con|t[ée]moin|testigo"
    r"|placebo|saline|vehicle|sham|untreated"
)


class Record(NamedTuple):
    """One cow, or one of her periods or named waves.

    Without a fit, her measures are the observed ones alone.
    """

    cow: Cow
    fit: "FitResult | None"
    measures: list[MeasureRow]
    scanned: ScannedWaves

    def is_poor(self, measure: str) -> bool:
        return self.fit is not None and self.fit.is_poor(series_behind(measure))


def record_of(given: "FitResult | Cow") -> Record:
    if isinstance(given, Cow):
        scanned = ScannedWaves(linked(given))
        return Record(scanned.cow, None, scanned.rows(), scanned)
    from follijax.fitting.result import FitResult  # Describing a study needs no JAX.
    from follijax.study.fitted import with_fitted

    require(isinstance(given, FitResult), f"Expected fits or cows, not a {type(given).__name__}.")
    scanned = ScannedWaves(given.cow if not given.cow.ranks else linked(given.cow))
    return Record(given.cow, given, with_fitted(scanned, scanned.rows(), given), scanned)


def measures(results: "FitResult | Cow | Iterable[FitResult | Cow]") -> "pd.DataFrame":
    """Return the measures of each wave, such as its growth rate and its day of deviation.

    Args:
        results: one fit or cow, or several. A cow gives the `observed` values alone.

    Returns:
        The table of `measures.csv`, with a row for each wave and measure. `lower` and `upper` are
        the 95% interval of `fitted`, and are NaN for a poor fit.

    Raises:
        InputError: if something other than fits and cows is given.

    Examples:
        >>> table = fj.measures(fj.read("simulated-study")["H01"])
        >>> table.query("measure == 'max_diameter_mm'").wave.tolist()
        ['1', '2', '3']
    """
    import pandas as pd

    given = results if isinstance(results, Iterable) else [results]
    return pd.DataFrame(
        [row for result in given for row in record_of(result).measures], columns=MeasureRow._fields
    )


def groups_of(cows: Iterable[Cow], reference: str | None) -> list[str]:
    """The reference comes first.

    By default it is the group that is named like a control, or else the first by name.
    """
    groups = sorted({cow.group for cow in cows if cow.group is not None}, key=natural_order)
    require(
        groups or reference is None,
        f"There is no group column, so {reference!r} cannot be the reference. "
        "Name one with --column HEADER=group.",
    )
    if reference is not None and reference not in groups:
        raise unknown_name("group", reference, groups)
    controls = [group for group in groups if _CONTROL.fullmatch(group.lower())]
    first = reference or next(iter(controls), None)
    return sorted(groups, key=lambda group: group != first)
