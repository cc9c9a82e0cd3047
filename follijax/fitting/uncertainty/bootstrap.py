"""The parametric bootstrap: simulate the same sampling from the fit, and refit each copy through all stages."""

import dataclasses
import operator

import jax
import numpy as np

from follijax.errors import ComputationError, require
from follijax.fitting.estimates import Bootstrap, Interval
from follijax.fitting.likelihood import Readings, as_rows, standard_deviation
from follijax.fitting.problem import Problem
from follijax.fitting.search.descent import run_descents
from follijax.fitting.search.multistart import ROUGH, SearchResult
from follijax.fitting.space import Space, Vectors
from follijax.fitting.uncertainty.bands import PERCENTILES, summarise
from follijax.fitting.uncertainty.determination import Determination
from follijax.fitting.uncertainty.linear import noise_correction

_EFFORT = ROUGH._replace(budget=100, newton_steps=60)
_PATIENT = _EFFORT._replace(budget=2000)


def bootstrap(
    problem: Problem,
    searches: list[SearchResult],
    checks: list[Determination],
    rng: np.random.Generator,
) -> tuple[dict[str, Interval], Bootstrap]:
    fitted = searches[-1].best.values
    count = problem.settings.resamples
    readings = _resampled(problem, searches, count, rng)
    space = _with_drawn_priors(problem.space, fitted, count, rng)
    values = np.tile(fitted, (count, 1))
    solved = np.ones(count, bool)
    for stage in problem.stages:
        moving = space.pinned(space.free & ~problem.moving(stage), values)
        ends = run_descents(problem, stage, moving, values, _EFFORT, readings=readings)
        # Leaving out the copies that need more steps would bias the rest.
        if (failed := np.isinf(ends.loss)).any():
            take = operator.itemgetter(failed)
            some = jax.tree.map(take, readings)
            again = run_descents(
                problem, stage, moving.map(take), values[failed], _PATIENT, readings=some
            )
            ends.values[failed] = again.values
            ends.loss[failed] = again.loss
        values = ends.values
        solved = solved & np.isfinite(ends.loss)
    if solved.mean() < 0.5:
        raise ComputationError(
            f"Most bootstrap refits of cow {problem.cow.label!r} failed. Try --intervals profile."
        )
    values = values[solved]
    intervals = {
        problem.space.names[k]: _interval(problem, values, k)
        for k in np.flatnonzero(problem.space.free).tolist()
    }
    # Where the Jacobian can be trusted, percentiles alone come out a tenth too narrow, and hold the truth too seldom.
    for name, (low, high) in (item for check in checks for item in check.intervals.items()):
        lower, upper = intervals[name]
        if lower is not None:
            lower = min(lower, low)
        if upper is not None:
            upper = max(upper, high)
        intervals[name] = Interval(lower, upper)
    return intervals, summarise(problem, fitted, values, failed=count - len(values))


def _resampled(
    problem: Problem, searches: list[SearchResult], count: int, rng: np.random.Generator
) -> dict[str, Readings]:
    series = {}
    for found in searches:
        freedom = problem.degrees_of_freedom(found.stage)
        require(
            freedom > 0,
            "A bootstrap needs more points than parameters, to tell the size of the noise.",
        )
        for name, predicted in found.best.predicted.items():
            readings = problem.readings[name]
            value = readings.value
            measured = readings.measured
            censored = readings.censored
            deviation = standard_deviation(found.best.noise[name], as_rows(predicted)).reshape(
                value.shape
            )
            limit = np.where(
                censored, value, np.median(value[censored]) if censored.any() else -np.inf
            )
            # The noise is itself an estimate. Drawing it for each copy gives Student's tails in place of normal ones.
            share = freedom * measured.sum() / problem.points(found.stage)
            variance = (
                noise_correction(problem, found.stage) * share / rng.chisquare(share, (count, 1, 1))
            )
            drawn = predicted + deviation * np.sqrt(variance) * rng.standard_normal(
                (count, *value.shape)
            )
            sampled = measured | censored
            below = drawn < limit
            series[name] = Readings(
                np.where(below, limit, drawn) * sampled, sampled & ~below, sampled & below
            )
    return series


def _with_drawn_priors(
    space: Space, fitted: Vectors, count: int, rng: np.random.Generator
) -> Space:
    """A prior acts as one more measurement, so it is resampled too. Otherwise the refits would vary too little."""
    members = space.map(lambda array: np.tile(array, (count, 1)))
    if members.prior is None:
        return members
    centre, precision, is_log = members.prior
    shift = space.prior_residuals(fitted) + rng.standard_normal(centre.shape)
    centre = centre + shift * np.where(precision > 0, precision, np.inf) ** -0.5
    return dataclasses.replace(members, prior=(centre, precision, is_log))


def _interval(problem: Problem, values: Vectors, k: int) -> Interval:
    """Open on a side where at least a tail's worth of the refits sit on the bound."""
    space = problem.space
    ratios = problem.space.ratios(values)[:, k]
    on_bound = [
        np.isclose(ratios, bound[k], rtol=1e-5, atol=0).mean() >= 0.025
        for bound in (space.lower, space.upper)
    ]
    # holds 95% with few refits too
    ends = np.percentile(values[:, k], PERCENTILES, method="weibull")
    lower, upper = ends.tolist()
    is_open_below, is_open_above = on_bound
    return Interval(None if is_open_below else lower, None if is_open_above else upper)
