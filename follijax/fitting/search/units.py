"""Finding the size of a large change in parameters that give no scale of their own.

A positive parameter is searched by its logarithm, which has no unit. One that may be 0 or negative
needs a unit, and its starting value is a poor one: it may be 0, or far from 0 and known closely.
So the unit is measured, as the change that moves the curves by a good part of the data's variation.
"""

import numpy as np
from jaxtyping import Float

from follijax.fitting.problem import Problem
from follijax.fitting.search.predictions import predictions
from follijax.fitting.space import Vectors

_LARGE = 0.3  # Of the standard deviation of a series.
_DECADES = 10.0 ** np.arange(-15, 16)


def with_measured_units(problem: Problem) -> Problem:
    """Return the problem with a unit for each free parameter that needs one and declares none."""
    space = problem.space
    is_linear = ~space.log | (problem.start == 0)
    units = {}
    for index in np.flatnonzero(space.free & ~space.relative & is_linear).tolist():
        if space.spec(index).search.unit is None:
            units[space.names[index]] = _unit(problem, index)
    return problem.with_units(units) if units else problem


def _unit(problem: Problem, index: int) -> float:
    probes = _probes(problem, index)
    changes = np.abs(probes[1:, index] - probes[0, index])
    effects = _effects(problem, index, probes)
    is_small = effects < _LARGE
    if np.isnan(effects[0]) or is_small.all():  # The start cannot be solved, or does not feel it.
        return problem.space.unit[index]
    first_large = int(np.argmin(is_small))
    # Within one decade, the effect is taken to be proportional to the change.
    share = np.nan_to_num(_LARGE / effects[first_large])
    return changes[first_large] * max(share, 0.1)


def _probes(problem: Problem, index: int) -> Vectors:
    """Return the start, and then the same with one parameter moved by each of the decades."""
    space = problem.space
    within_bounds = np.clip(problem.start, space.lower, space.upper)
    start = np.where(space.free & ~space.relative, within_bounds, problem.start)
    # The bounds on a logarithm were set from the start's size, which is the very thing in doubt.
    lower = space.spec(index).lower if space.log[index] else space.lower[index]
    upper = space.spec(index).upper if space.log[index] else space.upper[index]
    origin = np.clip(problem.start[index], lower, upper)
    start[index] = origin

    direction = 1 if upper - origin >= origin - lower else -1  # To the side with more room.
    distances = (abs(origin) or 1) * _DECADES
    probes = np.tile(start, (len(_DECADES) + 1, 1))
    probes[1:, index] = np.clip(origin + direction * distances, lower, upper)
    return probes


def _effects(problem: Problem, index: int, probes: Vectors) -> Float[np.ndarray, " decade"]:
    """Return how far each probe moves any series, as a share of that series' variation."""
    stage = next(stage for stage in problem.stages if problem.moving(stage)[index])
    predicted = predictions(problem, stage, probes, problem.days)
    effects = np.zeros(len(_DECADES))
    for name in stage.series:
        readings = problem.readings[name]
        data = readings.value[readings.measured]
        variation = np.std(data) or np.abs(data).max() or 1
        curves = predicted[name][:, readings.measured]
        moved = np.sqrt(np.mean((curves[1:] - curves[0]) ** 2, axis=1))
        effects = np.maximum(effects, moved / variation)
    return effects
