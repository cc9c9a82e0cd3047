"""Where the estimation starts: from single fits of a few cows, and of any that it then fails to follow."""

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
_BY_CHANCE = 1e-3  # how often a record that the herd's model does follow counts as a stray
# a single fit of fewer points can be close by chance
_MUCH_FURTHER = 2.5
_FEWEST_POINTS = 10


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
        wanted = {
            label: self.cows[label]
            for label in itertools.compress(self.cows, chosen)
            if label not in self.fits
        }
        for label, outcome in for_each_cow(wanted, self._fit):
            self.fits[label] = outcome if isinstance(outcome, FitResult) else None
            self._progress(len(self.fits))
        return any(self.fits[label] for label in wanted)


def poorly_fitted(fits: Mapping[str, FitResult | None]) -> list[str]:
    return [label for label, fit in fits.items() if fit and any(map(fit.is_poor, fit.scores))]


def best_estimate(
    population: Population,
    singles: SingleFits,
    rng: np.random.Generator,
    progress: Callable[[int], None],
) -> Estimate:
    """Single fits take most of the time, and a few give as good a start as all. Any sign of trouble adds more."""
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
    """The cows who lie much further from their pooled curves than single fits do from theirs, in any series."""
    labels = list(singles.cows)
    found = []
    for name, of_series in zip(
        batches.series, batches.of_each_series(batches.readings.measured), strict=True
    ):
        scores = {
            label: fit.scores[name]
            for label, fit in singles.fits.items()
            if fit and name in fit.scores
        }
        alone = {label: score.rmsd for label, score in scores.items() if score.n >= _FEWEST_POINTS}
        if alone:
            negligible = 1e-3 * np.abs(batches.readings.value[of_series]).max()
            usual = max(np.median(list(alone.values())), negligible)
            pooled = dict(
                zip(labels, np.sqrt(_mean_squares(batches, estimate, of_series)), strict=True)
            )
            for label, rmsd in alone.items():
                if pooled[label] > _MUCH_FURTHER * max(rmsd, usual):
                    found.append(label)
    return [label for label in labels if label in found]


def _mean_squares(
    batches: Batches, estimate: Estimate, of_series: RowFlags, unit: ByRow | float = 1.0
) -> Float[np.ndarray, " record"]:
    squares = np.sum(
        ((estimate.linear.point.predicted - batches.readings.value) / unit) ** 2,
        axis=1,
        where=of_series,
    )
    return squares / np.maximum(of_series.sum(axis=1), 1)


def _scouts(problems: Sequence[Problem]) -> ByRecord:
    """Return a few records of each group. A model with events needs all, since their days have many local optima."""
    groups = np.array([problem.cow.group or "" for problem in problems])
    chosen = np.zeros(len(problems), bool)
    for group in (names := np.unique(groups)):
        members = np.flatnonzero(groups == group)
        count = max(2, _SCOUTS // len(names))
        chosen[members[np.linspace(0, len(members) - 1, count).astype(int)]] = True
    return chosen | any(problem.dependencies.event_count for problem in problems)


def _strays(batches: Batches, estimate: Estimate) -> ByRecord:
    """Return the records that lie much further from their curves than the typical one does, in any series."""
    found = np.zeros(len(batches.problems), bool)
    for of_series in batches.of_each_series(batches.readings.measured):
        points = np.maximum(of_series.sum(axis=1), 1)
        variances = _mean_squares(
            batches, estimate, of_series, estimate.linear.deviation(estimate.variances)
        )
        typical = np.median(variances[of_series.any(axis=1)])
        by_chance = stats.chi2.isf(_BY_CHANCE, points) / points
        found |= variances > typical * by_chance
    return found


def _start(
    population: Population, fits: Sequence[FitResult | None], rng: np.random.Generator
) -> BySlot:
    """Return each cow's own fit, with the herd's medians for the shared parameters and for cows without a fit.

    Single fits lie all along the valleys in which parameters trade off. So she keeps her search coordinates, which
    undo those, and not her values; and each is brought within a factor of two of the herd's median.
    """
    batches = population.batches
    ratios = np.full((len(fits), len(batches.slots)), np.nan)
    is_fitted = np.array([fit is not None for fit in fits])
    for record, (problem, fit) in enumerate(zip(batches.problems, fits, strict=True)):
        values = problem.vector_of(fit.parameters) if fit else _guess(problem, rng)
        scaled = np.where(_is_size(problem), values, problem.space.ratios(values))
        ratios[record, batches.columns[record]] = scaled[problem.space.free]
    for field in population.fields:
        selected = np.array([slot.field == field for slot in batches.slots])
        # a guess knows only the first sizes
        if field != "x0" and np.isfinite(ratios[np.ix_(is_fitted, selected)]).any():
            ratios[np.ix_(~is_fitted, selected)] = np.nan
        median = np.nanmedian(ratios[:, selected])
        near = np.nan_to_num(ratios[:, selected], nan=median)
        if population.links[field].is_positive:
            near = np.clip(near, median / 2, median * 2)
        ratios[:, selected] = median if field in population.shared else near
    for record, problem in enumerate(batches.problems):
        values = batches.values_of(record, ratios[record])
        space = problem.space
        is_ratio = space.relative & space.free & ~_is_size(problem)
        for field in space.fields:
            span = space.span[field]
            values[span] *= np.where(is_ratio[span], space.scale(field, space.split(values)), 1)
        ratios[record, batches.columns[record]] = values[space.free]
    population.measure_units(ratios)
    return population.through_links(Link.linked, ratios)


def _guess(problem: Problem, rng: np.random.Generator) -> Vectors:
    return np.median(draw_starts(problem, problem.space, _GUESSES, rng), axis=0)


def _is_size(problem: Problem) -> Flags:
    """x(0) is measured almost directly, so it keeps its value where others keep their ratio."""
    return np.array([slot.field == "x0" for slot in problem.space.slots.values()])
