"""The fit as a linear model near its optimum: the slopes of its curves, and the covariance of all its stages."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.fitting.objective import SMALLEST_RMSD
from follijax.fitting.problem import Problem, Stage
from follijax.fitting.search.lane import Optimiser
from follijax.fitting.search.running import predictions
from follijax.fitting.space import WIDEST, Vectors

Covariance = Float[np.ndarray, "free free"]
"""Of the free parameters, or of their logarithms where the search uses those."""
_STEP = 1e-5


class Linear(NamedTuple):
    """One series."""

    values: Float[np.ndarray, "day column"]
    slopes: Float[np.ndarray, "day column free"]


def linearised(
    problem: Problem, stage: Stage, values: Vectors, days: Float[np.ndarray, " day"], optimiser: Optimiser = None
) -> dict[str, Linear]:
    """The stage's series, with their slopes by every free parameter, those of earlier stages too.

    They are central differences. Both sides of each lie in one block, whose shared steps make them as smooth as
    derivatives, and no further program has to be compiled.
    """
    layout, free = problem.layout, np.flatnonzero(problem.space.free)
    steps = _STEP * np.where(layout.log[free], 1, np.maximum(np.abs(values[free]), 1e-2))
    lanes = np.tile(values, (2 * len(free) + 1, 1))
    for sign, first in ((1, 0), (-1, 1)):
        moved = np.where(layout.log[free], values[free] * np.exp(sign * steps), values[free] + sign * steps)
        lanes[first + 2 * np.arange(len(free)), free] = moved
    return {
        name: Linear(own[-1], np.moveaxis(np.nan_to_num(own[:-1:2] - own[1::2]), 0, -1) / (2 * steps))
        for name, own in predictions(problem, stage, lanes, days, optimiser).items()
    }


class Information(NamedTuple):
    """Of one stage, about all free parameters: the data's, and the prior's."""

    data: Covariance
    prior: Covariance


def information_of(problem: Problem, stage: Stage, values: Vectors, optimiser: Optimiser = None) -> Information:
    shrinkage = max(problem.degrees_of_freedom(stage), 1e-12) / problem.points(stage)  # residuals understate the noise
    data = np.zeros((problem.space.free.sum(),) * 2)
    for name, linear in linearised(problem, stage, values, problem.grid.days, optimiser).items():
        readings = problem.grid.series[name]
        counting = readings.counting(linear.values)
        variance = np.sum((linear.values - readings.value)[counting] ** 2) / problem.grid.count(name) + SMALLEST_RMSD**2
        data += linear.slopes[counting].T @ linear.slopes[counting] * shrinkage / variance
    return Information(data, np.diag((problem.penalty.precision * problem.moving(stage))[problem.space.free]))


def covariance_of(problem: Problem, informations: list[Information]) -> Covariance:
    """A later stage takes the earlier ones' estimates as given, so it inherits their errors.

    With I its information, a shift δ in those estimates moves its own by −I₂₂⁻¹ I₂₁ δ, beside its own data's noise.
    """
    covariance = np.zeros((problem.space.free.sum(),) * 2)
    for stage, (data, prior) in zip(problem.stages, informations, strict=True):
        own = problem.moving(stage)[problem.space.free]
        alone = inverse((data + prior)[np.ix_(own, own)])
        inherits = np.eye(len(own))
        inherits[own] = -alone @ data[own] * ~own
        covariance = inherits @ covariance @ inherits.T
        covariance[np.ix_(own, own)] += alone
    return covariance


def inverse(information: np.ndarray) -> np.ndarray:
    """Directions that the data do not see get a huge variance, where a pseudo-inverse would give them none."""
    scale = np.maximum(np.sqrt(np.diag(information)), 1 / WIDEST)
    strengths, directions = np.linalg.eigh(information / np.outer(scale, scale))
    return (directions / np.maximum(strengths, 1e-14)) @ directions.T / np.outer(scale, scale)
