"""A block of models as one system of ODEs, with the member as the last axis of every array.

The model's dependencies say which parts of the state need solving at all, which differ between members, and which have
derivatives. Derivatives are integrated beside the state, so the solver itself is never differentiated.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Bool, Float, PyTree

from follijax.models.arrays import Scalar
from follijax.models.base import Fields, Model, with_fields
from follijax.models.state import PRESENT, Instant, Levels
from follijax.solvers.odes import peaks, triggers
from follijax.solvers.odes.dependencies import dependencies_of
from follijax.solvers.odes.equations import Curves, Readout, rates_of, start_of
from follijax.solvers.odes.hierarchy import Moments, together
from follijax.solvers.odes.runge_kutta import Packing, PerMember, RungeKutta
from follijax.solvers.odes.stepping import System, integrate
from follijax.solvers.odes.timeline import Segment, Timeline, instant_on, timeline_of, timeline_of_segments
from follijax.solvers.request import Accuracy

MemberFlags = Bool[Array, " member"]
_MEMBER = -1


class BlockSolution(NamedTuple):
    curves: Curves
    """With the axes day, …, member."""
    slopes: Curves | None
    """With the axes day, direction, …, member."""
    peaks: dict[str, peaks.Peak] | None
    failed: MemberFlags
    exhausted: MemberFlags
    """Whether a member failed because it needed too many steps."""


class Block:
    """`fields` hold what differs between the members of `model`. `days` are shared, or have a member axis too.

    `tangents` give the directions of derivatives, for some of the fields, along a first axis.
    With `series`, only what those depend on is solved.
    """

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
        self._dependencies = dependencies = dependencies_of(model)
        self._model, self._fields, self._days, self._tangents = model, fields, days, tangents or {}
        self._accuracy, self._method, self._days_differ = accuracy, RungeKutta(accuracy.solver), days.ndim > 1
        self._events_differ = self._days_differ or bool(dependencies.events & set(fields))
        self._events_move = bool(dependencies.events & set(self._tangents))
        every_part = jax.tree.map(lambda _: True, dependencies.moved_by(()))
        self._solved = (
            every_part
            if series is None or dependencies.has_doses or dependencies.has_triggers
            else dependencies.needed_for(series)
        )
        # Triggers and implicit solvers couple all parts, so all then differ between members and have derivatives.
        coupled = dependencies.has_triggers or self._method.is_implicit
        self._moving = (
            self._solved if coupled else jax.tree.map(bool.__and__, self._solved, dependencies.moved_by(self._tangents))
        )
        differs = every_part if self._days_differ or coupled else dependencies.moved_by(fields)
        self._axes = jax.tree.map(lambda varies: _MEMBER if varies else None, differs)
        self._initial, self._initial_slopes = self._with_slopes(self._start)

    def solve(self, skip: MemberFlags, readout: Readout, *, find_peaks: bool = False) -> BlockSolution:
        timeline, segment_slopes = self._timeline()
        start = eqx.filter(self._initial, self._solved), self._moving_in(self._initial_slopes)
        structure: Any = jax.tree.structure(start)  # diffrax takes no None within the state, so it gets the leaves.
        system = self._system(start, structure, timeline, segment_slopes, len(skip))
        if find_peaks:
            system = peaks.watched(
                system, self._method, lambda y: self._named_levels(structure.unflatten(y)[0]), len(skip)
            )
        states, end = integrate(
            system, timeline, self._accuracy, skip | ~all_finite(self._by_member(start[0]), len(skip))
        )
        y, slopes = structure.unflatten(states)
        y, slopes = (jax.tree.map(functools.partial(_on_days, timeline), part) for part in (y, slopes))
        curves, curve_slopes = jax.vmap(functools.partial(self._read_out, readout))(self._days, y, slopes)
        failed = jnp.isfinite(end.failure_day) | ~all_finite(curves, len(skip))
        found = end.memory
        if find_peaks and timeline.stop_of_day is not None:  # A dose on the last day comes after the last step.
            found = {name: peak.beaten(curves[name][-1], self._days[-1]) for name, peak in found.items()}
        return BlockSolution(curves, curve_slopes, found, failed, end.exhausted)

    def _system(
        self, start: tuple, structure: PyTreeDef, timeline: Timeline, segment_slopes: Segment | None, members: int
    ) -> System:
        restore, idle = structure.unflatten, None
        if timeline.stop_of_day is not None:
            lengths = [timeline.segments.length, *([] if segment_slopes is None else [segment_slopes.length])]
            idle = sum(jnp.abs(length).reshape(len(length), -1).sum(axis=1) for length in lengths) == 0

        def dose(y: list[Array], segments: tuple[Segment, Segment | None]) -> list[Array]:
            state, slopes = restore(y)
            return jax.tree.leaves(self._on_segment(_dosed, jnp.zeros(()), state, slopes, *segments))

        def conditions(time: PerMember, y: list[Array], segments: tuple[Segment, Segment | None]) -> Array:
            return self._by_segment(
                _conditions, _MEMBER, self._fields, time, self._whole(None, restore(y)[0]), segments[0]
            )

        def fire(
            time: PerMember, y: list[Array], segments: tuple, located: Array, armed: Array, memory: PyTree
        ) -> tuple:
            state, slopes = restore(y)
            whole = self._whole(None, state)
            rearmed = self._by_segment(
                lambda *arguments: _fired(*arguments).armed,
                _MEMBER,
                self._fields,
                time,
                whole,
                segments[0],
                located,
                armed,
            )
            after = self._on_segment(
                lambda *arguments: _fired(*arguments).y, time, state, slopes, *segments, located, armed
            )
            return jax.tree.leaves(after), rearmed, memory

        return System(
            start=jax.tree.leaves(start),
            rates=lambda time, y, segments: jax.tree.leaves(self._on_segment(_rates, time, *restore(y), *segments)),
            args=(timeline.segments, segment_slopes),
            levels=lambda y: self._by_member(restore(y)[0]).levels,
            error=lambda estimate, y, sizes: self._error(restore(estimate)[0], restore(y)[0], sizes, members),
            packing=_packing(jax.tree.leaves(start[0]), bool(self._tangents)),
            longest_step=self._dependencies.longest_step,
            idle=idle,  # type: ignore[arg-type]
            dose=dose if self._dependencies.has_doses else None,
            conditions=conditions if self._dependencies.has_triggers else None,
            fire=fire,
        )

    def _named_levels(self, y: Moments) -> Levels:
        return {name: level for name, level in self._by_member(y).levels.items() if name != PRESENT}

    def _with_slopes(self, function: Callable[..., PyTree], *pairs: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        """`function(fields, *values)`, and its derivative along each direction, for pairs of a value and its slopes."""
        values, slopes = [value for value, _ in pairs], [slope for _, slope in pairs]
        if not self._tangents:
            return function(self._fields, *values), None

        def of_moving(fields: Fields, *moving: PyTree) -> PyTree:
            return function(self._fields | fields, *moving)

        def along(*direction: PyTree) -> tuple[PyTree, PyTree]:
            return jax.jvp(of_moving, ({name: self._fields[name] for name in self._tangents}, *values), direction)

        return jax.vmap(along, out_axes=(None, 0))(self._tangents, *slopes)

    def _start(self, fields: Fields) -> Moments:
        y = jax.vmap(lambda member_fields: start_of(with_fields(self._model, member_fields)), _MEMBER, self._axes)(
            fields
        )
        return jax.tree.map(lambda part: part.astype(self._days.dtype), y)

    def _timeline(self) -> tuple[Timeline, Segment | None]:
        """Return the timeline, and the derivatives of its segments with the axes (stop, direction, member)."""
        if not self._events_differ:
            return timeline_of(self._model, self._days, self._method.is_implicit), None

        def of_members(fields: Fields) -> Timeline:
            return jax.vmap(
                lambda member_fields, days: timeline_of_segments(with_fields(self._model, member_fields), days),
                (_MEMBER, _MEMBER if self._days_differ else None),
                _MEMBER,
            )(fields, self._days)

        timeline = of_members(self._fields)
        timeline = timeline._replace(shares=timeline.shares[:, 0])
        if not self._events_move:
            return timeline, None
        _, slopes = self._with_slopes(lambda fields: of_members(fields).segments._replace(presence=None))
        return timeline, jax.tree.map(lambda by_direction: by_direction.swapaxes(0, 1), slopes)

    def _whole(self, moving: Moments | None, y: Moments) -> Moments:
        """Parts that are not solved are never read, so their initial values can stand in."""
        return eqx.combine(*([] if moving is None else [moving]), y, self._initial)

    def _by_segment(
        self,
        function: Callable,
        axes: PyTree,
        fields: Fields,
        time: PerMember,
        y: Moments,
        segment: Segment,
        *flags: Array,
    ) -> PyTree:
        """Apply `function(model, time, y, segment, *flags)` to each member."""

        def of_one(member_fields: Fields, *arguments: PyTree) -> PyTree:
            return function(with_fields(self._model, member_fields), *arguments)

        given = _MEMBER, _MEMBER if time.ndim else None, self._axes, _MEMBER if self._events_differ else None
        return jax.vmap(of_one, (*given, *[_MEMBER] * len(flags)), axes)(fields, time, y, segment, *flags)

    def _on_segment(
        self, function: Callable[..., Moments], time: PerMember, y: Moments, slopes: Moments | None, segment: Segment,
        segment_slopes: Segment | None, *flags: Array,
    ) -> tuple[Moments, Moments | None]:  # fmt: skip
        """Return a state or its rates for each member, with their derivatives."""

        def of_members(fields: Fields, moving: Moments | None, moved_segment: Segment | None) -> Moments:
            member_segment = segment if moved_segment is None else moved_segment._replace(presence=segment.presence)
            return self._by_segment(function, self._axes, fields, time, self._whole(moving, y), member_segment, *flags)

        timing = None if segment_slopes is None else segment._replace(presence=None)
        result, result_slopes = self._with_slopes(of_members, (self._moving_in(y), slopes), (timing, segment_slopes))
        return eqx.filter(result, self._solved), self._moving_in(result_slopes)

    def _moving_in(self, y: Moments | None) -> Moments | None:
        return jax.tree.map(lambda moves, part: part if moves else None, self._moving, y) if self._tangents else None

    def _read_out(
        self, readout: Readout, day: Float[Array, "*member"], y: Moments, slopes: Moments | None
    ) -> tuple[Curves, Curves | None]:
        def of_one(member_fields: Fields, y: Moments, day: Scalar) -> Curves:
            member = with_fields(self._model, member_fields)
            return readout(member, instant_on(member, day), y)

        def of_members(fields: Fields, moving: Moments | None) -> Curves:
            axes = _MEMBER, self._axes, _MEMBER if self._days_differ else None
            return jax.vmap(of_one, axes, _MEMBER)(fields, self._whole(moving, y), day)

        return self._with_slopes(of_members, (self._moving_in(y), slopes))

    def _by_member(self, y: Moments) -> Moments:
        """Shared parts get a member axis of length 1."""
        return jax.tree.map(lambda part, axis: part if axis else part[..., None], y, _like(self._axes, y))

    def _error(self, estimate: Moments, y: Moments, sizes: Levels, members: int) -> PerMember:
        """The state alone is controlled, and not its derivatives."""
        estimate, y = self._by_member(estimate), self._by_member(y)
        sizes = {name: size for name, size in sizes.items() if size is not None}
        # An error in a logarithm is relative, so it weighs more where it drives a level that is held more tightly.
        shares = [
            (jnp.abs(y.levels[name]) / size).reshape(-1, size.shape[-1]).max(axis=0) for name, size in sizes.items()
        ]
        weight = functools.reduce(jnp.maximum, shares, jnp.ones(1, self._days.dtype))
        errors = [estimate.levels[name] / size for name, size in sizes.items()]
        errors += [moment for moment in estimate.central if moment is not None]
        if y.log_x is not None:  # a follicle that has long vanished need not be followed closely
            errors.append(estimate.log_x * weight[None] / jnp.maximum(1, -y.log_x))
        if y.log_s_bar is not None:
            errors.append(estimate.log_s_bar * weight[None])
        return jnp.sqrt(_sum_by_member([error**2 for error in errors], members))


def _rates(model: Model, time: Scalar, y: Moments, segment: Segment) -> Moments:
    return jax.tree.map(lambda rate: (segment.length * rate).astype(time.dtype), rates_of(model, segment.at(time), y))


def _dosed(model: Model, time: Scalar, y: Moments, segment: Segment) -> Moments:
    return y._replace(levels=triggers.dosed(y.levels, segment.doses))


def _conditions(model: Model, time: Scalar, y: Moments, segment: Segment) -> triggers.Conditions:
    return triggers.conditions(model, segment.at(time).t, y.view(segment.at(time)))


def _fired(model: Model, time: Scalar, y: Moments, segment: Segment, located: Array, armed: Array) -> triggers.Firing:
    def rates(now: Instant, y: tuple[Moments, Levels]) -> tuple[Moments, Levels]:
        return jax.tree.map(lambda rate: rate.astype(time.dtype), rates_of(model, now, together(y)).apart())

    firing = triggers.fire(
        model, lambda now, y: together(y).view(now), rates, segment.at(time), y.apart(), located, armed
    )
    return firing._replace(y=together(firing.y))


def _packing(parts: list[Array], has_slopes: bool) -> Packing:
    """For a state in which every part differs between the members, and has derivatives if any part does."""
    sizes = [math.prod(part.shape[:-1]) for part in parts]

    def pack(y: list[Array]) -> Array:
        rows = [[part[None] for part in y[: len(parts)]], y[len(parts) :]][: 1 + has_slopes]
        flat = [[part.reshape(len(part), -1, part.shape[-1]) for part in row] for row in rows]
        return jnp.concatenate([jnp.concatenate(row, axis=1) for row in flat])

    def unpack(rows: Array) -> list[Array]:
        pieces = jnp.split(rows, list(itertools.accumulate(sizes))[:-1], axis=1)
        pieces = [piece.reshape(len(rows), *part.shape) for piece, part in zip(pieces, parts, strict=True)]
        return [piece[0] for piece in pieces] + [piece[1:] for piece in pieces] * has_slopes

    return Packing(pack, unpack)


def _like(axes: Moments, y: Moments) -> Moments:
    """Return the axes of the parts that y has, with 0 for a shared part."""
    return jax.tree.map(
        lambda part, axis: None if part is None else axis or 0, y, axes, is_leaf=lambda node: node is None
    )


def _on_days(timeline: Timeline, at_stops: Float[Array, "stop ..."]) -> Float[Array, "day ..."]:
    stop = timeline.stop_of_day
    if stop is None or stop.ndim == 1:
        return at_stops if stop is None else at_stops[stop]
    return jnp.take_along_axis(at_stops, stop.reshape(len(stop), *[1] * (at_stops.ndim - 2), -1), axis=0)


def all_finite(tree: PyTree, members: int) -> MemberFlags:
    """For each member, whether its entries are all finite."""
    return jnp.isfinite(_sum_by_member(tree, members))


def _sum_by_member(tree: PyTree, members: int) -> Float[Array, " member"]:
    sums = [jnp.sum(jnp.reshape(leaf, (-1, leaf.shape[-1])), axis=0) for leaf in jax.tree.leaves(tree)]
    return jnp.broadcast_to(functools.reduce(jnp.add, sums), members)
