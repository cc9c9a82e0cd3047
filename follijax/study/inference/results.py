"""What the tests give."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

GROUP = "group"
TREND = "trend"
LINEAR_MODEL = "linear model"
LOG_RANK = "log-rank"
NOT_ALLOWING = ", not allowing for "


@dataclasses.dataclass(frozen=True)
class Significance:
    """A test's name and its outcome. What the data leave open is NaN.

    With both degrees of freedom the statistic is F, and with only the first it is χ².
    """

    test: str = ""
    p: float = math.nan
    statistic: float = math.nan
    df1: float = math.nan
    df2: float = math.nan


@dataclasses.dataclass(frozen=True)
class Difference:
    """A group's mean minus the reference's, with its 95% interval and the animals behind it."""

    n: int
    n_reference: int
    value: float
    lower: float = math.nan
    upper: float = math.nan
    significance: Significance = Significance()


@dataclasses.dataclass(frozen=True)
class Analysis:
    """What was found about one quantity.

    Attributes:
        differences: each group's, from the reference.
        effects: the tests of whole effects, by their names.
        medians: each group's median day, if some days are censored.
    """

    differences: dict[str, Difference]
    effects: dict[str, Significance]
    medians: dict[str, float] = dataclasses.field(default_factory=dict)


def sem_of(values: Sequence[float] | np.ndarray) -> float:
    """Return the standard error of the mean, which one value does not have."""
    if len(values) < 2:
        return math.nan
    return float(np.std(values, ddof=1) / math.sqrt(len(values)))


def holm(p_values: Sequence[float]) -> list[float]:
    """Return the p-values with the adjustment of Holm (1979)."""
    # statsmodels has it too. But a study of two groups needs nothing else from there, and the
    # import would take a third of its time.
    order = np.argsort(p_values, kind="stable")
    remaining = np.arange(len(order), 0, -1)
    adjusted = np.maximum.accumulate(np.asarray(p_values, float)[order] * remaining)
    return np.minimum(adjusted, 1)[np.argsort(order)].tolist()


def caveat_of(test: str) -> str:
    """Return what a test's name says that it leaves out, or nothing."""
    _, marker, terms = test.partition(NOT_ALLOWING)
    return marker + terms
