"""Group means on the sheet's own days, and tests of group, day and group × day.

The tests are the ANOVA-type statistics of Brunner, Dette and Munk (1997). The covariance of the means
is estimated from whole animals, so it allows any correlation between days, unequal variances, missing
days and crossovers. Box's approximation gives the degrees of freedom, as in the correction of
Greenhouse and Geisser.
"""

import collections
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.conventions import ESTRADIOL
from follijax.data.cow import Cow
from follijax.data.scans import levels_of, scans

LARGEST = "largest_follicle"


class DayRow(NamedTuple):
    """A row of `by-day.csv`."""

    series: str
    group: str | None
    day: float
    n: int
    mean: float
    sem: float


class DayTest(NamedTuple):
    """A row of `by-day-tests.csv`. `p` is NaN where too few animals were measured on the same days."""

    series: str
    effect: str
    p: float


def by_day_tables(cows: Sequence[Cow], groups: Sequence[str]) -> tuple[list[DayRow], list[DayTest]]:
    rows, tests, animals = [], [], list(dict.fromkeys(cow.name for cow in cows))
    shown = [group for group in (*groups, None) if any(cow.group == group for cow in cows)]
    for series in (LARGEST, *sorted({name for cow in cows for name in cow.series if name not in cow.doses}), ESTRADIOL):
        days, values = _values(cows, series, shown, animals)
        counts = np.isfinite(values).sum(axis=1)
        for g, d in zip(*np.nonzero(counts), strict=True):
            of_day = values[g, :, d][np.isfinite(values[g, :, d])]
            sem = of_day.std(ddof=1) / math.sqrt(len(of_day)) if len(of_day) > 1 else math.nan
            rows.append(DayRow(series, shown[g], float(days[d]), len(of_day), float(of_day.mean()), float(sem)))
        if len(days):
            tests += [DayTest(series, *test) for test in repeated_measures(values[: max(len(groups), 1)])]
    return rows, tests


def _values(
    cows: Sequence[Cow], series: str, groups: Sequence[str | None], animals: list[str]
) -> tuple[Float[np.ndarray, " day"], Float[np.ndarray, "group animal day"]]:
    """Times of day are dropped if the animals were examined about daily, each at her own time."""
    points = [_largest(cow) if series == LARGEST else levels_of(cow, series) for cow in cows]
    times = {round(day, 2) for record in points for day, _ in record}
    gaps = [np.median(np.diff([day for day, _ in record])) for record in points if len(record) > 1]
    digits = 0 if len(times) > 1.5 * len({round(day) for day in times}) and min(gaps, default=1) > 0.75 else 2
    found, number = collections.defaultdict(list), {name: k for k, name in enumerate(animals)}
    for cow, record in zip(cows, points, strict=True):
        for day, value in record:
            whole = math.floor(day + 0.25)  # A scan in the afternoon belongs to its own date.
            found[groups.index(cow.group), number[cow.name], round(day, digits) if digits else whole].append(value)
    days = np.unique([day for *_, day in found])
    values = np.full((len(groups), len(animals), len(days)), np.nan)
    for (group, animal, day), same in found.items():
        values[group, animal, np.searchsorted(days, day)] = sum(same) / len(same)
    return days, values


def _largest(cow: Cow) -> list[tuple[float, float]]:
    measured = ([row for row in scan.values() if row.is_measured] for scan in scans(cow))
    return [(rows[0].day, max(row.value or 0 for row in rows)) for rows in measured if rows]


def repeated_measures(values: Float[np.ndarray, "group animal day"]) -> Iterator[tuple[str, float]]:
    """Yield each effect with its p. A day counts if each group has two animals on it, and half of its usual number."""
    counts = np.isfinite(values).sum(axis=1)
    kept = ((counts >= 2) & (2 * counts >= counts.max(axis=1, keepdims=True))).all(axis=0)
    values, counts, (groups, days) = values[..., kept], counts[:, None, kept], (len(values), int(kept.sum()))
    means = np.nansum(values, axis=1, keepdims=True) / counts
    influence = np.nan_to_num(values - means) / np.sqrt(counts * (counts - 1))
    for effect, across in {"group": (True, False), "day": (False, True), "group x day": (True, True)}.items():
        if across[0] and groups < 2:
            continue
        if days < 1 + across[1]:
            yield effect, math.nan
            continue
        left, right = (
            np.eye(n) - 1 / n if is_contrasted else np.full((1, n), 1 / n)
            for n, is_contrasted in zip((groups, days), across, strict=True)
        )
        parts = np.einsum("hg,gad->gahd", left, influence @ right.T).reshape(*values.shape[:2], -1)
        by_animal, by_group = parts.sum(axis=0), np.sum(parts**2, axis=(1, 2))
        if not (total := np.sum(by_animal**2)) > 1e-20 * np.sum(means**2):
            yield effect, math.nan
            continue
        numerator = total**2 / np.sum((by_animal.T @ by_animal) ** 2)
        animals = np.isfinite(values).any(axis=(0, 2)).sum()
        freedom = min(by_group.sum() ** 2 / np.sum(by_group**2 / (counts.mean(axis=(1, 2)) - 1)), animals - 1)
        statistic = np.sum((left @ means[:, 0] @ right.T) ** 2) / total
        yield effect, _upper_tail_of_f(statistic, numerator, numerator * freedom)


def _upper_tail_of_f(statistic: float, numerator: float, denominator: float) -> float:
    from scipy.special import fdtrc  # Importing SciPy would double the time of a single animal's fit.

    return float(fdtrc(numerator, denominator, statistic))
