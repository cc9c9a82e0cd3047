"""Profile likelihood intervals.

One parameter is held, and the others are refitted, to see where the loss passes the limit.

All profiles advance together, one member each. Every refit that stays under the limit is a witness
for all parameters at once, so a profile that is stuck on a poor branch is rescued by the others.
"""

import dataclasses
import itertools

import numpy as np

from follijax.fitting.estimates import Interval, Profile
from follijax.fitting.problem import Problem
from follijax.fitting.search.descent import run_descents
from follijax.fitting.search.multistart import Searcher, SearchResult
from follijax.fitting.search.starts import draw_starts
from follijax.fitting.space import TINY, Vectors
from follijax.fitting.uncertainty.determination import (
    REFIT,
    Determination,
    indistinguishable,
    threshold,
)

_EFFORT = REFIT._replace(tolerance=1e-6, newton_steps=30)
_POINTS = 12
# Beyond so many times the limit, a profile is not followed. Its far end is still tried.
_HOPELESS = 3
_MOST_OPTIMA = 4  # How often the profiles are drawn again around a better one.
_CLEARLY_BETTER = 1e-3  # As a share of the loss.
_PRECISION = 4e-3  # Of an interval's end, as a share of its distance from the optimum.
_SAME_POSITION = 1e-12
_AT_THE_END = 1e-9
_NOT_HELD = -1
_FRESH_STARTS = 3
_ROUNDS = 24
_FIRST_POINT = (1e-6, 1 / 40)  # Its least and its greatest share of the distance to the bound.


@dataclasses.dataclass(frozen=True)
class _Side:
    """One direction of one parameter. `grid` runs from the optimum to the bound, in coordinates."""

    parameter: int
    sign: int
    grid: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Bracket:
    """The positions around a closed end.

    Attributes:
        witness: the outermost refit that stays under the limit.
        inside: its position.
        outside: the next position that was tried.
    """

    witness: int
    inside: float
    outside: float


@dataclasses.dataclass(frozen=True)
class Profiled:
    """The profiles of one stage.

    Attributes:
        found: the search, moved to a better optimum if one turned up.
        results: each parameter's interval and profile.
        values: those of all refits.
        loss: their losses.
        limit: the loss at which the intervals end.
    """

    found: SearchResult
    results: dict[str, tuple[Interval, Profile]]
    values: Vectors
    loss: np.ndarray
    limit: float


def profile(
    problem: Problem, found: SearchResult, local: Determination, rng: np.random.Generator
) -> Profiled:
    for _ in range(_MOST_OPTIMA):
        profiler = _Profiler(problem, found, local)
        profiler.walk_out()
        profiler.try_afresh(rng)
        profiler.close_in()
        best = profiler.loss.argmin()
        # A profile may come upon a better optimum. It is then drawn again around that.
        margin = _CLEARLY_BETTER * found.best.loss + indistinguishable(problem, found) / 100
        clearly_better = found.best.loss - margin
        if profiler.loss[best] > clearly_better:
            break
        values = np.vstack([profiler.values[best], found.ends.values[1:]])
        losses = np.r_[0, found.ends.loss[1:]]
        found = Searcher(problem, found.stage, found.space).finish(values, losses)
    return Profiled(found, profiler.results(), profiler.values, profiler.loss, profiler.limit)


class _Profiler:
    """Holds every refit so far: its values, its loss, and the parameter that was held."""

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
        self.held = np.full(len(self.loss), _NOT_HELD)
        self.centre = self.space.coordinates(found.best.values)
        self.sides = []
        for k in np.flatnonzero(found.space.free).tolist():
            error = local.standard_errors[self.space.names[k]]
            self.sides += [self._side(k, -1, error), self._side(k, 1, error)]

    def _side(self, index: int, sign: int, error: float) -> _Side:
        best = self.found.best.values
        lowest, highest = self.found.space.extent(index, best)
        end = self._position(index, highest if sign > 0 else lowest)
        distance = max(sign * (end - self.centre[index]), _SAME_POSITION)
        # The points lie in a geometric series, from about half a standard error to the bound.
        error_of_position = error / self.space.slope(best)[index]
        nearest, furthest = np.multiply(_FIRST_POINT, distance)
        first = np.clip(error_of_position / 2, nearest, furthest)
        distances = np.concatenate([[0], np.geomspace(first, distance, _POINTS)])
        return _Side(index, sign, self.centre[index] + sign * distances)

    def _refit(
        self, sides: list[_Side], targets: list[float], starts: Vectors
    ) -> tuple[Vectors, np.ndarray]:
        """Refit from each start, with its side's parameter held at its target."""
        held = np.array([side.parameter for side in sides])
        is_held = np.arange(len(self.centre))[None, :] == held[:, None]
        at_targets = self.space.from_coordinates(is_held * np.asarray(targets)[:, None])
        starts = np.where(is_held, at_targets, starts)
        space = self.found.space.holding(is_held, starts)
        ends = run_descents(self.problem, self.found.stage, space, starts, _EFFORT)
        self.values = np.vstack([self.values, ends.values])
        self.loss = np.concatenate([self.loss, ends.loss])
        self.held = np.concatenate([self.held, held])
        return ends.values, ends.loss

    def walk_out(self) -> None:
        """Go from the optimum to each bound, over any hump."""
        sides = self.sides
        last = np.tile(self.centre, (len(sides), 1))
        before = last
        for step in range(1, _POINTS + 1):
            # Each side has two starts: its last refit, and the trend of the last two.
            trend = last + np.clip(last - before, -1, 1)
            starts = self.space.from_coordinates(np.vstack([last, trend]))
            targets = [side.grid[step] for side in sides]
            values, loss = self._refit(sides * 2, targets * 2, starts)
            better_start = loss.reshape(2, -1).argmin(axis=0)
            better = np.arange(len(sides)) + len(sides) * better_start

            goes_on = loss[better] <= _HOPELESS * self.limit
            sides = list(itertools.compress(sides, goes_on))
            if not sides:
                return
            before = last[goes_on]
            last = self.space.coordinates(values[better])[goes_on]

    def try_afresh(self, rng: np.random.Generator) -> None:
        """Try new random starts just outside each closed end, and at the bound beyond it."""
        sides = []
        targets = []
        for side in self.sides:
            if bracket := self._bracket(side):
                sides += [side, side]
                targets += [bracket.outside, side.grid[-1]]
        if sides:
            starts = draw_starts(self.problem, self.found.space, _FRESH_STARTS * len(sides), rng)
            self._refit(sides * _FRESH_STARTS, targets * _FRESH_STARTS, starts)

    def close_in(self) -> None:
        """Narrow each closed end between the outermost witness and the first refit beyond it."""
        for _ in range(_ROUNDS):
            sides = []
            targets = []
            witnesses = []
            for side in self.sides:
                bracket = self._bracket(side)
                if bracket is None:
                    continue
                width = bracket.outside - bracket.inside
                from_optimum = bracket.inside - side.grid[0]
                if abs(width) <= _PRECISION * abs(from_optimum):
                    continue
                # The outside point is tried again, since this witness may lie on a better branch.
                for share in (1 / 3, 2 / 3, 1):
                    sides.append(side)
                    targets.append(bracket.inside + share * width)
                    witnesses.append(bracket.witness)
            if not sides:
                return
            self._refit(sides, targets, self.values[witnesses])

    def _position(self, index: int, value: np.ndarray | float) -> np.ndarray:
        if self.space.log[index]:
            return np.log(np.maximum(value, TINY))
        return np.asarray(value / self.space.unit[index])

    def _positions(self, index: int) -> np.ndarray:
        return self._position(index, self.values[:, index])

    def _bracket(self, side: _Side) -> _Bracket | None:
        """Return None if the interval is open."""
        outward = side.sign * self._positions(side.parameter)
        witness = int(np.where(self.loss <= self.limit, outward, -np.inf).argmax())
        inside = outward[witness]
        end = side.sign * side.grid[-1]
        if inside >= end - _AT_THE_END:
            return None
        is_beyond = (self.held == side.parameter) & (outward > inside + _SAME_POSITION)
        outside = outward[is_beyond].min(initial=end)
        return _Bracket(witness, side.sign * inside, side.sign * outside)

    def _end(self, side: _Side) -> float | None:
        """Return where the loss passes the limit, or None if the interval is open."""
        bracket = self._bracket(side)
        if bracket is None:
            return None
        is_outside = np.abs(self._positions(side.parameter) - bracket.outside) <= _SAME_POSITION
        outside_losses = self.loss[(self.held == side.parameter) & is_outside]
        # Neither the solver's limits nor the search's own are evidence against a value.
        if np.isinf(outside_losses).all() or self._is_on_a_search_limit(bracket.witness):
            return None

        inside_loss = self.loss[bracket.witness]
        share = (self.limit - inside_loss) / (outside_losses.min() - inside_loss)
        end = bracket.inside + share * (bracket.outside - bracket.inside)
        if self.space.log[side.parameter]:
            return float(np.exp(end))
        return float(end * self.space.unit[side.parameter])

    def _is_on_a_search_limit(self, refit: int) -> bool:
        space = self.found.space
        ratios = space.ratios(self.values[refit])
        is_limited = space.free & space.relative & space.belongs_to(self._scaled_fields)
        return bool(np.any(is_limited & np.isclose(ratios, space.upper, rtol=1e-2)))

    def results(self) -> dict[str, tuple[Interval, Profile]]:
        results = {}
        for lower, upper in zip(self.sides[::2], self.sides[1::2], strict=True):
            interval = Interval(self._end(lower), self._end(upper))
            name = self.space.names[lower.parameter]
            results[name] = interval, self._curve(lower.parameter, interval)
        return results

    def _curve(self, index: int, interval: Interval) -> Profile:
        """Return the lowest loss at each value that was tried."""
        values = self.values[:, index]
        is_shown = (self.held == index) & np.isfinite(self.loss)
        is_shown[0] = True  # The optimum.
        # On an open side, a rise beyond the last witness would only show the search's limits.
        inside = values[self.loss <= self.limit]
        if interval.lower is None:
            is_shown &= values >= inside.min()
        if interval.upper is None:
            is_shown &= values <= inside.max()
        order = np.argsort(self.loss[is_shown], kind="stable")
        losses = self.loss[is_shown][order]
        tried, lowest = np.unique(values[is_shown][order], return_index=True)
        return Profile(tried.tolist(), losses[lowest].tolist(), self.limit)
