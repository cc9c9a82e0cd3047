"""The multi-start search of one stage."""

from typing import Any, NamedTuple

import numpy as np

from follijax.errors import ComputationError
from follijax.fitting.lanes import Effort, Outcome, run_lanes
from follijax.fitting.problem import Problem, Stage
from follijax.fitting.space import Space, Vectors
from follijax.fitting.starts import draw_starts

ROUGH = Effort(tolerance=1e-5, budget=60, newton_steps=50, least_gain=1e-3)
_FINE = Effort(tolerance=1e-8, budget=1000, newton_steps=300, least_gain=1e-5)
_TIGHT = Effort(tolerance=1e-10, budget=5000)
_POLISHED = 3


class SearchResult(NamedTuple):
    """Every start's end, best first, from a separate solve at tight tolerance.

    The information is that of the named parameters, or of their logarithms.
    """

    stage: Stage
    space: Space
    ends: Outcome

    @property
    def best(self) -> Outcome:
        return self.ends.take(0)


def search(problem: Problem, stage: Stage, values: Vectors, rng: np.random.Generator, optimiser: Any) -> SearchResult:
    settings, space = problem.settings, problem.space_for(stage, values)
    starts = draw_starts(problem, space, settings.starts if space.free.any() else 1, rng)
    effort = ROUGH._replace(optax_steps=settings.steps, newton_steps=ROUGH.newton_steps * settings.gauss_newton)
    ends = run_lanes(problem, stage, space, starts, effort, optimiser=optimiser)
    if np.isinf(ends.loss).mean() > 0.5:  # a long or a fast wave needs more solver steps
        ends = run_lanes(problem, stage, space, starts, effort._replace(budget=_FINE.budget), optimiser=optimiser)
    return finish(problem, stage, space, ends.values, ends.loss, optimiser)


def finish(
    problem: Problem, stage: Stage, space: Space, values: Vectors, loss: np.ndarray, optimiser: Any
) -> SearchResult:
    """Polish the best few, then rank all. An optimiser exploits integration error, so its own loss is not used."""
    values, converged = values.copy(), True
    if problem.settings.gauss_newton:
        leaders = np.argsort(loss, kind="stable")[:_POLISHED]
        polished = run_lanes(problem, stage, space, values[leaders], _FINE, optimiser=optimiser)
        values[leaders], converged = polished.values, polished.converged[polished.loss.argmin()]
    ends = run_lanes(problem, stage, space.unscaled(), values, _TIGHT, optimiser=optimiser)
    if np.isinf(ends.loss).all():
        raise ComputationError(
            f"All starts of the {stage.name} fit of cow {problem.cow.label!r} failed: the equations could not be "
            "solved. Check the fixed values and the bounds."
        )
    ends = ends._replace(converged=np.full(len(values), converged))
    return SearchResult(stage, space, ends.take(np.argsort(ends.loss, kind="stable")))
