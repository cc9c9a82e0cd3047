"""Plausible true curves behind noisy measurements, with no mechanistic model.

A follicle's diameter is a segmented regression: it grows in a straight line, stays level, and
regresses in a straight line, with more or less rounded corners. A Gaussian process adds any smooth
departure from that shape. Given the corners the model is linear, so each choice of corners on a
grid has a marginal likelihood in closed form, and draws from the posterior average over all of
them.
"""

import dataclasses
import itertools

import numpy as np
from jaxtyping import Float

from follijax.data.scans import Track
from follijax.data.scatter import SD_PER_MEDIAN_SIZE, scatter_about_neighbours
from follijax.study.definitions import Curve, Versions

DRAWS = 400
_CORNERS = 24  # Days on the grid. One lies before the record, and two after it.
_POINTS = 64  # Of a drawn curve.
_BEYOND = 1.5  # The log prior of a corner on the last day, which stands for all later ones.
# A follicle regresses somewhat more slowly than it grows. These are shares of its growth rate.
_REGRESSION = 0.8
_REGRESSION_SPREAD = 0.45
_JITTER = 0.3  # Of the corners, in steps of the grid.
_OUTLIER = 2.5  # In standard deviations.
_ROUNDING = (0.15, 0.5, 1.1)  # The width of a corner, in days.
# Its size as a share of the largest diameter, and its time scale.
_DEPARTURE = 0.025
_DEPARTURE_DAYS = 2.5
# As a share of the dominant diameter, and what that guess counts for.
_USUAL_NOISE = 0.04
_USUAL_POINTS = 4


def scan_noise(seen: list[Track], dominant_mm: float) -> float:
    """Estimate the noise of a record's diameters.

    Corners count for little, and a short record leans on the usual.
    """
    scatters = []
    for track in seen:
        days = np.array(track.days)
        scatters.append(scatter_about_neighbours(days, np.array(track.sizes), np.ones(len(days))))
    bumps = np.abs(np.concatenate(scatters))
    usual = _USUAL_NOISE * dominant_mm
    if len(bumps):
        robust = max(SD_PER_MEDIAN_SIZE * np.median(bumps), usual / 2)
        bumps = np.minimum(bumps, _OUTLIER * robust)
    squares = np.sum(bumps**2) + _USUAL_POINTS * usual**2
    return float(np.sqrt(squares / (len(bumps) + _USUAL_POINTS)))


@dataclasses.dataclass(frozen=True)
class _Shapes:
    """Curves that grow until one day, and regress from another, with corners of some width."""

    grown: Versions
    fading: Versions
    width: Versions

    def take(self, chosen: np.ndarray, shift: Versions) -> "_Shapes":
        return _Shapes(self.grown[chosen] + shift, self.fading[chosen] + shift, self.width[chosen])

    def basis(self, days: np.ndarray) -> Float[np.ndarray, "shape day 3"]:
        """Return what the plateau, the growth rate and the regression rate each add."""
        width = self.width[:, None]
        growing = -width * np.logaddexp(0, (self.grown[:, None] - days) / width)
        regressing = -width * np.logaddexp(0, (days - self.fading[:, None]) / width)
        return np.stack([np.ones_like(growing), growing, regressing], axis=-1)


def _shapes_on(grid: Float[np.ndarray, " corner"]) -> tuple[_Shapes, Versions]:
    """Return every shape whose corners lie on the grid, with its log prior."""
    grown, fading = np.transpose(list(itertools.combinations_with_replacement(grid, 2)))
    # Each pair stands for the same area, apart from those on the diagonal.
    area = np.where(grown == fading, 0.5, 1)
    beyond = np.sum([grown == grid[-1], fading == grid[-1]], axis=0)
    log_prior = np.log(area) + _BEYOND * beyond
    widths = len(_ROUNDING)
    shapes = _Shapes(
        np.tile(grown, widths), np.tile(fading, widths), np.repeat(_ROUNDING, len(grown))
    )
    return shapes, np.tile(log_prior, widths)


def follicle_draws(
    track: Track, noise: float, growth: tuple[float, float], rng: np.random.Generator
) -> tuple[Curve, Versions]:
    """Return draws of a follicle's true diameter, and of the day on which its growth has halved.

    `growth` is the mean and the spread of its rate's prior, in mm a day.
    """
    days = np.array(track.days)
    sizes = np.array(track.sizes)
    step = max(np.ptp(days), 1) / (_CORNERS - 4)
    shapes, log_prior = _shapes_on(days[0] + step * (np.arange(_CORNERS) - 1))
    rate, rate_spread = growth
    mean = np.array([sizes.max(), rate, _REGRESSION * rate])
    spread = np.array([sizes.max(), rate_spread, _REGRESSION_SPREAD * rate])
    departure = _DEPARTURE * sizes.max()

    # Each shape is a linear regression, whose noise and coefficients are made standard normal.
    covariance = _kernel(days, days, departure, _DEPARTURE_DAYS) + noise**2 * np.eye(len(days))
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    design = whiten @ shapes.basis(days)
    residuals = whiten @ sizes - design @ mean
    design = design * spread
    root = np.linalg.cholesky(design.swapaxes(1, 2) @ design + np.eye(3))
    projected = np.linalg.solve(root, design.swapaxes(1, 2) @ residuals[..., None])[..., 0]

    # Each shape's weight is its evidence, with the coefficients integrated out, times its prior.
    unexplained = np.sum(residuals**2, axis=1) - np.sum(projected**2, axis=1)
    log_determinant = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    log_weights = -unexplained / 2 - log_determinant + log_prior
    weights = np.exp(log_weights - log_weights.max())
    chosen = rng.choice(len(weights), DRAWS, p=weights / weights.sum())

    # Given its shape, each draw's coefficients are normal. The true corners lie between the grid's.
    jittered = projected[chosen] + rng.standard_normal((DRAWS, 3))
    standard = np.linalg.solve(root[chosen].swapaxes(1, 2), jittered[..., None])
    coefficients = mean[:, None] + spread[:, None] * standard
    drawn = shapes.take(chosen, shift=_JITTER * step * rng.uniform(-1, 1, DRAWS))

    fine = np.linspace(days[0], days[-1], _POINTS if len(days) > 1 else 1)
    misses = sizes - (drawn.basis(days) @ coefficients)[..., 0]
    segments = (drawn.basis(fine) @ coefficients)[..., 0]
    departures = departure_draws(days, misses, fine, noise, departure, _DEPARTURE_DAYS, rng)
    is_in_record = (days[0] < drawn.grown) & (drawn.grown < days[-1])
    curves = Curve(fine, segments + departures, is_smooth=True)
    return curves, np.where(is_in_record, drawn.grown, np.nan)


def departure_draws(
    days: np.ndarray,
    residuals: np.ndarray,
    at: np.ndarray,
    noise: float | np.ndarray,
    size: float,
    scale: float,
    rng: np.random.Generator,
) -> Float[np.ndarray, "draw at"]:
    """Draw the smooth part of some residuals, from a Gaussian process of this size and time."""
    covariance = _kernel(days, days, size, scale) + np.diag(noise**2 * np.ones(len(days)))
    cross = _kernel(days, at, size, scale)
    gain = np.linalg.solve(covariance, cross)
    root = square_root(_kernel(at, at, size, scale) - cross.T @ gain)
    return residuals @ gain + rng.standard_normal((DRAWS, len(at))) @ root.T


def square_root(covariance: np.ndarray) -> np.ndarray:
    """Return a matrix R with R Rᵀ = covariance, which may be singular."""
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(variances, 0))


def _kernel(a: np.ndarray, b: np.ndarray, size: float, scale: float) -> np.ndarray:
    distances = (a[:, None] - b[None]) / scale
    return size**2 * np.exp(-(distances**2) / 2)
