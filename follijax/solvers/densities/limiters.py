"""Slopes within cells that create no new extremes."""

import jax.numpy as jnp
from jaxtyping import Array, Float

Differences = Float[Array, "*cell"]


def limited_slope(behind: Differences, ahead: Differences) -> Differences:
    """The monotonised central limiter, from the differences to both neighbours."""
    size = jnp.minimum(2 * jnp.minimum(jnp.abs(behind), jnp.abs(ahead)), jnp.abs(behind + ahead) / 2)
    return jnp.where((behind > 0) == (ahead > 0), jnp.where(behind > 0, size, -size), 0)
