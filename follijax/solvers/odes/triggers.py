"""Firing one model's triggers, and the derivatives through that.

When a trigger fires, a change in a parameter moves its day by δ = −Δc / ċ, where c is the
condition. The state then runs for δ longer under the old rates, jumps, and runs for δ less under
the new ones. `fire` writes exactly that, with a δ whose value is 0. So it returns the state after
the jump, and automatic differentiation gives the saltation matrix, with no derivative of a root
finder.

Conditions that cross at the same time each have their own δ, so they fire one after the other. A
condition that an effect pushes through 0 fires with the δ of its cause.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from follijax.models.arrays import Scalar
from follijax.models.state import Instant
from follijax.solvers.odes.control_flow import Flag, bounded_while, select

Conditions = Float[Array, "condition *member"]
"""The entries of all triggers' conditions, in the model's order."""
Fired = Bool[Array, "condition *member"]

# A trigger that fires twice within this many `time_resolution`s is taken to fire endlessly, as a
# bouncing ball does when it comes to rest. Later bounces would be too brief to be seen.
_ENDLESS = 100
_SPARE_ROUNDS = 8  # For triggers that set each other off more than once in an instant.
_SIMULTANEOUS = 1e-9  # As a share of the day.
_EARLY = 1e-3  # As a share of the span. Earlier days are resolved no more finely than this one.


def step_resolution(day: Float[Array, "*member"], span: Array) -> Float[Array, "*member"]:
    """Return the length, in days, below which a rough condition shortens a step no further."""
    return time_resolution(jnp.maximum(day, _EARLY * span))


def time_resolution(day: Float[Array, "*member"]) -> Float[Array, "*member"]:
    """Return the span around a day within which crossings count as simultaneous."""
    rounding = 8 * float(jnp.finfo(day.dtype).eps)  # In float32 this is the larger.
    return max(_SIMULTANEOUS, rounding) * jnp.abs(day)


class TriggerRules(eqx.Module):
    """A model's triggers, as functions of an instant and of a solver's own state.

    Attributes:
        conditions: gives their values.
        effects: takes the entries that fire too, and gives the new state.
        sizes: how many entries each trigger's condition has.
    """

    conditions: Callable[[Instant, PyTree], Conditions]
    effects: Callable[[Instant, PyTree, Fired], PyTree]
    sizes: tuple[int, ...] = eqx.field(static=True)


class Watch(eqx.Module):
    """What a solver remembers about each condition.

    Attributes:
        armed: whether it has fallen below its arming level since it last fired.
        arming_level: 0, or after a crossing slightly less, so that rounding cannot arm it again.
        located: whether the last step ended on its crossing.
        largest: its largest size so far.
        last_crossing: the day on which it last crossed.
    """

    armed: Fired
    arming_level: Conditions
    located: Fired
    largest: Conditions
    last_crossing: Conditions

    @classmethod
    def starting_at(cls, values: Conditions) -> "Watch":
        values = jax.lax.stop_gradient(values)
        return cls(
            armed=values < 0,
            arming_level=jnp.zeros_like(values),
            located=jnp.zeros(values.shape, bool),
            largest=jnp.zeros_like(values),
            last_crossing=jnp.full_like(values, -jnp.inf),
        )

    def due(self, values: Conditions) -> Fired:
        """Return the conditions that must fire before the next step."""
        return self.located | (self.armed & (values >= 0))


class Firing(eqx.Module):
    """What the triggers did in one instant.

    Attributes:
        y: the state afterwards.
        watch: the solver's new memory of the conditions.
        counts: how often each condition fired.
        days: the day, with each condition's own derivatives.
        is_endless: whether the triggers would never stop firing.
    """

    y: PyTree
    watch: Watch
    counts: Int[Array, "condition *member"]
    days: Conditions
    is_endless: Bool[Array, "*member"]


class _Round(eqx.Module):
    """The progress of a firing. `waiting` have crossed by themselves, and `pushed` by a jump."""

    y: PyTree
    slope: PyTree
    waiting: Fired
    pushed: Fired
    armed: Fired
    delay: Scalar
    counts: Int[Array, " condition"]
    days: Conditions

    def is_unfinished(self) -> Flag:
        return jnp.any(self.waiting | self.pushed)


def fire(
    rules: TriggerRules,
    rates: Callable[[Instant, PyTree], PyTree],
    now: Instant,
    y: PyTree,
    watch: Watch,
    *,
    reversible: bool = False,
) -> Firing:
    """Fire the triggers that are due, and all that those set off."""

    def conditions_at(t: Scalar, y: PyTree) -> Conditions:
        return rules.conditions(Instant(t, now.presence), y)

    def slope_at(y: PyTree) -> PyTree:
        return jax.lax.stop_gradient(rates(*jax.lax.stop_gradient((now, y))))

    slope = slope_at(y)
    values, speeds = jax.jvp(conditions_at, (now.t, y), (jnp.ones_like(now.t), slope))
    speeds = jax.lax.stop_gradient(speeds)
    day = jax.lax.stop_gradient(now.t)
    margins = jnp.where(speeds > 0, speeds * time_resolution(day), 0)
    crosses = watch.located | (watch.armed & (speeds > 0) & (jnp.abs(values) <= margins))
    delays = _delay(jnp.where(crosses, values, 0), jnp.where(crosses, speeds, 1))
    # The second limit is for conditions so steep that they pass their whole range within a margin.
    below_rounding = -jnp.minimum(2 * margins, 1e-3 * watch.largest)
    arming_level = jnp.where(crosses, below_rounding, watch.arming_level)

    def fire_next(state: _Round) -> _Round:
        is_pushed = jnp.any(state.pushed)
        leader = jnp.arange(len(values)) == jnp.argmax(state.waiting)
        together = _firing_with(leader, state.waiting, rules, now, state.y)
        fired = jnp.where(is_pushed, state.pushed, together)
        delay = jnp.where(is_pushed, state.delay, jnp.sum(jnp.where(leader, delays, 0)))

        then = Instant(now.t + delay, now.presence)
        jumped = rules.effects(then, _moved(state.y, state.slope, delay), fired)
        slope = slope_at(jumped)
        after = conditions_at(now.t, jumped)
        waiting = state.waiting & ~fired
        armed = (state.armed & ~fired) | (after < arming_level)
        return _Round(
            y=_moved(jumped, slope, -delay),
            slope=slope,
            waiting=waiting,
            pushed=armed & ~waiting & (after >= 0),
            armed=armed,
            delay=delay,
            counts=state.counts + fired,
            days=jnp.where(fired, then.t, state.days),
        )

    first = _Round(
        y=y,
        slope=slope,
        waiting=crosses,
        # A condition that a dose has pushed through 0 fires on that dose's day.
        pushed=watch.armed & ~crosses & (values >= 0),
        armed=watch.armed,
        delay=jnp.zeros_like(day),
        counts=jnp.zeros(len(values), int),
        days=jnp.zeros_like(values),
    )
    most = 2 * len(values) + _SPARE_ROUNDS
    last = bounded_while(_Round.is_unfinished, fire_next, first, most, reversible=reversible)

    is_too_soon = crosses & (day - watch.last_crossing < _ENDLESS * time_resolution(day))
    watch = dataclasses.replace(
        watch,
        armed=last.armed,
        arming_level=jax.lax.stop_gradient(arming_level),
        located=jnp.zeros_like(crosses),
        last_crossing=jnp.where(crosses, day, watch.last_crossing),
    )
    return Firing(last.y, watch, last.counts, last.days, last.is_unfinished() | is_too_soon.any())


def _moved(y: PyTree, slope: PyTree, days: Scalar) -> PyTree:
    return jax.tree.map(lambda part, rate: part + rate * days, y, slope)


def _firing_with(
    leader: Fired, waiting: Fired, rules: TriggerRules, now: Instant, y: PyTree
) -> Fired:
    """Return the entries that fire in one call with the leader.

    An effect is promised all entries of its condition that cross at once. They fire one by one,
    each with its own derivative, only if that gives the same state.
    """
    if max(rules.sizes) == 1:
        return leader
    trigger = np.repeat(np.arange(len(rules.sizes)), rules.sizes)
    siblings = waiting & (trigger == jnp.sum(jnp.where(leader, trigger, 0)))
    now, y = jax.lax.stop_gradient((now, y))
    at_once = rules.effects(now, y, siblings)
    in_turn = rules.effects(now, rules.effects(now, y, leader), siblings & ~leader)

    def agree(a: Array, b: Array) -> Flag:
        return jnp.allclose(a, b, rtol=100 * jnp.finfo(a.dtype).eps, atol=0)

    is_same = jnp.all(jnp.stack(jax.tree.leaves(jax.tree.map(agree, at_once, in_turn))))
    return select(is_same, leader, siblings)


@jax.custom_jvp
def _delay(values: Conditions, speeds: Conditions) -> Conditions:
    """Return zeros, whose derivatives are those of the days of the crossings."""
    # vmap needs a function to batch the same results as its rule, so these must read the arguments.
    return jnp.where(values > speeds, 0, jnp.zeros_like(values))


@_delay.defjvp
def _delay_jvp(given: tuple, changes: tuple) -> tuple[Conditions, Conditions]:
    values, speeds = given
    # A condition that jumped through 0 has no speed, and so its day has no derivative.
    factor = jnp.where(speeds > 0, -1 / speeds, jnp.nan)
    return _delay(values, speeds), factor * _one_without_derivative(values) * changes[0]


@jax.custom_jvp
def _one_without_derivative(values: Conditions) -> Conditions:
    """Second derivatives through a crossing would be wrong, so this factor makes them NaN."""
    return jnp.where(values > 0, 1, jnp.ones_like(values))


@_one_without_derivative.defjvp
def _one_without_derivative_jvp(given: tuple, changes: tuple) -> tuple[Conditions, Conditions]:
    return _one_without_derivative(given[0]), jnp.nan * changes[0]


class TriggerLog(eqx.Module):
    """The days on which each condition has fired. Unused places are infinite."""

    days: Float[Array, "condition capacity"]
    counts: Int[Array, " condition"]

    @classmethod
    def empty(cls, conditions: int, capacity: int) -> "TriggerLog":
        return cls(jnp.full((conditions, capacity), jnp.inf, float), jnp.zeros(conditions, int))

    def with_firing(self, firing: Firing) -> "TriggerLog":
        counts = self.counts + firing.counts
        places = np.arange(self.days.shape[1])[None]
        is_new = (self.counts[:, None] <= places) & (places < counts[:, None])
        return TriggerLog(jnp.where(is_new, firing.days[:, None], self.days), counts)
