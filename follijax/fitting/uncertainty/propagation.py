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
# shares of the allowance, for drawing
_LEVELS = np.array([0.03, 0.1, 0.25, 0.5, 0.75, 1.0, 1.4, 1.8])


def propagated(
    problem: Problem, sizes: Profiled, hormones: Profiled, covariance: Covariance
) -> dict[str, tuple[Interval, Profile]]:
    found = hormones.found
    space = problem.space
    starts, used = _other_sizes(problem, sizes, found, covariance)
    refits = run_descents(
        problem,
        found.stage,
        problem.space_for(found.stage, starts),
        starts,
        ROUGH._replace(budget=100),
    )
    solved = np.isfinite(refits.loss)
    values = np.vstack([found.best.values, refits.values[solved]])
    used = np.r_[0, used[solved]]
    results = {}
    for name, (alone, profile) in hormones.results.items():
        k = space.names.index(name)
        scale, unscale = (np.log, np.exp) if space.log[k] else (np.asarray, np.asarray)
        refitted = scale(values[:, k])
        extent = found.space.extent(k, found.best.values)
        curve = {float(values[0, k]): float(found.best.loss)}
        ends = []
        for sign, end, bound in zip((-1, 1), alone, extent, strict=True):
            own_end = bound if end is None else end
            reach = abs(scale(own_end) - refitted[0])
            # What the sizes have not used of each level's allowance is left to the hormones.
            left = _LEVELS[:, None] - used[None]
            reached = sign * refitted[None] + reach * np.sqrt(np.abs(left))
            furthest = np.where(left >= 0, reached, -np.inf).max(axis=1)
            at = np.clip(unscale(sign * furthest), *extent)
            allowance = profile.limit**2 - found.best.loss**2
            losses = np.sqrt(found.best.loss**2 + _LEVELS * allowance)
            for value, loss in zip(at.tolist(), losses.tolist(), strict=True):
                curve.setdefault(value, loss)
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
    space = problem.space
    free = problem.space.free
    best = later.best.values
    # Beside the profiles' refits, which each push one size parameter: the directions that push each hormone parameter.
    spread = np.sqrt(np.diag(covariance))
    of_hormones = problem.moving(later.stage)[free]
    steepest = (covariance / spread[:, None])[of_hormones]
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
    values = np.vstack([sizes.values, tried.values])
    loss = np.r_[sizes.loss, tried.loss]
    least = sizes.found.best.loss**2
    used = np.maximum(loss**2 - least, 0) / (sizes.limit**2 - least)
    inside = np.flatnonzero(used <= 1)
    chosen = [
        *values[inside][:, of_sizes].argmin(axis=0),
        *values[inside][:, of_sizes].argmax(axis=0),
    ]
    near = np.flatnonzero(used <= _LEVELS[-1])
    of_pushed = near[near >= len(sizes.loss)]
    thinned = near[:: len(near) // _MOST_REFITS + 1]
    near = np.unique(np.concatenate([inside[chosen], of_pushed, thinned]))
    return np.where(problem.moving(later.stage), best, values[near]), used[near]
