"""A block of models as one system of ODEs, with the member as the last axis of every array.

The model's wiring says which parts of the state need solving at all, which differ between members, and which have
derivatives. Derivatives are integrated beside the state, so the solver itself is never differentiated.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from follijax.models.arrays import Scalar
from follijax.models.base import Fields, Model, with_fields
from follijax.models.state import Levels
from follijax.solvers.odes import peaks
from follijax.solvers.odes.equations import Curves, Readout, rates_of, start_of
from follijax.solvers.odes.hierarchy import Moments
from follijax.solvers.odes.stepping import PerMember, System, integrate
from follijax.solvers.odes.timeline import Leg, Timeline, instant_on, timeline_of, timeline_of_legs
from follijax.solvers.odes.wiring import wiring_of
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
        *,
        tangents: Fields | None = None,
        series: Sequence[str] | None = None,
    ) -> None:
        self._wiring = wiring = wiring_of(model)
        self._model, self._fields, self._days, self._tangents = model, fields, days, tangents or {}
        self._own_days = days.ndim > 1
        self._own_events = self._own_days or bool(wiring.events & set(fields))
        self._events_move = bool(wiring.events & set(self._tangents))
        every_part = jax.tree.map(lambda _: True, wiring.moved_by(()))
        self._solved = every_part if series is None else wiring.needed_for(series)
        self._moving = jax.tree.map(bool.__and__, self._solved, wiring.moved_by(self._tangents))
        differs = every_part if self._own_days else wiring.moved_by(fields)
        self._axes = jax.tree.map(lambda own: _MEMBER if own else None, differs)
        self._initial, self._initial_slopes = self._with_slopes(self._start)

    def solve(
        self, accuracy: Accuracy, skip: MemberFlags, readout: Readout, *, find_peaks: bool = False
    ) -> BlockSolution:
        timeline, leg_slopes = self._timeline()
        start = eqx.filter(self._initial, self._solved), self._moving_in(self._initial_slopes)
        leaves, structure = jax.tree.flatten(start)  # diffrax takes no None within the state
        restore = functools.partial(jax.tree.unflatten, structure)
        idle = None
        if timeline.stop_of_day is not None:
            lengths = [timeline.legs.length, *([] if leg_slopes is None else [leg_slopes.length])]
            idle = sum(jnp.abs(length).reshape(len(length), -1).sum(axis=1) for length in lengths) == 0
        system = System(
            start=leaves,
            rates=lambda share, y, legs: jax.tree.leaves(self._rates(share, *restore(y), *legs)),
            args=(timeline.legs, leg_slopes),
            levels=lambda y: self._by_member(restore(y)[0]).levels,
            error=lambda estimate, y, sizes: self._error(restore(estimate)[0], restore(y)[0], sizes, len(skip)),
            longest_step=self._wiring.longest_step,
            idle=idle,  # type: ignore[arg-type]
        )
        if find_peaks:
            system = peaks.watched(system, lambda y: restore(y)[0].levels, len(skip))
        solved = integrate(system, timeline, accuracy, skip | ~all_finite(self._by_member(start[0]), len(skip)))
        y, slopes = restore(solved.states)
        y, slopes = (jax.tree.map(functools.partial(_on_days, timeline), part) for part in (y, slopes))
        curves, curve_slopes = jax.vmap(functools.partial(self._read_out, readout))(self._days, y, slopes)
        failed = jnp.isfinite(solved.failure_day) | ~all_finite(curves, len(skip))
        return BlockSolution(curves, curve_slopes, solved.memory, failed)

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
        y = jax.vmap(lambda own: start_of(with_fields(self._model, own)), _MEMBER, self._axes)(fields)
        return jax.tree.map(lambda part: part.astype(self._days.dtype), y)

    def _timeline(self) -> tuple[Timeline, Leg | None]:
        """And the derivatives of its legs, with the axes stop, direction, member."""
        if not self._own_events:
            return timeline_of(self._model, self._days), None

        def of_members(fields: Fields) -> Timeline:
            return jax.vmap(
                lambda own, days: timeline_of_legs(with_fields(self._model, own), days),
                (_MEMBER, _MEMBER if self._own_days else None),
                _MEMBER,
            )(fields, self._days)

        timeline = of_members(self._fields)
        timeline = timeline._replace(shares=timeline.shares[:, 0])
        if not self._events_move:
            return timeline, None
        _, slopes = self._with_slopes(lambda fields: of_members(fields).legs._replace(presence=None))
        return timeline, jax.tree.map(lambda by_direction: by_direction.swapaxes(0, 1), slopes)

    def _whole(self, moving: Moments | None, y: Moments) -> Moments:
        """Parts that are not solved are never read, so their initial values can stand in."""
        return eqx.combine(*([] if moving is None else [moving]), y, self._initial)

    def _rates(
        self, share: Scalar, y: Moments, slopes: Moments | None, leg: Leg, leg_slopes: Leg | None
    ) -> tuple[Moments, Moments | None]:
        def of_one(own: Fields, y: Moments, leg: Leg) -> Moments:
            rates = rates_of(with_fields(self._model, own), leg.at(share), y)
            return jax.tree.map(lambda rate: (leg.length * rate).astype(share.dtype), rates)

        def of_members(fields: Fields, moving: Moments | None, moved_leg: Leg | None) -> Moments:
            own_leg = leg if moved_leg is None else moved_leg._replace(presence=leg.presence)
            axes = _MEMBER, self._axes, _MEMBER if self._own_events else None
            return jax.vmap(of_one, axes, self._axes)(fields, self._whole(moving, y), own_leg)

        timing = None if leg_slopes is None else leg._replace(presence=None)
        rates, rate_slopes = self._with_slopes(of_members, (self._moving_in(y), slopes), (timing, leg_slopes))
        return eqx.filter(rates, self._solved), self._moving_in(rate_slopes)

    def _moving_in(self, y: Moments | None) -> Moments | None:
        return jax.tree.map(lambda moves, part: part if moves else None, self._moving, y) if self._tangents else None

    def _read_out(
        self, readout: Readout, day: Float[Array, "*member"], y: Moments, slopes: Moments | None
    ) -> tuple[Curves, Curves | None]:
        def of_one(own: Fields, y: Moments, day: Scalar) -> Curves:
            member = with_fields(self._model, own)
            return readout(member, instant_on(member, day), y)

        def of_members(fields: Fields, moving: Moments | None) -> Curves:
            axes = _MEMBER, self._axes, _MEMBER if self._own_days else None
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
        shares = [jnp.abs(y.levels[name]) / size for name, size in sizes.items()]
        weight = functools.reduce(jnp.maximum, shares, jnp.ones(1, self._days.dtype))
        errors = [estimate.levels[name] / size for name, size in sizes.items()]
        errors += [moment for moment in estimate.central if moment is not None]
        if y.log_x is not None:  # a follicle that has long vanished need not be followed closely
            errors.append(estimate.log_x * weight[None] / jnp.maximum(1, -y.log_x))
        if y.log_s_bar is not None:
            errors.append(estimate.log_s_bar * weight[None])
        return jnp.sqrt(_sum_by_member([error**2 for error in errors], members))


def _like(axes: Moments, y: Moments) -> Moments:
    """The axes of the parts that y has, with 0 for a shared part."""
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
