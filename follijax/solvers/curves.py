"""The curves of any model on given days, with all that can be observed of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from follijax.conventions import MATURITY, SIZE
from follijax.models.arrays import Days, Scalar
from follijax.models.base import Model
from follijax.models.initial import panels_of
from follijax.runtime.compiling import compiled
from follijax.solvers.age_trajectory import AGE_CELLS, solve_age_model
from follijax.solvers.odes.dependencies import has_odes
from follijax.solvers.odes.equations import Curves, curves_and_series_of
from follijax.solvers.odes.hierarchy import degrees, diffuses
from follijax.solvers.odes.timeline import instant_on
from follijax.solvers.request import Mode, Request, SolveStatus
from follijax.solvers.stiffness import with_any_solver

HISTOGRAM_CELLS = 200
PEAK_DAYS = 241
"""On how many days a density sweep looks for the peak."""


class Binning(NamedTuple):
    """How histograms of maturity were made: the edges of their bins, and how many cells each counted."""

    edges: Float[np.ndarray, " edge"]
    totals: Float[np.ndarray, "day follicle"]


@compiled
def solve_curves(
    model: Model, request: Request, mode: Mode, binning: Binning | None = None
) -> tuple[Curves, SolveStatus]:
    """Return x, s, the levels and the series on each day, from the cheapest solve that gives them.

    With a `binning`, that is a solve of the density, and the series include the expected histograms.
    """
    # Imported here, since a stored program does not need diffrax.
    from follijax.solvers.derivatives import differentiable
    from follijax.solvers.methods import METHODS
    from follijax.solvers.odes.moments import solve_fewest

    if not has_odes(model):
        wave = solve_age_model(model, request._replace(cells=request.cells or AGE_CELLS), False, mode)  # type: ignore[arg-type]
        return {SIZE: wave.x, "x": wave.x, "s": wave.s, "fsh": wave.fsh}, SolveStatus(wave.steps, wave.failure_day)
    if binning is None:
        (y, health), histograms = differentiable(solve_fewest, (model,), request, mode), {}
    else:
        is_exact = degrees(model).maturation <= 2 and not diffuses(model)  # type: ignore[arg-type]
        on_grid = request._replace(cells=request.cells or HISTOGRAM_CELLS)
        panels = panels_of(model, None)  # type: ignore[arg-type]
        solution: Any = differentiable(METHODS["exact" if is_exact else "muscl"], (model, panels), on_grid, mode)
        y, health = solution.moments, solution.health
        histograms = {MATURITY: _expected_roots(solution.density, binning)}
    curves = jax.vmap(lambda day, y: curves_and_series_of(model, instant_on(model, day), y))(request.days, y)
    return curves | histograms, health


def curves_by_any_solver(
    model: Model, request: Request, mode: Mode, solver: str | None = None, binning: Binning | None = None
) -> tuple[Curves, SolveStatus]:
    """Return `solve_curves`, by an implicit solver where that is needed."""
    return with_any_solver(lambda attempt: solve_curves(model, attempt, mode, binning), model, request, solver)


def solver_that_works(model: Model, days: Days) -> str:
    """Return the solver with which a concrete model can be solved."""
    tried = []

    def solve(request: Request) -> tuple[Curves, SolveStatus]:
        tried.append(request.solver)
        return solve_curves(model, request, "forward")

    with_any_solver(solve, model, Request(days, np.float64(1e-8)), None)  # type: ignore[arg-type]
    return tried[-1]


def peak_of(days: Float[Array, " day"], curve: Float[Array, " day"]) -> tuple[Scalar, Scalar]:
    """Return the day and the height, from the parabola through the highest of evenly spaced points."""
    top = jnp.argmax(curve)
    inner = jnp.clip(top, 1, len(days) - 2)
    before, at, after = curve[inner - 1], curve[inner], curve[inner + 1]
    shift = jnp.where(top == inner, (before - after) / jnp.minimum(2 * (before - 2 * at + after), -1e-300), 0)
    return days[top] + shift * (days[1] - days[0]), curve[top] - (before - after) * shift / 4


def stabilised(counts: np.ndarray) -> np.ndarray:
    """Return the transform of Freeman and Tukey (1950), under which counts have a variance of about 1."""
    return np.sqrt(counts) + np.sqrt(counts + 1)


def _expected_roots(density: Float[Array, "day follicle cell"], binning: Binning) -> Float[Array, "day column"]:
    """Return the mean of each `stabilised` count, which is √(4 μ + 1) for an expected count μ."""
    faces = np.linspace(0, 1, density.shape[-1] + 1)[:, None]
    overlap = jnp.minimum(faces[1:], binning.edges[None, 1:]) - jnp.maximum(faces[:-1], binning.edges[None, :-1])
    masses = density @ jnp.maximum(overlap, 0)
    shares = masses / jnp.maximum(masses.sum(axis=-1, keepdims=True), 1e-100)
    return jnp.sqrt(4 * binning.totals[..., None] * shares + 1).reshape(len(density), -1)
