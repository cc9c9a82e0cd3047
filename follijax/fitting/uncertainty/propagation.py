"""Profile intervals of a second stage that carry the uncertainty of the size fit.

A 95% interval allows the loss to rise by a certain amount. Sizes that use a share f of the size fit's allowance
leave 1 − f to the hormones' own noise. So the hormones are refitted on sizes from all over the size fit's profiles,
each refit is widened by √(1 − f) of the interval that the hormones alone give, and the result spans them all.
For a linear model that adds the two variances exactly, and it follows a bent valley too.
"""

import numpy as np
from jaxtyping import Float

from follijax.fitting.estimates import Interval, Profile
from follijax.fitting.problem import Problem
from follijax.fitting.search.descent import run_descents
from follijax.fitting.search.multistart import ROUGH, SearchResult
from follijax.fitting.search.outcome import Effort
from follijax.fitting.space import Vectors
from follijax.fitting.uncertainty.linear import Covariance
from follijax.fitting.uncertainty.profiles import Profiled

_MOST_REFITS = 160
_LEVELS = np.array(
    [0.03, 0.1, 0.25, 0.5, 0.75, 1.0, 1.4, 1.8]
)  # shares of the allowance, for drawing


def propagated(
    problem: Problem, sizes: Profiled, hormones: Profiled, covariance: Covariance
) -> dict[str, tuple[Interval, Profile]]:
    found, space = hormones.found, problem.space
    starts, used = _other_sizes(problem, sizes, found, covariance)
    refits = run_descents(
        problem,
        found.stage,
        problem.space_for(found.stage, starts),
        starts,
        ROUGH._replace(budget=100),
    )
    solved = np.isfinite(refits.loss)
    values, used = np.vstack([found.best.values, refits.values[solved]]), np.r_[0, used[solved]]
    results = {}
    for name, (alone, profile) in hormones.results.items():
        k = space.names.index(name)
        scale, unscale = (np.log, np.exp) if space.log[k] else (np.asarray, np.asarray)
        refitted, extent = scale(values[:, k]), found.space.extent(k, found.best.values)
        curve, ends = {float(values[0, k]): float(found.best.loss)}, []
        for sign, end, bound in zip((-1, 1), alone, extent, strict=True):
            reach = abs(scale(bound if end is None else end) - refitted[0])
            left = _LEVELS[:, None] - used[None]
            furthest = np.where(
                left >= 0, sign * refitted[None] + reach * np.sqrt(np.abs(left)), -np.inf
            ).max(axis=1)
            at = np.clip(unscale(sign * furthest), *extent)
            losses = np.sqrt(found.best.loss**2 + _LEVELS * (profile.limit**2 - found.best.loss**2))
            curve = dict(zip(at[::-1].tolist(), losses[::-1].tolist(), strict=True)) | curve
            outermost = float(at[_LEVELS == 1][0])
            ends.append(
                None
                if end is None or np.isclose(outermost, bound, rtol=1e-3, atol=0)
                else outermost
            )
        drawn = sorted(curve)
        results[name] = (
            Interval(*ends),
            Profile(drawn, [curve[value] for value in drawn], profile.limit),
        )
    return results


def _other_sizes(
    problem: Problem, sizes: Profiled, later: SearchResult, covariance: Covariance
) -> tuple[Vectors, Float[np.ndarray, " member"]]:
    """Size parameters that fit nearly as well, beside the hormones' best ones; and the allowance that each uses."""
    space, free, best = problem.space, problem.space.free, later.best.values
    # Beside the profiles' refits, which each push one size parameter: the directions that push each hormone parameter.
    steepest = (covariance / np.sqrt(np.diag(covariance))[:, None])[
        problem.moving(later.stage)[free]
    ]
    pushed = np.tile(space.coordinates(best), (10 * len(steepest), 1))
    pushed[:, free] += np.clip(
        np.kron([[0.3], [0.6], [1], [1.5], [2]], np.r_[steepest, -steepest]), -5, 5
    )
    of_sizes = problem.moving(sizes.found.stage)
    tried = run_descents(
        problem,
        sizes.found.stage,
        sizes.found.space,
        np.where(of_sizes, space.from_coordinates(pushed), best),
        Effort(1e-6, 100),
    )
    values, loss = np.vstack([sizes.values, tried.values]), np.r_[sizes.loss, tried.loss]
    used = np.maximum(loss**2 - sizes.found.best.loss**2, 0) / (
        sizes.limit**2 - sizes.found.best.loss**2
    )
    inside = np.flatnonzero(used <= 1)
    chosen = [
        *values[inside][:, of_sizes].argmin(axis=0),
        *values[inside][:, of_sizes].argmax(axis=0),
    ]
    near = np.flatnonzero(used <= _LEVELS[-1])
    near = np.unique(
        np.r_[inside[chosen], near[near >= len(sizes.loss)], near[:: len(near) // _MOST_REFITS + 1]]
    )
    return np.where(problem.moving(later.stage), best, values[near]), used[near]
