"""Solving every cow's model at once, each on her own days, in blocks of cows that share a compiled program."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from follijax.fitting.bounds import ASSUMED_MATURITY, is_assumed
from follijax.fitting.problem import Problem
from follijax.fitting.search.running import forced_steps, lanes_per_block
from follijax.fitting.space import Flags, Layout, Limits
from follijax.models.base import Fields, Slot, inputs
from follijax.runtime.compiling import compiled
from follijax.runtime.devices import in_parallel
from follijax.solvers.request import Accuracy

ByRow = Float[np.ndarray, "record row"]
BySlot = Float[np.ndarray, "record slot"]
RowFlags = Bool[np.ndarray, "record row"]
_TOLERANCE, _BUDGET = 1e-7, 300
_SIMULATING = 1e-5  # the tolerance for curves that only get noise added
_WIDEST_BATCH = 16


class Rows(NamedTuple):
    """Every record's observations, padded with rows that are neither `measured` nor `unseen`."""

    value: ByRow
    measured: RowFlags
    unseen: RowFlags
    series: Int[np.ndarray, "record row"]
    day: ByRow


class _Batch(NamedTuple):
    """Records that are solved together. The last is repeated to fill the lanes, and `skip` marks the repeats."""

    records: list[int]
    skip: Bool[np.ndarray, " lane"]
    free: Flags
    free_records: Int[np.ndarray, " free"]
    free_slots: Int[np.ndarray, " free"]
    limits: Limits
    days: Float[np.ndarray, "day lane"]
    inputs: Fields
    budget: float


@compiled
def _program(model: PyTree, *arguments: PyTree) -> tuple[PyTree, ...]:
    from follijax.fitting.search.predict import predict

    return tuple(predict(Layout(model), *arguments))


class Batches:
    """`slots` are the parameters that are free in any record. Each problem has one stage, with all its series."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        self.problems = problems
        free = [
            [slot for slot, is_free in zip(p.layout.slots.values(), p.space.free, strict=True) if is_free]
            for p in problems
        ]
        self.slots: list[Slot] = sorted(
            dict.fromkeys(slot for own in free for slot in own), key=lambda slot: slot.follicle is not None
        )
        self.columns = [np.array([self.slots.index(slot) for slot in own], int) for own in free]
        self.series = list(dict.fromkeys(name for problem in problems for name in problem.objective.series))
        self._cells = [
            {name: np.nonzero(own.measured | own.unseen) for name, own in sorted(p.grid.series.items())}
            for p in problems
        ]
        self.rows = self._rows()
        alike = collections.defaultdict(list)
        for record, problem in enumerate(problems):
            leaves, structure = jax.tree.flatten(problem.layout.model)
            alike[problem.stages[0], structure, tuple(map(np.shape, leaves)), len(problem.grid.days)].append(record)
        self._batches = []
        for records in alike.values():
            width = min(lanes_per_block(problems[records[0]]), _WIDEST_BATCH)
            self._batches += [
                self._batch(records[first : first + width], width) for first in range(0, len(records), width)
            ]

    def of_each_series(self, chosen: RowFlags) -> list[RowFlags]:
        return [chosen & (self.rows.series == k) for k in range(len(self.series))]

    def values_of(self, record: int, by_slot: Float[np.ndarray, " slot"]) -> Float[np.ndarray, " parameter"]:
        """The record's whole vector of parameters."""
        space = self.problems[record].space
        values = np.where(space.relative, 0, space.lower)
        values[space.free] = by_slot[self.columns[record]]
        return np.where(
            is_assumed(space), ASSUMED_MATURITY * space.layout.scales(np.where(values == 0, 1e-300, values)), values
        )

    def solve(self, values: BySlot, *, with_slopes: bool = True) -> tuple[ByRow, Float[np.ndarray, "record row slot"]]:
        """The prediction of each row, NaN for a record that cannot be solved; and its slopes by the values."""
        predicted = np.zeros(self.rows.value.shape)
        slopes = np.zeros((*predicted.shape, len(self.slots) * with_slopes))

        def run(batch: _Batch) -> PyTree:
            first, plain = self.problems[batch.records[0]], np.where(batch.limits.relative, ASSUMED_MATURITY, 1.0)
            plain[batch.free] = values[batch.free_records, batch.free_slots]
            stage = first.stages[0] if with_slopes else first.stages[0]._replace(fields=())
            accuracy = Accuracy.of(_TOLERANCE if with_slopes else _SIMULATING, batch.budget)
            lanes = first.layout.coordinates(plain), batch.limits, batch.days, accuracy, batch.skip, batch.inputs
            return jax.tree.map(np.asarray, _program(first.layout.model, stage, *lanes))

        for batch, (curves, curve_slopes, failed) in zip(self._batches, in_parallel(run, self._batches), strict=True):
            for lane, record in enumerate(batch.records):
                cells, problem = self._cells[record].items(), self.problems[record]
                own = np.concatenate([curves[name][days, columns, lane] for name, (days, columns) in cells])
                predicted[record, : len(own)] = np.nan if failed[lane] else own
                if with_slopes and not failed[lane]:
                    by_coordinate = [curve_slopes[name][days, :, columns, lane] for name, (days, columns) in cells]
                    free, slots = problem.space.free, self.columns[record]
                    per_value = 1 / np.where(problem.layout.log[free], values[record, slots], 1)
                    moving = free[problem.layout.indices(problem.stages[0].fields)]
                    slopes[record][: len(own), slots] = np.concatenate(by_coordinate)[:, moving] * per_value
        return predicted, slopes

    def _batch(self, records: list[int], width: int) -> _Batch:
        lanes = records + records[-1:] * (width - len(records))
        problems = [self.problems[record] for record in lanes]
        free = np.array([problem.space.free for problem in problems])
        # A coordinate is the value itself, or its logarithm, and has no bounds here.
        assumed = np.array([is_assumed(problem.space) for problem in problems])
        exact = np.where(free | assumed, np.nan, [problem.space.lower for problem in problems])
        from_sheets = [
            {name: own for name, own in inputs(problem.layout.model).items() if own.series and not own.is_empty}
            for problem in problems
        ]
        days = np.stack([problem.grid.days for problem in problems], axis=-1)
        return _Batch(
            records=records,
            skip=np.arange(width) >= len(records),
            free=free,
            free_records=np.repeat(lanes, free.sum(axis=1)),
            free_slots=np.concatenate([self.columns[record] for record in lanes]),
            limits=Limits(np.zeros(free.shape), np.zeros(free.shape), assumed, exact),
            days=days,
            inputs=jax.tree.map(lambda *own: np.stack(own, axis=-1), *from_sheets),
            budget=_BUDGET + 2.0 * len(days) + forced_steps(problems[0]),
        )

    def _rows(self) -> Rows:
        shape = len(self.problems), max(sum(len(days) for days, _ in cells.values()) for cells in self._cells)
        rows = Rows(*(np.zeros(shape, kind) for kind in (float, bool, bool, int, float)))
        for record, (problem, cells) in enumerate(zip(self.problems, self._cells, strict=True)):
            first = 0
            for name, (days, columns) in cells.items():
                own = (
                    *(array[days, columns] for array in problem.grid.series[name]),
                    self.series.index(name),
                    problem.grid.days[days],
                )
                for whole, part in zip(rows, own, strict=True):
                    whole[record, first : first + len(days)] = part
                first += len(days)
        return rows
