"""Seeded starting points, spread over plausible values and informed by the first measurements."""

import numpy as np
from jaxtyping import ArrayLike, Float

from follijax.conventions import SIZE, series_name
from follijax.fitting.problem import Problem
from follijax.fitting.space import TINY, Space, Vectors

Drawn = Float[np.ndarray, "start entry"]

# Where the starts lie. A pair is a range.
_SIZE_SCATTER = 0.04  # Of a first diameter, as a share of it. That is about a scan's noise.
_HEADROOM = (0.02, 0.8)  # Of the full size over the largest diameter, as a share of that.
_AROUND_FIRST_LEVEL = (0.7, 1.3)
_WITHIN_RECORD = (0.02, 0.98)  # An event beyond the record has no slope to follow.
_NEAR_EVENT = (-0.1, 0.1)  # As a share of the record.
_AROUND_POSITIVE = (0.25, 4.0)
# A start outside the user's bounds is drawn again, within so much of the nearest one.
_FACTOR_FROM_BOUND = 1e3
_UNITS_FROM_BOUND = 4
# Before its first scan, a follicle may have been smaller by this factor for each day.
_SMALLER_A_DAY = 0.7
_SMALLER_AT_MOST = 0.2
_SMALLER_AT_FIRST = 0.8  # The first scan has an error, so x(0) may be smaller even on its day.


def draw_starts(problem: Problem, space: Space, count: int, rng: np.random.Generator) -> Vectors:
    """Return starts within the bounds. A model that the user gave is the first."""
    values = np.tile(problem.start, (count, 1))
    for field in space.fields:
        span = space.span[field]
        lower = space.lower[span]
        if np.isposinf(lower).any():  # An event that never comes has no range to draw from.
            drawn = np.clip(_draw(problem, field, 1, count, rng), lower, space.upper[span])
            values[:, span] = np.where(np.isposinf(lower), lower, drawn)
            continue

        natural_scale = space.scale(field, space.split(values))
        scale = np.maximum(np.where(space.relative[span], natural_scale, 1), TINY)
        ratios = _draw(problem, field, natural_scale, count, rng) / scale
        if problem.has_own_start:
            given = np.broadcast_to(problem.start[span] / scale, ratios.shape)[0]
            has_no_logarithm = space.log[span] & (given == 0)
            ratios[0] = np.where(has_no_logarithm, ratios[0], given)
        values[:, span] = scale * _within_bounds(space, span, ratios, rng)
    return values


def first_scan(problem: Problem) -> float:
    """Return the model's day on which a follicle was first measured."""
    is_scanned = problem.readings[SIZE].measured.any(axis=1)
    return problem.days[is_scanned][0]


def _within_bounds(space: Space, span: slice, drawn: Drawn, rng: np.random.Generator) -> Drawn:
    """The user's bounds may lie far from the usual starts. Clipping would make them all alike."""
    lower = space.lower[span]
    upper = space.upper[span]
    is_log = space.log[span.start]
    nearest = np.clip(drawn, lower, upper)
    if is_log:
        low = nearest / _FACTOR_FROM_BOUND
        high = nearest * _FACTOR_FROM_BOUND
    else:
        low = nearest - _UNITS_FROM_BOUND * space.unit[span]
        high = nearest + _UNITS_FROM_BOUND * space.unit[span]
    again = _between(rng, np.maximum(low, lower), np.minimum(high, upper), drawn.shape, log=is_log)
    is_redrawn = ~space.relative[span] & (nearest != drawn) & (lower < upper)
    return np.where(is_redrawn, again, nearest)


def _between(
    rng: np.random.Generator,
    low: float | np.ndarray,
    high: float | np.ndarray,
    shape: tuple[int, ...],
    *,
    log: bool = False,
) -> Drawn:
    """Draw a Latin hypercube: each start lies in its own part of the range."""
    parts = rng.random(shape).argsort(axis=0)
    share = (parts + rng.random(shape)) / shape[0]
    if not log:
        return low + (high - low) * share
    low = np.maximum(low, TINY)
    return low * (high / low) ** share


def _draw(
    problem: Problem, field: str, scale: ArrayLike, count: int, rng: np.random.Generator
) -> Drawn:
    space = problem.space
    span = space.span[field]
    search = space.specs[field].search
    start = problem.start[span]
    unit = space.unit[span]
    is_log = space.log[span.start]
    shape = (count, len(start))
    measured = {name: data.value[data.measured] for name, data in problem.readings.items()}

    if SIZE in measured and field == "x0":
        sizes = _initial_sizes(problem, count, rng)
        return sizes * np.exp(_SIZE_SCATTER * rng.standard_normal(shape))
    if SIZE in measured and field == space.specs["x0"].below:
        return measured[SIZE].max() * (1 + _between(rng, *_HEADROOM, shape, log=True))
    level = series_name(field.removesuffix("_0"))
    if field.endswith("_0") and level in measured:
        return measured[level][0] * _between(rng, *_AROUND_FIRST_LEVEL, shape)
    if search.starts:
        size = measured[SIZE].max() if search.follows_size and SIZE in measured else 1
        return _between(rng, *search.starts, shape, log=is_log) * scale * size
    if field in problem.dependencies.event_days:
        return _event_days(start, problem.days[-1], shape, rng)
    if is_log:
        centre = np.where(start > 0, start, unit)
        return centre * _between(rng, *_AROUND_POSITIVE, shape, log=True)
    # A declared unit is the whole of a large change, and a measured one about a third.
    reach = np.maximum(np.abs(start), unit / 3 if search.unit else unit)
    return start + reach * _between(rng, -1.0, 1.0, shape)


def _event_days(
    start: np.ndarray, last_day: float, shape: tuple[int, int], rng: np.random.Generator
) -> Drawn:
    """Every other start lies near the model's own day, and the rest anywhere in the record."""
    anywhere = last_day * _between(rng, *_WITHIN_RECORD, shape)
    nearby = start + last_day * _between(rng, *_NEAR_EVENT, shape)
    is_odd = np.arange(shape[0])[:, None] % 2 == 1
    return np.where(np.isfinite(start) & is_odd, nearby, anywhere)


def _initial_sizes(problem: Problem, count: int, rng: np.random.Generator) -> Drawn:
    sizes = problem.readings[SIZE].value
    measured = problem.readings[SIZE].measured
    if "entry_day" in problem.space.span:
        first_seen = sizes[measured.argmax(axis=0), np.arange(sizes.shape[1])]
        return np.tile(first_seen, (count, 1))

    # Follicles that start together mostly keep their order. The whole record tells that better
    # than the first scan, so each is compared with the one that was measured most often.
    leader = measured.sum(axis=0).argmax()
    seen = measured[:, leader]
    lead = np.interp(problem.days, problem.days[seen], sizes[seen, leader])
    lead = np.maximum(lead, TINY)
    shares = np.where(measured, sizes / lead[:, None], 0)
    mean_share = shares.sum(axis=0) / np.maximum(measured.sum(axis=0), 1)
    least = max(_SMALLER_AT_MOST, _SMALLER_AT_FIRST * _SMALLER_A_DAY ** first_scan(problem))
    before_the_scan = _between(rng, least, 1.0, (count, 1), log=True)
    # The root allows for the gaps widening as the wave goes on.
    return lead[0] * np.sqrt(mean_share) * before_the_scan
