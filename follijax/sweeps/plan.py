"""A checked sweep, cut into parts that can be solved in any order and in any process."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypedDict, Unpack

import jax
import numpy as np
import pyarrow as pa
from jaxtyping import Array, Bool, Float, PyTree

from follijax.errors import InputError, refuse_unknown_options, require
from follijax.files import Json, finite_json
from follijax.models.base import Model, check_values, follicle_count, with_events_for
from follijax.models.ode_variables import level_names
from follijax.runtime.compiling import compiled
from follijax.runtime.devices import check_memory
from follijax.solvers.age_trajectory import checked_age_cells
from follijax.solvers.curves import PEAK_DAYS
from follijax.solvers.identity import describe_model
from follijax.solvers.odes.dependencies import dependencies_of, has_odes
from follijax.solvers.request import (
    EXPLICIT,
    IMPLICIT,
    Accuracy,
    Request,
    Solver,
    checked_solver,
    days_until,
)
from follijax.sweeps.columns import Results, result_columns
from follijax.sweeps.members import Members, Values, Vary, members_of

_TOLERANCE = 1e-5  # per step; docs/performance.md has the resulting error
_DENSITY_TOLERANCE = 1e-8
# The solver and its budget of steps: for all members, and then for those that each pass has dropped.
_PASSES = ((EXPLICIT, 300), (EXPLICIT, 3000), (IMPLICIT, 20_000))
_NUMBERS_PER_BLOCK = 4096  # members × follicles, so that a block stays in a core's cache
_NUMBERS_PER_PART = 3 * 2**14  # members × follicles × days
_DENSITIES_PER_BLOCK = 16


class SweepOptions(TypedDict, total=False):
    samples: int | None
    grid: int | None
    seed: int
    days: float
    step: float | None
    float32: bool
    method: str | None
    cells: int | None
    solver: Solver


@compiled
def solve_blocks(
    kind: str, shared: PyTree, values: Float[Array, "block varied member"], skip: Bool[Array, "block member"]
) -> Results:
    """`shared` holds the kernel's arguments that are the same for every block."""
    # Imported here, since a stored program does not need diffrax.
    from follijax.sweeps.kernels import age_block, density_block, moments_block

    kernels: dict[str, Callable] = {"moments": moments_block, "density": density_block, "age": age_block}
    kernel = functools.partial(kernels[kind], *shared)
    return jax.lax.map(lambda block: kernel(*block), (values, skip))


@dataclasses.dataclass(frozen=True)
class Plan:
    """`days` are those of the trajectories if `keeps_trajectories`, and else only the last."""

    model: Model
    members: Members
    days: np.ndarray
    keeps_trajectories: bool
    dtype: str
    method: str
    cells: int | None
    block_size: int
    """Members that are solved as one system."""
    part_size: int
    """Members in one call of the program, and in one file."""
    solver: str | None = None

    @property
    def parts(self) -> int:
        return math.ceil(self.members.size / self.part_size)

    def recipe(self) -> dict[str, Json]:
        """Everything that the table depends on, apart from a user's own equations."""
        names = ("keeps_trajectories", "dtype", "method", "cells", "part_size", "parts")
        model = {"model": describe_model(self.model), "parameters": finite_json(self.model.parameters())}
        members = {"members": self.members.size, **self.members.recipe, "days": self.days.tolist()}
        return (
            model
            | members
            | ({"solver": self.solver} if self.solver else {})
            | {name: getattr(self, name) for name in names}
        )

    def values(self, parts: Iterable[int]) -> Iterator[tuple[int, Values]]:
        for part in parts:
            first = part * self.part_size
            yield part, self.members.between(first, min(first + self.part_size, self.members.size))

    def arguments(
        self, values: Values, wanted: np.ndarray, budget: int, solver: str = EXPLICIT
    ) -> tuple[str, PyTree, np.ndarray, np.ndarray]:
        """Return the arguments of `solve_blocks`. Each part is padded to its full size, so that all share a program."""
        padding = -(-self.part_size // self.block_size) * self.block_size - len(values)
        blocks = np.pad(values, ((0, padding), (0, 0)), mode="edge").reshape(-1, self.block_size, values.shape[1])
        skip = ~np.pad(wanted, (0, padding)).reshape(-1, self.block_size)
        varied = blocks.transpose(0, 2, 1).astype(self.dtype)
        if self.cells:
            request = Request(self.days, np.asarray(_DENSITY_TOLERANCE), cells=self.cells, solver=solver)  # type: ignore[arg-type]
            if not has_odes(self.model):
                return "age", (self.model, self.members.names, request), varied, skip
            return "density", (self.model, self.members.names, self.method, request), varied, skip
        accuracy = Accuracy.of(_TOLERANCE, budget, self.dtype, floor=1.0, ceiling=1.0, solver=solver)
        return "moments", (self.model, self.members.names, self.days.astype(self.dtype), accuracy), varied, skip

    def solve(self, part: int, values: Values) -> pa.Table:
        def run(wanted: np.ndarray, solver: str, budget: int) -> Results:
            blocks = solve_blocks(*self.arguments(values, wanted, budget, self.solver or solver))  # type: ignore[arg-type]
            return jax.tree.map(lambda array: np.concatenate(np.asarray(array), axis=-1)[..., : len(values)], blocks)

        first, *others = [(None, 0)] if self.cells else _PASSES
        results = run(np.ones(len(values), bool), *first)
        for solver, budget in others:
            if results.exhausted is None or not (dropped := np.asarray(results.valid & results.exhausted)).any():
                break
            results = jax.tree.map(functools.partial(np.where, dropped), run(dropped, solver, budget), results)
        numbers = {"member": part * self.part_size + np.arange(len(values))}
        varied = dict(zip(self.members.names, values.T, strict=True))
        columns = result_columns(results, level_names(self.model), self.keeps_trajectories)
        clashes = ", ".join(columns.keys() & varied.keys())
        require(
            not clashes, f"{clashes} names both a varied parameter and a result of the sweep. Rename the parameter."
        )
        return pa.table(numbers | varied | columns)


def make_plan(model: Model, vary: Vary, **options: Unpack[SweepOptions]) -> Plan:
    refuse_unknown_options(options, SweepOptions.__annotations__)
    check_values(model)
    require(hasattr(vary, "keys"), "vary is {name: (low, high)}, or a DataFrame with a column per parameter.")
    model = with_events_for(model, [str(name).strip() for name in vary])
    require(model.parameters(), f"{type(model).__name__} has no parameters to vary.")
    last, step = options.get("days", 12.0), options.get("step")
    days = days_until(last, last)[-1:] if step is None else days_until(last, step)
    method, cells = _method_and_cells(model, options.get("method"), options.get("cells"))
    require(
        not (cells and options.get("float32")),
        "float32 is for the moment ODEs only. Leave it out with a density solver.",
    )
    members = members_of(model, vary, options.get("samples"), options.get("grid"), options.get("seed", 0))

    width = follicle_count(model) or len(dependencies_of(model).parts)
    if cells:
        block_size = part_size = _DENSITIES_PER_BLOCK if has_odes(model) else 1
        further = dependencies_of(model).event_count if has_odes(model) else cells  # stops, or the rows of an age grid
        numbers = (len(days) + PEAK_DAYS + further) * cells
    else:
        block_size = 2 ** int(math.log2(max(_NUMBERS_PER_BLOCK // width, 32)))
        part_size = block_size * max(1, _NUMBERS_PER_PART // (len(days) * width * block_size))
        numbers = 8 * len(days)
    check_memory(4 * part_size * width * numbers, "Ask for a longer step, or fewer cells.")
    dtype = "float32" if options.get("float32") else "float64"
    return Plan(
        model,
        members,
        days,
        step is not None,
        dtype,
        method,
        cells,
        block_size,
        part_size,
        checked_solver(options.get("solver")),
    )


def _method_and_cells(model: Model, method: str | None, cells: int | None) -> tuple[str, int | None]:
    if not has_odes(model):
        return "muscl", checked_age_cells(method, cells)
    if method in (None, "moments") and cells is None:
        return "moments", None
    if not model.structured_by:
        raise InputError(f"{type(model).__name__} is a plain ODE, and has no density.")
    from follijax.solvers.methods import choose_method

    return choose_method(model, method, cells)  # type: ignore[arg-type]
