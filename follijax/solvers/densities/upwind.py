"""The published finite-volume scheme: first-order upwind fluxes, and classical RK4."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from follijax.models.arrays import Scalar
from follijax.models.follicles import FollicleModel, coefficients, diffusion_of
from follijax.models.ode_variables import hormone_rates_of
from follijax.models.state import Instant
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
from follijax.solvers.densities.marching import step_within
from follijax.solvers.odes.timeline import Segment, instant_on
from follijax.solvers.polynomials import evaluate

Y = TypeVar("Y")


class Upwind(eqx.Module):
    r"""The paper's first-order upwind operator, for cell averages on a uniform grid over [0, 1].

    $$\frac{d\varphi}{dt} = -\frac{F_+ - F_-}{\Delta m} + \Gamma \varphi$$

    The flux F is g at a face times φ in the cell upwind of it. Nothing flows in at either end, and outflow is
    free. The scheme smears sharp edges, and is stable only for steps up to `stable_step`. It is a vector field
    for `diffrax.ODETerm`.

    Args:
        model: a model of follicles whose g and Γ read no hormone.

    Examples:
        >>> model = fj.preset("cow419-wave1-density")
        >>> fj.Upwind(model)(0.0, fj.cell_averages(model, 50)).shape
        (3, 50)
    """

    model: FollicleModel

    def __call__(self, t: ArrayLike, density: Density, args: object = None) -> Density:
        return _rates(self.model, instant_on(self.model, jnp.asarray(t)), Cells(density, density[:, 0], {})).density

    def stable_step(self, t: ArrayLike, density: Density) -> Scalar:
        """Δt = min(0.8 Δm / max|g|, 0.5 / max|Γ|)."""
        now = instant_on(self.model, jnp.asarray(t))
        return 1 / jnp.maximum(_steps_per_day(self.model, now, Cells(density, density[:, 0], {})), 1e-12)


def rk4_step(rates: Callable[[ArrayLike, Y], Y], t: ArrayLike, y: Y, dt: ArrayLike) -> Y:
    """Take one step of the classical fourth-order Runge–Kutta method. It does not control its error.

    Args:
        rates: a function of `(t, y)`, such as an `Upwind`.
        t: the time at the start of the step.
        y: the state then, as any tree of arrays.
        dt: the length of the step.

    Returns:
        The state at `t + dt`.

    Examples:
        >>> round(float(fj.rk4_step(lambda t, y: y, 0.0, 1.0, 0.1)), 5)
        1.10517
    """

    def from_start(length: ArrayLike, slope: Y) -> Y:
        return jax.tree.map(lambda y, k: y + length * k, y, slope)

    # The stages imply the slopes, so only they are stored; that halves the memory traffic.
    a = from_start(dt / 2, rates(t, y))
    b = from_start(dt / 2, rates(t + dt / 2, a))
    c = from_start(dt, rates(t + dt / 2, b))
    return jax.tree.map(
        lambda y, a, b, c, k: y + ((a - y) + 2 * (b - y) + (c - y)) / 3 + dt / 6 * k, y, a, b, c, rates(t + dt, c)
    )


def upwind_step(model: FollicleModel, segment: Segment, y: Cells) -> tuple[Cells, Scalar]:
    now, cells = segment.at(0), y.density.shape[1]
    # RK4 is stable up to 2.7 clearance times. On a fine grid, hormones should be accurate too.
    for_hormones = fastest_clearance(model, now, moments_on_grid(y.density, y.hormones)) * max(1 / 1.5, cells / 200)
    dt = step_within(segment, _steps_per_day(model, now, y), for_hormones)
    return rk4_step(lambda days, y: _rates(model, segment.after(days), y), 0.0, y, dt), dt


def _steps_per_day(model: FollicleModel, now: Instant, y: Cells) -> Scalar:
    cells = y.density.shape[1]
    state = moments_on_grid(y.density, y.hormones).state(now)
    g, growth = coefficients(model, now.t, state)
    emptying = fastest(g, faces(cells)) * cells + fastest_diffusion(diffusion_of(model, now.t, state), cells)
    return jnp.maximum(emptying / COURANT, 2 * fastest(growth, centres(cells)))


def _rates(model: FollicleModel, now: Instant, y: Cells) -> Cells:
    cells = y.density.shape[1]
    state = moments_on_grid(y.density, y.hormones).state(now)
    g, growth = coefficients(model, now.t, state)
    padded, m = with_ghosts(y.density), faces(cells)

    def flux(first: int, last: int) -> Density:
        speed = evaluate(g, m[:, first:last])
        return speed * jnp.where(speed >= 0, padded[:, first:last], padded[:, first + 1 : last + 1])

    # Each inner flux is computed twice, which is cheaper than storing it.
    change = evaluate(growth, centres(cells)) * y.density - (flux(1, cells + 1) - flux(0, cells)) * cells
    if (diffusion := diffusion_of(model, now.t, state)) is not None:
        change += diffused(diffusion, y.density)
    return Cells(change, (flux(cells, cells + 1) - flux(0, 1))[:, 0], hormone_rates_of(model, now.t, state))
