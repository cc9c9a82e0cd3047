"""The likelihood of a herd's rows, with detection limits, and the size of their noise."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import erfcx, log_ndtr

from follijax.study.pooling.batches import ByRow, RowFlags, Rows

Noise = Float[np.ndarray, " series"]


class Misfit(NamedTuple):
    """Each row's negative log-likelihood, and its first two derivatives by the prediction."""

    value: ByRow
    slope: ByRow
    curvature: ByRow


def misfit_of(rows: Rows, predicted: ByRow, noise: Noise) -> Misfit:
    """A value below a limit counts with the probability Φ(z) of lying there."""
    deviation = noise[rows.series]
    z = (rows.value - predicted) / deviation
    hazard = math.sqrt(2 / math.pi) / erfcx(-z / math.sqrt(2))  # φ(z) / Φ(z), also far out where both vanish
    return Misfit(
        rows.measured * z**2 / 2 - rows.unseen * log_ndtr(z),
        (rows.unseen * hazard - rows.measured * z) / deviation,
        (rows.measured + rows.unseen * np.clip(hazard * (hazard + z), 0, 1)) / deviation**2,
    )


def better_noise(rows: Rows, own: RowFlags, predicted: ByRow, noise: Noise, absorbed: float) -> float:
    """Of one series' rows: the squares over the points, less those that the parameters have `absorbed`."""
    residuals, measured = predicted - rows.value, own & rows.measured
    # A limit that the model exceeds speaks for more noise, and one that it stays under for less.
    by_limits = misfit_of(rows, predicted, noise).slope * residuals * (own & rows.unseen)
    exceeded, kept = np.sum(np.maximum(by_limits, 0) * noise[rows.series] ** 2), -np.sum(np.minimum(by_limits, 0))
    variance = (np.sum(residuals[measured] ** 2) + exceeded) / max(measured.sum() + kept - absorbed, 1)
    return max(math.sqrt(variance), 1e-6 * np.abs(rows.value[measured]).max())
