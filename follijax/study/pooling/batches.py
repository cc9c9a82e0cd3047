"""Solving every cow's model at once, each on her own days, in blocks that share a compiled program."""

import collections
import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from follijax.fitting.bounds import is_assumed
from follijax.fitting.likelihood import Readings
from follijax.fitting.problem import Problem
from follijax.fitting.search.predictions import extra_steps, members_per_block
from follijax.fitting.search.program import Members, solve_members
from follijax.fitting.space import Space, Vectors
from follijax.models.base import Fields, Slot, inputs
from follijax.runtime.devices import in_parallel
from follijax.solvers.request import Accuracy

ByRow = Float[np.ndarray, "record row"]
BySlot = Float[np.ndarray, "record slot"]
RowFlags = Bool[np.ndarray, "record row"]
_TOLERANCE = 1e-7
_BUDGET = 300
_SIMULATING = 1e-5  # The tolerance for curves that only get noise added.
_WIDEST_BLOCK = 16


class _RecordBlock(NamedTuple):
    """Records that are solved together. The last is repeated to fill the block, and `skip` marks the repeats."""

    records: list[int]
    skip: Bool[np.ndarray, " member"]
    space: Space
    days: Float[np.ndarray, "member day"]
    inputs: Fields


class Batches:
    """The records of a herd as arrays with a row for each observation. Each problem has a single stage.

    Attributes:
        slots: the parameters that are free in any record.
        columns: for each record, where its free parameters lie among the slots.
        series: the names of all series.
        readings: every record's observations, padded to one length.
        row_series: each row's index in `series`.
        row_day: each row's day, counted from its record's start.
        row_column: each row's follicle, or 0 for a hormone.
    """

    def __init__(self, problems: Sequence[Problem]) -> None:
        self.problems = problems
        free = [
            list(itertools.compress(problem.space.slots.values(), problem.space.free))
            for problem in problems
        ]
        in_order = dict.fromkeys(slot for cow_slots in free for slot in cow_slots)
        self.slots: list[Slot] = sorted(in_order, key=lambda slot: slot.follicle is not None)
        self.columns = [
            np.array([self.slots.index(slot) for slot in cow_slots], int) for cow_slots in free
        ]
        self.series = list(dict.fromkeys(name for problem in problems for name in problem.series))
        self._cells = []
        for problem in problems:
            readings = problem.readings.items()
            self._cells.append(
                {name: np.nonzero(data.measured | data.censored) for name, data in readings}
            )
        self._gather_rows()
        alike = collections.defaultdict(list)
        for record, problem in enumerate(problems):
            leaves, structure = jax.tree.flatten(problem.space.model)
            alike[
                problem.stages[0], structure, tuple(map(np.shape, leaves)), len(problem.days)
            ].append(record)
        self._blocks = []
        for records in alike.values():
            width = min(members_per_block(problems[records[0]]), _WIDEST_BLOCK)
            for first in range(0, len(records), width):
                self._blocks.append(self._block(records[first : first + width], width))

    def of_each_series(self, chosen: RowFlags) -> list[RowFlags]:
        return [chosen & (self.row_series == k) for k in range(len(self.series))]

    def values_of(self, record: int, by_slot: Float[np.ndarray, " slot"]) -> Vectors:
        """Return the record's whole vector of parameters."""
        space = self.problems[record].space
        values = space.lower.copy()
        values[space.free] = by_slot[self.columns[record]]
        return values * np.where(
            is_assumed(space), space.scales(np.where(values == 0, 1e-300, values)), 1
        )

    def solve(
        self, values: BySlot, *, with_slopes: bool = True
    ) -> tuple[ByRow, Float[np.ndarray, "record row slot"]]:
        """Return each row's prediction, and its slopes by the values. A record that cannot be solved is NaN."""
        predicted = np.zeros(self.row_day.shape)
        slopes = np.zeros((*predicted.shape, len(self.slots) * with_slopes))

        def run(block: _RecordBlock) -> PyTree:
            first = self.problems[block.records[0]]
            space = block.space
            ratios = np.ones(space.free.shape)
            ratios[space.free] = np.concatenate(
                [values[record, self.columns[record]] for record in block.records]
            )
            coordinates = space.coordinates(ratios)
            stage = first.stages[0]
            members = Members(
                values=space.decode(coordinates),
                directions=space.directions(coordinates, space.indices(stage.fields)),
                days=block.days,
                skip=block.skip,
                inputs=block.inputs,
            )
            moving = first.moving_fields if with_slopes else ()

            tolerance = _TOLERANCE if with_slopes else _SIMULATING
            budget = _BUDGET + extra_steps(first, _TOLERANCE)
            accuracy = Accuracy.of(tolerance, budget, floor=stage.floor, solver=first.solver)
            solution = solve_members(space.model, members, moving, accuracy, stage.series)
            solution = jax.tree.map(np.asarray, solution)
            return run(block) if solution.exhausted.any() and first.escalate() else solution

        for block, solution in zip(self._blocks, in_parallel(run, self._blocks), strict=True):
            for member, record in enumerate(dict.fromkeys(block.records)):
                cells = self._cells[record].items()
                problem = self.problems[record]
                slots = self.columns[record]
                rows = np.concatenate(
                    [
                        solution.curves[name][days, columns, member]
                        for name, (days, columns) in cells
                    ]
                )
                predicted[record, : len(rows)] = np.nan if solution.failed[member] else rows
                if with_slopes and not solution.failed[member]:
                    parts = [
                        solution.slopes[name][days, :, columns, member]
                        for name, (days, columns) in cells
                    ]
                    space = problem.space
                    moving = space.free[space.indices(problem.stages[0].fields)]
                    per_coordinate = np.where(space.log[space.free], values[record, slots], 1)
                    slopes[record][: len(rows), slots] = (
                        np.concatenate(parts)[:, moving] / per_coordinate
                    )
                    if not np.isfinite(slopes[record]).all():  # It has no derivative here.
                        predicted[record] = np.nan
                        slopes[record] = 0
        return predicted, slopes

    def _block(self, records: list[int], width: int) -> _RecordBlock:
        members = records + records[-1:] * (width - len(records))
        problems = [self.problems[record] for record in members]
        # The links keep the values within their bounds, so a coordinate is just the value or its logarithm.
        first, *others = (
            dataclasses.replace(p.space.unscaled(), unit=np.ones(len(p.real)), prior=None)
            for p in problems
        )
        from_sheets = []
        for problem in problems:
            named = inputs(problem.space.model).items()
            from_sheets.append(
                {name: given for name, given in named if given.series and not given.is_empty}
            )
        space = first.map(lambda *arrays: np.stack(arrays), *others)
        stacked_inputs = jax.tree.map(lambda *arrays: np.stack(arrays), *from_sheets)
        return _RecordBlock(
            records=members,
            skip=np.arange(width) >= len(records),
            space=space,
            days=np.stack([problem.days for problem in problems]),
            inputs=stacked_inputs,
        )

    def _gather_rows(self) -> None:
        counts = [sum(len(days) for days, _ in cells.values()) for cells in self._cells]
        shape = (len(self.problems), max(counts))
        self.readings = Readings(*(np.zeros(shape, kind) for kind in (float, bool, bool)))
        self.row_series = np.zeros(shape, int)
        self.row_day = np.zeros(shape)
        self.row_column = np.zeros(shape, int)
        for record, (problem, cells) in enumerate(zip(self.problems, self._cells, strict=True)):
            first = 0
            for name, (days, columns) in cells.items():
                rows = record, slice(first, first + len(days))
                first += len(days)
                for whole, part in zip(self.readings, problem.readings[name], strict=True):
                    whole[rows] = part[days, columns]
                self.row_series[rows] = self.series.index(name)
                self.row_day[rows] = problem.days[days]
                self.row_column[rows] = columns
