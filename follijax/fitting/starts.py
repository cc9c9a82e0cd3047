"""Seeded starting points, spread over plausible values and informed by the first measurements."""

from typing import Any

import numpy as np
from jaxtyping import Float

from follijax.fitting.problem import Problem
from follijax.fitting.space import Space, Vectors


def draw_starts(problem: Problem, space: Space, count: int, rng: np.random.Generator) -> Vectors:
    """A model that the user gave is the first start."""
    layout, values = problem.layout, np.tile(problem.typical, (count, 1))
    for field in layout.fields:
        span = layout.span[field]
        lower, upper, relative = space.lower[span], space.upper[span], space.relative[span]
        own_scale = layout.scale(field, layout.split(values))
        scale = np.maximum(np.where(relative, own_scale, 1), 1e-300)
        drawn = _draw(problem, field, own_scale, count, rng) / scale
        if problem.has_own_model:
            drawn[0] = (problem.typical[span] / scale * np.ones_like(drawn))[0]
        within = _between(rng, lower, upper, drawn.shape, layout.log[span.start])
        # A user's own bounds may lie far from the usual starts.
        stray = ~relative & ((drawn < lower) | (drawn > upper)) & (upper < 1e3 * np.maximum(np.abs(lower), 1))
        values[:, span] = np.clip(np.where(stray, within, drawn), lower, upper) * scale
    return values


def _between(rng: np.random.Generator, low: Any, high: Any, shape: tuple[int, ...], log: bool) -> np.ndarray:
    """One draw from each of `shape[0]` equal parts of the range, in random order."""
    share = (rng.random(shape).argsort(axis=0) + rng.random(shape)) / shape[0]
    low = np.maximum(low, 1e-300) if log else low
    return low * (high / low) ** share if log else low + (high - low) * share


def _draw(problem: Problem, field: str, scale: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    layout, grid = problem.layout, problem.grid
    span, spec = layout.span[field], layout.specs[field]
    typical, shape, log = problem.typical[span], (count, span.stop - span.start), layout.log[span.start]
    sizes, blood = grid.value[:, :-1][grid.measured[:, :-1]], grid.value[:, -1][grid.measured[:, -1]]
    if field == "x0" and sizes.size:
        first_scan = grid.days[grid.measured[:, :-1].any(axis=1)][0]
        shrink = _between(rng, max(0.2, 0.7**first_scan * 0.8), 1.0, (count, 1), True)
        return _first_sizes(problem) * shrink * np.exp(0.04 * rng.standard_normal(shape))
    if field == layout.specs["x0"].below and sizes.size:
        return sizes.max() * (1 + _between(rng, 0.02, 0.8, shape, True))
    if field == "e2_0" and blood.size:
        return blood[0] * _between(rng, 0.7, 1.3, shape, False)
    if spec.search.starts:
        return _between(rng, *spec.search.starts, shape, log) * scale
    if log:
        return typical * _between(rng, 0.25, 4.0, shape, True)
    return typical + np.maximum(np.abs(typical), 0.01) * _between(rng, -1.0, 1.0, shape, False)


def _first_sizes(problem: Problem) -> Float[np.ndarray, " follicle"]:
    """Sizes at the first scan, in the order that the follicles later keep, since the model's cannot cross."""
    value, measured = problem.grid.value[:, :-1], problem.grid.measured[:, :-1]
    leader = measured.sum(axis=0).argmax()
    days = problem.grid.days
    lead = np.maximum(np.interp(days, days[measured[:, leader]], value[measured[:, leader], leader]), 1e-9)
    share = np.where(measured, value / lead[:, None], 0).sum(axis=0) / np.maximum(measured.sum(axis=0), 1)
    return lead[0] * np.sqrt(share)  # the gaps widen as the wave goes on
