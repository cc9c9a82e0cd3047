"""Solving every cow's model on her own days, in blocks that share a compiled program."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Hashable, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float

from follijax.fitting.bounds import is_assumed
from follijax.fitting.likelihood import Readings
from follijax.fitting.problem import Problem
from follijax.fitting.search.predictions import extra_steps, members_per_block
from follijax.fitting.search.program import MemberInputs, solve_members
from follijax.fitting.space import TINY, Space, Vectors
from follijax.models.arrays import AnyArray
from follijax.models.base import Fields, Slot, inputs
from follijax.models.inputs import Input
from follijax.runtime.devices import in_parallel
from follijax.solvers.odes.block import BlockSolution
from follijax.solvers.request import Accuracy

ByRow = Float[np.ndarray, "record row"]
BySlot = Float[np.ndarray, "record slot"]
RowFlags = Bool[np.ndarray, "record row"]
_TOLERANCE = 1e-7
_BUDGET = 300
_SIMULATING = 1e-5  # The tolerance for curves that only get noise added.
_WIDEST_BLOCK = 16


@dataclasses.dataclass(frozen=True)
class _RecordBlock:
    """Records that are solved together. The last is repeated to fill the block, and is skipped."""

    records: list[int]
    skip: Bool[np.ndarray, " member"]
    space: Space
    days: Float[np.ndarray, "member day"]
    inputs: Fields


class Batches:
    """The records of a herd as arrays with a row for each observation.

    Each problem has a single stage.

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
        self.series = list(dict.fromkeys(name for problem in problems for name in problem.series))
        free = [_free_slots(problem) for problem in problems]
        in_order = dict.fromkeys(slot for own_slots in free for slot in own_slots)
        self.slots: list[Slot] = sorted(in_order, key=lambda slot: slot.follicle is not None)
        self.columns = [np.array(list(map(self.slots.index, own_slots)), int) for own_slots in free]
        self._cells = [_observed_cells(problem) for problem in problems]
        self._gather_rows()

        alike = collections.defaultdict(list)
        for record, problem in enumerate(problems):
            alike[_program_of(problem)].append(record)
        self._blocks = []
        for records in alike.values():
            width = min(members_per_block(problems[records[0]]), _WIDEST_BLOCK)
            for first in range(0, len(records), width):
                self._blocks.append(self._block(records[first : first + width], width))

    @functools.cached_property
    def measured_rows(self) -> list[RowFlags]:
        """For each series, which rows hold a measured value of it."""
        measured = self.readings.measured
        return [measured & (self.row_series == index) for index in range(len(self.series))]

    def slots_of(self, field: str) -> Bool[np.ndarray, " slot"]:
        return np.array([slot.field == field for slot in self.slots])

    def values_of(self, record: int, by_slot: Float[np.ndarray, " slot"]) -> Vectors:
        """Return the record's whole vector of parameters."""
        space = self.problems[record].space
        values = space.lower.copy()
        values[space.free] = by_slot[self.columns[record]]
        # An assumed value is held as its ratio to a scale.
        scales = space.scales(np.where(values == 0, TINY, values))
        return values * np.where(is_assumed(space), scales, 1)

    def solve(
        self, values: BySlot, *, with_slopes: bool = True
    ) -> tuple[ByRow, Float[np.ndarray, "record row slot"]]:
        """Return each row's prediction, and its slopes by the values.

        A record that cannot be solved is NaN.
        """
        predicted = np.zeros(self.row_day.shape)
        slopes = np.zeros((*predicted.shape, len(self.slots) if with_slopes else 0))
        solve_block = functools.partial(self._solve_block, values, with_slopes)
        for block, solution in zip(
            self._blocks, in_parallel(solve_block, self._blocks), strict=True
        ):
            for member, record in enumerate(dict.fromkeys(block.records)):
                rows = self._rows_in(solution.curves, record, member)
                predicted[record, : len(rows)] = np.nan if solution.failed[member] else rows
                if solution.slopes is None or solution.failed[member]:
                    continue
                by_value = self._slopes_in(solution.slopes, values, record, member)
                if np.isfinite(by_value).all():
                    slopes[record][: len(rows), self.columns[record]] = by_value
                else:  # It has no derivative here.
                    predicted[record] = np.nan
        return predicted, slopes

    def _solve_block(self, values: BySlot, with_slopes: bool, block: _RecordBlock) -> BlockSolution:
        first = self.problems[block.records[0]]
        (stage,) = first.stages
        space = block.space
        ratios = np.ones(space.free.shape)
        own_values = [values[record, self.columns[record]] for record in block.records]
        ratios[space.free] = np.concatenate(own_values)
        coordinates = space.coordinates(ratios)
        members = MemberInputs(
            values=space.decode(coordinates),
            directions=space.directions(coordinates, space.indices(stage.fields)),
            days=block.days,
            skip=block.skip,
            inputs=block.inputs,
        )
        moving = first.moving_fields if with_slopes else ()
        tolerance = _TOLERANCE if with_slopes else _SIMULATING
        while True:
            budget = _BUDGET + extra_steps(first, _TOLERANCE)
            accuracy = Accuracy.of(tolerance, budget, floor=stage.floor, solver=first.solver)
            solution = solve_members(space.model, members, moving, accuracy, stage.series)
            solution = jax.tree.map(np.asarray, solution)
            if not (solution.exhausted.any() and first.escalate()):
                return solution

    def _rows_in(self, series: Mapping[str, AnyArray], record: int, member: int) -> np.ndarray:
        """Return a record's rows of a block's curves, or of their slopes."""
        parts = []
        for name, (days, columns) in self._cells[record].items():
            parts.append(series[name][days, ..., columns, member])
        return np.concatenate(parts)

    def _slopes_in(
        self, slopes: Mapping[str, AnyArray], values: BySlot, record: int, member: int
    ) -> Float[np.ndarray, "row free"]:
        """The block's slopes are by the coordinates of all entries that the stage could move."""
        space = self.problems[record].space
        (stage,) = self.problems[record].stages
        is_free = space.free[space.indices(stage.fields)]
        by_coordinate = self._rows_in(slopes, record, member)[:, is_free]
        own_values = values[record, self.columns[record]]
        return by_coordinate / np.where(space.log[space.free], own_values, 1)

    def _block(self, records: list[int], width: int) -> _RecordBlock:
        members = records + records[-1:] * (width - len(records))
        problems = [self.problems[record] for record in members]
        first, *others = map(_plain_space, problems)
        return _RecordBlock(
            records=members,
            skip=np.arange(width) >= len(records),
            space=first.map(_stacked, *others),
            days=np.stack([problem.days for problem in problems]),
            inputs=jax.tree.map(_stacked, *map(_inputs_from_sheet, problems)),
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


def _free_slots(problem: Problem) -> list[Slot]:
    return list(itertools.compress(problem.space.slots.values(), problem.space.free))


def _observed_cells(problem: Problem) -> dict[str, tuple[np.ndarray, ...]]:
    """Return the day and the column of each observation, by series."""
    readings = problem.readings.items()
    return {name: np.nonzero(data.measured | data.censored) for name, data in readings}


def _program_of(problem: Problem) -> Hashable:
    """Return what two records must have in common to be solved in one block."""
    leaves, structure = jax.tree.flatten(problem.space.model)
    return problem.stages, structure, tuple(map(np.shape, leaves)), len(problem.days)


def _plain_space(problem: Problem) -> Space:
    """The links keep the values in bounds, so a coordinate is just a value or its logarithm."""
    no_units = np.ones(len(problem.real))
    return dataclasses.replace(problem.space.unscaled(), unit=no_units, prior=None)


def _inputs_from_sheet(problem: Problem) -> dict[str, Input]:
    named = inputs(problem.space.model).items()
    return {name: given for name, given in named if given.series and not given.is_empty}


def _stacked(*arrays: np.ndarray) -> np.ndarray:
    return np.stack(arrays)
