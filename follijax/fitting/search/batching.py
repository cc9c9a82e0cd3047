"""Running any number of descents, in blocks of members on all cores."""

import functools
import operator

import jax
import numpy as np
from jaxtyping import Float, PyTree

from follijax.fitting.likelihood import Readings
from follijax.fitting.observations import Predicted
from follijax.fitting.problem import Problem, Stage
from follijax.fitting.search.outcome import Effort, Optimiser, Outcome
from follijax.fitting.space import Space, Vectors
from follijax.models.base import follicle_count
from follijax.runtime.compiling import compiled
from follijax.runtime.devices import in_parallel
from follijax.solvers.identity import is_built_in_model
from follijax.solvers.odes.dependencies import dependencies_of
from follijax.solvers.request import EXPLICIT

_JUST_SOLVE = Effort(tolerance=1e-6, budget=2000)
_PATIENCE = 3


# On arrays this small, XLA's older code generator is as fast, and compiles in half the time.
@functools.partial(compiled, xla_cpu_use_fusion_emitters=False, xla_cpu_parallel_codegen_split_count=4)
def descent_program(*arguments: PyTree) -> Outcome:
    from follijax.fitting.search.descent import descend  # A stored program needs neither diffrax nor optax.

    return descend(*arguments)


def block_arguments(
    problem: Problem,
    stage: Stage,
    space: Space,
    starts: Vectors,
    effort: Effort,
    readings: dict[str, Readings] | None = None,
    optimiser: Optimiser = None,
) -> list[tuple[PyTree, ...]]:
    """Return the program's arguments for each block. The last block is filled with members that are skipped."""
    count, width, ratios = len(starts), 1 if stage.cells else members_per_block(problem), space.ratios(starts)
    space = space.map(lambda array: np.broadcast_to(array, ratios.shape))
    series = {name: (readings or problem.readings)[name] for name in stage.series}
    series = jax.tree.map(lambda array: np.broadcast_to(array, (count, *array.shape[-2:])), series)
    effort = effort._replace(budget=effort.budget + extra_steps(problem, effort.tolerance))
    stage = stage._replace(solver=problem.solver)
    effort, blocks = jax.tree.map(lambda number: np.asarray(number, float), effort), []
    for first in range(0, count, width):
        members = np.arange(first, first + width)
        take = operator.itemgetter(np.minimum(members, count - 1))
        block = space.map(take), stage, optimiser, take(ratios), jax.tree.map(take, series)
        blocks.append((*block, problem.days, effort, members >= count, problem.binning if stage.cells else None))
    return blocks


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
    """Descend from each start. The `space` and the `readings` may differ from one start to the next."""
    blocks = block_arguments(problem, stage, space, starts, effort, readings, optimiser)
    outcomes = in_parallel(lambda arguments: jax.tree.map(np.asarray, descent_program(*arguments)), blocks)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(starts)], *outcomes)


def run_escalating(
    problem: Problem, stage: Stage, space: Space, starts: Vectors, effort: Effort, optimiser: Optimiser, share: float
) -> Outcome:
    """Run the descents, with more steps and then an implicit solver while over a `share` of them runs out of steps.

    A descent can be held back by such solves without failing, since it takes them for bad points. The built-in
    models are not stiff, so for them only descents that fail from the start count.
    """
    if not is_built_in_model(problem.model):
        effort = effort._replace(patience=_PATIENCE)
    while True:
        ends = run_descents(problem, stage, space, starts, effort, optimiser=optimiser)
        held_back = (ends.exhausted >= effort.patience) | np.isinf(ends.loss) & (ends.exhausted > 0)
        if held_back.mean() <= share or not problem.escalate():
            return ends._replace(converged=ends.converged & ~held_back)


def predictions(
    problem: Problem, stage: Stage, values: Vectors, days: Float[np.ndarray, " day"], optimiser: Optimiser = None
) -> Predicted:
    """Return the stage's series for each member's values on any days, and NaN where the solve fails.

    They come from the search's own program, so that nothing further is compiled.
    """
    space, length, pieces = problem.space.holding(problem.space.free, values), len(problem.days), []
    for first in range(0, len(days), length):
        some = days[first : first + length]
        moved = problem.with_days(np.pad(some, (0, length - len(some)), mode="edge"))
        ends = run_escalating(moved, stage, space, values, _JUST_SOLVE, optimiser, share=0.75)
        solved = np.isfinite(ends.loss)[:, None, None]
        pieces.append({name: np.where(solved, curve[:, : len(some)], np.nan) for name, curve in ends.predicted.items()})
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *pieces)


def extra_steps(problem: Problem, tolerance: float) -> float:
    """Return the steps that a solve may take beyond its budget: for events and undeclared time, and by escalation."""
    dependencies = dependencies_of(problem.space.model)
    has_segments = dependencies.event_count or dependencies.has_triggers or problem.solver != EXPLICIT
    forced = 2 * (has_segments and dependencies.event_count + len(problem.days)) + 2 * (
        1 / dependencies.longest_step - 1
    )
    return forced + problem.extra_steps * max(1, 1e-5 / tolerance) ** 0.3


def is_costly(problem: Problem) -> bool:
    """Events force a step on every scan day, and many follicles make each step expensive."""
    return dependencies_of(problem.model).event_count > 0 and len(problem.space.names) > 24


def members_per_block(problem: Problem) -> int:
    """Blocks are narrower for many follicles, whose Jacobians would overflow the processor's cache."""
    follicles = follicle_count(problem.space.model)
    if problem.solver != EXPLICIT:  # Stiff members differ most in the steps that they need.
        return 8
    if is_costly(problem):  # At least two, since the sides of a central difference must share their steps.
        return 2 if follicles > 16 else 4
    return 4 if follicles > 16 else 16 if follicles > 8 else 32
