"""Where the estimation starts: from single fits of a few cows, and of any that it loses."""

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from follijax.data.cow import Cow
from follijax.errors import ComputationError
from follijax.fitting.herd import for_each_cow
from follijax.fitting.problem import Problem
from follijax.fitting.result import FitResult
from follijax.fitting.search.starts import draw_starts
from follijax.fitting.space import Flags, Vectors
from follijax.study.pooling.batches import Batches, ByRow, BySlot, RowFlags
from follijax.study.pooling.estimation import Estimate, Estimator
from follijax.study.pooling.links import Link
from follijax.study.pooling.population import Population

ByRecord = Bool[np.ndarray, " record"]
_SCOUTS = 4
_GUESSES = 16
_BY_CHANCE = 1e-3  # How often a record that the herd's model does follow counts as a stray.
_MUCH_FURTHER = 2.5
_FEWEST_POINTS = 10  # A single fit of fewer points can be close by chance.
_NEGLIGIBLE = 1e-3  # An RMSD, as a share of the largest value.
_NEAR_MEDIAN = 2  # As a factor.


class SingleFits:
    """Made when they are first needed. None stands for a cow who cannot be fitted alone."""

    def __init__(
        self,
        cows: Mapping[str, Cow],
        fit: Callable[[str], FitResult],
        progress: Callable[[int], None],
    ) -> None:
        self.cows = cows
        self._fit = fit
        self._progress = progress
        self.fits: dict[str, FitResult | None] = {}

    def add(self, chosen: ByRecord) -> bool:
        """Fit these records singly, and return whether that gave any new fit."""
        labels = [
            label for label in itertools.compress(self.cows, chosen) if label not in self.fits
        ]
        wanted = {label: self.cows[label] for label in labels}
        for label, outcome in for_each_cow(wanted, self._fit):
            self.fits[label] = outcome if isinstance(outcome, FitResult) else None
            self._progress(len(self.fits))
        return any(self.fits[label] for label in wanted)

    def rmsds(self, series: str) -> dict[str, float]:
        """Return the RMSD of each fit that has enough points of a series."""
        rmsds = {}
        for label, fit in self.fits.items():
            score = fit.scores.get(series) if fit else None
            if score and score.n >= _FEWEST_POINTS:
                rmsds[label] = score.rmsd
        return rmsds


def poorly_fitted(fits: Mapping[str, FitResult | None]) -> list[str]:
    return [label for label, fit in fits.items() if fit and any(map(fit.is_poor, fit.scores))]


def best_estimate(
    population: Population,
    singles: SingleFits,
    rng: np.random.Generator,
    progress: Callable[[int], None],
) -> Estimate:
    """Single fits take most of the time, and a few give as good a start as all.

    Any sign of trouble adds more.
    """
    everyone = np.ones(len(singles.cows), bool)
    singles.add(_scouts(population.batches.problems))
    if not all(singles.fits.values()) or poorly_fitted(singles.fits):
        singles.add(everyone)
    best: Estimate | None = None
    while True:
        start = _start(population, [singles.fits.get(label) for label in singles.cows], rng)
        try:
            estimate = Estimator(population, start).run(progress)
        except ComputationError:
            if singles.add(everyone):
                continue
            if best is None:
                raise
            return best
        if best is None or estimate.settled >= best.settled:
            best = estimate
        is_sound = estimate.settled and not missed(population.batches, estimate, singles)
        if not singles.add(_strays(population.batches, estimate) if is_sound else everyone):
            return best


def missed(batches: Batches, estimate: Estimate, singles: SingleFits) -> list[str]:
    """Return the cows who lie much further from their pooled curves than from their own."""
    labels = list(singles.cows)
    found = set()
    for name, rows in zip(batches.series, batches.measured_rows, strict=True):
        alone = singles.rmsds(name)
        if not alone:
            continue
        negligible = _NEGLIGIBLE * np.abs(batches.readings.value[rows]).max()
        usual = max(np.median(list(alone.values())), negligible)
        pooled = np.sqrt(_mean_squares(batches, estimate, rows))
        for label, rmsd in alone.items():
            if pooled[labels.index(label)] > _MUCH_FURTHER * max(rmsd, usual):
                found.add(label)
    return [label for label in labels if label in found]


def _mean_squares(
    batches: Batches, estimate: Estimate, of_series: RowFlags, unit: ByRow | float = 1.0
) -> Float[np.ndarray, " record"]:
    residuals = (estimate.linear.point.predicted - batches.readings.value) / unit
    squares = np.sum(residuals**2, axis=1, where=of_series)
    return squares / np.maximum(of_series.sum(axis=1), 1)


def _scouts(problems: Sequence[Problem]) -> ByRecord:
    """Return a few records of each group, or all if the model has events with their many optima."""
    if any(problem.dependencies.event_count for problem in problems):
        return np.ones(len(problems), bool)
    groups = np.array([problem.cow.group or "" for problem in problems])
    names = np.unique(groups)
    count = max(2, _SCOUTS // len(names))
    chosen = np.zeros(len(problems), bool)
    for group in names:
        members = np.flatnonzero(groups == group)
        evenly = np.linspace(0, len(members) - 1, count).astype(int)
        chosen[members[evenly]] = True
    return chosen


def _strays(batches: Batches, estimate: Estimate) -> ByRecord:
    """Return the records that lie much further from their curves than most, in any series."""
    deviation = estimate.linear.deviation(estimate.variances)
    found = np.zeros(len(batches.problems), bool)
    for rows in batches.measured_rows:
        points = np.maximum(rows.sum(axis=1), 1)
        variances = _mean_squares(batches, estimate, rows, deviation)
        typical = np.median(variances[rows.any(axis=1)])
        by_chance = stats.chi2.isf(_BY_CHANCE, points) / points
        found |= variances > typical * by_chance
    return found


def _start(
    population: Population, fits: Sequence[FitResult | None], rng: np.random.Generator
) -> BySlot:
    """Return each cow's own fit, with the herd's medians for what is shared or has no fit.

    Single fits lie all along the valleys in which parameters trade off. So she keeps her search
    coordinates, which undo those, and not her values; and each is brought within a factor of two of
    the herd's median.
    """
    batches = population.batches
    ratios = np.full((len(fits), len(batches.slots)), np.nan)
    for record, (problem, fit) in enumerate(zip(batches.problems, fits, strict=True)):
        values = problem.vector_of(fit.parameters) if fit else _guess(problem, rng)
        scaled = np.where(_is_size(problem), values, problem.space.ratios(values))
        ratios[record, batches.columns[record]] = scaled[problem.space.free]

    is_fitted = np.array([fit is not None for fit in fits])
    for field in population.fields:
        own = batches.slots_of(field)
        ratios[:, own] = _near_the_median(population, field, ratios[:, own], is_fitted)

    start = ratios.copy()
    for record, problem in enumerate(batches.problems):
        values = _from_ratios(problem, batches.values_of(record, ratios[record]))
        start[record, batches.columns[record]] = values[problem.space.free]
    population.measure_units(start)
    return population.through_links(Link.linked, start)


def _near_the_median(
    population: Population, field: str, ratios: BySlot, is_fitted: ByRecord
) -> BySlot:
    # A guess knows only the first sizes.
    if field != "x0" and np.isfinite(ratios[is_fitted]).any():
        ratios = np.where(is_fitted[:, None], ratios, np.nan)
    median = np.nanmedian(ratios)
    if field in population.shared:
        return np.full(ratios.shape, median)
    filled = np.nan_to_num(ratios, nan=median)
    if population.links[field].is_positive:
        return np.clip(filled, median / _NEAR_MEDIAN, median * _NEAR_MEDIAN)
    return filled


def _from_ratios(problem: Problem, ratios: Vectors) -> Vectors:
    space = problem.space
    is_ratio = space.relative & space.free & ~_is_size(problem)
    values = ratios.copy()
    for field in space.fields:  # Each scale is a value by the time that it is needed.
        span = space.span[field]
        scale = space.scale(field, space.split(values))
        values[span] *= np.where(is_ratio[span], scale, 1)
    return values


def _guess(problem: Problem, rng: np.random.Generator) -> Vectors:
    return np.median(draw_starts(problem, problem.space, _GUESSES, rng), axis=0)


def _is_size(problem: Problem) -> Flags:
    """x(0) is measured almost directly, so it keeps its value where others keep their ratio."""
    return problem.space.belongs_to(["x0"])
