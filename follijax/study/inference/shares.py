"""Shares in three or more groups."""

import collections
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats
from statsmodels.stats.contingency_tables import Table, cochrans_q

from follijax.study.inference.results import Significance
from follijax.study.units import Unit

_TABLES_DRAWN = 99_999


def overall(units: Sequence[Unit]) -> Significance:
    table, _ = _counts(units)
    if len(table) < 2:
        return Significance()
    if not table.any(axis=0).all():
        return Significance("Fisher's exact", 1.0)
    if len(table) == 2:
        return Significance("Fisher's exact", float(stats.fisher_exact(table).pvalue))
    method = stats.MonteCarloMethod(n_resamples=_TABLES_DRAWN, rng=np.random.default_rng(0))
    p = stats.fisher_exact(table, method=method).pvalue
    return Significance("Fisher's exact, by simulation", float(p))


def trend(units: Sequence[Unit], doses: Mapping[str, float]) -> Significance:
    table, groups = _counts(units)
    if len(table) < 2 or not table.any(axis=0).all():
        return Significance()
    scores = np.array([doses[group] for group in groups])
    result = Table(table, shift_zeros=False).test_ordinal_association(row_scores=scores)
    return Significance("Cochran–Armitage", float(result.pvalue), float(result.zscore) ** 2, df1=1)


def overall_in_a_crossover(units: Sequence[Unit]) -> Significance:
    """Only the animals that were in every group count."""
    groups = sorted({str(unit.group) for unit in units})
    by_animal: dict[str, dict[str | None, float]] = collections.defaultdict(dict)
    for unit in units:
        by_animal[unit.animal][unit.group] = unit.value
    complete = [own for own in by_animal.values() if len(own) == len(groups)]
    values = np.array([[own[group] for group in groups] for own in complete])
    if len(values) < 2 or not np.ptp(values, axis=1).any():
        return Significance()
    result = cochrans_q((values == values.max()).astype(int))
    return Significance("Cochran's Q", float(result.pvalue), float(result.statistic), result.df)


def _counts(units: Sequence[Unit]) -> tuple[np.ndarray, list[str]]:
    """Return a row for each group, with its animals at the lower value and at the higher."""
    highest = max((unit.value for unit in units), default=0)
    groups = list(dict.fromkeys(str(unit.group) for unit in units))
    counts = collections.Counter((unit.group, unit.value == highest) for unit in units)
    return np.array([[counts[group, False], counts[group, True]] for group in groups]), groups
