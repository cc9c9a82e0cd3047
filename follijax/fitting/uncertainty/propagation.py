"""Profile intervals of a second stage that carry the uncertainty of the size fit.

A 95% interval allows the loss to rise by a certain amount. Sizes that use a share f of the size
fit's allowance leave 1 − f to the hormones' own noise. So the hormones are refitted on sizes from
all over the size fit's profiles, each refit is widened by √(1 − f) of the interval that the
hormones alone give, and the result spans them all. For a linear model that adds the two variances
exactly, and it follows a bent valley too.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from follijax.fitting.estimates import Interval, Profile
from follijax.fitting.problem import Problem
from follijax.fitting.search.descent import run_descents
from follijax.fitting.search.multistart import SearchResult
from follijax.fitting.search.outcome import Effort
from follijax.fitting.space import Vectors
from follijax.fitting.uncertainty.determination import REFIT
from follijax.fitting.uncertainty.linear import Covariance
from follijax.fitting.uncertainty.profiles import Profiled

_MOST_REFITS = 160
_LEVELS = np.array([0.03, 0.1, 0.25, 0.5, 0.75, 1.0, 1.4, 1.8])
"""The shares of the allowance at which a profile is drawn. The interval ends at 1."""
_PUSHES = np.array([0.3, 0.6, 1, 1.5, 2])  # In standard errors.
_LONGEST_PUSH = 5  # In coordinates.
_SCORING = Effort(tolerance=1e-6, budget=100)
_ON_BOUND = 1e-3  # As a share of the bound.


def propagated(
    problem: Problem, sizes: Profiled, hormones: Profiled, covariance: Covariance
) -> dict[str, tuple[Interval, Profile]]:
    """Return the interval and the profile of each of the hormones' parameters."""
    found = hormones.found
    starts, used = _other_sizes(problem, sizes, found, covariance)
    space = problem.space_for(found.stage, starts)
    ends = run_descents(problem, found.stage, space, starts, REFIT)
    solved = np.isfinite(ends.loss)
    refits = _Refits(
        found=found,
        values=np.vstack([found.best.values, ends.values[solved]]),
        used=np.concatenate([[0], used[solved]]),
    )
    results = {}
    for name, (alone, profile) in hormones.results.items():
        results[name] = refits.widened(problem.space.names.index(name), alone, profile.limit)
    return results


@dataclasses.dataclass(frozen=True)
class _Refits:
    """The hormones' best values on several size fits, with the allowance that each uses."""

    found: SearchResult
    values: Vectors
    used: Float[np.ndarray, " member"]

    def widened(self, index: int, alone: Interval, limit: float) -> tuple[Interval, Profile]:
        """Return one parameter's results, from the interval that the hormones alone give."""
        best = self.found.best
        extent = self.found.space.extent(index, best.values)
        losses = np.sqrt(best.loss**2 + _LEVELS * (limit**2 - best.loss**2))
        curve = {float(best.values[index]): float(best.loss)}
        ends = []
        for sign, end, bound in zip((-1, 1), alone, extent, strict=True):
            furthest = self._furthest(index, sign, bound if end is None else end)
            furthest = np.clip(furthest, *extent)
            for value, loss in zip(furthest.tolist(), losses.tolist(), strict=True):
                curve.setdefault(value, loss)
            outermost = furthest[_LEVELS == 1].item()
            is_open = end is None or np.isclose(outermost, bound, rtol=_ON_BOUND, atol=0)
            ends.append(None if is_open else outermost)
        drawn = sorted(curve)
        return Interval(*ends), Profile(drawn, [curve[value] for value in drawn], limit)

    def _furthest(self, index: int, sign: int, own_end: float) -> Float[np.ndarray, " level"]:
        """Return how far a parameter gets to one side, at each of the levels."""
        is_log = self.found.space.log[index]
        positions = np.log(self.values[:, index]) if is_log else self.values[:, index]
        end = np.log(own_end) if is_log else own_end
        reach = abs(end - positions[0])
        # What the sizes have not used of each level's allowance is left to the hormones.
        left = _LEVELS[:, None] - self.used[None]
        reached = sign * positions[None] + reach * np.sqrt(np.abs(left))
        furthest = sign * np.where(left >= 0, reached, -np.inf).max(axis=1)
        return np.exp(furthest) if is_log else furthest


def _other_sizes(
    problem: Problem, sizes: Profiled, later: SearchResult, covariance: Covariance
) -> tuple[Vectors, Float[np.ndarray, " member"]]:
    """Return size parameters that fit nearly as well, and the allowance that each set uses.

    They are those of the size profiles, and those that push each hormone parameter furthest.
    """
    best = later.best.values
    of_sizes = problem.moving(sizes.found.stage)
    starts = np.where(of_sizes, _pushed(problem, later, covariance), best)
    pushed = run_descents(problem, sizes.found.stage, sizes.found.space, starts, _SCORING)
    values = np.vstack([sizes.values, pushed.values])
    loss = np.concatenate([sizes.loss, pushed.loss])
    least = sizes.found.best.loss**2
    used = np.maximum(loss**2 - least, 0) / (sizes.limit**2 - least)

    # Refitting them all would take too long. The extremes and the pushed ones matter most.
    inside = np.flatnonzero(used <= 1)
    candidates = values[inside][:, of_sizes]
    extremes = inside[[*candidates.argmin(axis=0), *candidates.argmax(axis=0)]]
    near = np.flatnonzero(used <= _LEVELS[-1])
    of_pushed = near[near >= len(sizes.loss)]
    thinned = near[:: len(near) // _MOST_REFITS + 1]
    chosen = np.unique(np.concatenate([extremes, of_pushed, thinned]))
    return np.where(problem.moving(later.stage), best, values[chosen]), used[chosen]


def _pushed(problem: Problem, later: SearchResult, covariance: Covariance) -> Vectors:
    """Return points along the directions in which each hormone parameter changes most cheaply."""
    space = problem.space
    spread = np.sqrt(np.diag(covariance))
    of_hormones = problem.moving(later.stage)[space.free]
    directions = (covariance / spread[:, None])[of_hormones]
    both_ways = np.concatenate([directions, -directions])
    pushes = np.concatenate([size * both_ways for size in _PUSHES])
    coordinates = np.tile(space.coordinates(later.best.values), (len(pushes), 1))
    coordinates[:, space.free] += np.clip(pushes, -_LONGEST_PUSH, _LONGEST_PUSH)
    return space.from_coordinates(coordinates)
