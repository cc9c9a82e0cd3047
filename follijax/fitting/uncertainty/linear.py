"""The fit as a linear model near its optimum: its slopes, and the covariance of all stages."""

import numpy as np
from jaxtyping import Float

from follijax.fitting.likelihood import as_rows, estimate_noise, row_terms, standard_deviation
from follijax.fitting.problem import Problem
from follijax.fitting.search.multistart import SearchResult
from follijax.fitting.search.predictions import solve_on_days
from follijax.fitting.space import WIDEST, Vectors
from follijax.fitting.stages import Stage

Covariance = Float[np.ndarray, "free free"]
"""A matrix over the coordinates of the free parameters, none of them as a ratio."""
_WEAKEST = 1e-14  # An eigenvalue of a correlation-like matrix under this is rounding.


def linearised(
    problem: Problem, stage: Stage, values: Vectors, days: Float[np.ndarray, " day"]
) -> dict[str, tuple[Float[np.ndarray, "day column"], Float[np.ndarray, "day column free"]]]:
    """Return the stage's series, with their slopes by every free parameter, earlier stages' too."""
    space = problem.space.unscaled()
    coordinates = np.where(space.free, space.coordinates(values), 0)[None]
    directions = space.directions(coordinates, np.flatnonzero(space.free))
    solved = solve_on_days(problem, stage, values[None], directions, days)
    series = {}
    for name in stage.series:
        (curves,) = solved.curves[name]
        (slopes,) = np.nan_to_num(solved.slopes[name])
        series[name] = curves, np.moveaxis(slopes, 0, -1)
    return series


def noise_correction(problem: Problem, stage: Stage) -> float:
    """Return the factor by which the residuals' variance understates that of the noise."""
    return problem.points(stage) / max(problem.degrees_of_freedom(stage), 1e-12)


def information_of(problem: Problem, stage: Stage, values: Vectors) -> Covariance:
    """Return the Fisher information in one stage's data, about all free parameters."""
    information = np.zeros((problem.space.free.sum(),) * 2)
    for name, (curves, slopes) in linearised(problem, stage, values, problem.days).items():
        kind = problem.noise_of(name)
        rows = problem.readings[name].rows()
        predicted = as_rows(curves)
        deviation = standard_deviation(estimate_noise(kind, rows, predicted), predicted)
        weight = row_terms(kind, rows, predicted, deviation).weight
        slopes = slopes.reshape(len(weight), -1)
        information += slopes.T @ (weight[:, None] * slopes)
    return information / noise_correction(problem, stage)


def searched_information(problem: Problem, found: SearchResult) -> Covariance:
    """Return the information in a stage's data about its own free parameters, from its search."""
    prior = problem.space.prior_information(found.best.values)[found.space.free]
    return (found.best.information - np.diag(prior)) / noise_correction(problem, found.stage)


def covariance_of(
    problem: Problem,
    values: Vectors,
    ridge: float = 0.0,
    first: SearchResult | None = None,
) -> Covariance:
    """Return the covariance of all stages.

    `ridge` is a precision that is added to every coordinate.

    The search of the `first` stage, if it is given, saves the solves of that stage.

    A later stage takes the earlier estimates as given, so it inherits their errors. With I its
    information, a shift δ in those estimates moves its own by −I₂₂⁻¹ I₂₁ δ.
    """
    free = problem.space.free
    covariance = np.zeros((free.sum(), free.sum()))
    prior = np.diag(problem.space.prior_information(values)[free] + ridge)
    for stage in problem.stages:
        moving = problem.moving(stage)[free]
        own = np.ix_(moving, moving)
        if first and stage == problem.stages[0]:
            information = np.zeros_like(covariance)
            information[own] = searched_information(problem, first)
        else:
            information = information_of(problem, stage, values)
        alone = inverse((information + prior)[own])

        # How a shift in the earlier estimates carries over to all of them.
        inherits = np.eye(len(moving))
        with_earlier = information[moving] * ~moving
        inherits[moving] = -alone @ with_earlier
        covariance = inherits @ covariance @ inherits.T
        covariance[own] += alone
    return covariance


def inverse(information: np.ndarray) -> np.ndarray:
    """Directions that the data do not see get a huge variance. A pseudo-inverse gives them none."""
    scale = np.maximum(np.sqrt(np.abs(np.diag(information))), 1 / WIDEST)
    scales = np.outer(scale, scale)
    strengths, directions = np.linalg.eigh(information / scales)
    weighted = directions / np.maximum(strengths, _WEAKEST)
    return weighted @ directions.T / scales
