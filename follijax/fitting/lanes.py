"""Running any number of descents, in blocks on all cores."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from follijax.fitting.problem import Problem, Stage
from follijax.fitting.scans import Grid
from follijax.fitting.space import Space, Vectors
from follijax.solvers.compiling import compiled
from follijax.solvers.devices import in_parallel


class Effort(NamedTuple):
    """How far to go. `budget` is in solver steps, and `least_gain` in units of log-likelihood."""

    tolerance: Any
    budget: Any
    optax_steps: Any = 0
    newton_steps: Any = 0
    least_gain: Any = 0


class Outcome(NamedTuple):
    """The best point of each lane. The loss of a lane that failed is infinite."""

    values: Float[np.ndarray, "*lane parameter"]
    loss: Float[np.ndarray, "*lane"]
    predicted: Float[np.ndarray, "*lane day column"]
    information: Float[np.ndarray, "*lane moving moving"]
    converged: Bool[np.ndarray, "*lane"]

    def take(self, index: Any) -> "Outcome":
        return Outcome(*(array[index] for array in self))


# On arrays this small, XLA's older code generator is as fast, and compiles in half the time.
@functools.partial(compiled, xla_cpu_use_fusion_emitters=False, xla_cpu_parallel_codegen_split_count=4)
def descent_program(*arguments: Any) -> Any:
    from follijax.fitting.descent import descend  # a stored program needs neither diffrax nor optax

    return descend(*arguments)


def block_arguments(
    problem: Problem, stage: Stage, space: Space, starts: Vectors, effort: Effort, grid: Grid, optimiser: Any
) -> list[tuple[Any, ...]]:
    """The program's arguments for each block. The last is filled up with lanes that are skipped."""
    # Narrower for many follicles, whose Jacobians would overflow the cache.
    count, width = len(starts), {0: 32, 1: 16}.get((len(problem.layout.model.x0) - 1) // 8, 4)
    u = space.encode(starts)
    limits = jax.tree.map(lambda array: np.broadcast_to(array, u.shape), space.limits())
    data = [np.broadcast_to(array, (count, *array.shape[-2:])) for array in grid[1:]]
    traced_effort = Effort(*(np.asarray(number, float) for number in effort))
    blocks = []
    for first in range(0, count, width):
        lanes = np.arange(first, first + width)
        own_u, own_limits, own_data = jax.tree.map(lambda a, i=lanes: a[np.minimum(i, count - 1)], (u, limits, data))
        own_grid = Grid(grid.days, *own_data)
        blocks.append(
            (problem.layout.model, stage, optimiser, own_u, own_limits, own_grid, traced_effort, lanes >= count)
        )
    return blocks


def run_lanes(
    problem: Problem,
    stage: Stage,
    space: Space,
    starts: Vectors,
    effort: Effort,
    *,
    grid: Grid | None = None,
    optimiser: Any = None,
) -> Outcome:
    """Descend from each start. `space` and `grid` may differ from lane to lane."""

    def run(arguments: tuple[Any, ...]) -> Outcome:
        return Outcome(*map(np.asarray, descent_program(*arguments)))

    blocks = block_arguments(problem, stage, space, starts, effort, grid or problem.grid, optimiser)
    return Outcome(*map(np.concatenate, zip(*in_parallel(run, blocks), strict=True))).take(slice(len(starts)))
