"""Plausible true curves behind noisy measurements, with no mechanistic model.

A follicle's diameter is a segmented regression: it grows in a straight line, stays level, and regresses
in a straight line, with more or less rounded corners. A Gaussian process adds any smooth departure from
that shape. Given the corners the model is linear, so each choice of corners on a grid has a marginal
likelihood in closed form, and draws from the posterior average over all of them.
"""

import itertools

import numpy as np
from jaxtyping import Float

from follijax.data.scans import Track
from follijax.data.scatter import scatter_about_neighbours
from follijax.study.definitions import Curve, Versions

DRAWS = 400
_CORNERS = 24
_POINTS = 64
_ROUNDING = (0.15, 0.5, 1.1)  # The width of a corner, in days.
# Its size as a share of the largest diameter, and its time scale.
_DEPARTURE = 0.025
_DEPARTURE_DAYS = 2.5
# As a share of the dominant diameter, and what that guess counts for.
_USUAL_NOISE = 0.04
_USUAL_POINTS = 4


def scan_noise(seen: list[Track], dominant_mm: float) -> float:
    """Estimate the noise of a record's diameters. Corners count for little, and a short record leans on the usual."""
    scatters = []
    for track in seen:
        days = np.array(track.days)
        scatters.append(scatter_about_neighbours(days, np.array(track.sizes), np.ones(len(days))))
    bumps = np.abs(np.concatenate(scatters))
    usual = _USUAL_NOISE * dominant_mm
    if len(bumps):
        robust = max(1.48 * np.median(bumps), usual / 2)
        bumps = np.minimum(bumps, 2.5 * robust)
    squares = np.sum(bumps**2) + _USUAL_POINTS * usual**2
    return float(np.sqrt(squares / (len(bumps) + _USUAL_POINTS)))


def follicle_draws(
    track: Track, noise: float, growth: tuple[float, float], rng: np.random.Generator
) -> tuple[Curve, Versions]:
    """Return draws of a follicle's true diameter, and of the day on which its growth has halved.

    `growth` is the mean and the spread of its rate's prior, in mm a day.
    """
    days = np.array(track.days)
    sizes = np.array(track.sizes)
    fine = np.linspace(days[0], days[-1], _POINTS if len(days) > 1 else 1)
    step = max(np.ptp(days), 1) / (_CORNERS - 4)
    grid = days[0] + step * (np.arange(_CORNERS) - 1)
    corners = np.array(list(itertools.combinations_with_replacement(grid, 2)))
    # Each pair stands for the same area, apart from those on the diagonal. Corners beyond the record stand for more.
    area = np.where(corners[:, 0] == corners[:, 1], 0.5, 1)
    beyond = (corners == corners.max()).sum(axis=1)
    log_prior = np.log(area) + 1.5 * beyond
    shapes = np.c_[np.tile(corners, (len(_ROUNDING), 1)), np.repeat(_ROUNDING, len(corners))]

    def basis(at: np.ndarray, shapes: np.ndarray) -> Float[np.ndarray, "shape day 3"]:
        grown, fading, width = shapes.T[:, :, None]
        hinges = -width * np.logaddexp(0, np.stack([grown - at, at - fading]) / width)
        return np.stack([np.ones_like(hinges[0]), *hinges], axis=-1)

    mean = np.array([sizes.max(), growth[0], 0.8 * growth[0]])
    spread = np.array([sizes.max(), growth[1], 0.45 * growth[0]])
    departure = _DEPARTURE * sizes.max(), _DEPARTURE_DAYS
    covariance = _kernel(days, days, *departure) + noise**2 * np.eye(len(days))
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    design = whiten @ basis(days, shapes)
    residuals = whiten @ sizes - design @ mean
    design = design * spread
    root = np.linalg.cholesky(design.swapaxes(1, 2) @ design + np.eye(3))
    projected = np.linalg.solve(root, design.swapaxes(1, 2) @ residuals[..., None])[..., 0]

    # Each shape's weight is its evidence, with the coefficients integrated out, times its prior.
    unexplained = np.sum(residuals**2, axis=1) - np.sum(projected**2, axis=1)
    log_determinant = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    log_weights = -unexplained / 2 - log_determinant + np.tile(log_prior, len(_ROUNDING))
    weights = np.exp(log_weights - log_weights.max())
    chosen = rng.choice(len(shapes), DRAWS, p=weights / weights.sum())
    jittered = projected[chosen] + rng.standard_normal((DRAWS, 3))
    standard = np.linalg.solve(root[chosen].swapaxes(1, 2), jittered[..., None])
    coefficients = mean[:, None] + spread[:, None] * standard
    shapes = shapes[chosen]
    # The true corners lie between the grid's.
    shapes[:, :2] += 0.3 * step * rng.uniform(-1, 1, (DRAWS, 1))
    at_scans = (basis(days, shapes) @ coefficients)[..., 0]
    between = (basis(fine, shapes) @ coefficients)[..., 0]
    curves = Curve(
        fine,
        between + departure_draws(days, sizes - at_scans, fine, noise, *departure, rng),
        is_smooth=True,
    )
    halved = shapes[:, 0]
    is_in_record = (days[0] < halved) & (halved < days[-1])
    return curves, np.where(is_in_record, halved, np.nan)


def departure_draws(
    days: np.ndarray, residuals: np.ndarray, at: np.ndarray, noise: float | np.ndarray, size: float, scale: float,
    rng: np.random.Generator,
) -> Float[np.ndarray, "draw at"]:  # fmt: skip
    """Return draws of the smooth part of some residuals, from a Gaussian process of this size and time scale."""
    covariance = _kernel(days, days, size, scale) + np.diag(noise**2 * np.ones(len(days)))
    cross = _kernel(days, at, size, scale)
    gain = np.linalg.solve(covariance, cross)
    variances, directions = np.linalg.eigh(_kernel(at, at, size, scale) - cross.T @ gain)
    root = directions * np.sqrt(np.maximum(variances, 0))
    return residuals @ gain + rng.standard_normal((DRAWS, len(at))) @ root.T


def _kernel(a: np.ndarray, b: np.ndarray, size: float, scale: float) -> np.ndarray:
    distances = (a[:, None] - b[None]) / scale
    return size**2 * np.exp(-(distances**2) / 2)
