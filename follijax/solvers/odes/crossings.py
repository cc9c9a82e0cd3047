"""Finding where, within one step, the first trigger's condition rises through 0."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from follijax.solvers.odes.runge_kutta import PerMember

ConditionFlags = Bool[Array, "condition *member"]
_SAMPLES = 4  # In each step, so that a condition which is only briefly positive is still seen.
_ITERATIONS = 10


def first_crossing(
    conditions: Callable[[PerMember], Float[Array, "condition *member"]],
    armed: ConditionFlags,
    wanted: Bool[Array, "*member"],
    dtype: jnp.dtype,
) -> tuple[PerMember, ConditionFlags, ConditionFlags]:
    """Locate each member's first crossing, by sampling the step and then by the Illinois method.

    Args:
        conditions: their values at a point of the step between 0 and 1.
        armed: which have been negative since they last fired.
        wanted: the members whose step counts.
        dtype: that of the state.

    Returns:
        The point of the crossing, which is 1 without one; the conditions that cross there; and those
        that are armed there.
    """
    points = jnp.linspace(0, 1, _SAMPLES + 1, dtype=dtype)
    values = jax.vmap(lambda point: conditions(jnp.broadcast_to(point, wanted.shape)))(points)
    # At the start of the step, a condition that has just fired may be negative by rounding.
    was_armed = jnp.cumsum(jnp.concatenate([armed[None], values[1:] < 0]), axis=0) > 0
    crosses = was_armed[:-1] & (values[1:] >= 0) & wanted[None, None]
    found = crosses.any(axis=(0, 1))
    part = jnp.where(found, jnp.argmax(crosses.any(axis=1), axis=0), _SAMPLES)

    def in_part(array: Array) -> Array:
        return jnp.take_along_axis(array, jnp.minimum(part, len(array) - 1)[None, None], axis=0)[0]

    candidates, below, above = in_part(crosses), jnp.minimum(in_part(values), 0), in_part(values[1:])
    rise = jnp.maximum(above - below, jnp.finfo(dtype).tiny)

    def highest(values: Array) -> PerMember:
        return jnp.where(found, jnp.max(jnp.where(candidates, values / rise, -1), axis=0), 0)

    def narrow(_: int, bracket: tuple[PerMember, ...]) -> tuple[PerMember, ...]:
        kept, kept_value, latest, latest_value = bracket
        gap = latest_value - kept_value
        point = latest - latest_value * (latest - kept) / jnp.where(gap == 0, 1, gap)
        value = highest(conditions(point))
        flips = value * latest_value < 0
        return jnp.where(flips, latest, kept), jnp.where(flips, latest_value, kept_value / 2), point, value

    def locate() -> tuple[PerMember, ConditionFlags]:
        start = (part / _SAMPLES).astype(dtype), highest(below), ((part + 1) / _SAMPLES).astype(dtype), highest(above)
        point = jnp.where(found, jax.lax.fori_loop(0, _ITERATIONS, narrow, start)[2], 1)
        there = conditions(point)
        return point, candidates & (there / rise >= jnp.minimum(highest(there), 0)[None] - 1e-9)

    point, located = jax.lax.cond(found.any(), locate, lambda: (jnp.ones(wanted.shape, dtype), candidates))
    return point, located, jnp.where(wanted[None], in_part(was_armed), armed)
