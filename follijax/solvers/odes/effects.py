"""Applying a model's doses, conditions and effects to the state of a solver."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from follijax.errors import require, unknown_name
from follijax.models.arrays import Scalar
from follijax.models.base import Model
from follijax.models.state import PRESENT, Instant, Levels
from follijax.models.triggers import ENTER, LEAVE
from follijax.solvers.odes.triggers import Conditions, Fired, TriggerLog, TriggerRules

Whole = tuple[PyTree, Levels]
"""A solver's own state, and the levels."""
View = Callable[[Instant, Whole], PyTree]
"""Gives the state as the model's own equations get it."""


def dosed(levels: Levels, doses: Levels | None) -> Levels:
    if not doses:
        return dict(levels)
    return levels | {name: levels[name] + amount for name, amount in doses.items()}


class ModelTriggers:
    """The triggers of a model, for a solver that shows its state through `view`.

    `now` and `y` are examples, which give the shapes of the conditions.
    """

    def __init__(self, model: Model, view: View, now: Instant, y: Whole) -> None:
        self._triggers = model.event_triggers()
        self._view = view
        shapes = jax.eval_shape(self.each_condition, now, y)
        self._shapes = [condition.shape for condition in shapes]
        self._sizes = tuple(math.prod(shape) for shape in self._shapes)

    def rules(self) -> TriggerRules:
        return TriggerRules(self.conditions, self.effects, self._sizes)

    def conditions(self, now: Instant, y: Whole) -> Conditions:
        values = jnp.concatenate([jnp.ravel(value) for value in self.each_condition(now, y)])
        # A condition such as t − ∞ never fires. With finite values, differences stay defined.
        largest = math.sqrt(jnp.finfo(values.dtype).max)
        return jnp.where(jnp.abs(values) > largest, jnp.sign(values) * largest, values)

    def effects(self, now: Instant, y: Whole, fired: Fired) -> Whole:
        """Apply the effects of the triggers that fired, one after another in the model's order."""
        state, levels = y
        for name, which in self._by_trigger(fired).items():
            effect = self._triggers[name].effect
            if effect is None:
                continue
            seen = self._view(now, (state, levels))
            stated = effect(now.t, seen, which) if which.ndim else effect(now.t, seen)
            changed = {}
            for variable, value in _new_levels(name, dict(stated), levels).items():
                changed[variable] = jnp.where(which.any(), value, levels[variable])
            levels = levels | changed
        return state, levels

    def empty_log(self) -> TriggerLog:
        capacity = max(trigger.capacity for trigger in self._triggers.values())
        return TriggerLog.empty(sum(self._sizes), capacity)

    def days_by_name(self, days: Float[Array, "condition capacity"]) -> dict[str, Array]:
        """Return the days of a log for each trigger, in as many places as it asked for."""
        return {
            name: of_trigger[..., : self._triggers[name].capacity]
            for name, of_trigger in self._by_trigger(days).items()
        }

    def each_condition(self, now: Instant, y: Whole) -> list[Array]:
        seen = self._view(now, y)
        return [
            _checked_condition(name, trigger.condition(now.t, seen), now.t)
            for name, trigger in self._triggers.items()
        ]

    def _by_trigger(self, by_condition: Array) -> dict[str, Array]:
        parts = {}
        first = 0
        for name, shape, size in zip(self._triggers, self._shapes, self._sizes, strict=True):
            parts[name] = by_condition[first : first + size].reshape(shape + by_condition.shape[1:])
            first += size
        return parts


def _checked_condition(name: str, stated: object, t: Scalar) -> Array:
    value = jnp.asarray(stated)
    require(
        value.dtype != bool,
        f"The condition of the trigger {name} is true or false, so it never rises through 0. "
        "Give a difference, such as y - 2 in place of y > 2.",
    )
    require(value.ndim < 2, "A trigger's condition must give a number or a vector.")
    return value.astype(t.dtype)


def _new_levels(trigger: str, stated: dict, levels: Levels) -> Levels:
    """Return the levels that an effect sets. Entering and leaving change the level `PRESENT`."""
    if PRESENT in levels and stated.keys() & {ENTER, LEAVE}:
        enters = jnp.asarray(stated.pop(ENTER, False))
        leaves = jnp.asarray(stated.pop(LEAVE, False))
        stated[PRESENT] = jnp.where(leaves, 0, jnp.where(enters, 1, levels[PRESENT]))
    for variable in stated.keys() - levels.keys():
        known = levels.keys() - {PRESENT}
        raise unknown_name(f"variable in the effect of {trigger}:", variable, known)
    return {name: jnp.asarray(value, levels[name].dtype) for name, value in stated.items()}
