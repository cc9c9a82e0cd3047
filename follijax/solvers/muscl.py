"""A second-order finite-volume scheme: MUSCL–Hancock with the monotonised central limiter.

Each cell holds a limited line. A face passes the part of that line which the flow sweeps across it in one
step, so mass is conserved and stays non-negative for Courant numbers up to 1. Growth multiplies by
exp(Γ Δt/2) before and after. g and Γ are those of the half step, as the moment ODEs predict it.
"""

import jax
import jax.numpy as jnp

from follijax.models.follicles import FollicleModel, Polynomial, Scalar, coefficients
from follijax.solvers.finite_volumes import COURANT, Cells, Density, centres, faces, fastest, state_on_grid, with_ghosts
from follijax.solvers.hierarchy import Moments, closes, degrees, estradiol_rate, moment_rates, moments_of
from follijax.solvers.polynomials import evaluate

_GROWTH_PER_CELL_WIDTH = 10  # Γ Δt ≤ 10 Δm, so that the error in time shrinks with the grid


def muscl_step(model: FollicleModel, t: Scalar, y: Cells, longest: Scalar) -> tuple[Cells, Scalar]:
    cells = y.density.shape[1]
    now = _moments(model, y)
    g, growth = coefficients(model, t, now.state)
    transport_per_day = fastest(g, faces(cells)) * cells / COURANT
    growth_per_day = fastest(growth, centres(cells)) * max(2, cells / _GROWTH_PER_CELL_WIDTH)
    dt = jnp.minimum(1 / jnp.maximum(jnp.maximum(transport_per_day, growth_per_day), 1e-12), longest)

    outflow = _outflow(g, y.density, now)
    half = jax.tree.map(lambda y, k, loss: y + dt / 2 * (k - loss), now, moment_rates(model, t, now), outflow)
    g, growth = coefficients(model, t + dt / 2, half.state)
    gain = jnp.exp(dt / 2 * (growth[0][:, None] if len(growth) == 1 else evaluate(growth, centres(cells))))
    grown = y.density * gain
    passed = _passed(g, grown, dt)
    moved = grown - (passed[:, 1:] - passed[:, :-1])
    e2 = None if y.e2 is None else y.e2 + dt * estradiol_rate(model, t + dt / 2, half.state, half.e2)  # type: ignore[operator]
    # Only rounding can take `moved` below zero.
    return Cells(jnp.where(moved < 0, 0, moved) * gain, y.lost + (passed[:, -1] - passed[:, 0]) / cells, e2), dt


def _moments(model: FollicleModel, y: Cells) -> Moments:
    """As many moments as make the rates of x and s exact."""
    if closes(model):
        return Moments(*state_on_grid(y.density), (), y.e2)
    cells = y.density.shape[1]
    state, central = moments_of(jnp.asarray(centres(cells)), y.density / cells, max(degrees(model)) + 1)
    return Moments(*state, central, y.e2)


def _outflow(g: Polynomial, density: Density, now: Moments) -> Moments:
    """How fast log x and log s̄ fall through the boundaries, which the moment ODEs know nothing of."""
    x, s_bar = jnp.maximum(now.state.x, 1e-100), now.state.s_bar
    at_zero = jnp.maximum(-g[0], 0) * density[:, 0] / x
    at_one = jnp.maximum(sum(g), 0) * density[:, -1] / x
    rest = jax.tree.map(jnp.zeros_like, now)
    return rest._replace(log_x=at_zero + at_one, log_s_bar=at_one * (1 / s_bar - 1) - at_zero)


def _passed(g: Polynomial, density: Density, dt: Scalar) -> Density:
    """What crosses each face to the right in one step, as a change in a cell's average."""
    cells = density.shape[1]
    m = faces(cells)
    courant = jnp.clip(evaluate(g, m - dt / 2 * evaluate(g, m)) * dt * cells, -1, 1)
    padded = with_ghosts(density)
    slopes = with_ghosts(_limited_slope(density - padded[:, :-2], padded[:, 2:] - density))
    from_left = padded[:, :-1] + (1 - courant) / 2 * slopes[:, :-1]
    from_right = padded[:, 1:] - (1 + courant) / 2 * slopes[:, 1:]
    passed = courant * jnp.where(courant >= 0, from_left, from_right)
    # The ghosts already let nothing in. Saying so makes XLA store the fluxes, and gradients ten times faster.
    return jnp.concatenate([jnp.minimum(passed[:, :1], 0), passed[:, 1:-1], jnp.maximum(passed[:, -1:], 0)], axis=1)


def _limited_slope(behind: Density, ahead: Density) -> Density:
    size = jnp.minimum(2 * jnp.minimum(jnp.abs(behind), jnp.abs(ahead)), jnp.abs(behind + ahead) / 2)
    return jnp.where((behind > 0) == (ahead > 0), jnp.where(behind > 0, size, -size), 0)
