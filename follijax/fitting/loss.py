"""The loss: the RMSD of one series, or the geometric mean of two, weighted by their numbers of points.

Its logarithm times n is Σ nₖ log RMSDₖ, the negative log-likelihood for normal errors of unknown size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from follijax.fitting.scans import COLUMNS, Grid

_SMALLEST_RMSD = 1e-9  # below the solver's own error; keeps the logarithm finite on noise-free data


class Loss(NamedTuple):
    """`gradient` and `information` (Gauss–Newton's Hessian) are those of `points` · log `value`."""

    value: Float[Array, " lane"]
    points: Float[Array, " lane"]
    gradient: Float[Array, "lane moving"]
    information: Float[Array, "lane moving moving"]


def loss_of(
    predicted: Float[Array, "day column lane"],
    jacobian: Float[Array, "day moving column lane"],
    failed: Bool[Array, " lane"],
    grid: Grid,
    series: tuple[str, ...],
) -> Loss:
    """An unseen follicle adds its excess over the limit to the squares, and is not counted as a point."""
    observed, measured, unseen = (jnp.moveaxis(array, 0, -1) for array in grid[1:])
    counts = measured | (unseen & (predicted > observed))
    log_loss = points = gradient = information = jnp.zeros(())
    for columns in (COLUMNS[name] for name in series):
        residuals = jnp.where(counts, predicted - observed, 0)[:, columns]
        slopes = jnp.where(counts[:, None], jacobian, 0)[:, :, columns].transpose(3, 1, 0, 2)
        slopes = slopes.reshape(*slopes.shape[:2], -1)
        n = jnp.maximum(jnp.sum(measured[:, columns], axis=(0, 1)), 1).astype(float)
        variance = jnp.sum(residuals**2, axis=(0, 1)) / n + _SMALLEST_RMSD**2
        log_loss, points = log_loss + n / 2 * jnp.log(variance), points + n
        gradient += jnp.einsum("lpr,rl->lp", slopes, residuals.reshape(-1, len(n))) / variance[:, None]
        information += jnp.einsum("lpr,lqr->lpq", slopes, slopes) / variance[:, None, None]
    usable = ~failed & jnp.isfinite(log_loss + jnp.sum(information, axis=(1, 2)))
    return Loss(
        jnp.where(usable, jnp.exp(log_loss / points), jnp.inf),
        points,
        jnp.where(usable[:, None], gradient, 0),
        jnp.where(usable[:, None, None], information, 0),
    )
