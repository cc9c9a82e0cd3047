"""A checked sweep, cut into parts that can be solved in any order and in any process."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from follijax.errors import require
from follijax.models.base import check_values, describe_model
from follijax.models.follicles import FollicleModel
from follijax.solvers.compiling import compiled
from follijax.solvers.days import days_until
from follijax.solvers.memory import check_memory
from follijax.solvers.peaks import PEAK_DAYS
from follijax.sweeps.columns import result_columns
from follijax.sweeps.members import Members, Values, members_of

_TOLERANCE = 1e-5  # per step; docs/performance.md has the resulting error
_BUDGETS = (300, 20_000)  # of solver steps: for all members, then for those that the first pass dropped
_NUMBERS_PER_BLOCK = 2048  # members × follicles, so that a block stays in a core's cache
_NUMBERS_PER_PART = 3 * 2**14  # members × follicles × days
_DENSITIES_PER_BLOCK = 16


@compiled
def solve_blocks(densities: bool, settings: tuple[Any, ...], values: Any, skip: Any) -> dict[str, Any]:
    from follijax.sweeps.kernels import density_block, moments_block  # a stored program does not need diffrax

    kernel: Any = density_block if densities else moments_block
    return jax.lax.map(lambda block: kernel(*settings, *block), (values, skip))


@dataclasses.dataclass(frozen=True)
class Plan:
    """`days` are those of the trajectories if `keeps_trajectories`, and else only the last."""

    model: FollicleModel
    members: Members
    days: np.ndarray
    keeps_trajectories: bool
    dtype: str
    method: str
    cells: int | None

    @property
    def block_size(self) -> int:
        """Members that are solved as one system."""
        fitting = max(_NUMBERS_PER_BLOCK // len(self.model.x0), 32)
        return _DENSITIES_PER_BLOCK if self.cells else 2 ** int(math.log2(fitting))

    @property
    def part_size(self) -> int:
        """Members in one call of the program, and in one file."""
        if self.cells:
            return self.block_size
        members = _NUMBERS_PER_PART // (len(self.days) * len(self.model.x0))
        return self.block_size * max(1, members // self.block_size)

    @property
    def parts(self) -> int:
        return math.ceil(self.members.size / self.part_size)

    def recipe(self) -> dict[str, Any]:
        """Everything that the table depends on."""
        names = ("keeps_trajectories", "dtype", "method", "cells", "part_size", "parts")
        model = {"model": describe_model(self.model), "parameters": self.model.parameters()}
        members = {"members": self.members.size, **self.members.recipe, "days": self.days.tolist()}
        return model | members | {name: getattr(self, name) for name in names}

    def values(self, parts: Iterable[int]) -> Iterator[tuple[int, Values]]:
        for part in parts:
            first = part * self.part_size
            yield part, self.members.between(first, min(first + self.part_size, self.members.size))

    def arguments(self, values: Values, wanted: np.ndarray, budget: int) -> tuple[Any, ...]:
        """For `solve_blocks`. A part is always filled up to its full size, so that one program serves all."""
        padding = self.part_size - len(values)
        blocks = np.pad(values, ((0, padding), (0, 0)), mode="edge").reshape(-1, self.block_size, values.shape[1])
        skip = ~np.pad(wanted, (0, padding)).reshape(-1, self.block_size)
        data = blocks.transpose(0, 2, 1).astype(self.dtype), skip
        if self.cells:
            from follijax.solvers.integrate import Request

            request = Request(self.days, np.asarray(1e-8), 2, self.cells)  # type: ignore[arg-type]
            return True, (self.model, self.members.names, self.method, request), *data
        accuracy = tuple(np.asarray(number, self.dtype) for number in (_TOLERANCE, budget))
        return (False, (self.model, self.members.names, self.days.astype(self.dtype), accuracy), *data)

    def solve(self, part: int, values: Values) -> pa.Table:
        def run(wanted: np.ndarray, budget: int) -> dict[str, np.ndarray]:
            blocks = solve_blocks(*self.arguments(values, wanted, budget))
            joined = {name: np.concatenate(np.asarray(array), axis=-1) for name, array in blocks.items()}
            return {name: array[..., : len(values)] for name, array in joined.items()}

        results = run(np.ones(len(values), bool), _BUDGETS[0])
        if not self.cells and (dropped := results["valid"] & ~results["ok"]).any():
            again = run(dropped, _BUDGETS[1])
            results = {name: np.where(dropped, again[name], array) for name, array in results.items()}
        identity = {"member": part * self.part_size + np.arange(len(values))}
        return pa.table(
            identity
            | dict(zip(self.members.names, values.T, strict=True))
            | result_columns(results, self.keeps_trajectories)
        )


def make_plan(
    model: FollicleModel,
    vary: Any,
    *,
    samples: int | None = None,
    grid: int | None = None,
    seed: int = 0,
    days: float = 12.0,
    step: float | None = None,
    float32: bool = False,
    method: str | None = None,
    cells: int | None = None,
) -> Plan:
    require(isinstance(model, FollicleModel), f"Only follicle models can be swept, not a {type(model).__name__}.")
    check_values(model)
    saved = days_until(days, step) if step is not None else days_until(days, days)[-1:]
    if method not in (None, "moments") or cells is not None:
        from follijax.solvers.simulate import choose_method

        require(not float32, "float32 is for the moment ODEs only.")
        method, cells = choose_method(model, method, cells)
    dtype, members = "float32" if float32 else "float64", members_of(model, vary, samples, grid, seed)
    plan = Plan(model, members, saved, step is not None, dtype, method or "moments", cells)
    numbers = (len(saved) + PEAK_DAYS) * cells if cells else 8 * len(saved)
    check_memory(4 * plan.part_size * len(model.x0) * numbers, "Ask for a longer step, or fewer cells.")
    return plan
