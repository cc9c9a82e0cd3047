"""The descent from each of some starts: optax steps, and then Gauss–Newton steps.

The loop is plain NumPy, and only the solves are compiled. A member that has converged therefore
costs nothing further.
"""

import jax
import numpy as np
from jaxtyping import Float

from follijax.fitting.likelihood import Readings
from follijax.fitting.problem import Problem
from follijax.fitting.search.evaluation import Landscape, Position
from follijax.fitting.search.first_order import optax_update
from follijax.fitting.search.gauss_newton import damped_step
from follijax.fitting.search.outcome import Effort, Optimiser, Outcome
from follijax.fitting.space import Space, Vectors
from follijax.fitting.stages import Stage

ByMember = Float[np.ndarray, " member"]

_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-15
_NEXT_TO_NO_DAMPING = 1e-12  # It still keeps a singular matrix solvable.
_MOST_DAMPING = 1e6
_LONGEST_LOG_STEP = 1.5  # A factor of 4.5. The linear model seldom holds further.
_STALLS = 3  # A descent has converged after so many steps in a row that gained next to nothing.
_PATIENCE = 3  # With escalation, a descent stops once so many of its solves have run out of steps.


def run_descents(
    problem: Problem,
    stage: Stage,
    space: Space,
    starts: Vectors,
    effort: Effort,
    *,
    readings: dict[str, Readings] | None = None,
    optimiser: Optimiser = None,
) -> Outcome:
    """Descend from each start. The `space` and the `readings` may differ between starts."""
    landscape = Landscape.around(starts, problem, stage, space, readings or problem.readings)
    descent = _Descent(landscape, effort)
    if len(landscape.free):
        descent.take_optax_steps(optimiser)
        descent.take_newton_steps()
    else:
        descent.best.converged[:] = True
    return descent.best


def run_escalating(
    problem: Problem,
    stage: Stage,
    space: Space,
    starts: Vectors,
    effort: Effort,
    optimiser: Optimiser,
    share: float,
) -> Outcome:
    """Run the descents, with more steps and then an implicit solver while they run out of steps.

    That is tried if it held back the best descent, or over a `share` of all. A descent can be held
    back by such solves without failing, since it takes them for bad points.
    """
    effort = effort._replace(patience=_PATIENCE)
    while True:
        ends = run_descents(problem, stage, space, starts, effort, optimiser=optimiser)
        is_held_back = (ends.exhausted >= _PATIENCE) | (np.isinf(ends.loss) & (ends.exhausted > 0))
        if np.isinf(ends.loss).all() and problem.separate_stages():
            continue
        needs_more = is_held_back[ends.loss.argmin()] or is_held_back.mean() > share
        if not (needs_more and problem.escalate()):
            return ends._replace(converged=ends.converged & ~is_held_back)


class _Descent:
    """Holds each member's best position so far, and the outcome there."""

    def __init__(self, landscape: Landscape, effort: Effort) -> None:
        self._landscape = landscape
        self._effort = effort
        self._position = landscape.start
        needs_slopes = bool(effort.optax_steps or effort.newton_steps or effort.with_information)
        first = landscape.at(self._position, effort, with_slopes=needs_slopes)
        self.best: Outcome = jax.tree.map(np.array, first)
        self.best.converged[:] = np.isinf(first.loss)

    def take_optax_steps(self, optimiser: Optimiser) -> None:
        if not self._effort.optax_steps:
            return
        landscape = self._landscape
        update = optax_update(landscape, self._effort, optimiser)
        position = self._position.copy()
        now = jax.tree.map(np.array, self.best)
        memory = None
        for _ in range(int(self._effort.optax_steps)):
            going = np.flatnonzero(~self.best.converged)
            if not len(going):
                return
            changes, memory = update(position, now, memory)
            changes = np.where(np.isfinite(changes), changes, 0)
            position = np.clip(position + changes, landscape.lower, landscape.upper)
            tried, _ = self._try(going, position[going])
            _put(now, going, tried)
            # A member that has stepped to where it cannot be solved goes back to its best point.
            lost = going[np.isinf(tried.loss)]
            position[lost] = self._position[lost]
            _put(now, lost, self.best.take(lost))

    def take_newton_steps(self) -> None:
        least_gain = self._effort.least_gain
        damping = np.full(len(self._position), _FIRST_DAMPING)
        stalls = np.zeros(len(self._position), int)
        for _ in range(int(self._effort.newton_steps)):
            going = np.flatnonzero(~self.best.converged)
            if not len(going):
                return
            step, promised = self._newton_step(going, damping[going])
            is_done = self._has_nothing_to_gain(going, promised)
            self.best.converged[going[is_done]] = True
            if is_done.all():
                return
            going = going[~is_done]
            promised = promised[~is_done]

            _, gain = self._try(going, self._position[going] + step[~is_done])
            damping[going] = _next_damping(damping[going], gain, promised)
            is_slight = (np.abs(promised) < least_gain) & ~(gain > least_gain)
            stalls[going] = np.where(is_slight, stalls[going] + 1, 0)
            self.best.converged[stalls >= _STALLS] = True

    def _has_nothing_to_gain(self, members: np.ndarray, promised: ByMember) -> np.ndarray:
        """Where even an undamped step promises nothing, there is no need to try one."""
        is_slight = promised < self._effort.least_gain
        if not is_slight.any():
            return is_slight
        _, undamped = self._newton_step(members, np.full(len(members), _NEXT_TO_NO_DAMPING))
        return is_slight & (np.abs(undamped) < self._effort.least_gain)

    def _newton_step(self, members: np.ndarray, damping: ByMember) -> tuple[Position, ByMember]:
        landscape = self._landscape
        position = self._position[members]
        is_log = landscape.space.log[landscape.free]
        reach = np.where(is_log, _LONGEST_LOG_STEP, np.maximum(1, np.abs(position)))
        room = landscape.lower[members] - position, landscape.upper[members] - position
        gradient = self.best.gradient[members]
        information = self.best.information[members]
        with np.errstate(all="ignore"):  # A flat loss gives an infinite step, which is not taken.
            return damped_step(gradient, information, damping, room, reach)

    def _try(self, members: np.ndarray, trial: Position) -> tuple[Outcome, ByMember]:
        """Keep the trials that are better. Return them all, with their gains in log-likelihood."""
        best = self.best
        is_everyone = len(members) == len(self._position)
        landscape = self._landscape if is_everyone else self._landscape.of_members(members)
        trial = np.clip(trial, landscape.lower, landscape.upper)
        now = landscape.at(trial, self._effort)
        with np.errstate(divide="ignore"):
            gain = landscape.points * np.log(best.loss[members] / now.loss)

        now = now._replace(
            exhausted=best.exhausted[members] + now.exhausted,
            undefined=best.undefined[members] + now.undefined,
        )
        is_better = now.loss < best.loss[members]
        self._position[members[is_better]] = trial[is_better]
        _put(best, members[is_better], now.take(is_better))
        best.exhausted[members] = now.exhausted
        best.undefined[members] = now.undefined
        best.converged[best.exhausted >= self._effort.patience] = True
        return now, gain


def _put(whole: Outcome, members: np.ndarray, part: Outcome) -> None:
    for array, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        array[members] = values


def _next_damping(damping: ByMember, gain: ByMember, promised: ByMember) -> ByMember:
    """The more of its promised gain a step achieved, the less the next is damped."""
    factor = np.full(len(damping), 2.0)
    factor[gain > 0.2 * promised] = 0.7
    factor[gain > 0.5 * promised] = 0.15
    factor[~(gain > 0)] = 6  # Also where the solve failed.
    return np.clip(damping * factor, _LEAST_DAMPING, _MOST_DAMPING)
