"""The multi-start search of one stage."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from follijax.conventions import SIZE
from follijax.errors import ComputationError
from follijax.fitting.problem import Problem, Stage
from follijax.fitting.search.descent import run_descents, run_escalating
from follijax.fitting.search.outcome import Effort, Optimiser, Outcome
from follijax.fitting.search.predictions import is_costly, predictions
from follijax.fitting.search.starts import draw_starts, first_scan
from follijax.fitting.settings import Settings
from follijax.fitting.space import Space, Vectors
from follijax.solvers.curves import solve_curves
from follijax.solvers.odes.dependencies import dependencies_of
from follijax.solvers.request import Request

ROUGH = Effort(tolerance=1e-5, budget=60, newton_steps=50, least_gain=1e-3)
_FINE = Effort(tolerance=1e-8, budget=1000, newton_steps=300, least_gain=1e-5)
_BRIEF = Effort(tolerance=1e-7, budget=1000, newton_steps=40, least_gain=1e-4)
_LAST_DIGITS = Effort(tolerance=1e-10, budget=5000, newton_steps=8, least_gain=1e-12)
_TIGHT = Effort(tolerance=1e-10, budget=5000, with_information=True)
_PRESCREEN = Effort(tolerance=1e-3, budget=60)
# Each round's Gauss–Newton steps, and the share of all starts that then goes on. Diameters start near their
# optimum, since the first scans place each follicle. Hormones have several optima, but cost less.
_ROUNDS_FOR_SIZES = ((0, 1 / 4), (3, 1 / 8))
_ROUNDS = ((4, 1 / 4),)
UNDEFINED_ADVICE = (
    "Look for a logarithm of 0, a division by 0, or a root of a parameter that is 0, also in the "
    "branch of a jnp.where that is not taken."
)
_POLISHED = 3
_FINALISTS = 8
_COARSE_CELLS = 48
_LATE_SCAN = 2.0  # days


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


def search(
    problem: Problem, stage: Stage, values: Vectors, rng: np.random.Generator, optimiser: Optimiser
) -> SearchResult:
    settings = problem.settings
    space = problem.space_for(stage, values)
    starts = draw_starts(problem, space, settings.starts if space.free.any() else 1, rng)
    starts_late = SIZE in stage.series and first_scan(problem) > _LATE_SCAN
    if starts_late and not dependencies_of(problem.model).event_count:
        starts[1::2] = _run_backwards(problem, stage, space, starts[1::2], rng, optimiser)
    if is_costly(problem) and settings.gauss_newton and len(starts) > _FINALISTS:
        return _prescreen_starts(problem, stage, space, starts, optimiser)
    if stage.cells:  # A few starts on a coarse grid find the valley.
        coarse = stage._replace(cells=min(stage.cells, _COARSE_CELLS))
        return _finish_leaders(
            problem,
            stage,
            space,
            _descend_roughly(problem, coarse, space, starts[:_FINALISTS], optimiser),
            2,
            optimiser,
        )
    ends = _descend_roughly(problem, stage, space, starts, optimiser)
    if problem.extra_steps:
        return _finish_leaders(problem, stage, space, ends, _FINALISTS, optimiser)
    return finish(problem, stage, space, ends.values, ends.loss, optimiser)


def _prescreen_starts(
    problem: Problem, stage: Stage, space: Space, starts: Vectors, optimiser: Optimiser
) -> SearchResult:
    """Halve the field in rounds, so that only the most promising starts get a full descent. The rest end early."""
    field = max(len(starts), Settings.starts)
    dropped: list[Outcome] = []
    for steps, share in _ROUNDS_FOR_SIZES if stage.series == (SIZE,) else _ROUNDS:
        effort = _PRESCREEN._replace(newton_steps=steps)
        ends = run_descents(problem, stage, space, starts, effort, optimiser=optimiser)
        ranking = np.argsort(ends.loss, kind="stable")
        kept, others = np.split(ranking, [round(share * field)])
        starts = ends.take(kept).values
        dropped.insert(0, ends.take(others))
    ends = _descend_roughly(problem, stage, space, starts, optimiser)
    found = _finish_leaders(problem, stage, space, ends, 2, optimiser)
    return functools.reduce(_with_others, dropped, found)


def _finish_leaders(
    problem: Problem, stage: Stage, space: Space, ends: Outcome, count: int, optimiser: Optimiser
) -> SearchResult:
    """Where a tight solve is expensive, only the best few ends get one."""
    leaders, others = np.split(np.argsort(ends.loss, kind="stable"), [count])
    return _with_others(
        finish(problem, stage, space, ends.values[leaders], ends.loss[leaders], optimiser),
        ends.take(others),
    )


def _with_others(found: SearchResult, others: Outcome) -> SearchResult:
    # A rough loss must not outrank them.
    others = others._replace(loss=np.maximum(others.loss, found.best.loss * 1.01))
    return found._replace(
        ends=jax.tree.map(lambda *parts: np.concatenate(parts), found.ends, others)
    )


def _descend_roughly(
    problem: Problem, stage: Stage, space: Space, starts: Vectors, optimiser: Optimiser
) -> Outcome:
    settings = problem.settings
    effort = ROUGH._replace(
        optax_steps=settings.steps, newton_steps=ROUGH.newton_steps * settings.gauss_newton
    )
    if is_costly(problem):
        effort = effort._replace(
            tolerance=_PRESCREEN.tolerance / 3,
            newton_steps=effort.newton_steps / 2,
            least_gain=1e-2,
        )
        # Gauss–Newton steps have begun already.
        if optimiser is None and settings.steps == Settings().steps:
            effort = effort._replace(optax_steps=0)
    return run_escalating(problem, stage, space, starts, effort, optimiser, share=0.25)


def _run_backwards(
    problem: Problem,
    stage: Stage,
    space: Space,
    starts: Vectors,
    rng: np.random.Generator,
    optimiser: Optimiser,
) -> Vectors:
    """Starts for a wave that is first scanned long after its day 0, where no guess at x(0) would lead to the data.

    The wave is fitted as if it began at that scan, and each end's sizes are then followed back to day 0.
    """
    if not len(starts):
        return starts
    lead = first_scan(problem)
    late = problem.with_days(np.maximum(problem.days - lead, 0))
    values = _descend_roughly(
        late, stage, space, draw_starts(late, space, len(starts), rng), optimiser
    ).values
    sizes = predictions(problem, stage, values, np.array([-lead]))[SIZE][:, 0]
    span = problem.space.span["x0"]
    values[:, span] = np.where(space.free[span], sizes, values[:, span])
    return np.where(np.isnan(sizes).any(axis=1, keepdims=True), starts, values)


def finish(
    problem: Problem,
    stage: Stage,
    space: Space,
    values: Vectors,
    loss: np.ndarray,
    optimiser: Optimiser,
) -> SearchResult:
    """Polish the best few, then rank all. An optimiser exploits integration error, so its own loss is not used."""
    values = values.copy()
    converged = True
    undefined = 0
    if problem.settings.gauss_newton:
        leaders = np.argsort(loss, kind="stable")[:_POLISHED]
        effort = _BRIEF if is_costly(problem) or stage.cells else _FINE
        polished = run_escalating(
            problem, stage, space, values[leaders], effort, optimiser, share=0.5
        )
        values[leaders] = polished.values
        converged = polished.converged[polished.loss.argmin()]
        undefined = polished.undefined[polished.loss.argmin()]
        # Plain ODEs are cheap, and are compared with certified values.
        if not (problem.follicles or problem.extra_steps) and converged:
            best = leaders[[polished.loss.argmin()]]
            values[best] = run_descents(
                problem, stage, space, values[best], _LAST_DIGITS, optimiser=optimiser
            ).values
    ends = run_escalating(problem, stage, space.unscaled(), values, _TIGHT, optimiser, share=0.9)
    if np.isinf(ends.loss).all():
        raise _all_failed(problem, stage, values[0], ends)
    ends = ends._replace(
        converged=np.full(len(values), converged), undefined=ends.undefined + undefined
    )
    return SearchResult(stage, space, ends.take(np.argsort(ends.loss, kind="stable")))


def _all_failed(problem: Problem, stage: Stage, first: Vectors, ends: Outcome) -> ComputationError:
    start = f"All starts of the {stage.name} fit of cow {problem.cow.label!r} failed"
    if ends.undefined.any():
        return ComputationError(f"{start}: the derivatives are NaN. {UNDEFINED_ADVICE}")
    advice = "Check the fixed values and the bounds."
    if ends.exhausted.any():
        advice = f"Even {problem.solver} ran out of steps, so they may be too stiff, or oscillate too fast."
    where = _where_it_fails(problem, first)
    return ComputationError(f"{start}: the equations could not be solved{where}. {advice}")


def _where_it_fails(problem: Problem, values: Vectors) -> str:
    request = Request(
        problem.days,
        np.float64(_TIGHT.tolerance),
        cells=problem.settings.cells,
        solver=problem.solver,
    )
    day = float(solve_curves(problem.model_at(values), request)[1].failure_day)
    if not np.isfinite(day):
        return " in few enough steps"
    return f" beyond day {problem.start_day + day:.4g} from the first start"
