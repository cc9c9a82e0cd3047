"""The likelihood of measurements, shared by fits, intervals, pooled fits and `Objective`.

A measurement is normal around the model's prediction f, with the standard deviation
√(a² + (b f)²). Additive noise has b = 0, proportional noise has a = 0, and combined noise has both.
A value below a detection limit is censored: it counts with the probability of lying there.

The default of `fit` is least squares, as in the paper. That is additive noise, except that a
censored value adds only the square of the model's excess over the limit.

Every function takes NumPy or JAX arrays, and reduces over the last axis.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from follijax.fitting.settings import COUNTS, LEAST_SQUARES
from follijax.models.arrays import AnyArray, namespace

Carry = TypeVar("Carry")
RESOLUTION = 1e-9
"""The smallest noise, as a share of the data. It keeps the likelihood finite on noise-free data."""
_BISECTIONS = 24
_RESCALINGS = 10  # Enough for 1e-6 when half of the values are censored.
_FAR_OUT = -30  # In standard deviations.
_LARGEST_LOG_HAZARD = 9  # It only acts beyond _FAR_OUT, where it prevents an overflow.
_SMALLEST_LEVEL = 1e-140  # Its square is not 0, so a series of zeros has a finite likelihood.
_CROSSOVERS = (1e-8, 1e3)  # The range of a / b, as a share of the largest value.


class Readings(NamedTuple):
    """One series. Where a value is `censored`, `value` is its detection limit.

    An entry that is neither measured nor censored is padding.
    """

    value: Float[np.ndarray, "..."]
    measured: Bool[np.ndarray, "..."]
    censored: Bool[np.ndarray, "..."]

    def rows(self) -> "Readings":
        """Return the readings with their axes of days and columns merged into one."""
        return Readings(*map(as_rows, self))

    def where(self, chosen: Bool[np.ndarray, "..."]) -> "Readings":
        """Return the chosen entries, along one axis."""
        return Readings(self.value[chosen], self.measured[chosen], self.censored[chosen])

    def residuals(self, predicted: AnyArray) -> AnyArray:
        """Return model minus data. For a censored value, that is the excess over the limit."""
        exceeds_limit = self.censored & ~(predicted <= self.value)  # A NaN counts too.
        counts = self.measured | exceeds_limit
        return namespace(predicted).where(counts, predicted - self.value, 0)


def as_rows(array: AnyArray) -> AnyArray:
    """Merge the last two axes, which are days and columns."""
    *others, days, columns = array.shape
    return array.reshape(*others, days * columns)


def deviation_on_grid(noise: Float[Any, "2"], predicted: AnyArray) -> AnyArray:
    """Return the `standard_deviation` of predictions that have the axes day and column."""
    return standard_deviation(noise, as_rows(predicted)).reshape(predicted.shape)


def standard_deviation(noise: Float[Any, "*batch 2"], predicted: AnyArray) -> AnyArray:
    """Return each row's standard deviation, for the noise (a, b)."""
    additive = noise[..., :1]
    proportional = noise[..., 1:] * predicted
    return namespace(noise, predicted).sqrt(additive**2 + proportional**2)


@dataclasses.dataclass(frozen=True)
class RowTerms:
    """Each row's negative log-likelihood, without the constant log √(2π).

    Attributes:
        value: the term itself.
        score: its derivative by the prediction.
        weight: its second derivative by the prediction.
        by_deviation: its derivative by the logarithm of the standard deviation.
    """

    value: AnyArray
    score: AnyArray
    weight: AnyArray
    by_deviation: AnyArray


def row_terms(kind: str, readings: Readings, predicted: AnyArray, deviation: AnyArray) -> RowTerms:
    """Return each row's negative log-likelihood and its derivatives."""
    xp = namespace(predicted, deviation)
    measured = readings.measured
    censored = readings.censored
    deviation = xp.where(measured | censored, deviation, 1)
    z = xp.where(measured | censored, readings.value - predicted, 0) / deviation
    if kind in (LEAST_SQUARES, COUNTS) or (xp is np and not censored.any()):
        hazard = xp.maximum(-z, 0)
        tail = hazard**2 / 2
        curvature = z < 0
    else:
        tail = -_log_normal_cdf(z)
        # The hazard is φ(z) / Φ(z). Far out both vanish, and the ratio needs its asymptote.
        is_near = z > _FAR_OUT
        far = xp.minimum(z, _FAR_OUT)
        exponent = xp.minimum(tail - z**2 / 2, _LARGEST_LOG_HAZARD)
        hazard = xp.where(is_near, xp.exp(exponent) / math.sqrt(2 * math.pi), -far - 1 / far)
        curvature = xp.where(is_near, hazard * (hazard + z), 1)

    value = xp.where(measured, xp.log(deviation) + z**2 / 2, censored * tail)
    score = xp.where(measured, -z, censored * hazard) / deviation
    weight = xp.where(measured, 1, censored * curvature) / deviation**2
    by_deviation = xp.where(measured, 1 - z**2, censored * z * hazard)
    return RowTerms(value, score, weight, by_deviation)


def estimate_noise(kind: str, readings: Readings, predicted: AnyArray) -> Float[Any, "*batch 2"]:
    """Return the noise (a, b) of this kind that maximises the likelihood of the predictions.

    Its overall size follows from the standardised residuals. For combined noise, bisection finds
    the level a / b at which the two parts are equal.
    """
    xp = namespace(predicted)
    magnitude = xp.abs(readings.value)
    largest = xp.max(magnitude, axis=-1) + _SMALLEST_LEVEL
    ones = xp.ones_like(largest)

    def scaled(additive: AnyArray, proportional: AnyArray) -> AnyArray:
        """Return the best noise whose parts have this ratio."""
        shape = xp.stack(xp.broadcast_arrays(additive, proportional), axis=-1)
        scale = _best_scale(kind, readings, predicted, standard_deviation(shape, predicted))
        return shape * scale[..., None]

    if kind == "proportional":
        # A trace of additive noise keeps the deviation positive where the model predicts 0.
        smallest = xp.min(xp.where(magnitude > 0, magnitude, largest[..., None]), axis=-1)
        return scaled(RESOLUTION * smallest, ones)
    if kind != "combined":
        noise = scaled(largest, xp.zeros_like(largest))
        if kind == COUNTS:  # Counting alone gives a noise of 1.
            of_counting = xp.broadcast_to(xp.asarray([1.0, 0.0]), noise.shape)
            return xp.maximum(noise, of_counting)
        return noise

    def bisect(bracket: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        low, high = bracket
        middle = xp.sqrt(low * high)
        noise = scaled(middle * largest, ones)
        deviation = standard_deviation(noise, predicted)
        by_deviation = row_terms(kind, readings, predicted, deviation).by_deviation
        additive_share = (noise[..., :1] / deviation) ** 2
        is_too_high = xp.sum(by_deviation * additive_share, axis=-1) > 0
        return xp.where(is_too_high, low, middle), xp.where(is_too_high, middle, high)

    lowest, highest = (xp.full(predicted.shape[:-1], end, float) for end in _CROSSOVERS)
    crossover, _ = _repeat(_BISECTIONS, bisect, (lowest, highest))
    return scaled(crossover * largest, ones)


def _best_scale(kind: str, readings: Readings, predicted: AnyArray, shape: AnyArray) -> AnyArray:
    """Return the factor on the standard deviations `shape` that maximises the likelihood."""
    xp = namespace(predicted)
    points = xp.maximum(xp.sum(readings.measured, axis=-1), 1)
    squares = (readings.residuals(predicted) / shape) ** 2
    scale = xp.sqrt(xp.sum(squares, axis=-1) / points + RESOLUTION**2)
    if kind in (LEAST_SQUARES, COUNTS) or (xp is np and not readings.censored.any()):
        return scale
    measured_squares = xp.sum(squares * readings.measured, axis=-1)

    def rescale(scale: AnyArray) -> AnyArray:
        # A limit that the model exceeds speaks for more noise, and one that it stays under for
        # less.
        terms = row_terms(kind, readings, predicted, scale[..., None] * shape)
        by_deviation = terms.by_deviation * readings.censored
        more = xp.sum(xp.maximum(-by_deviation, 0), axis=-1)
        less = xp.sum(xp.maximum(by_deviation, 0), axis=-1)
        variance = (measured_squares + more * scale**2) / (points + less)
        return xp.sqrt(variance + RESOLUTION**2)

    rescaled = functools.partial(_repeat, _RESCALINGS, rescale)
    if xp is np:
        return rescaled(scale)
    return jax.lax.cond(xp.any(readings.censored), rescaled, lambda same: same, scale)


def loss_of(negative_log_likelihood: AnyArray, points: AnyArray | int) -> AnyArray:
    """Return the loss that fits report. For least squares on one series, it is the RMSD."""
    return namespace(negative_log_likelihood).exp(negative_log_likelihood / points - 0.5)


def _log_normal_cdf(z: AnyArray) -> AnyArray:
    if isinstance(z, Array):
        return jax.scipy.special.log_ndtr(z)
    from scipy.special import log_ndtr  # Importing SciPy would double the time of a default fit.

    return log_ndtr(z)


def _repeat(count: int, function: Callable[[Carry], Carry], carry: Carry) -> Carry:
    if namespace(*jax.tree.leaves(carry)) is not np:
        return jax.lax.fori_loop(0, count, lambda _, carry: function(carry), carry)
    for _ in range(count):
        carry = function(carry)
    return carry
