"""Whether groups differ in the measures of their waves. The animal is the unit."""

import collections
import math
import statistics
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from follijax.data.cow import Cow, natural_order
from follijax.errors import require
from follijax.fitting.result import FitResult
from follijax.study.definitions import MEANINGS
from follijax.study.records import Record, groups_of, record_of

if TYPE_CHECKING:
    import pandas as pd

SOURCES = ("observed", "fitted")
ALL_WAVES = "all"
ByAnimal = dict[str, float]


class Comparison(NamedTuple):
    """A row of `comparisons.csv`. What too few animals leave open is NaN."""

    wave: str
    measure: str
    source: str
    group: str
    reference: str
    n: int
    n_reference: int
    difference: float
    lower: float = math.nan
    upper: float = math.nan
    p: float = math.nan
    p_adjusted: float = math.nan


class Outcomes(NamedTuple):
    """What is being compared."""

    wave: str
    measure: str
    source: str


def compare(results: Iterable[FitResult | Cow], *, reference: str | None = None) -> "pd.DataFrame":
    """Each group's difference from the `reference` in every measure, as in `comparisons.csv`.

    It takes fits, or cows for the observed measures alone. The test is Welch's, or the paired one where the same
    animals are in both groups. `p_adjusted` is Holm's, within each source. Poor fits are left out of `fitted`.
    """
    import pandas as pd

    records = [record_of(own) for own in results]
    groups = groups_of((record.cow for record in records), reference)
    require(len(groups) > 1, "A comparison needs cows of at least two groups.")
    return pd.DataFrame(comparisons(records, groups), columns=Comparison._fields)


def comparisons(records: Sequence[Record], groups: Sequence[str]) -> list[Comparison]:
    reference, *others = groups
    rows = [
        _tested(outcomes, group, reference, by_group.get(group, {}), by_group.get(reference, {}))
        for outcomes, by_group in values_by_animal(records).items()
        for group in others
    ]
    for source in SOURCES:
        tested = [k for k, row in enumerate(rows) if row.source == source and math.isfinite(row.p)]
        for k, adjusted in zip(tested, holm([rows[k].p for k in tested]), strict=True):
            rows[k] = rows[k]._replace(p_adjusted=adjusted)
    return rows


def values_by_animal(records: Sequence[Record]) -> dict[Outcomes, dict[str | None, ByAnimal]]:
    """One value for each animal in each group: the mean, if she has several."""
    merged = waves_are_periods(records)
    found: dict[Outcomes, dict[str | None, dict[str, list[float]]]] = collections.defaultdict(
        lambda: collections.defaultdict(dict)
    )
    for record in records:
        for row in record.measures:
            for source in SOURCES:
                value, is_left_out = getattr(row, source), source == "fitted" and record.is_poor(row.measure)
                if math.isfinite(value) and not is_left_out:
                    outcomes = Outcomes(ALL_WAVES if merged else row.wave, row.measure, source)
                    found[outcomes][row.group].setdefault(row.cow, []).append(value)
    ordered = sorted(
        found, key=lambda key: (natural_order(key.wave), list(MEANINGS).index(key.measure), SOURCES.index(key.source))
    )
    return {
        outcomes: {
            group: {cow: statistics.fmean(own) for cow, own in cows.items()} for group, cows in found[outcomes].items()
        }
        for outcomes in ordered
    }


def waves_are_periods(records: Sequence[Record]) -> bool:
    """Whether animals change group from one of the sheet's waves to the next: a crossover, paired across waves."""
    cows = [record.cow for record in records if record.cow.group is not None]
    in_groups, in_waves = len({(cow.name, cow.group) for cow in cows}), len({(cow.name, cow.wave) for cow in cows})
    return in_groups > len({cow.name for cow in cows}) and in_waves == len({(c.name, c.wave, c.group) for c in cows})


def holm(p_values: Sequence[float]) -> list[float]:
    order = np.argsort(p_values, kind="stable")
    adjusted = np.maximum.accumulate(np.asarray(p_values, float)[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)].tolist()


def _tested(outcomes: Outcomes, group: str, reference: str, own: ByAnimal, others: ByAnimal) -> Comparison:
    from scipy import stats

    both = sorted(own.keys() & others.keys())
    paired = len(both) > 1 and len(both) >= min(len(own), len(others)) - len(both)
    if paired:
        a, b = [own[cow] for cow in both], [others[cow] for cow in both]
    else:  # the few animals in both groups would not be independent
        a, b = ([value for cow, value in side.items() if cow not in both] for side in (own, others))
    row = Comparison(
        *outcomes, group, reference, len(a), len(b), statistics.fmean(a) - statistics.fmean(b) if a and b else math.nan
    )
    if min(len(a), len(b)) < 2 or (np.ptp(np.subtract(a, b)) if paired else np.ptp(a) + np.ptp(b)) < 1e-9:
        return row
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # about one group with no spread, which the test allows
        test = stats.ttest_rel(a, b) if paired else stats.ttest_ind(a, b, equal_var=False)
    lower, upper = map(float, test.confidence_interval())
    return row._replace(lower=lower, upper=upper, p=float(test.pvalue))
