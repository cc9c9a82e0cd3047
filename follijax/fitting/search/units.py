"""Finding the size of a large change in parameters that give no scale of their own.

A positive parameter is searched by its logarithm, which has no unit. One that may be 0 or negative
needs a unit, and its starting value is a poor one: it may be 0, or far from 0 and known closely.
So the unit is measured, as the change that moves the curves by a good part of the data's variation.
"""

import numpy as np

from follijax.fitting.problem import Problem
from follijax.fitting.search.predictions import predictions

_LARGE = 0.3  # Of the standard deviation of a series.
_DECADES = 10.0 ** np.arange(-15, 16)


def with_measured_units(problem: Problem) -> Problem:
    """Return the problem with a unit for each free parameter that needs one and declares none."""
    space = problem.space
    unknown = space.free & ~space.relative & (~space.log | (problem.start == 0))
    indices = [k for k in np.flatnonzero(unknown).tolist() if space.spec(k).search.unit is None]
    if not indices:
        return problem
    return problem.with_units({space.names[k]: _unit(problem, k) for k in indices})


def _unit(problem: Problem, k: int) -> float:
    space = problem.space
    start = np.where(
        space.free & ~space.relative,
        np.clip(problem.start, space.lower, space.upper),
        problem.start,
    )
    if space.log[k]:
        lower = space.spec(k).lower
        upper = space.spec(k).upper
    else:
        lower = space.lower[k]
        upper = space.upper[k]
    start[k] = np.clip(problem.start[k], lower, upper)
    values = np.tile(start, (len(_DECADES) + 1, 1))
    # The probe goes to the side with more room.
    origin = start[k]
    direction = 1 if upper - origin >= origin - lower else -1
    distances = (abs(origin) or 1) * _DECADES
    values[1:, k] = np.clip(origin + direction * distances, lower, upper)
    changes = np.abs(values[1:, k] - start[k])
    effects = np.zeros(len(_DECADES))
    stage = next(stage for stage in problem.stages if problem.moving(stage)[k])
    predicted = predictions(problem, stage, values, problem.days)
    for name in stage.series:
        curves = predicted[name]
        readings = problem.readings[name]
        value = readings.value
        measured = readings.measured
        variation = np.std(value[measured]) or np.abs(value[measured]).max() or 1
        moved = (curves[1:] - curves[0])[:, measured]
        effect = np.sqrt(np.mean(moved**2, axis=1)) / variation
        effects = np.maximum(effects, effect)
    # The start cannot be solved, or does not feel it.
    if np.isnan(effects[0]) or (effects < _LARGE).all():
        return space.unit[k]
    first = int(np.argmin(effects < _LARGE))
    # Within one decade, the effect is taken to be proportional to the change.
    return changes[first] * max(np.nan_to_num(_LARGE / effects[first]), 0.1)
