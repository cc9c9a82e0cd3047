"""The parametric bootstrap: simulate the same sampling from the fit, and refit each copy through all stages."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from follijax.errors import ComputationError, require
from follijax.fitting.lanes import run_lanes
from follijax.fitting.problem import Problem
from follijax.fitting.result import Band, Bootstrap, Interval
from follijax.fitting.scans import COLUMNS, Grid
from follijax.fitting.search import ROUGH, SearchResult
from follijax.fitting.space import Vectors
from follijax.models.base import with_fields
from follijax.solvers.compiling import compiled
from follijax.solvers.devices import in_parallel
from follijax.solvers.peaks import peak_of

_EFFORT = ROUGH._replace(budget=100, newton_steps=60)
_PERCENTILES = (2.5, 97.5)
_BAND_DAYS = 121
_CURVES_AT_ONCE = 50


def bootstrap(
    problem: Problem, searches: list[SearchResult], rng: np.random.Generator
) -> tuple[dict[str, Interval], Bootstrap]:
    fitted, count = searches[-1].best.values, problem.settings.resamples
    grid = _resampled(problem, searches, count, rng)
    values, solved = np.tile(fitted, (count, 1)), np.ones(count, bool)
    for stage in problem.stages:
        ends = run_lanes(problem, stage, problem.space_for(stage, values), values, _EFFORT, grid=grid)
        values, solved = ends.values, solved & np.isfinite(ends.loss)
    if solved.mean() < 0.5:
        raise ComputationError(f"Most bootstrap refits of cow {problem.cow.label!r} failed. Try --intervals profile.")
    values = values[solved]
    intervals = {
        problem.layout.names[k]: _interval(problem, values, k) for k in np.flatnonzero(problem.space.free).tolist()
    }
    return intervals, _summarise(problem, fitted, values, failed=count - len(values))


def _resampled(problem: Problem, searches: list[SearchResult], count: int, rng: np.random.Generator) -> Grid:
    grid, predicted = problem.grid, searches[-1].best.predicted
    noise, limit = np.zeros(grid.value.shape), np.full(grid.value.shape, -np.inf)
    for stage in problem.stages:
        freedom = problem.degrees_of_freedom(stage)
        require(freedom > 0, "A bootstrap needs more points than parameters, to tell the size of the noise.")
        for columns in (COLUMNS[name] for name in stage.series):
            residuals = (predicted - grid.value)[:, columns][grid.measured[:, columns]]
            noise[:, columns] = math.sqrt(np.mean(residuals**2) * problem.points(stage) / freedom)
            if grid.unseen[:, columns].any():
                limit[:, columns] = np.median(grid.value[:, columns][grid.unseen[:, columns]])
    limit = np.where(grid.unseen, grid.value, limit)
    drawn = predicted + noise * rng.standard_normal((count, *noise.shape))
    looked, below = grid.measured | grid.unseen, drawn < limit
    return Grid(grid.days, np.where(below, limit, drawn), looked & ~below, looked & below)


def _interval(problem: Problem, values: Vectors, k: int) -> Interval:
    """Open on a side where at least a tail's worth of the refits sit on the bound."""
    space, ratios = problem.space, problem.space.ratios(values)[:, k]
    on_bound = [np.isclose(ratios, bound[k], rtol=1e-5, atol=0).mean() >= 0.025 for bound in (space.lower, space.upper)]
    ends = np.percentile(values[:, k], _PERCENTILES)
    return Interval(*(None if is_open else float(end) for is_open, end in zip(on_bound, ends, strict=True)))


@compiled
def _curves(model: Any, fields: dict[str, Any], days: Any) -> dict[str, Any]:
    from follijax.solvers.simulate import simulate

    def within_wave(curve: Any) -> Any:
        """The peak's day and height; infinite for a curve that is still rising."""
        return jnp.where(jnp.argmax(curve) == len(days) - 1, jnp.inf, jnp.stack(peak_of(days, curve)))

    def one(fields: dict[str, Any]) -> dict[str, Any]:
        member = with_fields(model, fields)
        wave: Any = simulate(member, days, tolerance=1e-7)
        results = {"x": wave.x, "s": wave.s, "e2": wave.e2, "dominant": member.dominant_follicles(), "events": {}}
        if len(model.x0) > 1:  # the largest two part when the second stops growing
            results["events"]["deviation_day"] = within_wave(wave.x[:, jnp.argsort(wave.x[-1])[-2]])[0]
        if wave.e2 is not None:
            results["events"]["e2_peak_day"], results["events"]["e2_peak"] = within_wave(wave.e2)
        return results

    return jax.vmap(one)(fields)


def _summarise(problem: Problem, fitted: Vectors, values: Vectors, failed: int) -> Bootstrap:
    layout, follicles = problem.layout, len(problem.follicles)
    days, members = np.linspace(0, problem.grid.days[-1], _BAND_DAYS), np.vstack([fitted, values])

    def solve(first: int) -> dict[str, Any]:
        block = members[np.minimum(np.arange(first, first + _CURVES_AT_ONCE), len(members) - 1)]
        return jax.device_get(_curves(layout.model_at(fitted, follicles), layout.fields_of(block, follicles), days))

    blocks = list(in_parallel(solve, range(0, len(members), _CURVES_AT_ONCE)))
    curves = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(members)], *blocks)
    has_blood = problem.grid.count("estradiol") > 0
    events = {
        name: event + problem.start_day * name.endswith("_day")
        for name, event in curves["events"].items()
        if has_blood or not name.startswith("e2")
    }
    counts: Any = [] if curves["dominant"] is None else np.bincount(curves["dominant"][1:], minlength=follicles + 1)
    return Bootstrap(
        refits=len(values),
        failed=failed,
        days=(days + problem.start_day).tolist(),
        bands={
            name: Band(*np.nanpercentile(curves[name][1:], _PERCENTILES, axis=0).tolist())
            for name in (("x", "s", "e2") if has_blood else ("x",))
        },
        events={name: _finite(event[0]) for name, event in events.items()},
        event_intervals={
            name: Interval(*map(_finite, np.nanpercentile(event[1:], _PERCENTILES, method="inverted_cdf")))
            for name, event in events.items()
        },
        dominant_probabilities=[float(count / len(values)) for count in counts],
    )


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
