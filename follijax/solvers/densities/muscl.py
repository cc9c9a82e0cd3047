"""A second-order finite-volume scheme: MUSCL–Hancock with the monotonised central limiter.

Each cell holds a limited line. A face passes the part of that line which the flow sweeps across it
in one step, so mass is conserved and stays non-negative for Courant numbers up to 1. Growth
multiplies by exp(Γ Δt/2) before and after. g and Γ are those of the half step, as the moment ODEs
predict it. Diffusion takes half a step before the transport, and half a step after it.
"""

import jax
import jax.numpy as jnp

from follijax.models.arrays import Polynomial, Scalar
from follijax.models.follicles import FollicleModel, coefficients, diffusion_of
from follijax.models.ode_variables import hormone_rates_of
from follijax.models.state import Instant, State
from follijax.solvers.densities.finite_volumes import (
    COURANT,
    Cells,
    Density,
    GridScheme,
    TrialStep,
    centres,
    diffused,
    faces,
    fastest,
    fastest_clearance,
    fastest_diffusion,
    fastest_feedback,
    moments_on_grid,
    with_ghosts,
)
from follijax.solvers.densities.fluxes import limited_slope, swept
from follijax.solvers.odes.hierarchy import Moments, closes, degrees, moment_rates, moments_of
from follijax.solvers.odes.timeline import Segment
from follijax.solvers.polynomials import evaluate

# Γ Δt is at most so many cell widths, and so is a hormone's clearance. The error in time then
# shrinks with the grid.
_GROWTH_PER_CELL_WIDTH = 10
_CLEARANCE_PER_CELL_WIDTH = 20
_LARGEST_EXPONENT = 50  # Only a step that will be rejected reaches it, and it must not overflow.
_MOST_CLEARANCE = 0.3  # Of a hormone in one step. It caps the tolerance on the coarsest grids.


def _steps_per_day(model: FollicleModel, now: Instant, y: Cells) -> Scalar:
    cells = y.density.shape[1]
    moments = _moments(model, y)
    response = jnp.maximum(
        fastest_clearance(model, now, moments), fastest_feedback(model, now, moments)
    )
    for_transport = _steps_for_transport(model, now, moments.state(now), cells)
    return jnp.maximum(for_transport, response * max(1, cells / _CLEARANCE_PER_CELL_WIDTH))


def _steps_for_transport(model: FollicleModel, now: Instant, state: State, cells: int) -> Scalar:
    g, growth = coefficients(model, now.t, state)
    by_transport = fastest(g, faces(cells)) * cells / COURANT
    by_growth = fastest(growth, centres(cells)) * max(2, cells / _GROWTH_PER_CELL_WIDTH)
    # Diffusion is taken in two halves of a step.
    by_diffusion = fastest_diffusion(diffusion_of(model, now.t, state), cells) / 2 / COURANT
    return jnp.maximum(jnp.maximum(by_transport, by_growth), by_diffusion)


def _step(model: FollicleModel, segment: Segment, y: Cells, dt: Scalar) -> TrialStep:
    cells = y.density.shape[1]
    now = segment.at(0)
    halfway = segment.after(dt / 2)
    then = segment.after(dt)
    moments = _moments(model, y)
    first_g, _ = coefficients(model, now.t, moments.state(now))
    outflow = _outflow(first_g, y.density, moments)

    def predicted(days: Scalar, rates: Moments) -> Moments:
        return jax.tree.map(lambda y, k, loss: y + days * (k - loss), moments, rates, outflow)

    first_rates = moment_rates(model, now, moments)
    half_moments = predicted(dt / 2, first_rates)
    half_rates = moment_rates(model, halfway, half_moments)
    end_moments = predicted(dt, half_rates)
    half = half_moments.state(halfway)
    end = end_moments.state(then)

    g, growth = coefficients(model, halfway.t, half)
    if len(growth) == 1:  # One exponential for each follicle then serves all her cells.
        rate = growth[0][:, None]
    else:
        rate = evaluate(growth, centres(cells))
    gain = jnp.exp(jnp.minimum(dt / 2 * rate, _LARGEST_EXPONENT))
    diffusion = diffusion_of(model, halfway.t, half)

    def spread(density: Density) -> Density:
        if diffusion is None:
            return density
        return density + dt / 2 * diffused(diffusion, density)

    grown = spread(y.density * gain)
    passed = _passed(g, grown, dt)
    moved = spread(grown - (passed[:, 1:] - passed[:, :-1]))
    density = jnp.where(moved < 0, 0, moved) * gain  # Only rounding takes `moved` below zero.
    lost = y.lost + (passed[:, -1] - passed[:, 0]) / cells
    steps_halfway = _steps_for_transport(model, halfway, half, cells)
    steps_then = _steps_for_transport(model, then, end, cells)
    last_slopes = hormone_rates_of(model, then.t, end)
    return TrialStep(
        end=Cells(density, lost, end_moments.levels),
        steps_per_day=jnp.maximum(steps_halfway, steps_then),
        hormone_slopes=(first_rates.levels, half_rates.levels, last_slopes),
        is_negative=jnp.asarray(False),
    )


def _hormone_tolerance(cells: int) -> float:
    """A hormone's own clearance, at its limit above, bends its slope by about a quarter of this."""
    return min(_CLEARANCE_PER_CELL_WIDTH / cells, _MOST_CLEARANCE) ** 3


MUSCL = GridScheme(_steps_per_day, _step, _hormone_tolerance)


def _moments(model: FollicleModel, y: Cells) -> Moments:
    """Return as many moments as are needed for exact rates of x and s."""
    if closes(model):
        return moments_on_grid(y.density, y.hormones)
    cells = y.density.shape[1]
    order = max(degrees(model)) + 1
    return moments_of(jnp.asarray(centres(cells)), y.density / cells, order, y.hormones)


def _outflow(g: Polynomial, density: Density, y: Moments) -> Moments:
    """How fast log x and log s̄ fall through the boundaries, which the moment ODEs lack."""
    x = jnp.maximum(jnp.exp(y.log_x), 1e-100)
    s_bar = jnp.exp(y.log_s_bar)
    at_zero = jnp.maximum(-g[0], 0) * density[:, 0] / x
    at_one = jnp.maximum(sum(g), 0) * density[:, -1] / x
    rest = jax.tree.map(jnp.zeros_like, y)
    return rest._replace(log_x=at_zero + at_one, log_s_bar=at_one * (1 / s_bar - 1) - at_zero)


def _passed(g: Polynomial, density: Density, dt: Scalar) -> Density:
    """What crosses each face to the right in one step, as a change in a cell's average."""
    cells = density.shape[1]
    m = faces(cells)
    # The cells that cross a face have the speed of half a step upstream.
    upstream = m - dt / 2 * evaluate(g, m)
    courant = jnp.clip(evaluate(g, upstream) * dt * cells, -1, 1)
    padded = with_ghosts(density)
    slopes = with_ghosts(limited_slope(density - padded[:, :-2], padded[:, 2:] - density))
    passed = swept(padded, slopes, courant)
    # The ghosts already let nothing in. Saying so makes XLA store the fluxes, and gradients ten
    # times faster.
    return jnp.concatenate(
        [jnp.minimum(passed[:, :1], 0), passed[:, 1:-1], jnp.maximum(passed[:, -1:], 0)], axis=1
    )
