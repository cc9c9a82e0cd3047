"""The parametric bootstrap: simulate the same sampling from the fit, and refit each copy."""

import dataclasses
import operator

import jax
import numpy as np

from follijax.errors import ComputationError, require
from follijax.fitting.estimates import Bootstrap, Interval
from follijax.fitting.likelihood import Readings, deviation_on_grid
from follijax.fitting.problem import Problem
from follijax.fitting.search.descent import run_descents
from follijax.fitting.search.multistart import SearchResult
from follijax.fitting.search.outcome import Outcome
from follijax.fitting.space import Space, Vectors
from follijax.fitting.stages import Stage
from follijax.fitting.uncertainty.bands import PERCENTILES, summarise
from follijax.fitting.uncertainty.determination import REFIT, Determination
from follijax.fitting.uncertainty.linear import noise_correction

_EFFORT = REFIT._replace(newton_steps=60)
_TAIL = 0.025
_ON_BOUND = 1e-5  # As a share of the bound.
_PATIENT = _EFFORT._replace(budget=2000)


def bootstrap(
    problem: Problem,
    searches: list[SearchResult],
    checks: list[Determination],
    rng: np.random.Generator,
) -> tuple[dict[str, Interval], Bootstrap]:
    """Return each free parameter's interval, and the bands and events of the refits."""
    fitted = searches[-1].best.values
    count = problem.settings.resamples
    readings = {}
    for found in searches:
        for name in found.best.predicted:
            readings[name] = _resampled(problem, found, name, count, rng)
    space = _with_drawn_priors(problem.space, fitted, count, rng)

    values = np.tile(fitted, (count, 1))
    solved = np.ones(count, bool)
    for stage in problem.stages:
        moving = space.pinned(space.free & ~problem.moving(stage), values)
        ends = _refitted(problem, stage, moving, values, readings)
        values = ends.values
        solved &= np.isfinite(ends.loss)
    if solved.mean() < 0.5:
        raise ComputationError(
            f"Most bootstrap refits of cow {problem.cow.label!r} failed. Try --intervals profile."
        )

    values = values[solved]
    intervals = {}
    for index in np.flatnonzero(problem.space.free).tolist():
        intervals[problem.space.names[index]] = _interval(problem.space, values, index)
    # Where the Jacobian can be trusted, percentiles alone come out a tenth too narrow.
    for check in checks:
        for name, (low, high) in check.intervals.items():
            intervals[name] = _widened(intervals[name], low, high)
    return intervals, summarise(problem, fitted, values, failed=count - len(values))


def _refitted(
    problem: Problem, stage: Stage, space: Space, starts: Vectors, readings: dict[str, Readings]
) -> Outcome:
    ends = run_descents(problem, stage, space, starts, _EFFORT, readings=readings)
    failed = np.isinf(ends.loss)
    if failed.any():  # Leaving out the copies that need more steps would bias the rest.
        take = operator.itemgetter(failed)
        some = jax.tree.map(take, readings)
        again = run_descents(
            problem, stage, space.map(take), starts[failed], _PATIENT, readings=some
        )
        ends.values[failed] = again.values
        ends.loss[failed] = again.loss
    return ends


def _resampled(
    problem: Problem, found: SearchResult, series: str, count: int, rng: np.random.Generator
) -> Readings:
    """Return so many simulated copies of one series."""
    freedom = problem.degrees_of_freedom(found.stage)
    require(
        freedom > 0, "A bootstrap needs more points than parameters, to tell the size of the noise."
    )
    readings = problem.readings[series]
    predicted = found.best.predicted[series]
    deviation = deviation_on_grid(found.best.noise[series], predicted)

    # The noise is itself an estimate. Drawing it for each copy gives Student's tails.
    own_freedom = freedom * readings.measured.sum() / problem.points(found.stage)
    correction = noise_correction(problem, found.stage)
    variance = correction * own_freedom / rng.chisquare(own_freedom, (count, 1, 1))
    noise = deviation * np.sqrt(variance) * rng.standard_normal((count, *predicted.shape))
    drawn = predicted + noise

    # A value that was measured could have fallen under the series' usual limit.
    limits = readings.value[readings.censored]
    usual_limit = np.median(limits) if len(limits) else -np.inf
    limit = np.where(readings.censored, readings.value, usual_limit)
    is_sampled = readings.measured | readings.censored
    is_below = drawn < limit
    return Readings(
        value=np.where(is_below, limit, drawn) * is_sampled,
        measured=is_sampled & ~is_below,
        censored=is_sampled & is_below,
    )


def _with_drawn_priors(
    space: Space, fitted: Vectors, count: int, rng: np.random.Generator
) -> Space:
    """A prior acts as one more measurement, so it is resampled too.

    Otherwise the refits would vary too little.
    """
    members = space.map(lambda array: np.tile(array, (count, 1)))
    prior = members.prior
    if prior is None:
        return members
    shift = space.prior_residuals(fitted) + rng.standard_normal(prior.centre.shape)
    spread = np.where(prior.exist, prior.precision, np.inf) ** -0.5
    return dataclasses.replace(members, prior=prior._replace(centre=prior.centre + shift * spread))


def _interval(space: Space, values: Vectors, index: int) -> Interval:
    """It is open on a side where at least a tail's worth of the refits sit on the bound."""
    ratios = space.ratios(values)[:, index]

    def is_open(bounds: Vectors) -> bool:
        return np.isclose(ratios, bounds[index], rtol=_ON_BOUND, atol=0).mean() >= _TAIL

    # Weibull's percentiles hold 95% with few refits too.
    lower, upper = np.percentile(values[:, index], PERCENTILES, method="weibull").tolist()
    return Interval(
        None if is_open(space.lower) else lower, None if is_open(space.upper) else upper
    )


def _widened(interval: Interval, low: float, high: float) -> Interval:
    lower = None if interval.lower is None else min(interval.lower, low)
    upper = None if interval.upper is None else max(interval.upper, high)
    return Interval(lower, upper)
