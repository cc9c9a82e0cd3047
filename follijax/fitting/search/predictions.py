"""The curves of any number of parameter sets, and their slopes in any number of directions.

The compiled program has a fixed number of members, and of directions for each. A parameter set with
more directions therefore takes several places in a block, which are called its rows.
"""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Bool, Float

from follijax.conventions import MATURITY
from follijax.fitting.observations import Predicted
from follijax.fitting.problem import Problem, Stage
from follijax.fitting.search.outcome import Effort
from follijax.fitting.search.program import MATURITIES, solve_members, solve_on_a_grid
from follijax.fitting.space import Vectors
from follijax.models.arrays import AnyArray, namespace
from follijax.models.base import follicle_count
from follijax.runtime.devices import in_parallel
from follijax.solvers.odes.block import BlockSolution
from follijax.solvers.odes.dependencies import dependencies_of
from follijax.solvers.request import EXPLICIT, Accuracy, Request

Directions = Float[np.ndarray, "member direction parameter"]

_DIRECTIONS_IN_A_ROW = 4
_FOR_CURVES = Effort(tolerance=1e-6, budget=2000)


@dataclasses.dataclass(frozen=True)
class Solved:
    """The series of each parameter set.

    Attributes:
        curves: with the axes member, day and column.
        slopes: with the axes member, direction, day and column.
        failed: whether the member's curves could not be found.
        exhausted: whether that is because it needed too many steps.
    """

    curves: Predicted
    slopes: Predicted
    failed: Bool[np.ndarray, " member"]
    exhausted: Bool[np.ndarray, " member"]


def solve(
    problem: Problem,
    stage: Stage,
    values: Vectors,
    directions: Directions,
    effort: Effort,
    days: Float[np.ndarray, "member day"] | None = None,
) -> Solved:
    """Solve each member on the problem's days, or on as many of its own. This can also be traced."""
    xp = namespace(values)
    members, count, parameters = directions.shape
    in_a_row = len(problem.space.indices(stage.fields)) if stage.cells else _DIRECTIONS_IN_A_ROW
    rows_each = max(math.ceil(count / in_a_row), 1)
    padded = xp.concatenate(
        [directions, np.zeros((members, rows_each * in_a_row - count, parameters))], 1
    )
    row_directions = padded.reshape(members * rows_each, in_a_row, parameters)
    member_of_row = np.repeat(np.arange(members), rows_each)
    days = np.broadcast_to(problem.days, (members, len(problem.days))) if days is None else days

    width = 1 if stage.cells else members_per_block(problem)

    def solve_block(first: int) -> BlockSolution:
        wanted = np.arange(first, first + width)
        rows = np.minimum(wanted, len(member_of_row) - 1)  # The last block is filled with repeats.
        chosen = member_of_row[rows]
        return _solve_block(
            problem,
            stage,
            values[chosen],
            row_directions[rows],
            days[chosen],
            effort,
            wanted != rows,
        )

    firsts = range(0, len(member_of_row), width)
    blocks = list(in_parallel(solve_block, firsts) if xp is np else map(solve_block, firsts))

    def by_member(*parts: AnyArray) -> AnyArray:
        """Return the blocks' arrays with the axes member and row first."""
        rows = xp.moveaxis(xp.concatenate(parts, axis=-1), -1, 0)[: len(member_of_row)]
        return rows.reshape(members, rows_each, *rows.shape[1:])

    def by_direction(slopes: AnyArray) -> AnyArray:
        return slopes.swapaxes(2, 3).reshape(members, rows_each * in_a_row, len(problem.days), -1)[
            :, :count
        ]

    whole = jax.tree.map(by_member, *blocks)
    return Solved(
        curves={name: curves[:, 0] for name, curves in whole.curves.items()},
        slopes={name: by_direction(slopes) for name, slopes in whole.slopes.items()},
        failed=whole.failed.any(axis=1),
        exhausted=whole.exhausted.any(axis=1),
    )


def _solve_block(
    problem: Problem,
    stage: Stage,
    values: Vectors,
    directions: Directions,
    days: Float[np.ndarray, "member day"],
    effort: Effort,
    skip: Bool[np.ndarray, " member"],
) -> BlockSolution:
    xp = namespace(values)
    space = problem.space
    changes = space.fields_of(directions)
    fields = {name: xp.moveaxis(value, 0, -1) for name, value in space.fields_of(values).items()}
    tangents = {name: xp.moveaxis(changes[name], 0, -1) for name in problem.moving_fields}
    if stage.cells:
        tolerance = np.float64(effort.tolerance)
        request = Request(days[0], tolerance, cells=stage.cells, solver=problem.settings.solver)
        solution = solve_on_a_grid(
            space.model, fields, tangents, request, problem.binning, stage.series
        )
    else:
        budget = effort.budget + extra_steps(problem, effort.tolerance)
        accuracy = Accuracy.of(
            effort.tolerance, budget, floor=np.float64(stage.floor), solver=problem.solver
        )
        solution = solve_members(
            space.model, fields, tangents, days.T, accuracy, skip, _series(problem, stage)
        )
    return jax.tree.map(xp.asarray, solution)


def _series(problem: Problem, stage: Stage) -> tuple[str, ...]:
    """All stages solve all series, so that they share one program."""
    series = stage.series if problem.solves_stages_apart else problem.series
    series = tuple(name for name in series if name != MATURITY)
    shows_maturity = problem.follicles and "s0" in dependencies_of(problem.model).sources_of(series)
    return (*series, MATURITIES) if shows_maturity else series


def predictions(
    problem: Problem, stage: Stage, values: Vectors, days: Float[np.ndarray, " day"]
) -> Predicted:
    """Return the series for each member's values on any days, and NaN where the solve fails."""
    no_directions = np.zeros((len(values), 0, values.shape[1]))
    return solve_on_days(problem, stage, values, no_directions, days).curves


def solve_on_days(
    problem: Problem,
    stage: Stage,
    values: Vectors,
    directions: Directions,
    days: Float[np.ndarray, " day"],
) -> Solved:
    """Return `solve` on any number of days, with more steps or an implicit solver if need be."""
    length = len(problem.days)
    pieces = np.pad(days, (0, -len(days) % length), mode="edge").reshape(-1, length)
    repeated = np.repeat(np.arange(len(values)), len(pieces))
    while True:
        solved = solve(
            problem,
            stage,
            values[repeated],
            directions[repeated],
            _FOR_CURVES,
            np.tile(pieces, (len(values), 1)),
        )
        if solved.exhausted.mean() <= 0.75 or not problem.escalate():
            break
    failed = np.asarray(solved.failed.reshape(len(values), -1).any(axis=1))

    def joined(array: np.ndarray) -> np.ndarray:
        """The day is the last axis but one."""
        by_piece = np.moveaxis(array.reshape(len(values), len(pieces), *array.shape[1:]), 1, -3)
        whole = by_piece.reshape(*by_piece.shape[:-3], pieces.size, array.shape[-1])[
            ..., : len(days), :
        ]
        return np.where(failed.reshape(-1, *[1] * (whole.ndim - 1)), np.nan, whole)

    exhausted = np.asarray(solved.exhausted.reshape(len(values), -1).any(axis=1))
    curves, slopes = jax.tree.map(joined, (solved.curves, solved.slopes))
    return Solved(curves, slopes, failed, exhausted)


def extra_steps(problem: Problem, tolerance: float) -> float:
    """Return the steps that a solve may take beyond its budget."""
    dependencies = dependencies_of(problem.space.model)
    # Each event and each saved day ends a segment, and a segment is allowed two steps. So is each
    # stretch that undeclared time or a trigger cuts out.
    segments = dependencies.event_count + len(problem.days)
    stretches = 1 / dependencies.longest_step - 1
    by_escalation = problem.extra_steps * max(1, 1e-5 / tolerance) ** 0.3
    return 2 * (segments + stretches) + by_escalation


def is_costly(problem: Problem) -> bool:
    """Events force more steps, and many follicles make each step expensive."""
    return dependencies_of(problem.model).event_count > 0 and len(problem.space.names) > 24


def members_per_block(problem: Problem) -> int:
    """Stiff members differ most in the steps that they need, and many follicles fill the cache."""
    is_narrow = problem.solver != EXPLICIT or follicle_count(problem.space.model) > 8
    return 8 if is_narrow or is_costly(problem) else 16
