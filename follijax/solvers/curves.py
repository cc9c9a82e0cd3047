"""The curves of any model on given days, with all that can be observed of it."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from follijax.conventions import MATURITY, SIZE
from follijax.models.arrays import Scalar
from follijax.models.base import Model
from follijax.models.follicles import FollicleModel
from follijax.models.initial import panels_of
from follijax.models.sisyphe_age import AgeSisyphe
from follijax.runtime.compiling import compiled
from follijax.solvers.age_trajectory import AGE_CELLS, solve_age_model
from follijax.solvers.methods import METHODS
from follijax.solvers.odes.dependencies import has_odes
from follijax.solvers.odes.equations import Curves, curves_and_series_of
from follijax.solvers.odes.hierarchy import Moments, degrees, diffuses
from follijax.solvers.odes.moments import solve_fewest
from follijax.solvers.odes.powers import with_safe_powers
from follijax.solvers.odes.timeline import instant_on
from follijax.solvers.request import Request, SolveStatus

HISTOGRAM_CELLS = 200
PEAK_DAYS = 241
"""On how many days a density sweep looks for the peak."""


class Binning(NamedTuple):
    """How histograms of maturity were made: their bins' edges, and how many cells each has."""

    edges: Float[np.ndarray, " edge"]
    totals: Float[np.ndarray, "day follicle"]


@compiled
def solve_curves(
    model: Model, request: Request, binning: Binning | None = None
) -> tuple[Curves, SolveStatus]:
    """Return x, s, the levels and the series on each day, from the cheapest solve that gives them.

    With a `binning`, that is a solve of the density, and the series include the expected
    histograms.
    """
    if not has_odes(model):
        on_grid = request._replace(cells=request.cells or AGE_CELLS)
        wave = solve_age_model(cast(AgeSisyphe, model), on_grid, False)
        curves = {SIZE: wave.x, "x": wave.x, "s": wave.s, "fsh": wave.fsh}
        return curves, SolveStatus(wave.steps, wave.failure_day)
    if binning is None:
        y, health = solve_fewest(model, request)
        histograms = {}
    else:
        model = cast(FollicleModel, model)
        is_exact = degrees(model).maturation <= 2 and not diffuses(model)
        on_grid = request._replace(cells=request.cells or HISTOGRAM_CELLS)
        panels = panels_of(model, None)
        solution = METHODS["exact" if is_exact else "muscl"](model, panels, on_grid)
        y = solution.moments
        health = solution.health
        assert solution.density is not None
        histograms = {MATURITY: _expected_roots(solution.density, binning)}

    def on_day(day: Scalar, y: Moments) -> Curves:
        return curves_and_series_of(model, instant_on(model, day), y)

    curves = with_safe_powers(jax.vmap(on_day), request.days, y)
    return curves | histograms, health


def peak_of(days: Float[Array, " day"], curve: Float[Array, " day"]) -> tuple[Scalar, Scalar]:
    """Return the day and the height, from the parabola through the highest of even points."""
    top = jnp.argmax(curve)
    inner = jnp.clip(top, 1, len(days) - 2)
    before = curve[inner - 1]
    at = curve[inner]
    after = curve[inner + 1]
    # At either end of the days, the highest point itself is the peak.
    curvature = jnp.minimum(before - 2 * at + after, -1e-300)
    shift = jnp.where(top == inner, (before - after) / (2 * curvature), 0)
    day = days[top] + shift * (days[1] - days[0])
    height = curve[top] - (before - after) * shift / 4
    return day, height


def stabilised(counts: np.ndarray) -> np.ndarray:
    """Return the transform of Freeman and Tukey (1950), which gives counts a variance near 1."""
    return np.sqrt(counts) + np.sqrt(counts + 1)


def _expected_roots(
    density: Float[Array, "day follicle cell"], binning: Binning
) -> Float[Array, "day column"]:
    """Return the mean of each `stabilised` count, which is √(4 μ + 1) for an expected count μ."""
    faces = np.linspace(0, 1, density.shape[-1] + 1)[:, None]
    upper = jnp.minimum(faces[1:], binning.edges[None, 1:])
    lower = jnp.maximum(faces[:-1], binning.edges[None, :-1])
    overlap = upper - lower  # Of each cell with each bin.
    masses = density @ jnp.maximum(overlap, 0)
    shares = masses / jnp.maximum(masses.sum(axis=-1, keepdims=True), 1e-100)
    counts = binning.totals[..., None] * shares
    return jnp.sqrt(4 * counts + 1).reshape(len(density), -1)
