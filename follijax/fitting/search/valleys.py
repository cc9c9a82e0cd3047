"""Looking for a better optimum in the valleys next to the best one so far.

Random starts seldom end in a narrow valley, since the first long step leaves it. So one parameter
of the best fit is moved into each neighbouring valley, and held there while the others adapt.
"""

import numpy as np

from follijax.fitting.problem import Problem
from follijax.fitting.search.descent import run_descents
from follijax.fitting.search.outcome import Effort
from follijax.fitting.space import Space, Vectors
from follijax.fitting.stages import Stage

_HELD_STEPS = 3
# The loss has a kink wherever an event passes a sample, and often a valley on either side of it.
_EVENT_SHIFT = 0.25  # As a share of the usual time between samples.


def starts_in_other_valleys(
    problem: Problem, stage: Stage, space: Space, best: Vectors, effort: Effort
) -> Vectors:
    """Return a start in each neighbouring valley. There may be none."""
    moves = _moves(problem, space, best)
    starts = np.tile(best, (len(moves), 1))
    if not moves:
        return starts
    is_held = np.zeros(starts.shape, bool)
    for start, (index, value) in enumerate(moves):
        starts[start, index] = value
        is_held[start, index] = True
    held = space.holding(is_held, starts)
    briefly = effort._replace(newton_steps=_HELD_STEPS)
    return run_descents(problem, stage, held, starts, briefly).values


def _moves(problem: Problem, space: Space, best: Vectors) -> list[tuple[int, float]]:
    """Return the index of a parameter for each valley, with a value that lies in it."""
    declared = getattr(problem.model, "valleys", {})
    shift = _EVENT_SHIFT * np.median(np.diff(np.unique(problem.days)))
    moves = []
    for index in np.flatnonzero(space.free & ~space.relative).tolist():
        name = space.names[index]
        value = best[index]
        others = []
        if name in declared:
            _, *others = sorted(declared[name], key=lambda centre: abs(centre - value))
        elif name in problem.dependencies.event_days:
            others = [value - shift, value + shift]
        for other in others:
            if space.lower[index] <= other <= space.upper[index]:
                moves.append((index, other))
    return moves
