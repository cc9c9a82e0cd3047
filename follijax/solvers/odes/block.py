"""A block of models as one system of ODEs, with the member as the last axis of every array.

Derivatives are integrated beside the state, so the solver itself is never differentiated. They
count in each step's error, as in CVODES (Hindmarsh et al. 2005).
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from follijax.models.arrays import Scalar
from follijax.models.base import Fields, Model
from follijax.models.state import PRESENT, Instant, Levels
from follijax.runtime.members_last import MEMBER
from follijax.runtime.one_kernel import as_one_kernel
from follijax.solvers.odes import triggers
from follijax.solvers.odes.dependencies import dependencies_of
from follijax.solvers.odes.effects import ModelTriggers, Whole, dosed
from follijax.solvers.odes.equations import Curves, Readout, rates_of, view_of
from follijax.solvers.odes.hierarchy import Moments, together
from follijax.solvers.odes.implicit import Packing, Rows
from follijax.solvers.odes.members import MemberEquations, WithSlopes
from follijax.solvers.odes.peaks import Peak, PeakFinder
from follijax.solvers.odes.powers import undefined_as_nan, undefined_as_zero
from follijax.solvers.odes.runge_kutta import PerMember, RungeKutta
from follijax.solvers.odes.stepping import Stepper
from follijax.solvers.odes.system import StepErrors, System
from follijax.solvers.odes.timeline import (
    Segment,
    Timeline,
    instant_on,
    timeline_of,
    timeline_of_segments,
)
from follijax.solvers.odes.triggers import Conditions, Firing, Watch
from follijax.solvers.request import EXPLICIT, Accuracy

MemberFlags = Bool[Array, " member"]

# A level's derivative is followed in proportion down to this share of the level's own size. Below
# that it may be rounding alone.
_SMALLEST_SLOPE = 1e-3


class BlockSolution(NamedTuple):
    """The solution of every member.

    Attributes:
        curves: with the axes day, …, member.
        slopes: with the axes day, direction, …, member. They are NaN where they do not exist.
        peaks: those of the levels, if they were asked for.
        failed: whether a member's values could not be found.
        exhausted: whether that is because it needed too many steps.
    """

    curves: Curves
    slopes: Curves | None
    peaks: dict[str, Peak] | None
    failed: MemberFlags
    exhausted: MemberFlags


class Block(System):
    """The members of `model` that differ in `fields`. A stop is a segment with its slopes.

    `days` are shared, or have a member axis too. `tangents` and `series` are as in
    `MemberEquations`.
    """

    is_block = True

    def __init__(
        self,
        model: Model,
        fields: Fields,
        days: Float[Array, "day *member"],
        accuracy: Accuracy,
        *,
        tangents: Fields | None = None,
        series: Sequence[str] | None = None,
    ) -> None:
        dependencies = dependencies_of(model)
        tangents = tangents or {}
        self._fields = fields
        self._days = days
        self._accuracy = accuracy
        self._method = RungeKutta(accuracy.solver or EXPLICIT)
        self._has_doses = dependencies.has_doses
        self._day_axis = MEMBER if days.ndim > 1 else None
        events_differ = days.ndim > 1 or dependencies.events & set(fields)
        self._segment_axis = MEMBER if events_differ else None
        # Triggers and implicit methods couple all parts of the state.
        is_coupled = dependencies.has_triggers or self._method.is_implicit
        self._members = MemberEquations(
            model,
            fields,
            tangents,
            series,
            all_differ=is_coupled or days.ndim > 1,
            all_move=is_coupled,
            dtype=days.dtype,
        )

        self._timeline = self._timeline_of(model, fields)
        self.start = self._members.start
        self.stops = WithSlopes(self._timeline.segments, None)
        if dependencies.events & set(tangents):
            self.stops = WithSlopes(self._timeline.segments, self._segment_slopes(model))
        self.packing = _packing(self.start)
        self.longest_step = dependencies.longest_step
        self.has_triggers = dependencies.has_triggers
        if self._timeline.stop_of_day is not None:
            self.is_idle = _is_idle(self.stops)

    def solve(
        self, skip: MemberFlags, readout: Readout, *, find_peaks: bool = False
    ) -> BlockSolution:
        """Return the `readout` of each member on each day."""
        count = len(skip)
        skip |= ~all_finite(self._members.with_member_axis(self.start.values), count)
        finder = None
        if find_peaks:
            finder = PeakFinder(self._method, self._named_levels, self.start, count)

        def integrate() -> tuple:
            states, end = Stepper(self, self._timeline, self._accuracy, finder).solve(skip)
            return states, end.control, end.memory

        states, control, peaks = as_one_kernel(integrate, of_any_size=True)
        on_days = jax.tree.map(functools.partial(_on_days, self._timeline), states)
        curves = jax.vmap(functools.partial(self._read_out, readout))(self._days, on_days)
        if find_peaks and self._has_doses:  # A dose on the last day comes after the last step.
            last_day = self._days[-1]
            peaks = {name: p.beaten(curves.values[name][-1], last_day) for name, p in peaks.items()}
        return BlockSolution(
            curves=curves.values,
            slopes=jax.tree.map(undefined_as_nan, curves.slopes),
            peaks=peaks,
            failed=~control.is_going | ~all_finite(curves.values, count),
            exhausted=control.exhausted,
        )

    def rates(self, time: PerMember, y: WithSlopes, stop: WithSlopes) -> WithSlopes:
        return self._changed(_rates, time, y, stop)

    def dosed(self, y: WithSlopes, stop: WithSlopes) -> WithSlopes:
        return self._changed(_dosed, jnp.zeros(()), y, stop)

    def conditions(self, time: PerMember, y: WithSlopes, stop: WithSlopes) -> Conditions:
        whole = self._members.whole(y.values)
        return self._of_each(_conditions, self._fields, (time, whole, stop.values), MEMBER)

    def fire(self, time: PerMember, y: WithSlopes, stop: WithSlopes, watch: Watch) -> Firing:
        firing = self._differentiated(_fire, MEMBER, time, y, stop, watch)
        slopes = firing.slopes.y if firing.slopes else None
        after = self._members.trimmed(WithSlopes(firing.values.y, slopes))
        return dataclasses.replace(firing.values, y=after)

    def levels(self, y: WithSlopes) -> WithSlopes:
        values = self._members.with_member_axis(y.values).levels
        return WithSlopes(values, y.slopes and jax.tree.map(undefined_as_zero, y.slopes.levels))

    def errors(self, estimate: WithSlopes, y: WithSlopes, sizes: WithSlopes) -> StepErrors:
        values = self._members.with_member_axis(y.values)
        of_values = _error_of_values(
            self._members.with_member_axis(estimate.values), values, sizes.values
        )
        if not jax.tree.leaves(y.slopes):
            return StepErrors(of_values)
        return StepErrors(of_values, _error_of_slopes(estimate.slopes, y.slopes, values, sizes))

    def _named_levels(self, y: WithSlopes) -> Levels:
        return {name: level for name, level in self.levels(y).values.items() if name != PRESENT}

    def _timeline_of(self, model: Model, fields: Fields) -> Timeline:
        if self._segment_axis is None:
            return timeline_of(model, self._days, in_segments=self._method.is_implicit)
        timeline = self._members.map(
            timeline_of_segments, fields, (self._days,), (self._day_axis,), MEMBER
        )
        is_dosed = timeline.is_dosed.any(axis=1) if self._has_doses else None
        return timeline._replace(shares=timeline.shares[:, 0], is_dosed=is_dosed)

    def _segment_slopes(self, model: Model) -> Segment:
        """Return the derivatives of the segments, with the axes stop, direction and member."""
        segments = self._members.differentiated(
            lambda fields: self._timeline_of(model, fields).segments._replace(presence=None)
        )
        return jax.tree.map(lambda slopes: slopes.swapaxes(0, 1), segments.slopes)

    def _of_each(
        self, function: Callable, fields: Fields, arguments: tuple, axes: PyTree
    ) -> PyTree:
        """Return `function(model, time, y, segment, *others)` for each member."""
        time, _, _, *others = arguments
        given_axes = MEMBER if time.ndim else None, self._members.axes, self._segment_axis
        return self._members.map(
            function, fields, arguments, (*given_axes, *[MEMBER] * len(others)), axes
        )

    def _differentiated(
        self,
        function: Callable,
        axes: PyTree,
        time: PerMember,
        y: WithSlopes,
        stop: WithSlopes,
        *others: PyTree,
    ) -> WithSlopes:
        """Return `_of_each` with its derivatives."""
        segment = stop.values

        def of_all(fields: Fields, moving: Moments | None, timing: Segment | None) -> PyTree:
            moved = segment if timing is None else timing._replace(presence=segment.presence)
            whole = self._members.whole(y.values, moving)
            return self._of_each(function, fields, (time, whole, moved, *others), axes)

        timing = WithSlopes(stop.slopes and segment._replace(presence=None), stop.slopes)
        moving = self._members.moving_parts(y)
        return self._members.differentiated(of_all, moving, timing, is_start=jnp.any(time == 0))

    def _changed(
        self, function: Callable, time: PerMember, y: WithSlopes, stop: WithSlopes
    ) -> WithSlopes:
        """Return a function whose result has the form of the state."""
        whole = self._differentiated(function, self._members.axes, time, y, stop)
        return self._members.trimmed(whole)

    def _read_out(
        self, readout: Readout, day: Float[Array, "*member"], y: WithSlopes
    ) -> WithSlopes:
        def of_one(model: Model, y: Moments, day: Scalar) -> Curves:
            return readout(model, instant_on(model, day), y)

        def of_all(fields: Fields, moving: Moments | None) -> Curves:
            arguments = self._members.whole(y.values, moving), day
            axes = self._members.axes, self._day_axis
            return self._members.map(of_one, fields, arguments, axes, MEMBER)

        return self._members.differentiated(of_all, self._members.moving_parts(y))


def _rates(model: Model, time: Scalar, y: Moments, segment: Segment) -> Moments:
    per_day = rates_of(model, segment.at(time), y)
    return jax.tree.map(lambda rate: (segment.length * rate).astype(time.dtype), per_day)


def _dosed(model: Model, time: Scalar, y: Moments, segment: Segment) -> Moments:
    return y._replace(levels=dosed(y.levels, segment.doses))


def _conditions(model: Model, time: Scalar, y: Moments, segment: Segment) -> Conditions:
    now = segment.at(time)
    return ModelTriggers(model, view_of, now, y.apart()).conditions(now, y.apart())


def _fire(model: Model, time: Scalar, y: Moments, segment: Segment, watch: Watch) -> Firing:
    def rates(now: Instant, y: Whole) -> Whole:
        per_day = rates_of(model, now, together(y)).apart()
        return jax.tree.map(lambda rate: rate.astype(time.dtype), per_day)

    now = segment.at(time)
    rules = ModelTriggers(model, view_of, now, y.apart()).rules()
    firing = triggers.fire(rules, rates, now, y.apart(), watch)
    return dataclasses.replace(firing, y=together(firing.y))


def _error_of_values(estimate: Moments, y: Moments, sizes: Levels) -> PerMember:
    sizes = {name: size for name, size in sizes.items() if size is not None}
    errors = [estimate.levels[name] / size for name, size in sizes.items()]
    errors += [moment for moment in estimate.central if moment is not None]
    # An error in a logarithm is relative, so it weighs more where it drives a level that is held
    # more tightly.
    shares = [jnp.abs(y.levels[name]) / size for name, size in sizes.items()]
    weight = jnp.maximum(_largest_by_member(shares), 1)[None] if shares else 1
    if y.log_x is not None:
        errors.append(estimate.log_x * weight / _vanishing(y.log_x))
    if y.log_s_bar is not None:
        errors.append(estimate.log_s_bar * weight)
    return jnp.sqrt(_sum_by_member([error**2 for error in errors]))


def _error_of_slopes(
    estimate: Moments, slopes: Moments, y: Moments, sizes: WithSlopes
) -> PerMember:
    """A derivative that does not exist must not hold up the values, so it does not count."""
    errors = []
    for name, size in sizes.slopes.items():
        if size is not None:
            least_size = _SMALLEST_SLOPE * sizes.values[name][None]
            errors.append(estimate.levels[name] / jnp.maximum(size, least_size))

    def relative(error: Array, slope: Array) -> Array:
        return error / (1 + jnp.abs(slope))

    estimate_of_moments, _ = estimate.apart()
    slopes_of_moments, _ = slopes.apart()
    of_moments = jax.tree.map(relative, estimate_of_moments, slopes_of_moments)
    if of_moments.log_x is not None:
        of_moments = of_moments._replace(log_x=of_moments.log_x / _vanishing(y.log_x)[None])
    errors += jax.tree.leaves(of_moments)
    return _largest_by_member([jnp.abs(undefined_as_zero(error)) for error in errors])


def _vanishing(log_x: Array) -> Array:
    """A follicle that has long vanished need not be followed closely."""
    return jnp.maximum(1, -log_x)


def _is_idle(stops: WithSlopes) -> Bool[Array, " stop"]:
    """Return the segments that have length 0 in every member, and in every direction."""
    lengths = [segments.length for segments in (stops.values, stops.slopes) if segments]
    is_zero = [jnp.all(length.reshape(len(length), -1) == 0, axis=1) for length in lengths]
    return functools.reduce(jnp.logical_and, is_zero)


def _packing(start: WithSlopes) -> Packing:
    """For a state whose every part differs between members, and has slopes if any part does."""
    parts, structure = jax.tree.flatten(start.values)
    ends = list(itertools.accumulate(math.prod(part.shape[:-1]) for part in parts))

    def side_by_side(parts: list[Array]) -> Rows:
        return jnp.concatenate([part.reshape(len(part), -1, part.shape[-1]) for part in parts], 1)

    def pack(y: WithSlopes) -> Rows:
        values = side_by_side([part[None] for part in jax.tree.leaves(y.values)])
        if y.slopes is None:
            return values
        return jnp.concatenate([values, side_by_side(jax.tree.leaves(y.slopes))])

    def unpack(rows: Rows) -> WithSlopes:
        columns = zip(jnp.split(rows, ends[:-1], axis=1), parts, strict=True)
        pieces = [column.reshape(len(rows), *part.shape) for column, part in columns]
        values = jax.tree.unflatten(structure, [piece[0] for piece in pieces])
        return WithSlopes(
            values, start.slopes and jax.tree.unflatten(structure, [piece[1:] for piece in pieces])
        )

    return Packing(pack, unpack)


def _on_days(timeline: Timeline, at_stops: Float[Array, "stop ..."]) -> Float[Array, "day ..."]:
    stop_of_day = timeline.stop_of_day
    if stop_of_day is None:
        return at_stops
    if stop_of_day.ndim == 1:
        return at_stops[stop_of_day]
    middle_axes = [1] * (at_stops.ndim - 2)
    return jnp.take_along_axis(at_stops, stop_of_day.reshape(len(stop_of_day), *middle_axes, -1), 0)


def all_finite(tree: PyTree, members: int) -> MemberFlags:
    """Return for each member whether its entries are all finite."""
    return jnp.broadcast_to(jnp.isfinite(_sum_by_member(tree)), members)


def _sum_by_member(tree: PyTree) -> PerMember:
    sums = [jnp.sum(leaf.reshape(-1, leaf.shape[-1]), axis=0) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.add, sums)


def _largest_by_member(arrays: list[Array]) -> PerMember:
    largest = [jnp.max(array.reshape(-1, array.shape[-1]), axis=0) for array in arrays]
    return functools.reduce(jnp.maximum, largest)
