"""Seeded starting points, spread over plausible values and informed by the first measurements."""

import numpy as np
from jaxtyping import ArrayLike, Float

from follijax.conventions import SIZE, series_name
from follijax.fitting.problem import Problem
from follijax.fitting.space import Space, Vectors
from follijax.solvers.odes.wiring import wiring_of


def draw_starts(problem: Problem, space: Space, count: int, rng: np.random.Generator) -> Vectors:
    """A model that the user gave is the first start."""
    layout, values = problem.layout, np.tile(problem.typical, (count, 1))
    for field in layout.fields:
        span = layout.span[field]
        lower, upper, relative = space.lower[span], space.upper[span], space.relative[span]
        if np.isinf(lower).any():  # an event that never comes has no range to draw from
            values[:, span] = np.where(
                np.isinf(lower), lower, np.clip(_draw(problem, field, 1, count, rng), lower, upper)
            )
            continue
        own_scale = layout.scale(field, layout.split(values))
        scale = np.maximum(np.where(relative, own_scale, 1), 1e-300)
        drawn = _draw(problem, field, own_scale, count, rng) / scale
        if problem.has_own_start:
            drawn[0] = (problem.typical[span] / scale * np.ones_like(drawn))[0]
        within = _between(rng, lower, upper, drawn.shape, layout.log[span.start])
        # A user's own bounds may lie far from the usual starts.
        stray = ~relative & ((drawn < lower) | (drawn > upper)) & (upper < 1e3 * np.maximum(np.abs(lower), 1))
        values[:, span] = np.clip(np.where(stray, within, drawn), lower, upper) * scale
    return values


def _between(
    rng: np.random.Generator, low: float | np.ndarray, high: float | np.ndarray, shape: tuple[int, ...], log: bool
) -> np.ndarray:
    """One draw from each of `shape[0]` equal parts of the range, in random order."""
    share = (rng.random(shape).argsort(axis=0) + rng.random(shape)) / shape[0]
    low = np.maximum(low, 1e-300) if log else low
    return low * (high / low) ** share if log else low + (high - low) * share


def first_scan(problem: Problem) -> float:
    """The model's day on which a follicle was first measured."""
    return problem.grid.days[problem.grid.series[SIZE].measured.any(axis=1)][0]


def _draw(problem: Problem, field: str, scale: ArrayLike, count: int, rng: np.random.Generator) -> np.ndarray:
    layout, last_day = problem.layout, problem.grid.days[-1]
    span, spec = layout.span[field], layout.specs[field]
    typical, shape, log = problem.typical[span], (count, span.stop - span.start), layout.log[span.start]
    measured = {name: readings.value[readings.measured] for name, readings in problem.grid.series.items()}
    if SIZE in measured and field == "x0":
        return _initial_sizes(problem, count, rng) * np.exp(0.04 * rng.standard_normal(shape))
    if SIZE in measured and field == layout.specs["x0"].below:
        return measured[SIZE].max() * (1 + _between(rng, 0.02, 0.8, shape, True))
    if field.endswith("_0") and (level := series_name(field.removesuffix("_0"))) in measured:
        return measured[level][0] * _between(rng, 0.7, 1.3, shape, False)
    if spec.search.starts:
        unit = measured[SIZE].max() if spec.search.follows_size and SIZE in measured else 1
        return _between(rng, *spec.search.starts, shape, log) * scale * unit
    if field in wiring_of(problem.objective.model).events:  # an event beyond the record has no slope to follow
        anywhere = _between(rng, 0.02 * last_day, 0.98 * last_day, shape, False)
        nearby = typical + last_day * _between(rng, -0.1, 0.1, shape, False)
        return np.where(np.isfinite(typical) & (np.arange(count)[:, None] % 2 == 1), nearby, anywhere)
    if log:
        return typical * _between(rng, 0.25, 4.0, shape, True)
    return typical + np.maximum(np.abs(typical), 0.01) * _between(rng, -1.0, 1.0, shape, False)


def _initial_sizes(problem: Problem, count: int, rng: np.random.Generator) -> Float[np.ndarray, "start follicle"]:
    (value, measured, _), days = problem.grid.series[SIZE], problem.grid.days
    first_seen = value[measured.argmax(axis=0), np.arange(value.shape[1])]
    if "entry_day" in problem.layout.span:
        return np.tile(first_seen, (count, 1))
    # Follicles that start together mostly keep their order, which the whole record tells better than the first scan.
    leader = measured.sum(axis=0).argmax()
    lead = np.maximum(np.interp(days, days[measured[:, leader]], value[measured[:, leader], leader]), 1e-9)
    share = np.where(measured, value / lead[:, None], 0).sum(axis=0) / np.maximum(measured.sum(axis=0), 1)
    shrink = _between(rng, max(0.2, 0.7 ** first_scan(problem) * 0.8), 1.0, (count, 1), True)
    return lead[0] * np.sqrt(share) * shrink  # the gaps widen as the wave goes on
