"""From a batch of members to its rows of the sweep's table."""

import dataclasses
import functools
from collections.abc import Callable, Generator, Iterable

import jax
import numpy as np
import pyarrow as pa
from jaxtyping import Array, Bool, Float, PyTree

from follijax.errors import require
from follijax.models.ode_variables import level_names
from follijax.runtime.compiling import compiled, compiled_around_one_kernel
from follijax.runtime.devices import in_parallel
from follijax.solvers.odes.dependencies import dependencies_of, has_odes
from follijax.solvers.request import EXPLICIT, IMPLICIT, Accuracy, Request
from follijax.sweeps.columns import Results, as_column, result_columns
from follijax.sweeps.kernels import age_block, density_block, has_brief_events, moments_block
from follijax.sweeps.members import Values
from follijax.sweeps.plan import MemberSpan, Plan

Selection = Bool[np.ndarray, " member"]

_TOLERANCE = 1e-5  # For each step. docs/performance.md has the resulting error.
_DENSITY_TOLERANCE = 1e-8
# The solver and its budget of steps: for all members, and then for those that a pass has dropped.
_PASSES = ((EXPLICIT, 300), (EXPLICIT, 3000), (IMPLICIT, 20_000))
_SINGLE_PRECISION_ERROR = 1e-3  # As a share of a member's largest value in a series.


def tables_of(plan: Plan, parts: Iterable[int]) -> Generator[pa.Table, None, None]:
    """Yield a table for each batch, in order. The next ones are solved while it is being used."""
    return in_parallel(functools.partial(_table_of, plan), plan.batches(parts))


def compile_ahead(plan: Plan) -> None:
    """Compile the moments' program before any member is drawn, by solving for nobody."""
    if plan.cells is None:
        anybody = np.ones((1, len(plan.members.names)))
        _solve(plan, anybody, np.zeros(1, bool), *_PASSES[0])


def _table_of(plan: Plan, rows: MemberSpan) -> pa.Table:
    results = _in_passes(plan, rows.values, np.ones(len(rows.values), bool))
    if plan.dtype == "float32" and dependencies_of(plan.model).event_count:
        results = results._replace(ok=results.ok & ~_is_blurred(plan, rows.values, results))

    varied = dict(zip(plan.members.names, map(as_column, rows.values.T), strict=True))
    columns = result_columns(results, level_names(plan.model), plan.keeps_trajectories)
    clashes = ", ".join(columns.keys() & varied.keys())
    require(
        not clashes,
        f"{clashes} names both a varied parameter and a result of the sweep. Rename the parameter.",
    )
    return pa.table({"member": as_column(rows.numbers)} | varied | columns)


def _in_passes(plan: Plan, values: Values, wanted: Selection) -> Results:
    """A member that needs many steps would hold up its block, so it is left to a later pass."""
    results = _solve(plan, values, wanted, *_PASSES[0])
    if plan.cells:  # A density solver changes its method by itself.
        return results
    for solver, budget in _PASSES[1:]:
        dropped = np.asarray(results.valid) & np.asarray(results.exhausted)
        if not dropped.any():
            break
        again = _solve(plan, values, dropped, solver, budget)
        results = jax.tree.map(functools.partial(np.where, dropped), again, results)
    return results


def _is_blurred(plan: Plan, values: Values, results: Results) -> Selection:
    """Return the members that single precision gets wrong, as two events lie too close together.

    Most close events do no harm, so those members are solved again in double precision.
    """
    padded = np.pad(values, ((0, plan.batch.size - len(values)), (0, 0)), mode="edge")
    is_brief = np.asarray(has_brief_events(plan.model, plan.members.names, padded.T))
    doubtful = is_brief[: len(values)] & np.asarray(results.ok)
    if not doubtful.any():
        return doubtful

    precise = _in_passes(dataclasses.replace(plan, dtype="float64"), values, doubtful)
    agrees = np.array(precise.ok)
    pairs = [(curve, precise.curves[name]) for name, curve in results.curves.items()]
    pairs += [(peak, precise.peaks[name]) for name, peak in results.peaks.items()]
    for found, right in pairs:
        errors = np.abs(found - right).reshape(-1, len(values))
        sizes = np.abs(right).reshape(-1, len(values))
        agrees &= errors.max(axis=0) <= _SINGLE_PRECISION_ERROR * sizes.max(axis=0)
    return doubtful & ~agrees


def _solve(plan: Plan, values: Values, wanted: Selection, solver: str, budget: int) -> Results:
    def without_padding(blocks: Array) -> np.ndarray:
        return np.concatenate(np.asarray(blocks), axis=-1)[..., : len(values)]

    program = _solve_densities if plan.cells else _solve_moments
    blocks = program(*arguments_for(plan, values, wanted, solver, budget))
    return jax.tree.map(without_padding, blocks)


def arguments_for(
    plan: Plan, values: Values, wanted: Selection, solver: str, budget: int
) -> tuple[PyTree, ...]:
    """Return the arguments of `solve_blocks`. Batches are padded, so that all share a program."""
    batch = plan.batch
    padding = batch.size - len(values)
    padded = np.pad(values, ((0, padding), (0, 0)), mode="edge")
    varied = padded.reshape(batch.blocks, batch.block_size, -1).swapaxes(1, 2).astype(plan.dtype)
    skip = ~np.pad(wanted, (0, padding)).reshape(batch.blocks, batch.block_size)
    kernel, settings = _kernel_for(plan, solver, budget)
    shared = plan.model, plan.members.names, *settings
    return kernel, shared, varied, skip, batch.is_side_by_side


def _kernel_for(plan: Plan, solver: str, budget: int) -> tuple[Callable, tuple[PyTree, ...]]:
    if plan.cells is None:
        accuracy = Accuracy.of(
            _TOLERANCE, budget, plan.dtype, floor=1.0, ceiling=1.0, solver=plan.solver or solver
        )
        return moments_block, (plan.days.astype(plan.dtype), accuracy)
    tolerance = np.asarray(_DENSITY_TOLERANCE)
    request = Request(plan.days, tolerance, cells=plan.cells, solver=plan.solver)
    if has_odes(plan.model):
        return density_block, (plan.method, request)
    return age_block, (request,)


def solve_blocks(
    kernel: Callable[..., Results],
    shared: tuple[PyTree, ...],
    values: Float[Array, "block varied member"],
    skip: Bool[Array, "block member"],
    is_side_by_side: bool,
) -> Results:
    """`shared` holds the kernel's arguments that are the same for every block."""
    solve_block = functools.partial(kernel, *shared)
    if is_side_by_side:
        return jax.vmap(solve_block)(values, skip)
    return jax.lax.map(lambda block: solve_block(*block), (values, skip))


_solve_densities = compiled(solve_blocks)
_solve_moments = compiled_around_one_kernel(solve_blocks)
