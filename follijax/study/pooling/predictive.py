"""The visual predictive check: do herds simulated from the estimates look like the one that was measured?"""

import collections
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from follijax.conventions import SIZE
from follijax.data.scans import tracks
from follijax.data.waves import find_waves
from follijax.fitting.likelihood import standard_deviation
from follijax.runtime.devices import in_parallel
from follijax.study.pooling.batches import Batches, ByRow, BySlot
from follijax.study.pooling.estimation import Estimate
from follijax.study.pooling.links import Link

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
    estimate: Estimate, rng: np.random.Generator, progress: Callable[[int], None]
) -> list[CheckRow]:
    """Each simulated cow has a real one's group, days and follicles. Sizes are of each scan's largest follicle."""
    population = estimate.linear.population
    point = estimate.point
    batches = population.batches
    root = _root(population.variation.covariance(estimate.variances))
    noise = population.variation.noise_sizes(estimate.variances)[batches.row_series]
    redraw = _by_role(estimate) if population.follows_scans else None

    def simulated(rng: np.random.Generator) -> ByRow:
        effects = population.by_record(rng.standard_normal(point.effects.shape) @ root.T)
        linked = population.linked(
            point.fixed, population.by_animal(redraw(effects, rng) if redraw else effects)
        )
        predicted, _ = batches.solve(
            population.through_links(Link.value, linked), with_slopes=False
        )
        return predicted + standard_deviation(noise, predicted[..., None])[
            ..., 0
        ] * rng.standard_normal(predicted.shape)

    herds = [batches.readings.value]
    for done, herd in enumerate(in_parallel(simulated, rng.spawn(HERDS)), 1):
        herds.append(herd)
        progress(done)
    return [
        row for k, name in enumerate(batches.series) for row in _of_series(batches, herds, k, name)
    ]


def _root(covariance: np.ndarray) -> np.ndarray:
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(variances, 0))


def _by_role(estimate: Estimate) -> Callable[[BySlot, np.random.Generator], BySlot]:
    """Return a function that gives each follicle the effects of a random one with the same role.

    A simulated follicle keeps the days on which the real one was seen, and those depend on its fate.
    So it must be drawn from follicles of the same rank in their wave, which ovulated if it did.
    """
    population = estimate.linear.population
    batches = population.batches
    fitted = population.by_record(estimate.linear.point.effects)
    roles = collections.defaultdict(list)
    for record, problem in enumerate(batches.problems):
        ranks = {
            name: rank
            for w in find_waves(problem.cow)
            for rank, name in enumerate((w.dominant, *w.subordinates))
        }
        seen = tracks(problem.cow)
        for k, name in enumerate(problem.follicles):
            slots = [at for at in batches.columns[record] if batches.slots[at].follicle == k]
            rank = min(ranks.get(name, -1), 2)
            has_ovulated = math.isfinite(seen[name].end)
            fields = tuple(batches.slots[at].field for at in slots)
            role = (rank, has_ovulated, fields)
            roles[role].append((record, slots))

    def redraw(effects: BySlot, rng: np.random.Generator) -> BySlot:
        for members in roles.values():
            for (record, slots), source in zip(
                members, rng.integers(len(members), size=len(members)), strict=True
            ):
                effects[record, slots] = fitted[members[source]]
        return effects

    return redraw


def _of_series(batches: Batches, herds: list[ByRow], index: int, name: str) -> list[CheckRow]:
    value = batches.readings.value
    measured = batches.readings.measured
    censored = batches.readings.censored
    of_series = (measured | censored) & (batches.row_series == index)
    limits = value[of_series & censored]
    floor = np.median(limits) if len(limits) else -np.inf
    # One scan's times differ a little.
    days = batches.row_day[of_series].round(1) if name == SIZE else batches.row_day[of_series]
    scans, scan_of_row = np.unique(
        np.c_[np.nonzero(of_series)[0], days], axis=0, return_inverse=True
    )
    largest = np.full((len(scans), len(herds)), floor)
    with np.errstate(invalid="ignore"):  # a simulated cow may be unsolvable
        np.maximum.at(
            largest, scan_of_row.ravel(), np.stack([herd[of_series] for herd in herds], axis=1)
        )
    days = scans[:, 1]
    found = []
    edges = np.unique(days)
    if len(edges) > 2 * _MOST_BINS:
        edges = np.unique(np.quantile(days, np.arange(_MOST_BINS) / _MOST_BINS))
    for span in range(len(edges)):
        within = np.searchsorted(edges, days, side="right") == span + 1
        if within.sum() >= _FEWEST_IN_BIN:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                levels = np.percentile(largest[within], PERCENTILES, axis=0)
                ranges = np.nanpercentile(levels[:, 1:], (2.5, 97.5), axis=1).T
            day = float(days[within].mean())
            measured_levels = levels[:, 0].tolist()
            for percentile, level, ends in zip(
                PERCENTILES, measured_levels, ranges.tolist(), strict=True
            ):
                found.append(CheckRow(name, day, percentile, level, *ends))
    return found
