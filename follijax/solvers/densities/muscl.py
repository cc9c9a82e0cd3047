"""A second-order finite-volume scheme: MUSCL–Hancock with the monotonised central limiter.

Each cell holds a limited line. A face passes the part of that line which the flow sweeps across it in one
step, so mass is conserved and stays non-negative for Courant numbers up to 1. Growth multiplies by
exp(Γ Δt/2) before and after. g and Γ are those of the half step, as the moment ODEs predict it. Diffusion
takes half a step before the transport, and half a step after it.
"""

import jax
import jax.numpy as jnp

from follijax.models.arrays import Polynomial, Scalar
from follijax.models.follicles import FollicleModel, coefficients, diffusion_of
from follijax.models.ode_variables import hormone_rates_of
from follijax.solvers.densities.finite_volumes import (
    COURANT,
    Cells,
    Density,
    centres,
    diffused,
    faces,
    fastest,
    fastest_clearance,
    fastest_diffusion,
    moments_on_grid,
    with_ghosts,
)
from follijax.solvers.densities.fluxes import limited_slope, swept
from follijax.solvers.densities.marching import step_within
from follijax.solvers.odes.hierarchy import Moments, closes, degrees, moment_rates, moments_of
from follijax.solvers.odes.timeline import Segment
from follijax.solvers.polynomials import evaluate

_GROWTH_PER_CELL_WIDTH = 10  # Γ Δt ≤ 10 Δm, so that the error in time shrinks with the grid
_CLEARANCE_PER_CELL_WIDTH = 20


def muscl_step(model: FollicleModel, segment: Segment, y: Cells) -> tuple[Cells, Scalar]:
    cells, now, moments = y.density.shape[1], segment.at(0), _moments(model, y)
    g, growth = coefficients(model, now.t, moments.state(now))
    steps_per_day = (
        fastest(g, faces(cells)) * cells / COURANT,
        fastest(growth, centres(cells)) * max(2, cells / _GROWTH_PER_CELL_WIDTH),
        fastest_clearance(model, now, moments) * max(1, cells / _CLEARANCE_PER_CELL_WIDTH),
        fastest_diffusion(diffusion_of(model, now.t, moments.state(now)), cells) / 2 / COURANT,
    )
    dt = step_within(segment, *steps_per_day)

    outflow, rates = _outflow(g, y.density, moments), moment_rates(model, now, moments)
    halfway = segment.after(dt / 2)
    half = jax.tree.map(lambda y, k, loss: y + dt / 2 * (k - loss), moments, rates, outflow).state(halfway)
    g, growth = coefficients(model, halfway.t, half)
    gain = jnp.exp(dt / 2 * (growth[0][:, None] if len(growth) == 1 else evaluate(growth, centres(cells))))
    diffusion = diffusion_of(model, halfway.t, half)

    def spread(density: Density) -> Density:
        return density if diffusion is None else density + dt / 2 * diffused(diffusion, density)

    grown = spread(y.density * gain)
    passed = _passed(g, grown, dt)
    moved = spread(grown - (passed[:, 1:] - passed[:, :-1]))
    hormones = jax.tree.map(lambda level, rate: level + dt * rate, y.hormones, hormone_rates_of(model, halfway.t, half))
    lost = y.lost + (passed[:, -1] - passed[:, 0]) / cells
    return Cells(jnp.where(moved < 0, 0, moved) * gain, lost, hormones), dt  # only rounding takes `moved` below zero


def _moments(model: FollicleModel, y: Cells) -> Moments:
    """Return as many moments as are needed for exact rates of x and s."""
    if closes(model):
        return moments_on_grid(y.density, y.hormones)
    cells = y.density.shape[1]
    return moments_of(jnp.asarray(centres(cells)), y.density / cells, max(degrees(model)) + 1, y.hormones)


def _outflow(g: Polynomial, density: Density, y: Moments) -> Moments:
    """How fast log x and log s̄ fall through the boundaries, which the moment ODEs know nothing of."""
    x, s_bar = jnp.maximum(jnp.exp(y.log_x), 1e-100), jnp.exp(y.log_s_bar)
    at_zero = jnp.maximum(-g[0], 0) * density[:, 0] / x
    at_one = jnp.maximum(sum(g), 0) * density[:, -1] / x
    rest = jax.tree.map(jnp.zeros_like, y)
    return rest._replace(log_x=at_zero + at_one, log_s_bar=at_one * (1 / s_bar - 1) - at_zero)


def _passed(g: Polynomial, density: Density, dt: Scalar) -> Density:
    """What crosses each face to the right in one step, as a change in a cell's average."""
    cells = density.shape[1]
    m = faces(cells)
    courant = jnp.clip(evaluate(g, m - dt / 2 * evaluate(g, m)) * dt * cells, -1, 1)
    padded = with_ghosts(density)
    slopes = with_ghosts(limited_slope(density - padded[:, :-2], padded[:, 2:] - density))
    passed = swept(padded, slopes, courant)
    # The ghosts already let nothing in. Saying so makes XLA store the fluxes, and gradients ten times faster.
    return jnp.concatenate([jnp.minimum(passed[:, :1], 0), passed[:, 1:-1], jnp.maximum(passed[:, -1:], 0)], axis=1)
