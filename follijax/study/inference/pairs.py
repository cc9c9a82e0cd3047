"""One group against another, with nothing else allowed for."""

import math
import warnings
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy import stats

from follijax.study.inference.results import Difference, Significance

ByAnimal = dict[str, float]
GroupValues = Float[np.ndarray, " animal"]

_VERY_FEW = 3  # animals
_ROUNDING = 1e-9


class Pair:
    """The values of a group and of the reference. They are paired if most animals are in both."""

    def __init__(self, group: GroupValues, reference: GroupValues, *, is_paired: bool) -> None:
        self.group = group
        self.reference = reference
        self.is_paired = is_paired

    @classmethod
    def of(cls, group: ByAnimal, reference: ByAnimal) -> Self:
        both = sorted(group.keys() & reference.keys())
        larger_size = max(len(group), len(reference))
        if len(both) > 1 and 2 * len(both) >= larger_size:
            in_group = np.array([group[animal] for animal in both])
            in_reference = np.array([reference[animal] for animal in both])
            return cls(in_group, in_reference, is_paired=True)

        # An animal in both groups would not be independent, so she counts only in the smaller.
        def independent(side: ByAnimal) -> GroupValues:
            is_smaller = side is min(group, reference, key=len)
            return np.array([side[animal] for animal in side if is_smaller or animal not in both])

        return cls(independent(group), independent(reference), is_paired=False)

    @property
    def is_testable(self) -> bool:
        return min(len(self.group), len(self.reference)) >= 2

    def untested(self) -> Difference:
        return self._difference(math.nan, math.nan, Significance())

    def by_t_test(self) -> Difference:
        if not self.is_testable or self._has_no_spread():
            return self.untested()
        sizes = len(self.group), len(self.reference)
        with warnings.catch_warnings():
            # This is about a group with no spread, which the tests allow.
            warnings.simplefilter("ignore", RuntimeWarning)
            if self.is_paired:
                tests = {"paired t": stats.ttest_rel(self.group, self.reference)}
            else:
                tests = {"Welch's t": stats.ttest_ind(self.group, self.reference, equal_var=False)}
            # Two or three animals can lie close together by chance, and Welch's test then rejects
            # far too often. So the more cautious of the two tests counts.
            if min(sizes) <= _VERY_FEW and min(sizes) != max(sizes):
                tests["Student's t"] = stats.ttest_ind(self.group, self.reference)
        name = max(tests, key=lambda name: tests[name].pvalue)
        result = tests[name]
        interval = result.confidence_interval()
        significance = Significance(
            name, float(result.pvalue), float(result.statistic) ** 2, df1=1, df2=float(result.df)
        )
        return self._difference(interval.low, interval.high, significance)

    def by_exact_test(self) -> Difference:
        """For values that are all one of two, such as whether an animal ovulated."""
        if not self.is_testable:
            return self.untested()
        both = np.concatenate([self.group, self.reference])
        in_group = self.group == both.max()
        in_reference = self.reference == both.max()
        lower, upper = _interval_of_shares(in_group, in_reference)
        if self.is_paired:
            changed = int(np.sum(in_group != in_reference))
            gained = int(np.sum(in_group & ~in_reference))
            p = stats.binomtest(gained, changed).pvalue if changed else 1.0
            significance = Significance("exact McNemar", float(p))
        else:
            table = [[side.sum(), (~side).sum()] for side in (in_group, in_reference)]
            significance = Significance("Fisher's exact", float(stats.fisher_exact(table).pvalue))
        step = float(np.ptp(both)) or 1.0
        return self._difference(step * lower, step * upper, significance)

    def _has_no_spread(self) -> bool:
        if self.is_paired:
            spread = np.ptp(self.group - self.reference)
        else:
            spread = np.ptp(self.group) + np.ptp(self.reference)
        largest = max(np.abs(self.group).max(), np.abs(self.reference).max())
        return bool(spread <= _ROUNDING * largest)

    def _difference(self, lower: float, upper: float, significance: Significance) -> Difference:
        value = math.nan
        if len(self.group) and len(self.reference):
            value = float(self.group.mean() - self.reference.mean())
        return Difference(
            n=len(self.group),
            n_reference=len(self.reference),
            value=value,
            lower=float(lower),
            upper=float(upper),
            significance=significance,
        )


def _interval_of_shares(group: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    """Return Newcombe's (1998) interval of the difference, which combines two Wilson intervals."""

    def margins(sample: np.ndarray) -> tuple[float, float]:
        interval = stats.binomtest(int(sample.sum()), len(sample)).proportion_ci(method="wilson")
        return sample.mean() - interval.low, interval.high - sample.mean()

    group_below, group_above = margins(group)
    reference_below, reference_above = margins(reference)
    difference = group.mean() - reference.mean()
    lower = difference - math.hypot(group_below, reference_above)
    upper = difference + math.hypot(group_above, reference_below)
    return lower, upper
