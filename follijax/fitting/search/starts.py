"""Seeded starting points, spread over plausible values and informed by the first measurements."""

import numpy as np
from jaxtyping import ArrayLike, Float

from follijax.conventions import SIZE, series_name
from follijax.fitting.problem import Problem
from follijax.fitting.space import Space, Vectors


def draw_starts(problem: Problem, space: Space, count: int, rng: np.random.Generator) -> Vectors:
    """A model that the user gave is the first start."""
    values = np.tile(problem.start, (count, 1))
    for field in space.fields:
        span = space.span[field]
        lower = space.lower[span]
        upper = space.upper[span]
        relative = space.relative[span]
        if np.isposinf(lower).any():  # an event that never comes has no range to draw from
            drawn = np.clip(_draw(problem, field, 1, count, rng), lower, upper)
            values[:, span] = np.where(np.isposinf(lower), lower, drawn)
            continue
        natural_scale = space.scale(field, space.split(values))
        scale = np.maximum(np.where(relative, natural_scale, 1), 1e-300)
        drawn = _draw(problem, field, natural_scale, count, rng) / scale
        if problem.has_own_start:
            given = (problem.start[span] / scale * np.ones_like(drawn))[0]
            drawn[0] = np.where(space.log[span] & (given == 0), drawn[0], given)
        # The user's bounds may lie far from the usual starts. Those outside are drawn again, near the closest bound.
        nearest = np.clip(drawn, lower, upper)
        log = space.log[span.start]
        width = 4 * space.unit[span]
        near = (nearest / 1e3, nearest * 1e3) if log else (nearest - width, nearest + width)
        within = _between(
            rng, np.maximum(near[0], lower), np.minimum(near[1], upper), drawn.shape, log
        )
        is_redrawn = ~relative & (nearest != drawn) & (lower < upper)
        values[:, span] = np.where(is_redrawn, within, nearest) * scale
    return values


def _between(
    rng: np.random.Generator,
    low: float | np.ndarray,
    high: float | np.ndarray,
    shape: tuple[int, ...],
    log: bool,
) -> np.ndarray:
    """One draw from each of `shape[0]` equal parts of the range, in random order."""
    share = (rng.random(shape).argsort(axis=0) + rng.random(shape)) / shape[0]
    if not log:
        return low + (high - low) * share
    low = np.maximum(low, 1e-300)
    return low * (high / low) ** share


def first_scan(problem: Problem) -> float:
    """Return the model's day on which a follicle was first measured."""
    return problem.days[problem.readings[SIZE].measured.any(axis=1)][0]


def _draw(
    problem: Problem, field: str, scale: ArrayLike, count: int, rng: np.random.Generator
) -> np.ndarray:
    space = problem.space
    last_day = problem.days[-1]
    span = space.span[field]
    spec = space.specs[field]
    start = problem.start[span]
    shape = (count, span.stop - span.start)
    log = space.log[span.start]
    measured = {
        name: readings.value[readings.measured] for name, readings in problem.readings.items()
    }
    if SIZE in measured and field == "x0":
        return _initial_sizes(problem, count, rng) * np.exp(0.04 * rng.standard_normal(shape))
    if SIZE in measured and field == space.specs["x0"].below:
        return measured[SIZE].max() * (1 + _between(rng, 0.02, 0.8, shape, True))
    level = series_name(field.removesuffix("_0"))
    if field.endswith("_0") and level in measured:
        return measured[level][0] * _between(rng, 0.7, 1.3, shape, False)
    if spec.search.starts:
        size = measured[SIZE].max() if spec.search.follows_size and SIZE in measured else 1
        return _between(rng, *spec.search.starts, shape, log) * scale * size
    # an event beyond the record has no slope to follow
    if field in problem.dependencies.event_days:
        anywhere = _between(rng, 0.02 * last_day, 0.98 * last_day, shape, False)
        nearby = start + last_day * _between(rng, -0.1, 0.1, shape, False)
        every_other = np.arange(count)[:, None] % 2 == 1
        return np.where(np.isfinite(start) & every_other, nearby, anywhere)
    if log:
        return np.where(start > 0, start, space.unit[span]) * _between(rng, 0.25, 4.0, shape, True)
    reach = np.maximum(np.abs(start), space.unit[span] / (3 if spec.search.unit else 1))
    return start + reach * _between(rng, -1.0, 1.0, shape, False)


def _initial_sizes(
    problem: Problem, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "start follicle"]:
    readings = problem.readings[SIZE]
    value = readings.value
    measured = readings.measured
    days = problem.days
    first_seen = value[measured.argmax(axis=0), np.arange(value.shape[1])]
    if "entry_day" in problem.space.span:
        return np.tile(first_seen, (count, 1))
    # Follicles that start together mostly keep their order, which the whole record tells better than the first scan.
    leader = measured.sum(axis=0).argmax()
    lead = np.maximum(
        np.interp(days, days[measured[:, leader]], value[measured[:, leader], leader]), 1e-300
    )
    shares = np.where(measured, value / lead[:, None], 0)
    share = shares.sum(axis=0) / np.maximum(measured.sum(axis=0), 1)
    shrink = _between(rng, max(0.2, 0.7 ** first_scan(problem) * 0.8), 1.0, (count, 1), True)
    return lead[0] * np.sqrt(share) * shrink  # the gaps widen as the wave goes on
