"""The published finite-volume scheme: first-order upwind fluxes, and classical RK4."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from follijax.models.follicles import FollicleModel, Scalar, coefficients
from follijax.solvers.finite_volumes import COURANT, Cells, Density, centres, faces, fastest, state_on_grid, with_ghosts
from follijax.solvers.hierarchy import estradiol_rate
from follijax.solvers.polynomials import evaluate

Y = TypeVar("Y")


class Upwind(eqx.Module):
    """dφ/dt = −(F₊ − F₋)/Δm + Γφ for cell averages on a uniform grid over [0, 1].

    F is g at a face times φ in the cell upwind of it. Nothing flows in at either end, and outflow is free.
    x and s are midpoint sums. It has the signature of a vector field for `diffrax.ODETerm`.
    """

    model: FollicleModel

    def __call__(self, t: ArrayLike, density: Density, args: Any = None) -> Density:
        return _rates(self.model, jnp.asarray(t), Cells(density, density[:, 0], None)).density

    def stable_step(self, t: ArrayLike, density: Density) -> Scalar:
        """Δt = min(0.8 Δm / max|g|, 0.5 / max|Γ|)."""
        cells = density.shape[1]
        g, growth = coefficients(self.model, jnp.asarray(t), state_on_grid(density))
        per_day = jnp.maximum(fastest(g, faces(cells)) * cells / COURANT, 2 * fastest(growth, centres(cells)))
        return 1 / jnp.maximum(per_day, 1e-12)


def rk4_step(rates: Callable[[Any, Y], Y], t: ArrayLike, y: Y, dt: ArrayLike) -> Y:
    """One classical Runge–Kutta step of y' = rates(t, y), such as `Upwind(model)`."""

    def from_start(length: ArrayLike, slope: Y) -> Y:
        return jax.tree.map(lambda y, k: y + length * k, y, slope)

    # The stages imply the slopes, so only they are stored; that halves the memory traffic.
    a = from_start(dt / 2, rates(t, y))
    b = from_start(dt / 2, rates(t + dt / 2, a))
    c = from_start(dt, rates(t + dt / 2, b))
    return jax.tree.map(
        lambda y, a, b, c, k: y + ((a - y) + 2 * (b - y) + (c - y)) / 3 + dt / 6 * k, y, a, b, c, rates(t + dt, c)
    )


def upwind_step(model: FollicleModel, t: Scalar, y: Cells, longest: Scalar) -> tuple[Cells, Scalar]:
    dt = jnp.minimum(Upwind(model).stable_step(t, y.density), longest)
    return rk4_step(lambda t, y: _rates(model, t, y), t, y, dt), dt


def _rates(model: FollicleModel, t: Scalar, y: Cells) -> Cells:
    cells = y.density.shape[1]
    state = state_on_grid(y.density)
    g, growth = coefficients(model, t, state)
    padded, m = with_ghosts(y.density), faces(cells)

    def flux(first: int, last: int) -> Density:
        speed = evaluate(g, m[:, first:last])
        return speed * jnp.where(speed >= 0, padded[:, first:last], padded[:, first + 1 : last + 1])

    # Each inner flux is computed twice, which is cheaper than storing it.
    change = evaluate(growth, centres(cells)) * y.density - (flux(1, cells + 1) - flux(0, cells)) * cells
    return Cells(change, (flux(cells, cells + 1) - flux(0, 1))[:, 0], estradiol_rate(model, t, state, y.e2))
