"""The visual predictive check: do herds simulated from the estimates look like the one that was measured?"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from follijax.runtime.devices import in_parallel
from follijax.study.pooling.batches import ByRow
from follijax.study.pooling.estimation import Estimate
from follijax.study.pooling.links import Link
from follijax.study.pooling.population import Population

HERDS = 100
PERCENTILES = (10, 50, 90)
_MOST_BINS = 14
_FEWEST_IN_BIN = 3


class CheckRow(NamedTuple):
    """One percentile over cows, in one span of days: as measured, and its 95% range among the simulated herds."""

    series: str
    day: float
    percentile: int
    observed: float
    lower: float
    upper: float


def predictive_check(
    population: Population, estimate: Estimate, rng: np.random.Generator, progress: Callable[[int], None]
) -> list[CheckRow]:
    """Each simulated cow has a real one's group, days and follicles. Sizes are of each scan's largest follicle."""
    rows, variation = population.batches.rows, population.variation
    variances, directions = np.linalg.eigh(variation.covariance(estimate.spreads))
    root, herds = directions * np.sqrt(np.maximum(variances, 0)), [rows.value]

    def simulated(rng: np.random.Generator) -> ByRow:
        linked = population.linked(estimate.point.fixed, rng.standard_normal(estimate.point.deviations.shape) @ root.T)
        predicted, _ = population.batches.solve(population.through_links(Link.value, linked), with_slopes=False)
        return predicted + estimate.noise[rows.series] * rng.standard_normal(predicted.shape)

    for done, herd in enumerate(in_parallel(simulated, rng.spawn(HERDS)), 1):
        herds.append(herd)
        progress(done)
    return [row for k, name in enumerate(population.batches.series) for row in _of_series(population, herds, k, name)]


def _of_series(population: Population, herds: list[ByRow], index: int, name: str) -> list[CheckRow]:
    rows = population.batches.rows
    own = (rows.measured | rows.unseen) & (rows.series == index)
    floor = np.median(rows.value[own & rows.unseen]) if (own & rows.unseen).any() else -np.inf
    scans, scan_of_row = np.unique(np.c_[np.nonzero(own)[0], rows.day[own].round(1)], axis=0, return_inverse=True)
    largest = np.full((len(scans), len(herds)), floor)
    with np.errstate(invalid="ignore"):  # a simulated cow may be unsolvable
        np.maximum.at(largest, scan_of_row.ravel(), np.stack([herd[own] for herd in herds], axis=1))
    days, found = scans[:, 1], []
    edges = np.unique(
        days if len(np.unique(days)) <= 2 * _MOST_BINS else np.quantile(days, np.arange(_MOST_BINS) / _MOST_BINS)
    )
    for span in range(len(edges)):
        if (within := np.searchsorted(edges, days, side="right") == span + 1).sum() >= _FEWEST_IN_BIN:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                levels = np.percentile(largest[within], PERCENTILES, axis=0)
                ranges = np.nanpercentile(levels[:, 1:], (2.5, 97.5), axis=1).T
            day = float(days[within].mean())
            found += [
                CheckRow(name, day, p, float(level[0]), *map(float, ends))
                for p, level, ends in zip(PERCENTILES, levels, ranges, strict=True)
            ]
    return found
