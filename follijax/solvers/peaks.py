"""The maximum of a sampled curve."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.models.arrays import Scalar

PEAK_DAYS = 241
"""On how many days a density sweep looks for the peak."""


def peak_of(days: Float[Array, " day"], curve: Float[Array, " day"]) -> tuple[Scalar, Scalar]:
    """Its day and height, from the parabola through the highest of equally spaced points and its neighbours."""
    top = jnp.argmax(curve)
    inner = jnp.clip(top, 1, len(days) - 2)
    before, at, after = curve[inner - 1], curve[inner], curve[inner + 1]
    shift = jnp.where(top == inner, (before - after) / jnp.minimum(2 * (before - 2 * at + after), -1e-300), 0)
    return days[top] + shift * (days[1] - days[0]), curve[top] - (before - after) * shift / 4
