"""A checked sweep, cut into parts that can be solved in any order and in any process."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import TypedDict, Unpack, cast

import numpy as np
from jaxtyping import Int

from follijax.errors import refuse_unknown_options, require
from follijax.files import Document, finite_json
from follijax.models.base import Model, check_values, follicle_count, with_events_for
from follijax.models.follicles import FollicleModel
from follijax.runtime.devices import check_memory, chosen_devices
from follijax.solvers.age_trajectory import checked_age_cells
from follijax.solvers.curves import PEAK_DAYS
from follijax.solvers.identity import describe_model
from follijax.solvers.methods import choose_method
from follijax.solvers.odes.dependencies import dependencies_of, has_odes
from follijax.solvers.request import Solver, checked_solver, days_until
from follijax.sweeps.batching import Batch, MemberSize, batch_for, part_size_for
from follijax.sweeps.members import Members, Values, Vary, members_of

_LAST_DAY = 12.0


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
    batch_size: int | None


@dataclasses.dataclass(frozen=True)
class MemberSpan:
    """Some members, with their numbers in the sweep."""

    numbers: Int[np.ndarray, " member"]
    values: Values


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is solved, and in which pieces.

    `days` are those of the trajectories if `keeps_trajectories`, and else only the last.
    """

    model: Model
    members: Members
    days: np.ndarray
    keeps_trajectories: bool
    dtype: str
    method: str
    cells: int | None
    solver: str | None
    batch: Batch
    part_size: int

    @property
    def parts(self) -> int:
        return math.ceil(self.members.size / self.part_size)

    def members_in(self, part: int) -> range:
        first = part * self.part_size
        return range(first, min(first + self.part_size, self.members.size))

    def batches(self, parts: Iterable[int]) -> Iterator[MemberSpan]:
        """Yield the members of these parts in order. A batch may hold members of several."""
        pieces: list[range] = []
        room = self.batch.size
        for part in parts:
            left = self.members_in(part)
            while left:
                piece = left[:room]
                left = left[room:]
                pieces.append(piece)
                room -= len(piece)
                if not room:
                    yield self._rows_of(pieces)
                    pieces = []
                    room = self.batch.size
        if pieces:
            yield self._rows_of(pieces)

    def recipe(self) -> Document:
        """Return all that the table depends on, apart from a user's own equations."""
        return {
            "model": describe_model(self.model),
            "parameters": finite_json(self.model.parameters()),
            "members": self.members.size,
            **self.members.recipe,
            "days": self.days.tolist(),
            **({"solver": self.solver} if self.solver else {}),
            "keeps_trajectories": self.keeps_trajectories,
            "dtype": self.dtype,
            "method": self.method,
            "cells": self.cells,
            "part_size": self.part_size,
            "parts": self.parts,
        }

    def _rows_of(self, pieces: list[range]) -> MemberSpan:
        numbers = [np.arange(piece.start, piece.stop) for piece in pieces]
        values = [self.members.between(piece.start, piece.stop) for piece in pieces]
        return MemberSpan(np.concatenate(numbers), np.concatenate(values))


def make_plan(model: Model, vary: Vary, **options: Unpack[SweepOptions]) -> Plan:
    refuse_unknown_options(options, SweepOptions.__annotations__)
    check_values(model)
    require(
        hasattr(vary, "keys"),
        "vary is {name: (low, high)}, or a DataFrame with a column per parameter.",
    )
    model = with_events_for(model, [str(name).strip() for name in vary])
    require(model.parameters(), f"{type(model).__name__} has no parameters to vary.")

    last_day = options.get("days", _LAST_DAY)
    step = options.get("step")
    days = days_until(last_day, last_day)[-1:] if step is None else days_until(last_day, step)
    method, cells = _method_and_cells(model, options.get("method"), options.get("cells"))
    is_single_precision = options.get("float32")
    require(
        not (cells and is_single_precision),
        "float32 is for the moment ODEs only. Leave it out with a density solver.",
    )
    members = members_of(
        model, vary, options.get("samples"), options.get("grid"), options.get("seed", 0)
    )

    size = _member_size(model, len(days), cells)
    wanted = options.get("batch_size")
    batch = batch_for(size, members.size, chosen_devices(), wanted)
    advice = f"Ask for a longer step, {'a smaller batch, ' if wanted else ''}or fewer cells."
    check_memory(batch.size * size.numbers, advice)
    return Plan(
        model=model,
        members=members,
        days=days,
        keeps_trajectories=step is not None,
        dtype="float32" if is_single_precision else "float64",
        method=method,
        cells=cells,
        solver=checked_solver(options.get("solver")),
        batch=batch,
        part_size=part_size_for(size, members.size),
    )


def _member_size(model: Model, days: int, cells: int | None) -> MemberSize:
    width = follicle_count(model) or len(dependencies_of(model).parts)
    if cells is None:
        return MemberSize(width, days)
    if not has_odes(model):
        return MemberSize(width, days + PEAK_DAYS, cells, has_age=True)
    return MemberSize(width, days + PEAK_DAYS + dependencies_of(model).event_count, cells)


def _method_and_cells(
    model: Model, method: str | None, cells: int | None
) -> tuple[str, int | None]:
    if not has_odes(model):
        return "muscl", checked_age_cells(method, cells)
    if method in (None, "moments") and cells is None:
        return "moments", None
    require(model.structured_by, f"{type(model).__name__} is a plain ODE, and has no density.")
    return choose_method(cast(FollicleModel, model), method, cells)
