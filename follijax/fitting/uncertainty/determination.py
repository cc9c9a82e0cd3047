"""The cheap check on every fit: what the data determine, by its Jacobian and other starts."""

import dataclasses
import itertools
import math

import numpy as np

from follijax.fitting.problem import Problem
from follijax.fitting.search.descent import run_descents
from follijax.fitting.search.multistart import ROUGH, SearchResult
from follijax.fitting.settings import FOLLOWS_LEVEL
from follijax.fitting.space import TINY, Flags, Vectors
from follijax.fitting.uncertainty.linear import Covariance, inverse, searched_information

POOR = 0.5
"""The share of its value by which a poorly determined parameter could be off.

Half this share of its range counts too.
"""
_TRADE_OFF = 0.9  # A correlation from which two parameters are said to trade off.
_RESOLUTION = 1e-5  # How closely refits follow noise-free data, as a share of those.
_MOSTLY_PRIOR = 0.7  # The prior's share of all that is known about a parameter.
REFIT = ROUGH._replace(budget=100)
"""The effort of a refit. It may start far from any optimum, and so gets more steps."""
_NORMAL_975 = 1.959963984540054


@dataclasses.dataclass(frozen=True)
class Determination:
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
    """Return the highest loss in a 95% interval: SSE_min (1 + F₀.₉₅(1, n − p) / (n − p))."""
    freedom = problem.degrees_of_freedom(found.stage)
    allowance = student_975(freedom) ** 2 / max(freedom, 1)
    return float(found.best.loss) * math.sqrt(1 + allowance)


def indistinguishable(problem: Problem, found: SearchResult) -> float:
    """Return a loss under which fits cannot be ranked.

    On noise-free data, refits end there, and not at the true minimum.
    """
    scales = []
    for name in found.stage.series:
        readings = problem.readings[name]
        levels = np.maximum(np.abs(readings.value[readings.measured]), TINY)
        if problem.noise_of(name) not in FOLLOWS_LEVEL:
            levels = np.full_like(levels, levels.max())
        scales.append(levels)
    # The loss is a geometric mean of the noise at all points.
    typical = np.exp(np.mean(np.log(np.concatenate(scales))))
    return _RESOLUTION * float(typical)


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
    """Return the error of each parameter beyond which it is poorly determined."""
    # In a narrow range the error hardly grows with the value, so an estimate that is too high by
    # chance would pass most easily. There the test is twice as strict.
    share = np.where(_is_narrow(problem), POOR / 2, POOR)
    return np.minimum(share * np.abs(values), POOR * _widths(problem) / 2)


def _fits_further_off(problem: Problem, found: SearchResult, index: int) -> bool:
    """Return whether the data allow a parameter a tolerable error, once the others are refitted."""
    best = found.best.values
    error = tolerable_error(problem, best)[index]
    starts = np.tile(best, (2, 1))
    starts[:, index] += [-error, error]
    moved = starts[:, index]
    is_within = (found.space.lower[index] <= moved) & (moved <= found.space.upper[index])
    starts = starts[is_within]
    space = found.space.holding(np.arange(len(best)) == index, starts)
    refits = run_descents(problem, found.stage, space, starts, REFIT)
    return bool(refits.loss.min() <= threshold(problem, found))


def determine(
    problem: Problem, found: SearchResult, inherited: Covariance | None = None
) -> Determination:
    """`inherited` is the covariance of all stages, for one that inherits errors from an earlier."""
    space = problem.space
    best = found.best.values
    free = np.flatnonzero(found.space.free & space.belongs_to(found.stage.fields))
    names = [space.names[index] for index in free]
    prior = space.prior_information(best)[free]
    if inherited is None:
        covariance = inverse(searched_information(problem, found) + np.diag(prior))
    else:
        own = problem.moving(found.stage)[space.free]
        covariance = inherited[np.ix_(own, own)]
    variances = np.diag(covariance)
    errors = np.sqrt(variances) * space.slope(best)[free]
    half_widths = student_975(problem.degrees_of_freedom(found.stage)) * errors

    # The Jacobian sees one valley. Other starts that fit nearly as well show the rest.
    rivals = found.ends.values[found.ends.loss <= threshold(problem, found)]
    to_rivals = np.abs(rivals[:, free] - best[free]).max(axis=0)
    is_poor = np.maximum(half_widths, to_rivals) > tolerable_error(problem, best)[free]
    # Where the data add little to a prior, its width is all that the error shows.
    per_follicle = np.array([space.spec(index).per_follicle for index in free.tolist()], bool)
    is_poor |= (variances * prior > _MOSTLY_PRIOR) & ~per_follicle
    # A fraction that is too high by chance lies where the likelihood is steepest, so that the
    # Jacobian flatters it.
    for place in np.flatnonzero(~is_poor & _is_narrow(problem)[free]):
        is_poor[place] = _fits_further_off(problem, found, free[place])

    intervals = {}
    for place in np.flatnonzero(~is_poor):
        index = free[place]
        ends = best[index] + half_widths[place] * np.array([-1, 1])
        lower, upper = np.clip(ends, *found.space.extent(index, best)).tolist()
        intervals[names[place]] = lower, upper
    return Determination(
        standard_errors=dict(zip(names, errors.tolist(), strict=True)),
        poorly_determined=list(itertools.compress(names, is_poor)),
        trade_offs=_trade_offs(names, covariance, is_poor),
        intervals=intervals,
    )


def _trade_offs(
    names: list[str], covariance: Covariance, is_poor: np.ndarray
) -> list[tuple[str, str, float]]:
    """Return the closely correlated pairs of poorly determined parameters, the closest first."""
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(spread, spread)
    pairs = itertools.combinations(np.flatnonzero(is_poor), 2)
    close = [pair for pair in pairs if abs(correlation[pair]) > _TRADE_OFF]
    close.sort(key=lambda pair: -abs(correlation[pair]))
    return [(names[one], names[other], float(correlation[one, other])) for one, other in close]
