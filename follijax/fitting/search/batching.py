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
from follijax.solvers.odes.wiring import wiring_of

_JUST_SOLVE = Effort(tolerance=1e-6, budget=2000)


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
    count, width, ratios = len(starts), members_per_block(problem), space.ratios(starts)
    space = space.map(lambda array: np.broadcast_to(array, ratios.shape))
    series = {name: (readings or problem.readings)[name] for name in stage.series}
    series = jax.tree.map(lambda array: np.broadcast_to(array, (count, *array.shape[-2:])), series)
    effort = effort._replace(budget=effort.budget + forced_steps(problem))
    effort, blocks = jax.tree.map(lambda number: np.asarray(number, float), effort), []
    for first in range(0, count, width):
        members = np.arange(first, first + width)
        take = operator.itemgetter(np.minimum(members, count - 1))
        block = space.map(take), stage, optimiser, take(ratios), jax.tree.map(take, series)
        blocks.append((*block, problem.days, effort, members >= count))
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
        ends = run_descents(moved, stage, space, values, _JUST_SOLVE, optimiser=optimiser)
        solved = np.isfinite(ends.loss)[:, None, None]
        pieces.append({name: np.where(solved, own[:, : len(some)], np.nan) for name, own in ends.predicted.items()})
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *pieces)


def forced_steps(problem: Problem) -> float:
    """Return the steps that events and undeclared time cost at any accuracy. They add to a solve's budget."""
    wiring = wiring_of(problem.space.model)
    legs = wiring.event_count + len(problem.days) if wiring.event_count else 0
    return 2 * (legs + 1 / wiring.longest_step - 1)


def is_costly(problem: Problem) -> bool:
    """Events force a step on every scan day, and many follicles make each step expensive."""
    return wiring_of(problem.model).event_count > 0 and len(problem.space.names) > 24


def members_per_block(problem: Problem) -> int:
    """Blocks are narrower for many follicles, whose Jacobians would overflow the processor's cache."""
    follicles = follicle_count(problem.space.model)
    return 4 if follicles > 16 or is_costly(problem) else 16 if follicles > 8 else 32
