"""The cheap check on every fit: what its Jacobian and its other starts say that the data determine."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from follijax.fitting.problem import Problem
from follijax.fitting.search.descent import run_descents
from follijax.fitting.search.multistart import ROUGH, SearchResult
from follijax.fitting.space import Flags, Vectors
from follijax.fitting.uncertainty.linear import Covariance, inverse, searched_information

POOR = 0.5
"""A parameter is poorly determined if it could be off by this share of its value, or half that of its range."""
_TRADE_OFF = 0.9
_RESOLUTION = 1e-5
_NORMAL_975 = 1.959963984540054


class Determination(NamedTuple):
    standard_errors: dict[str, float]
    poorly_determined: list[str]
    trade_offs: list[tuple[str, str, float]]
    intervals: dict[str, tuple[float, float]]
    """Student's, within the bounds, of the parameters that are determined."""


def student_975(freedom: int) -> float:
    """Student's 97.5% quantile, to 1e-4; importing SciPy for it would double a fit's time."""
    if freedom < 6:
        return (math.inf, 12.70620, 4.302653, 3.182446, 2.776445, 2.570582)[freedom]
    z = _NORMAL_975  # Abramowitz and Stegun, 26.7.5
    first = (z**3 + z) / 4
    second = (5 * z**5 + 16 * z**3 + 3 * z) / 96
    third = (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
    fourth = (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160
    return float(np.polyval([fourth, third, second, first, z], 1 / freedom))


def threshold(problem: Problem, found: SearchResult) -> float:
    """Return the highest loss inside a 95% interval: SSE ≤ SSE_min (1 + F₀.₉₅(1, n − p) / (n − p))."""
    freedom = problem.degrees_of_freedom(found.stage)
    allowance = student_975(freedom) ** 2 / max(freedom, 1)
    return float(found.best.loss) * math.sqrt(1 + allowance)


def indistinguishable(problem: Problem, found: SearchResult) -> float:
    """Return a loss under which fits cannot be ranked.

    On noise-free data, refits end there, and not at the true minimum.
    """
    logarithms = []
    for name in found.stage.series:
        levels = np.maximum(
            np.abs(problem.readings[name].value[problem.readings[name].measured]), 1e-300
        )
        follows_level = problem.noise_of(name) in ("proportional", "combined")
        logarithms.append(np.log(levels if follows_level else np.full_like(levels, levels.max())))
    return _RESOLUTION * float(np.exp(np.mean(np.concatenate(logarithms))))


def _widths(problem: Problem) -> Vectors:
    """Of the ranges that are searched as they are; infinite for the others."""
    space = problem.space
    bounded = space.free & ~space.relative & ~problem.space.log
    return np.subtract(space.upper, space.lower, where=bounded, out=np.full(len(bounded), np.inf))


def _is_narrow(problem: Problem) -> Flags:
    """Return which parameters are fractions, such as η."""
    space = problem.space
    all_specs = map(space.spec, range(len(space.names)))
    is_fraction = np.array([spec.lower == 0 and spec.upper == 1 for spec in all_specs])
    return np.isfinite(_widths(problem)) & (is_fraction | (_widths(problem) <= space.unit))


def tolerable_error(problem: Problem, values: Vectors) -> Vectors:
    # In a narrow range the error hardly grows with the value, so an estimate that is too high by chance would pass
    # most easily. There the test is twice as strict.
    widths = _widths(problem)
    share = np.where(_is_narrow(problem), POOR / 2, POOR)
    return np.minimum(share * np.abs(values), POOR * widths / 2)


def _fits_further_off(problem: Problem, found: SearchResult, k: int) -> bool:
    """Whether the data allow parameter k a tolerable error to either side, once the others are refitted."""
    starts = np.tile(found.best.values, (2, 1))
    held = np.arange(len(found.best.values)) == k
    starts[:, k] += np.array([-1, 1]) * tolerable_error(problem, found.best.values)[k]
    moved = starts[:, k]
    starts = starts[(found.space.lower[k] <= moved) & (moved <= found.space.upper[k])]
    refits = run_descents(
        problem, found.stage, found.space.holding(held, starts), starts, ROUGH._replace(budget=100)
    )
    return bool(refits.loss.min() <= threshold(problem, found))


def determine(
    problem: Problem, found: SearchResult, inherited: Covariance | None = None
) -> Determination:
    """`inherited` is the covariance of all stages, for one that inherits errors from an earlier."""
    space = problem.space
    best = found.best
    moving = space.indices(found.stage.fields)
    keep = found.space.free[moving]
    free = moving[keep]
    freedom = problem.degrees_of_freedom(found.stage)
    names = [space.names[k] for k in free]
    prior = space.prior_information(best.values)[free]
    covariance = inverse(searched_information(problem, found) + np.diag(prior))
    if inherited is not None:
        covariance = inherited[np.ix_(*[problem.moving(found.stage)[problem.space.free]] * 2)]
    spread = np.sqrt(np.diag(covariance))
    errors = spread * space.slope(best.values)[free]
    # The Jacobian sees one valley. Other starts that fit nearly as well show the rest.
    rivals = found.ends.values[found.ends.loss <= threshold(problem, found)]
    to_rivals = np.abs(rivals[:, free] - best.values[free]).max(axis=0)
    half_widths = student_975(freedom) * errors
    reach = np.maximum(half_widths, to_rivals)
    poor = reach > tolerable_error(problem, best.values)[free]
    # Where the data add little to a prior, its width is all that the error shows.
    per_follicle = np.array([space.spec(k).per_follicle for k in free], bool)
    poor |= (spread**2 * prior > 0.7) & ~per_follicle
    # Such a high estimate also lies where the likelihood is steepest, so that the Jacobian flatters it.
    for at in np.flatnonzero(~poor & _is_narrow(problem)[free]):
        poor[at] = _fits_further_off(problem, found, free[at])
    intervals = {}
    for at in np.flatnonzero(~poor):
        k = free[at]
        ends = best.values[k] + half_widths[at] * np.array([-1, 1])
        ends = np.clip(ends, *found.space.extent(k, best.values))
        intervals[names[at]] = tuple(ends.tolist())

    correlation = covariance / np.outer(spread, spread)
    pairs = []
    for i, j in itertools.combinations(np.flatnonzero(poor), 2):
        if abs(correlation[i, j]) > _TRADE_OFF:
            pairs.append((names[i], names[j], float(correlation[i, j])))
    pairs.sort(key=lambda pair: -abs(pair[2]))
    standard_errors = dict(zip(names, errors.tolist(), strict=True))
    return Determination(standard_errors, list(itertools.compress(names, poor)), pairs, intervals)
