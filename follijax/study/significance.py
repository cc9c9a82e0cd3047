"""The tests of one group against another, and Holm's adjustment."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

ByAnimal = dict[str, float]


class Tested(NamedTuple):
    """A difference of means, with the numbers of animals that it rests on. What they leave open is NaN."""

    n: int
    n_reference: int
    difference: float
    lower: float = math.nan
    upper: float = math.nan
    p: float = math.nan
    test: str = ""


def tested(group: ByAnimal, reference: ByAnimal, is_count: bool) -> Tested:
    """Test a group against the reference. The test is paired if most animals are in both.

    Counts that take only two values, such as whether an animal ovulated, get an exact test.
    """
    from scipy import stats

    both = sorted(group.keys() & reference.keys())
    paired = len(both) > 1 and 2 * len(both) >= max(len(group), len(reference))
    if paired:
        a, b = (np.array([side[cow] for cow in both]) for side in (group, reference))
    else:  # An animal in both groups would not be independent, so she counts only in the smaller.
        smaller = min(group, reference, key=len)
        a, b = (
            np.array([v for cow, v in side.items() if side is smaller or cow not in both])
            for side in (group, reference)
        )
    row = Tested(len(a), len(b), float(a.mean() - b.mean()) if len(a) and len(b) else math.nan)
    if min(len(a), len(b)) < 2:
        return row
    levels = np.unique(np.r_[a, b])
    if is_count and len(levels) <= 2:
        return _of_shares(row, a == levels[-1], b == levels[-1], paired, float(np.ptp(levels)) or 1.0)
    if (np.ptp(a - b) if paired else np.ptp(a) + np.ptp(b)) <= 1e-9 * np.abs(levels).max():
        return row
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # About a group with no spread, which the test allows.
        tests = {"paired t": stats.ttest_rel(a, b)} if paired else {"Welch's t": stats.ttest_ind(a, b, equal_var=False)}
        # Two or three animals can lie close together by chance, and Welch's test then rejects far too often.
        if min(len(a), len(b)) <= 3 and len(a) != len(b):
            tests["Student's t"] = stats.ttest_ind(a, b)
    name, test = max(tests.items(), key=lambda item: item[1].pvalue)
    lower, upper = map(float, test.confidence_interval())
    return row._replace(lower=lower, upper=upper, p=float(test.pvalue), test=name)


def _of_shares(row: Tested, a: np.ndarray, b: np.ndarray, paired: bool, step: float) -> Tested:
    """The interval is Newcombe's (1998), which combines the Wilson intervals of the two shares."""
    from scipy import stats

    (below_a, above_a), (below_b, above_b) = (
        np.abs(np.array(stats.binomtest(int(sample.sum()), len(sample)).proportion_ci(method="wilson")) - sample.mean())
        for sample in (a, b)
    )
    lower, upper = (
        row.difference - step * math.hypot(below_a, above_b),
        row.difference + step * math.hypot(above_a, below_b),
    )
    if paired:
        p = stats.binomtest(int(np.sum(a & ~b)), int(np.sum(a != b))).pvalue if (a != b).any() else 1.0
    else:
        p = stats.fisher_exact([[sample.sum(), (~sample).sum()] for sample in (a, b)]).pvalue
    return row._replace(lower=lower, upper=upper, p=float(p), test="exact McNemar" if paired else "Fisher's exact")


def holm(p_values: Sequence[float]) -> list[float]:
    """Return the p-values with the adjustment of Holm (1979)."""
    order = np.argsort(p_values, kind="stable")
    adjusted = np.maximum.accumulate(np.asarray(p_values, float)[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)].tolist()
