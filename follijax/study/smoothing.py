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
_CORNERS, _POINTS = 24, 64
_ROUNDING = (0.15, 0.5, 1.1)  # The width of a corner, in days.
_DEPARTURE, _DEPARTURE_DAYS = (
    0.025,
    2.5,
)  # Its size as a share of the largest diameter, and its time scale.
_USUAL_NOISE, _USUAL_POINTS = (
    0.04,
    4,
)  # As a share of the dominant diameter, and what that guess counts for.


def scan_noise(seen: list[Track], dominant_mm: float) -> float:
    """Estimate the noise of a record's diameters. Corners count for little, and a short record leans on the usual."""
    scatters = [
        scatter_about_neighbours(np.array(t.days), np.array(t.sizes), np.ones(len(t.days)))
        for t in seen
    ]
    bumps = np.abs(np.concatenate(scatters))
    usual = _USUAL_NOISE * dominant_mm
    clipped = (
        np.minimum(bumps, 2.5 * max(1.48 * np.median(bumps), usual / 2)) if len(bumps) else bumps
    )
    return float(
        np.sqrt((np.sum(clipped**2) + _USUAL_POINTS * usual**2) / (len(bumps) + _USUAL_POINTS))
    )


def follicle_draws(
    track: Track, noise: float, growth: tuple[float, float], rng: np.random.Generator
) -> tuple[Curve, Versions]:
    """Return draws of a follicle's true diameter, and of the day on which its growth has halved.

    `growth` is the mean and the spread of its rate's prior, in mm a day.
    """
    days, sizes = np.array(track.days), np.array(track.sizes)
    fine = np.linspace(days[0], days[-1], _POINTS if len(days) > 1 else 1)
    step = max(np.ptp(days), 1) / (_CORNERS - 4)
    corners = np.array(
        list(itertools.combinations_with_replacement(days[0] + step * (np.arange(_CORNERS) - 1), 2))
    )
    # Each pair stands for the same area, apart from those on the diagonal. Corners beyond the record stand for more.
    log_prior = np.log(np.where(corners[:, 0] == corners[:, 1], 0.5, 1)) + 1.5 * (
        corners == corners.max()
    ).sum(axis=1)
    shapes = np.c_[np.tile(corners, (len(_ROUNDING), 1)), np.repeat(_ROUNDING, len(corners))]

    def basis(at: np.ndarray, shapes: np.ndarray) -> Float[np.ndarray, "shape day 3"]:
        grown, fading, width = shapes.T[:, :, None]
        hinges = -width * np.logaddexp(0, np.stack([grown - at, at - fading]) / width)
        return np.stack([np.ones_like(hinges[0]), *hinges], axis=-1)

    mean, spread = (
        np.array([sizes.max(), growth[0], 0.8 * growth[0]]),
        np.array([sizes.max(), growth[1], 0.45 * growth[0]]),
    )
    departure = _DEPARTURE * sizes.max(), _DEPARTURE_DAYS
    whiten = np.linalg.inv(
        np.linalg.cholesky(_kernel(days, days, *departure) + noise**2 * np.eye(len(days)))
    )
    design = whiten @ basis(days, shapes)
    residuals, design = whiten @ sizes - design @ mean, design * spread
    root = np.linalg.cholesky(design.swapaxes(1, 2) @ design + np.eye(3))
    projected = np.linalg.solve(root, design.swapaxes(1, 2) @ residuals[..., None])[..., 0]
    log_weights = (np.sum(projected**2, 1) - np.sum(residuals**2, 1)) / 2 - np.log(
        np.diagonal(root, 0, 1, 2)
    ).sum(1)
    weights = np.exp(
        (log_weights := log_weights + np.tile(log_prior, len(_ROUNDING))) - log_weights.max()
    )
    chosen = rng.choice(len(shapes), DRAWS, p=weights / weights.sum())
    standard = np.linalg.solve(
        root[chosen].swapaxes(1, 2),
        (projected[chosen] + rng.standard_normal((DRAWS, 3)))[..., None],
    )
    coefficients, shapes = mean[:, None] + spread[:, None] * standard, shapes[chosen]
    shapes[:, :2] += (
        0.3 * step * rng.uniform(-1, 1, (DRAWS, 1))
    )  # The true corners lie between the grid's.
    at_scans, between = ((basis(at, shapes) @ coefficients)[..., 0] for at in (days, fine))
    curves = Curve(
        fine,
        between + departure_draws(days, sizes - at_scans, fine, noise, *departure, rng),
        is_smooth=True,
    )
    return curves, np.where(
        (days[0] < shapes[:, 0]) & (shapes[:, 0] < days[-1]), shapes[:, 0], np.nan
    )


def departure_draws(
    days: np.ndarray, residuals: np.ndarray, at: np.ndarray, noise: float | np.ndarray, size: float, scale: float,
    rng: np.random.Generator,
) -> Float[np.ndarray, "draw at"]:  # fmt: skip
    """Return draws of the smooth part of some residuals, from a Gaussian process of this size and time scale."""
    gain = np.linalg.solve(
        _kernel(days, days, size, scale) + np.diag(noise**2 * np.ones(len(days))),
        _kernel(days, at, size, scale),
    )
    variances, directions = np.linalg.eigh(
        _kernel(at, at, size, scale) - _kernel(at, days, size, scale) @ gain
    )
    return (
        residuals @ gain
        + rng.standard_normal((DRAWS, len(at))) @ (directions * np.sqrt(np.maximum(variances, 0))).T
    )


def _kernel(a: np.ndarray, b: np.ndarray, size: float, scale: float) -> np.ndarray:
    return size**2 * np.exp(-(((a[:, None] - b[None]) / scale) ** 2) / 2)
