"""Group means on the sheet's own days, and tests of group, day and group × day.

The tests are the ANOVA-type statistics of Brunner, Dette and Munk (1997). The covariance of the
means is estimated from whole animals, so it allows any correlation between days, unequal variances,
missing days and crossovers. Box's approximation gives the degrees of freedom, as in the correction
of Greenhouse and Geisser.
"""

import collections
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.data.cow import Cow
from follijax.data.scans import levels_of, scans
from follijax.study.hormones import series_in
from follijax.study.inference.results import Significance, sem_of

LARGEST = "largest_follicle"
_ROUNDING = 1e-10
_OWN_TIMES = 1.5  # With so many different times for each date, the animals have no common ones.
_ABOUT_DAILY = 0.75  # In days. It is the shortest usual gap between such examinations.
_EVENING = 0.25  # A scan this long before midnight belongs to the next date.


class DayRow(NamedTuple):
    """A row of `by-day.csv`."""

    series: str
    group: str | None
    day: float
    n: int
    mean: float
    sem: float


class DayTest(NamedTuple):
    """A row of `by-day-tests.csv`.

    `p` is NaN where too few animals were measured on the same days.
    """

    series: str
    effect: str
    p: float
    statistic: float = math.nan
    df1: float = math.nan
    df2: float = math.nan


def by_day_tables(cows: Sequence[Cow], groups: Sequence[str]) -> tuple[list[DayRow], list[DayTest]]:
    animals = list(dict.fromkeys(cow.name for cow in cows))
    shown = [group for group in (*groups, None) if any(cow.group == group for cow in cows)]
    rows: list[DayRow] = []
    tests = []
    for series in (LARGEST, *series_in(cows)):
        days, values = _values(cows, series, shown, animals)
        if not len(days):
            continue
        for group, of_group in zip(shown, values, strict=True):
            rows += _rows_of(series, group, days, of_group)
        grouped = values[: max(len(groups), 1)]  # Animals without a group come last.
        for effect, found in repeated_measures(grouped).items():
            tests.append(DayTest(series, effect, found.p, found.statistic, found.df1, found.df2))
    return rows, tests


def _rows_of(
    series: str, group: str | None, days: np.ndarray, values: Float[np.ndarray, "animal day"]
) -> Iterator[DayRow]:
    for day, of_day in zip(days.tolist(), values.T, strict=True):
        measured = of_day[np.isfinite(of_day)]
        if len(measured):
            yield DayRow(
                series, group, day, len(measured), float(measured.mean()), sem_of(measured)
            )


def _values(
    cows: Sequence[Cow], series: str, groups: Sequence[str | None], animals: list[str]
) -> tuple[Float[np.ndarray, " day"], Float[np.ndarray, "group animal day"]]:
    """Return the days, and each animal's mean on each. It is NaN where she has no value."""
    points = [_largest(cow) if series == LARGEST else levels_of(cow, series) for cow in cows]
    drops_times = _are_daily_at_own_times([[day for day, _ in record] for record in points])
    found = collections.defaultdict(list)
    number = {name: index for index, name in enumerate(animals)}
    for cow, record in zip(cows, points, strict=True):
        for day, value in record:
            counted_day = math.floor(day + _EVENING) if drops_times else round(day, 2)
            found[groups.index(cow.group), number[cow.name], counted_day].append(value)

    days = np.unique([day for *_, day in found]).astype(float)
    values = np.full((len(groups), len(animals), len(days)), np.nan)
    for (group, animal, day), same in found.items():
        values[group, animal, np.searchsorted(days, day)] = sum(same) / len(same)
    return days, values


def _are_daily_at_own_times(days_by_record: list[list[float]]) -> bool:
    times = {round(day, 2) for days in days_by_record for day in days}
    dates = {round(day) for day in times}
    gaps = [float(np.median(np.diff(days))) for days in days_by_record if len(days) > 1]
    return len(times) > _OWN_TIMES * len(dates) and min(gaps, default=1) > _ABOUT_DAILY


def _largest(cow: Cow) -> list[tuple[float, float]]:
    points = []
    for scan in scans(cow):
        rows = [row for row in scan.values() if row.is_measured]
        if rows:
            points.append((rows[0].day, max(row.value or 0 for row in rows)))
    return points


def repeated_measures(values: Float[np.ndarray, "group animal day"]) -> dict[str, Significance]:
    """Return the test of each effect.

    A day counts if each group has two animals on it, and half of its usual number.
    """
    counts = np.isfinite(values).sum(axis=1)
    is_usual = 2 * counts >= counts.max(axis=1, keepdims=True)
    values = values[..., ((counts >= 2) & is_usual).all(axis=0)]
    groups, _, days = values.shape

    def contrast(size: int) -> np.ndarray:
        return np.eye(size) - 1 / size

    def average(size: int) -> np.ndarray:
        return np.full((1, size), 1 / size)

    effects = ("group", "day", "group x day") if groups > 1 else ("day",)
    tests = dict.fromkeys(effects, Significance())
    if groups > 1 and days > 0:
        tests["group"] = _anova_type_test(values, contrast(groups), average(days))
    if days > 1:
        tests["day"] = _anova_type_test(values, average(groups), contrast(days))
    if groups > 1 and days > 1:
        tests["group x day"] = _anova_type_test(values, contrast(groups), contrast(days))
    return tests


def _anova_type_test(
    values: Float[np.ndarray, "group animal day"], of_groups: np.ndarray, of_days: np.ndarray
) -> Significance:
    """Test whether `of_groups @ means @ of_days.T` is 0."""
    groups, animals, _ = values.shape
    counts = np.isfinite(values).sum(axis=1, keepdims=True)
    means = np.nansum(values, axis=1, keepdims=True) / counts
    # The squares of the animals' influences add up to the covariance of the means.
    influence = np.nan_to_num(values - means) / np.sqrt(counts * (counts - 1))
    parts = np.einsum("hg,gad->gahd", of_groups, influence @ of_days.T).reshape(groups, animals, -1)
    by_animal = parts.sum(axis=0)
    variance = np.sum(by_animal**2)
    if not variance > _ROUNDING**2 * np.sum(means**2):
        return Significance()

    contrasts = of_groups @ means[:, 0] @ of_days.T
    statistic = float(np.sum(contrasts**2) / variance)
    numerator = float(variance**2 / np.sum((by_animal.T @ by_animal) ** 2))
    # Satterthwaite's degrees of freedom, which cannot exceed those of all the animals.
    by_group = np.sum(parts**2, axis=(1, 2))
    of_each_group = counts.mean(axis=(1, 2)) - 1
    freedom = by_group.sum() ** 2 / np.sum(by_group**2 / of_each_group)
    measured_animals = np.isfinite(values).any(axis=(0, 2)).sum()
    denominator = numerator * float(min(freedom, measured_animals - 1))
    p = _upper_tail_of_f(statistic, numerator, denominator)
    return Significance("ANOVA-type", p, statistic, numerator, denominator)


def _upper_tail_of_f(statistic: float, numerator: float, denominator: float) -> float:
    # Importing SciPy would double the time of a single animal's fit.
    from scipy.special import fdtrc

    return float(fdtrc(numerator, denominator, statistic))
