"""What crosses the faces of cells in one step of a MUSCL–Hancock scheme, along the last axis."""

import jax.numpy as jnp
from jaxtyping import Array, Float

OnCells = Float[Array, "*rows cell"]
OnFaces = Float[Array, "*rows face"]


def limited_slope(behind: OnCells, ahead: OnCells) -> OnCells:
    """Return the monotonised central limiter, from the differences to both neighbours.

    It creates no new extremes.
    """
    central = jnp.abs(behind + ahead) / 2
    limit = 2 * jnp.minimum(jnp.abs(behind), jnp.abs(ahead))
    size = jnp.minimum(limit, central)
    is_monotone = (behind > 0) == (ahead > 0)
    slope = jnp.where(behind > 0, size, -size)
    return jnp.where(is_monotone, slope, 0)


def swept_forward(content: OnCells, slope: OnCells, courant: OnCells) -> OnCells:
    """Return the mean of a cell's line over the share `courant` of it that lies at its far end."""
    return content + (1 - courant) / 2 * slope


def swept(padded: OnCells, slopes: OnCells, courant: OnFaces) -> OnFaces:
    """What passes each face forwards, from cells and slopes with a ghost at either end."""
    from_behind = swept_forward(padded[..., :-1], slopes[..., :-1], courant)
    from_ahead = swept_forward(padded[..., 1:], -slopes[..., 1:], -courant)
    return courant * jnp.where(courant >= 0, from_behind, from_ahead)
