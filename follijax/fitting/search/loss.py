"""`Objective.loss` for a block of lanes, with the derivatives that the descent needs.

Its logarithm times n is Σ nₖ log RMSDₖ, the negative log-likelihood for normal errors of unknown size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.fitting.objective import SMALLEST_RMSD
from follijax.fitting.observations import Readings
from follijax.fitting.prior import Penalty
from follijax.fitting.search.predict import Prediction


class Loss(NamedTuple):
    """`gradient` and `information` (Gauss–Newton's Hessian) are those of `points` · log `value`."""

    value: Float[Array, " lane"]
    points: Float[Array, " lane"]
    gradient: Float[Array, "lane moving"]
    information: Float[Array, "lane moving moving"]


def loss_of(prediction: Prediction, series: dict[str, Readings]) -> Loss:
    """An unseen follicle adds its excess over the limit to the squares, and is not counted as a point."""
    log_loss = points = gradient = information = jnp.zeros(())
    for name, by_lane in series.items():
        readings, predicted = jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), by_lane), prediction.values[name]
        residuals = readings.residuals(predicted)
        slopes = jnp.where(readings.counting(predicted)[:, None], prediction.slopes[name], 0).transpose(3, 1, 0, 2)
        slopes = slopes.reshape(*slopes.shape[:2], -1)  # lane, moving, row
        n = jnp.maximum(jnp.sum(readings.measured, axis=(0, 1)), 1).astype(float)
        variance = jnp.sum(residuals**2, axis=(0, 1)) / n + SMALLEST_RMSD**2
        log_loss, points = log_loss + n / 2 * jnp.log(variance), points + n
        gradient += jnp.einsum("lpr,rl->lp", slopes, residuals.reshape(-1, len(n))) / variance[:, None]
        information += jnp.einsum("lpr,lqr->lpq", slopes, slopes) / variance[:, None, None]
    usable = ~prediction.failed & jnp.isfinite(log_loss + jnp.sum(information, axis=(1, 2)))
    return Loss(
        jnp.where(usable, jnp.exp(log_loss / points), jnp.inf),
        points,
        jnp.where(usable[:, None], gradient, 0),
        jnp.where(usable[:, None, None], information, 0),
    )


def penalised(loss: Loss, penalty: Penalty, position: Float[Array, "lane moving"]) -> Loss:
    return loss._replace(
        value=loss.value * jnp.exp(penalty.at(position) / loss.points),
        gradient=loss.gradient + penalty.precision * (position - penalty.centre),
        information=loss.information + jax.vmap(jnp.diag)(penalty.precision),
    )
