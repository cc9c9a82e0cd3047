"""Profile likelihood intervals: hold one parameter, refit the others, and see where the loss passes the limit.

All profiles advance together, one member each. Every refit that stays under the limit is a witness for all
parameters at once, so a profile that is stuck on a poor branch is rescued by the others.
"""

from typing import NamedTuple

import numpy as np

from follijax.fitting.estimates import Interval, Profile
from follijax.fitting.problem import Problem
from follijax.fitting.search.descent import run_descents
from follijax.fitting.search.multistart import ROUGH, Searcher, SearchResult
from follijax.fitting.search.starts import draw_starts
from follijax.fitting.space import Vectors
from follijax.fitting.uncertainty.determination import Determination, indistinguishable, threshold

_EFFORT = ROUGH._replace(tolerance=1e-6, budget=100, newton_steps=30)
_POINTS = 12
_HOPELESS = (
    3  # times the limit; beyond that a profile is not followed, though its far end is still tried
)
_FRESH_STARTS = 3
_ROUNDS = 24


class _Side(NamedTuple):
    """One direction of one parameter. `grid` runs from the optimum to the bound, in coordinates."""

    parameter: int
    sign: int
    grid: np.ndarray


class _Bracket(NamedTuple):
    """Around a closed end: the outermost refit under the limit, its position, and the next position that was tried."""

    witness: int
    inside: float
    outside: float


class Profiled(NamedTuple):
    """The search, moved to a better optimum if one turned up; each parameter's interval and profile; and all refits."""

    found: SearchResult
    results: dict[str, tuple[Interval, Profile]]
    values: Vectors
    loss: np.ndarray
    limit: float


def profile(
    problem: Problem, found: SearchResult, local: Determination, rng: np.random.Generator
) -> Profiled:
    for _ in range(4):
        profiler = _Profiler(problem, found, local)
        profiler.walk_out()
        profiler.try_afresh(rng)
        profiler.close_in()
        best = profiler.loss.argmin()
        # A profile may come upon a better optimum. It is then drawn again around that.
        clearly_better = found.best.loss * (1 - 1e-3) - indistinguishable(problem, found) / 100
        if profiler.loss[best] > clearly_better:
            break
        values = np.vstack([profiler.values[best], found.ends.values[1:]])
        losses = np.r_[0, found.ends.loss[1:]]
        found = Searcher(problem, found.stage, found.space).finish(values, losses)
    return Profiled(found, profiler.results(), profiler.values, profiler.loss, profiler.limit)


class _Profiler:
    """Holds every refit so far: its values, its loss, and the parameter that was held (−1 for none)."""

    def __init__(self, problem: Problem, found: SearchResult, local: Determination) -> None:
        self.problem = problem
        self.found = found
        self.space = problem.space
        self.limit = max(threshold(problem, found), indistinguishable(problem, found))
        self.values = found.ends.values
        self.loss = found.ends.loss
        self._scaled_fields = [
            field for field, spec in self.space.specs.items() if spec.search.scale
        ]
        self.held = np.full(len(self.loss), -1)
        self.centre = self.space.coordinates(found.best.values)
        self.sides = []
        for k in np.flatnonzero(found.space.free).tolist():
            error = local.standard_errors[self.space.names[k]]
            self.sides += [self._side(k, -1, error), self._side(k, 1, error)]

    def _side(self, k: int, sign: int, error: float) -> _Side:
        end = self.found.space.extent(k, self.found.best.values)[sign > 0]
        distance = max(sign * (self._position(k, end) - self.centre[k]), 1e-12)
        error_of_position = error / self.space.slope(self.found.best.values)[k]
        first = np.clip(0.5 * error_of_position, 1e-6 * distance, distance / 40)
        return _Side(
            k, sign, self.centre[k] + sign * np.r_[0, np.geomspace(first, distance, _POINTS)]
        )

    def _refit(
        self, sides: list[_Side], targets: list[float], starts: Vectors
    ) -> tuple[Vectors, np.ndarray]:
        held = np.array([side.parameter for side in sides])
        which = np.arange(len(self.centre))[None, :] == held[:, None]
        starts = np.where(
            which, self.space.from_coordinates(which * np.asarray(targets)[:, None]), starts
        )
        ends = run_descents(
            self.problem, self.found.stage, self.found.space.holding(which, starts), starts, _EFFORT
        )
        self.values = np.vstack([self.values, ends.values])
        self.loss = np.r_[self.loss, ends.loss]
        self.held = np.r_[self.held, held]
        return ends.values, ends.loss

    def walk_out(self) -> None:
        """From the optimum to each bound, over any hump. Each step starts from the last, and from its trend."""
        sides = self.sides
        last = before = np.tile(self.centre, (len(sides), 1))
        for step in range(1, _POINTS + 1):
            targets = [side.grid[step] for side in sides]
            starts = self.space.from_coordinates(
                np.vstack([last, last + np.clip(last - before, -1, 1)])
            )
            values, loss = self._refit(sides * 2, targets * 2, starts)
            better_start = loss.reshape(2, -1).argmin(axis=0)
            better = np.arange(len(sides)) + len(sides) * better_start
            going = loss[better] <= _HOPELESS * self.limit
            before = last[going]
            last = self.space.coordinates(values[better])[going]
            if not (sides := [side for side, goes in zip(sides, going, strict=True) if goes]):
                return

    def try_afresh(self, rng: np.random.Generator) -> None:
        """New random starts just outside each closed end, and at the bound beyond it."""
        tries = []
        for side in self.sides:
            if end := self._bracket(side):
                tries += [(side, end.outside), (side, side.grid[-1])]
        if tries:
            sides, targets = map(list, zip(*tries * _FRESH_STARTS, strict=True))
            self._refit(
                sides, targets, draw_starts(self.problem, self.found.space, len(sides), rng)
            )

    def close_in(self) -> None:
        """Narrow each closed end between the outermost witness and the first refit beyond it."""
        for _ in range(_ROUNDS):
            tries = []
            for side in self.sides:
                end = self._bracket(side)
                if end is None:
                    continue
                width = end.outside - end.inside
                from_optimum = end.inside - side.grid[0]
                if abs(width) > 4e-3 * abs(from_optimum):
                    # The outside point is tried again, since this witness may lie on a better branch.
                    for share in (1 / 3, 2 / 3, 1):
                        tries.append((side, end.inside + share * width, end.witness))
            if not tries:
                return
            sides, targets, witnesses = map(list, zip(*tries, strict=True))
            self._refit(sides, targets, self.values[witnesses])

    def _position(self, index: int, value: np.ndarray | float) -> np.ndarray:
        if self.space.log[index]:
            return np.log(np.maximum(value, 1e-300))
        return np.asarray(value / self.space.unit[index])

    def _positions(self, index: int) -> np.ndarray:
        return self._position(index, self.values[:, index])

    def _bracket(self, side: _Side) -> _Bracket | None:
        """None if the interval is open."""
        outward = side.sign * self._positions(side.parameter)
        witness = int(np.where(self.loss <= self.limit, outward, -np.inf).argmax())
        end = side.sign * side.grid[-1]
        if outward[witness] >= end - 1e-9:
            return None
        beyond = outward[(self.held == side.parameter) & (outward > outward[witness] + 1e-12)]
        return _Bracket(witness, side.sign * outward[witness], side.sign * beyond.min(initial=end))

    def _end(self, side: _Side) -> float | None:
        if (bracket := self._bracket(side)) is None:
            return None
        witness, inside, outside = bracket
        there = self.loss[
            (self.held == side.parameter)
            & np.isclose(self._positions(side.parameter), outside, 0, 1e-12)
        ]
        space = self.found.space
        ratios = space.ratios(self.values[witness])
        has_scale = self.space.indices(self._scaled_fields)
        on_limit = np.isclose(ratios, space.upper, rtol=1e-2) & space.free & space.relative
        # Neither the solver's limits nor the search's own are evidence against a value.
        if np.isinf(there).all() or on_limit[has_scale].any():
            return None
        inside_loss = self.loss[witness]
        share = (self.limit - inside_loss) / (there.min() - inside_loss)
        end = inside + share * (outside - inside)
        if self.space.log[side.parameter]:
            return float(np.exp(end))
        return float(end * self.space.unit[side.parameter])

    def results(self) -> dict[str, tuple[Interval, Profile]]:
        results = {}
        for lower, upper in zip(self.sides[::2], self.sides[1::2], strict=True):
            interval = Interval(self._end(lower), self._end(upper))
            values = self.values[:, lower.parameter]
            in_profile = (self.held == lower.parameter) & np.isfinite(self.loss)
            in_profile[0] = True  # The optimum.
            inside = values[self.loss <= self.limit]
            in_profile &= (values >= inside.min()) | (interval.lower is not None)
            in_profile &= (values <= inside.max()) | (interval.upper is not None)
            order = np.argsort(self.loss[in_profile], kind="stable")
            at, lowest = np.unique(values[in_profile][order], return_index=True)
            curve = Profile(at.tolist(), self.loss[in_profile][order][lowest].tolist(), self.limit)
            results[self.space.names[lower.parameter]] = interval, curve
        return results
