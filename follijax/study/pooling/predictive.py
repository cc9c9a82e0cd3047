"""The visual predictive check: do herds simulated from the estimates look like the real one?"""

import collections
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.conventions import SIZE
from follijax.data.cow import Cow
from follijax.data.scans import tracks
from follijax.data.waves import find_waves
from follijax.runtime.devices import in_parallel
from follijax.study.pooling.batches import Batches, ByRow, BySlot
from follijax.study.pooling.estimation import Estimate
from follijax.study.pooling.linear_mixed import row_deviations
from follijax.study.pooling.links import Link
from follijax.study.smoothing import square_root

HERDS = 100
PERCENTILES = (10, 50, 90)
_MOST_BINS = 14
_FEWEST_IN_BIN = 3
_LOWEST_RANK = 2  # From the second subordinate on, all follicles have one role.


class CheckRow(NamedTuple):
    """One percentile over cows in one span of days: as measured, and its simulated 95% range."""

    series: str
    day: float
    percentile: int
    observed: float
    lower: float
    upper: float


def predictive_check(
    estimate: Estimate, rng: np.random.Generator, progress: Callable[[int], None]
) -> list[CheckRow]:
    """Each simulated cow has a real one's group, days and follicles.

    Sizes are of each scan's largest follicle.
    """
    population = estimate.linear.population
    batches = population.batches
    root = square_root(population.variation.covariance(estimate.variances))
    noise = population.variation.noise_sizes(estimate.variances)[batches.row_series]
    redraw = _by_role(estimate) if population.follows_scans else None

    def simulated(rng: np.random.Generator) -> ByRow:
        drawn = rng.standard_normal(estimate.point.effects.shape) @ root.T
        effects = population.by_record(drawn)
        if redraw:
            effects = redraw(effects, rng)
        linked = population.linked(estimate.point.fixed, population.by_animal(effects))
        values = population.through_links(Link.value, linked)
        predicted, _ = batches.solve(values, with_slopes=False)
        return predicted + row_deviations(noise, predicted) * rng.standard_normal(predicted.shape)

    herds = [batches.readings.value]
    for done, herd in enumerate(in_parallel(simulated, rng.spawn(HERDS)), 1):
        herds.append(herd)
        progress(done)
    return [row for name in batches.series for row in _of_series(batches, herds, name)]


def _by_role(estimate: Estimate) -> Callable[[BySlot, np.random.Generator], BySlot]:
    """Return a function that gives each follicle the effects of a random one with the same role.

    A simulated follicle keeps the days on which the real one was seen, and those depend on its
    fate. So it must be drawn from follicles of the same rank in their wave, which ovulated if it
    did.
    """
    population = estimate.linear.population
    batches = population.batches
    fitted = population.by_record(estimate.linear.point.effects)
    roles = collections.defaultdict(list)
    for record, problem in enumerate(batches.problems):
        ranks = _ranks(problem.cow)
        seen = tracks(problem.cow)
        for follicle, name in enumerate(problem.follicles):
            own = [at for at in batches.columns[record] if batches.slots[at].follicle == follicle]
            has_ovulated = math.isfinite(seen[name].end)
            fields = tuple(batches.slots[at].field for at in own)
            roles[ranks.get(name), has_ovulated, fields].append((record, own))

    def redraw(effects: BySlot, rng: np.random.Generator) -> BySlot:
        for members in roles.values():
            sources = rng.integers(len(members), size=len(members))
            for member, source in zip(members, sources, strict=True):
                effects[member] = fitted[members[source]]
        return effects

    return redraw


def _ranks(cow: Cow) -> dict[str, int]:
    ranks = {}
    for wave in find_waves(cow):
        for rank, name in enumerate((wave.dominant, *wave.subordinates)):
            ranks[name] = min(rank, _LOWEST_RANK)
    return ranks


def _of_series(batches: Batches, herds: list[ByRow], name: str) -> Iterator[CheckRow]:
    """The first of the `herds` is the measured one."""
    days, largest = _largest_by_scan(batches, herds, name)
    edges = np.unique(days)
    if len(edges) > 2 * _MOST_BINS:
        edges = np.unique(np.quantile(days, np.arange(_MOST_BINS) / _MOST_BINS))
    spans = np.searchsorted(edges, days, side="right")
    for span in np.unique(spans):
        within = spans == span
        if within.sum() < _FEWEST_IN_BIN:
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # A simulated cow may be unsolvable.
            levels = np.percentile(largest[within], PERCENTILES, axis=0)
            ranges = np.nanpercentile(levels[:, 1:], (2.5, 97.5), axis=1).T
        day = float(days[within].mean())
        by_percentile = zip(PERCENTILES, levels[:, 0].tolist(), ranges.tolist(), strict=True)
        for percentile, observed, (lower, upper) in by_percentile:
            yield CheckRow(name, day, percentile, observed, lower, upper)


def _largest_by_scan(
    batches: Batches, herds: list[ByRow], name: str
) -> tuple[Float[np.ndarray, " scan"], Float[np.ndarray, "scan herd"]]:
    """Return the day of each record's every scan or sample, and its largest value in each herd."""
    readings = batches.readings
    is_observed = readings.measured | readings.censored
    of_series = is_observed & (batches.row_series == batches.series.index(name))
    records, _ = np.nonzero(of_series)
    days = batches.row_day[of_series]
    if name == SIZE:  # One scan's times differ a little.
        days = days.round(1)
    scans, scan_of_row = np.unique(np.column_stack([records, days]), axis=0, return_inverse=True)

    # A simulated value under the usual limit would not have been seen either.
    limits = readings.value[of_series & readings.censored]
    floor = np.median(limits) if len(limits) else -np.inf
    largest = np.full((len(scans), len(herds)), floor)
    values = np.stack([herd[of_series] for herd in herds], axis=1)
    with np.errstate(invalid="ignore"):
        np.maximum.at(largest, scan_of_row.ravel(), values)
    return scans[:, 1], largest
