"""The parametric bootstrap: simulate the same sampling from the fit, and refit each copy through all stages."""

import math
import operator

import jax
import numpy as np

from follijax.errors import ComputationError, require
from follijax.fitting.estimates import Bootstrap, Interval
from follijax.fitting.observations import Grid, Readings
from follijax.fitting.problem import Problem
from follijax.fitting.search.multistart import ROUGH, SearchResult
from follijax.fitting.search.running import run_lanes
from follijax.fitting.space import Vectors
from follijax.fitting.uncertainty.bands import PERCENTILES, summarise
from follijax.fitting.uncertainty.determination import Determination

_EFFORT = ROUGH._replace(budget=100, newton_steps=60)
_PATIENT = _EFFORT._replace(budget=2000)


def bootstrap(
    problem: Problem, searches: list[SearchResult], checks: list[Determination], rng: np.random.Generator
) -> tuple[dict[str, Interval], Bootstrap]:
    fitted, count = searches[-1].best.values, problem.settings.resamples
    grid = _resampled(problem, searches, count, rng)
    values, solved = np.tile(fitted, (count, 1)), np.ones(count, bool)
    for stage in problem.stages:
        ends = run_lanes(problem, stage, problem.space_for(stage, values), values, _EFFORT, grid=grid)
        if (failed := np.isinf(ends.loss)).any():  # leaving out the copies that need more steps would bias the rest
            own = Grid(grid.days, jax.tree.map(operator.itemgetter(failed), grid.series))
            again = run_lanes(
                problem, stage, problem.space_for(stage, values[failed]), values[failed], _PATIENT, grid=own
            )
            ends.values[failed], ends.loss[failed] = again.values, again.loss
        values, solved = ends.values, solved & np.isfinite(ends.loss)
    if solved.mean() < 0.5:
        raise ComputationError(f"Most bootstrap refits of cow {problem.cow.label!r} failed. Try --intervals profile.")
    values = values[solved]
    intervals = {
        problem.layout.names[k]: _interval(problem, values, k) for k in np.flatnonzero(problem.space.free).tolist()
    }
    # Where the Jacobian can be trusted, percentiles alone come out a tenth too narrow, and hold the truth too seldom.
    for name, (low, high) in (item for check in checks for item in check.intervals.items()):
        lower, upper = intervals[name]
        intervals[name] = Interval(
            None if lower is None else min(lower, low), None if upper is None else max(upper, high)
        )
    return intervals, summarise(problem, fitted, values, failed=count - len(values))


def _resampled(problem: Problem, searches: list[SearchResult], count: int, rng: np.random.Generator) -> Grid:
    series = {}
    for found in searches:
        freedom = problem.degrees_of_freedom(found.stage)
        require(freedom > 0, "A bootstrap needs more points than parameters, to tell the size of the noise.")
        for name, predicted in found.best.predicted.items():
            value, measured, unseen = problem.grid.series[name]
            # Residuals are smaller than the noise, by as much as the parameters have absorbed.
            noise = math.sqrt(np.mean((predicted - value)[measured] ** 2) * problem.points(found.stage) / freedom)
            limit = np.where(unseen, value, np.median(value[unseen]) if unseen.any() else -np.inf)
            # The noise is itself an estimate. Drawing it for each copy gives Student's tails in place of normal ones.
            own_freedom = freedom * measured.sum() / problem.points(found.stage)
            doubt = np.sqrt(own_freedom / rng.chisquare(own_freedom, (count, 1, 1)))
            drawn = predicted + noise * doubt * rng.standard_normal((count, *value.shape))
            looked, below = measured | unseen, drawn < limit
            series[name] = Readings(np.where(below, limit, drawn), looked & ~below, looked & below)
    return Grid(problem.grid.days, series)


def _interval(problem: Problem, values: Vectors, k: int) -> Interval:
    """Open on a side where at least a tail's worth of the refits sit on the bound."""
    space, ratios = problem.space, problem.space.ratios(values)[:, k]
    on_bound = [np.isclose(ratios, bound[k], rtol=1e-5, atol=0).mean() >= 0.025 for bound in (space.lower, space.upper)]
    ends = np.percentile(values[:, k], PERCENTILES, method="weibull")  # holds 95% with few refits too
    return Interval(*(None if is_open else float(end) for is_open, end in zip(on_bound, ends, strict=True)))
