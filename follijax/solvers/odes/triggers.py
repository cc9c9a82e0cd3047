"""Doses and triggers for one model: the jumps that they make, and the derivatives through those.

When a trigger fires, a change in a parameter moves its day by δ = −Δc / ċ, where c is the condition.
The state then runs for δ longer under the old rates, jumps, and runs for δ less under the new ones.
`fire` writes exactly that, with a δ whose value is 0. So it returns the state after the jump, and
automatic differentiation gives the saltation matrix, with no derivative of a root finder.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from follijax.errors import require, unknown_name
from follijax.models.arrays import Scalar
from follijax.models.base import Model
from follijax.models.state import PRESENT, Instant, Levels
from follijax.models.triggers import ENTER, LEAVE

Conditions = Float[Array, " condition"]
Fired = Bool[Array, " condition"]
Whole = tuple[PyTree, Levels]
"""A solver's own state, and the levels."""
_ON_THE_DAY = 1e-9  # A condition that crossed within this share of the time since day 0 crosses now.


class Firing(NamedTuple):
    """The state after some triggers fired, which did, which may fire next, and the day with its derivatives."""

    y: PyTree
    fired: Fired
    armed: Fired
    day: Scalar


def dosed(levels: Levels, doses: Levels | None) -> Levels:
    return {name: level + doses[name] if doses and name in doses else level for name, level in levels.items()}


def conditions_by_name(model: Model, t: Scalar, seen: PyTree) -> dict[str, Array]:
    """Return each trigger's condition. `seen` is the state as the model's equations get it."""
    values = {
        name: jnp.asarray(trigger.condition(t, seen), t.dtype) for name, trigger in model.event_triggers().items()
    }
    require(all(value.ndim < 2 for value in values.values()), "A trigger's condition must give a number or a vector.")
    return values


def conditions(model: Model, t: Scalar, seen: PyTree) -> Conditions:
    return ravel_pytree(conditions_by_name(model, t, seen))[0]


def with_effects(model: Model, view: Callable[[Instant, Whole], PyTree], now: Instant, y: Whole, fired: Fired) -> Whole:
    """Apply the effects of the triggers that fired, one after the other in the model's order."""
    state, levels = y
    fired_by_name = ravel_pytree(conditions_by_name(model, now.t, view(now, y)))[1](fired.astype(now.t.dtype))
    for name, trigger in model.event_triggers().items():
        which = fired_by_name[name] != 0
        if trigger.effect is None:
            continue
        changes = dict(trigger.effect(now.t, view(now, (state, levels)), *[which] * which.ndim))
        if PRESENT in levels and changes.keys() & {ENTER, LEAVE}:
            stays = jnp.where(jnp.asarray(changes.pop(ENTER, False)), 1, levels[PRESENT])
            changes[PRESENT] = jnp.where(jnp.asarray(changes.pop(LEAVE, False)), 0, stays)
        for variable in changes.keys() - levels.keys():
            raise unknown_name(f"variable in the effect of {name}:", variable, levels.keys() - {PRESENT})
        levels = levels | {
            variable: jnp.where(which.any(), jnp.asarray(value, levels[variable].dtype), levels[variable])
            for variable, value in changes.items()
        }
    return state, levels


def cascade(
    model: Model, view: Callable[[Instant, Whole], PyTree], now: Instant, y: Whole, pending: Fired, armed: Fired
) -> Firing:
    """Fire the pending triggers, and then those whose conditions their effects push through 0."""

    def fire_once(carry: tuple[Whole, Fired, Fired, Fired], _: None) -> tuple[tuple[Whole, Fired, Fired, Fired], None]:
        y, pending, armed, fired = carry
        before = conditions(model, now.t, view(now, y))
        y = with_effects(model, view, now, y, pending)
        after = conditions(model, now.t, view(now, y))
        # A condition that has just fired lies at 0 within rounding. Only a real fall arms it again.
        armed = armed & ~pending | (after < 0) & (after < before)
        return (y, armed & (after >= 0), armed, fired | pending), None

    start = y, pending, armed, jnp.zeros_like(pending)
    (y, _, armed, fired), _ = jax.lax.scan(fire_once, start, length=len(model.event_triggers()))
    return Firing(y, fired, armed, now.t)


def fire(
    model: Model,
    view: Callable[[Instant, Whole], PyTree],
    rates: Callable[[Instant, Whole], Whole],
    now: Instant,
    y: Whole,
    located: Fired,
    armed: Fired,
) -> Firing:
    """Fire the triggers whose crossing was `located` here, and those that are armed and no longer negative."""
    still = jax.lax.stop_gradient

    def at(t: Scalar, y: Whole) -> Conditions:
        return conditions(model, t, view(now._replace(t=t), y))

    def moved(y: Whole, rate: Whole, days: Scalar) -> Whole:
        return jax.tree.map(lambda part, slope: part + still(slope) * days, y, rate)

    before = rates(now, y)
    value, slope = jax.jvp(at, (now.t, y), (jnp.ones_like(now.t), before))
    pending = located | armed & (value >= 0)
    # A condition that a dose pushed through 0 fires on the dose's day, whatever its own parameters are.
    crosses = (located | pending & (value <= _ON_THE_DAY * slope * now.t)) & (slope > 0)
    leads = crosses & (jnp.cumsum(crosses) == 1)
    delay = _first_order_only(-jnp.sum(jnp.where(leads, value - still(value), 0) / still(jnp.where(leads, slope, 1))))
    firing = cascade(model, view, now._replace(t=now.t + delay), moved(y, before, delay), pending, armed)
    return firing._replace(y=moved(firing.y, rates(now, firing.y), -delay))


@jax.custom_jvp
def _first_order_only(delay: Scalar) -> Scalar:
    """Return the delay. Its second derivatives would be wrong, so they are made NaN."""
    return delay


_one_without_derivative = jax.custom_jvp(jnp.ones_like)
_first_order_only.defjvp(lambda given, tangent: (given[0], tangent[0] * _one_without_derivative(given[0])))
_one_without_derivative.defjvp(lambda given, tangent: (jnp.ones_like(given[0]), tangent[0] * jnp.nan))


def empty_log(model: Model, seen: PyTree) -> dict[str, Float[Array, "*entry capacity"]]:
    """Return room for the days on which each trigger fires. Unused places are infinite."""
    shapes = jax.eval_shape(functools.partial(conditions_by_name, model), jnp.zeros(()), seen)
    return {
        name: jnp.full((*shapes[name].shape, trigger.capacity), jnp.inf)
        for name, trigger in model.event_triggers().items()
    }


def logged(log: dict[str, Array], firing: Firing) -> dict[str, Array]:
    fired = ravel_pytree({name: days[..., 0] for name, days in log.items()})[1](firing.fired.astype(float))

    def with_day(days: Array, fired: Array) -> Array:
        is_next = jnp.isinf(days) & (jnp.cumsum(jnp.isinf(days), axis=-1) == 1)
        return jnp.where(is_next & (fired != 0)[..., None], firing.day, days)

    return jax.tree.map(with_day, log, fired)
