"""Running any number of descents, in blocks on all cores."""

import functools
import operator

import jax
import numpy as np
from jaxtyping import Float, PyTree

from follijax.fitting.observations import Grid, Predicted
from follijax.fitting.problem import Problem, Stage
from follijax.fitting.search.lane import Effort, Lanes, Optimiser, Outcome
from follijax.fitting.space import Space, Vectors
from follijax.models.base import follicle_count
from follijax.runtime.compiling import compiled
from follijax.runtime.devices import in_parallel
from follijax.solvers.odes.wiring import wiring_of

_JUST_SOLVE = Effort(tolerance=1e-6, budget=2000)


# On arrays this small, XLA's older code generator is as fast, and compiles in half the time.
@functools.partial(compiled, xla_cpu_use_fusion_emitters=False, xla_cpu_parallel_codegen_split_count=4)
def descent_program(*arguments: PyTree) -> Outcome:
    from follijax.fitting.search.descent import descend  # a stored program needs neither diffrax nor optax

    return descend(*arguments)


def block_arguments(
    problem: Problem, stage: Stage, space: Space, starts: Vectors, effort: Effort, grid: Grid, optimiser: Optimiser
) -> list[tuple[PyTree, ...]]:
    """The program's arguments for each block. The last is filled up with lanes that are skipped."""
    count, width, u = len(starts), lanes_per_block(problem), space.encode(starts)
    has_priors = any(spec.search.prior for spec in problem.layout.specs.values())
    shared = space.limits(), problem.penalty if has_priors else None
    limits, penalty = jax.tree.map(lambda array: np.broadcast_to(array, u.shape), shared)
    series = jax.tree.map(
        lambda array: np.broadcast_to(array, (count, *array.shape[-2:])), grid.only(stage.series).series
    )
    traced_effort = jax.tree.map(
        lambda number: np.asarray(number, float), effort._replace(budget=effort.budget + forced_steps(problem))
    )
    every_lane, blocks = Lanes(u, limits, series, penalty), []
    for first in range(0, count, width):
        own = np.arange(first, first + width)
        lanes = jax.tree.map(operator.itemgetter(np.minimum(own, count - 1)), every_lane)
        blocks.append((problem.layout.model, stage, optimiser, lanes, grid.days, traced_effort, own >= count))
    return blocks


def run_lanes(
    problem: Problem,
    stage: Stage,
    space: Space,
    starts: Vectors,
    effort: Effort,
    *,
    grid: Grid | None = None,
    optimiser: Optimiser = None,
) -> Outcome:
    """Descend from each start. `space` and `grid` may differ from lane to lane."""
    blocks = block_arguments(problem, stage, space, starts, effort, grid or problem.grid, optimiser)
    outcomes = in_parallel(lambda arguments: jax.tree.map(np.asarray, descent_program(*arguments)), blocks)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(starts)], *outcomes)


def predictions(
    problem: Problem, stage: Stage, values: Vectors, days: Float[np.ndarray, " day"], optimiser: Optimiser = None
) -> Predicted:
    """The stage's series for each lane's values on any days, from the search's own program. NaN where it fails."""
    space, length, pieces = problem.space.holding(problem.space.free, values), len(problem.grid.days), []
    for first in range(0, len(days), length):
        own = days[first : first + length]
        grid = problem.grid._replace(days=np.pad(own, (0, length - len(own)), mode="edge"))
        ends = run_lanes(problem, stage, space, values, _JUST_SOLVE, grid=grid, optimiser=optimiser)
        solved = np.isfinite(ends.loss)[:, None, None]
        pieces.append(
            {name: np.where(solved, curves[:, : len(own)], np.nan) for name, curves in ends.predicted.items()}
        )
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *pieces)


def forced_steps(problem: Problem) -> float:
    """Events and undeclared time cost steps that no accuracy would save, and so add to a solve's budget."""
    wiring = wiring_of(problem.layout.model)
    legs = wiring.event_count + len(problem.grid.days) if wiring.event_count else 0
    return 2 * (legs + 1 / wiring.longest_step - 1)


def is_costly(problem: Problem) -> bool:
    """Events force a step on every scan day, and many follicles make each step dear."""
    return wiring_of(problem.objective.model).event_count > 0 and len(problem.layout.names) > 24


def lanes_per_block(problem: Problem) -> int:
    """Fewer for many follicles, whose Jacobians would overflow the cache."""
    follicles = follicle_count(problem.layout.model)
    return 4 if follicles > 16 or is_costly(problem) else 16 if follicles > 8 else 32
