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
from follijax.fitting.problem import Problem
from follijax.fitting.search.outcome import Effort
from follijax.fitting.search.program import MATURITIES, MemberInputs, solve_members, solve_on_a_grid
from follijax.fitting.space import Vectors
from follijax.fitting.stages import Stage
from follijax.models.arrays import AnyArray, namespace
from follijax.models.base import follicle_count
from follijax.runtime.devices import in_parallel
from follijax.solvers.odes.block import BlockSolution
from follijax.solvers.request import EXPLICIT, Accuracy, Request

Directions = Float[np.ndarray, "member direction parameter"]

_FOR_CURVES = Effort(tolerance=1e-6, budget=2000)
# Each row solves the values again, so long rows are cheaper, unless they stay half empty.
_DIRECTIONS_IN_A_ROW = 4
_DIRECTIONS_IN_A_COSTLY_ROW = 6
# A vector register holds 8 numbers. Wider blocks spare calls, until they overflow the cache.
_NARROW_BLOCK = 8
_WIDE_BLOCK = 32
_FOLLICLES_IN_A_WIDE_BLOCK = 8
_MOSTLY = 0.75  # If a greater share of the solves runs out of steps, all get more.
# An escalation's steps are meant for this tolerance. A tighter one needs more, by about this power.
_USUAL_TOLERANCE = 1e-5
_STEPS_BY_TOLERANCE = 0.3


@dataclasses.dataclass(frozen=True)
class Solved:
    """The series of each parameter set.

    Attributes:
        curves: with the axes member, day and column.
        slopes: with the axes member, direction, day and column. Only the stage's series have them.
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
    """Solve each member on the problem's days, or on as many of its own. This can be traced."""
    xp = namespace(values)
    members, wanted, parameters = directions.shape
    if days is None:
        days = np.tile(problem.days, (members, 1))

    in_a_row = _directions_in_a_row(problem, stage)
    rows_each = max(math.ceil(wanted / in_a_row), 1)
    filling = np.zeros((members, rows_each * in_a_row - wanted, parameters))
    filled = xp.concatenate([directions, filling], axis=1)
    rows = MemberInputs(
        values=xp.repeat(values, rows_each, axis=0),
        directions=filled.reshape(members * rows_each, in_a_row, parameters),
        days=np.repeat(days, rows_each, axis=0),
        skip=np.zeros(members * rows_each, bool),
    )
    blocks = _solve_rows(problem, stage, rows, effort)

    def by_member(parts: list[AnyArray]) -> AnyArray:
        """Join the blocks' arrays, and put the axes member and row first."""
        joined = xp.concatenate(parts, axis=-1)[..., : members * rows_each]
        return xp.moveaxis(joined, -1, 0).reshape(members, rows_each, *joined.shape[:-1])

    curves = {}
    for name in blocks[0].curves:
        curves[name] = by_member([block.curves[name] for block in blocks])[:, 0]
    slopes = {}
    for name in stage.series:
        by_row = by_member([(block.slopes or {})[name] for block in blocks])
        by_direction = by_row.swapaxes(2, 3).reshape(members, -1, *curves[name].shape[1:])
        slopes[name] = by_direction[:, :wanted]
    return Solved(
        curves=curves,
        slopes=slopes,
        failed=by_member([block.failed for block in blocks]).any(axis=1),
        exhausted=by_member([block.exhausted for block in blocks]).any(axis=1),
    )


def _solve_rows(
    problem: Problem, stage: Stage, rows: MemberInputs, effort: Effort
) -> list[BlockSolution]:
    xp = namespace(rows.values)
    count = len(rows.values)
    width = 1 if stage.cells else members_per_block(problem)
    model = problem.space.model
    moving = problem.moving_fields
    series = _series(problem, stage)
    budget = effort.budget + extra_steps(problem, effort.tolerance)
    floor = np.float64(stage.floor)
    accuracy = Accuracy.of(effort.tolerance, budget, floor=floor, solver=problem.solver)

    def solve_block(first: int) -> BlockSolution:
        places = np.arange(first, first + width)
        taken = np.minimum(places, count - 1)  # The last block is filled with repeats.
        block = MemberInputs(
            rows.values[taken], rows.directions[taken], rows.days[taken], places != taken
        )
        if stage.cells:
            solver = problem.settings.solver
            request = Request(block.days[0], accuracy.tolerance, cells=stage.cells, solver=solver)
            solution = solve_on_a_grid(model, block, moving, request, problem.binning, stage.series)
        else:
            solution = solve_members(model, block, moving, accuracy, series)
        return jax.tree.map(xp.asarray, solution)

    firsts = range(0, count, width)
    if xp is not np:  # A trace belongs to its thread.
        return [solve_block(first) for first in firsts]
    return list(in_parallel(solve_block, firsts))


def _series(problem: Problem, stage: Stage) -> tuple[str, ...]:
    """All stages solve all series, so that they share one program."""
    series = stage.series if problem.solves_stages_apart else problem.series
    series = tuple(name for name in series if name != MATURITY)
    if problem.follicles and "s0" in problem.dependencies.sources_of(series):
        return (*series, MATURITIES)
    return series


def predictions(
    problem: Problem, stage: Stage, values: Vectors, days: Float[np.ndarray, " day"]
) -> Predicted:
    """Return the series for each member's values on any days, and NaN where the solve fails."""
    members, parameters = values.shape
    no_directions = np.zeros((members, 0, parameters))
    return solve_on_days(problem, stage, values, no_directions, days).curves


def solve_on_days(
    problem: Problem,
    stage: Stage,
    values: Vectors,
    directions: Directions,
    days: Float[np.ndarray, " day"],
) -> Solved:
    """Return `solve` on any number of days, with more steps or an implicit solver if need be."""
    # The program takes as many days as the problem has, so each member is solved for each piece.
    members = len(values)
    length = len(problem.days)
    padded_days = np.pad(days, (0, -len(days) % length), mode="edge")
    pieces = padded_days.reshape(-1, length)
    repeated = np.repeat(np.arange(members), len(pieces))
    own_days = np.tile(pieces, (members, 1))
    while True:
        solved = solve(
            problem, stage, values[repeated], directions[repeated], _FOR_CURVES, own_days
        )
        if solved.exhausted.mean() <= _MOSTLY or not problem.escalate():
            break
    failed = solved.failed.reshape(members, -1).any(axis=1)
    exhausted = solved.exhausted.reshape(members, -1).any(axis=1)

    def joined(array: np.ndarray) -> np.ndarray:
        """The day is the last axis but one."""
        by_piece = array.reshape(members, len(pieces), *array.shape[1:])
        whole = np.concatenate(list(by_piece.swapaxes(0, 1)), axis=-2)
        whole[failed] = np.nan
        return whole[..., : len(days), :]

    curves = jax.tree.map(joined, solved.curves)
    slopes = jax.tree.map(joined, solved.slopes)
    return Solved(curves, slopes, np.asarray(failed), np.asarray(exhausted))


def extra_steps(problem: Problem, tolerance: float) -> float:
    """Return the steps that a solve may take beyond its budget."""
    # Each event and each saved day ends a segment, and a segment is allowed two steps. So is each
    # stretch that undeclared time or a trigger cuts out.
    segments = problem.dependencies.event_count + len(problem.days)
    stretches = 1 / problem.dependencies.longest_step - 1
    tightness = max(1, _USUAL_TOLERANCE / tolerance)
    by_escalation = problem.extra_steps * tightness**_STEPS_BY_TOLERANCE
    return 2 * (segments + stretches) + by_escalation


def members_per_block(problem: Problem) -> int:
    """Stiff members differ most in the steps that they need, and many follicles fill the cache."""
    is_stiff = problem.solver != EXPLICIT
    is_crowded = follicle_count(problem.space.model) > _FOLLICLES_IN_A_WIDE_BLOCK
    return _NARROW_BLOCK if is_stiff or is_crowded or problem.is_costly else _WIDE_BLOCK


def _directions_in_a_row(problem: Problem, stage: Stage) -> int:
    if stage.cells:  # A grid has one member, and so one row.
        return len(problem.space.indices(stage.fields))
    return _DIRECTIONS_IN_A_COSTLY_ROW if problem.is_costly else _DIRECTIONS_IN_A_ROW
