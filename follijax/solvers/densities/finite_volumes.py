"""What the finite-volume schemes share: a uniform grid on [0, 1], and the solve on it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from follijax.models.arrays import PerFollicle, Polynomial, Scalar
from follijax.models.follicles import FollicleModel
from follijax.models.initial import Panels
from follijax.models.levels import hormone_rates_of, levels_at_start
from follijax.models.state import Instant, Levels
from follijax.solvers.densities.marching import march
from follijax.solvers.odes.hierarchy import Moments, moments_from_sums, moments_of
from follijax.solvers.odes.moments import Solution
from follijax.solvers.odes.timeline import Leg
from follijax.solvers.odes.wiring import wiring_of
from follijax.solvers.polynomials import evaluate
from follijax.solvers.request import Request

Density = Float[Array, "follicle cell"]
COURANT = 0.8


class Cells(NamedTuple):
    """Cell averages, the mass that has flowed out, and the hormones."""

    density: Density
    lost: PerFollicle
    hormones: Levels


Scheme = Callable[[FollicleModel, Leg, Cells], tuple[Cells, Scalar]]
"""Takes one stable step from the start of a leg, at most to its end, and says how long that step was."""


def faces(cells: int) -> Float[np.ndarray, "1 face"]:
    return np.linspace(0, 1, cells + 1)[None, :]


def centres(cells: int) -> Float[np.ndarray, "1 cell"]:
    return (np.arange(cells)[None, :] + 0.5) / cells


def moments_on_grid(density: Density, hormones: Levels) -> Moments:
    cells = density.shape[1]
    m = centres(cells)[0]
    # Products with a vector run several times faster than sums, and XLA turns a vector of ones into a sum.
    s, rest = density @ (m / cells), density @ ((1 - m) / cells)
    return moments_from_sums(s + rest, s, hormones)


@jax.custom_jvp
def with_ghosts(density: Density) -> Float[Array, "follicle padded"]:
    """An empty cell beyond each end, so that nothing flows in."""
    empty = jnp.zeros_like(density[..., :1])
    return jnp.concatenate([empty, density, empty], axis=-1)


@with_ghosts.defjvp
def _with_stored_ghosts(primals: tuple[Density], tangents: tuple[Density]) -> tuple[Array, Array]:
    """Constant zeros become a pad. That is fastest in a solve, but keeps XLA from vectorising derivatives."""
    value, tangent = (jnp.concatenate([0 * a[..., :1], a, 0 * a[..., :1]], axis=-1) for a in (*primals, *tangents))
    return value, tangent


def fastest(polynomial: Polynomial, m: Float[np.ndarray, "1 point"]) -> Scalar:
    """The largest absolute value on the points m. A line takes it at an end."""
    return jnp.max(jnp.abs(evaluate(polynomial, m if len(polynomial) > 2 else m[:, [0, -1]])))


def fastest_clearance(model: FollicleModel, now: Instant, y: Moments) -> Scalar:
    """How fast, per day, the hormones respond to themselves. A longer step would make them oscillate."""
    if not y.levels:
        return jnp.zeros(())
    jacobian = jax.jacfwd(lambda levels: hormone_rates_of(model, now.t, y._replace(levels=levels).state(now)))(y.levels)
    # The geometric mean of two hormones' effects on each other does not depend on their units.
    rows = [sum(jnp.sqrt(jnp.abs(jacobian[a][b] * jacobian[b][a])) for b in y.levels) for a in y.levels]
    return jax.lax.stop_gradient(jnp.max(jnp.array(rows)))


def solve_on_grid(scheme: Scheme, model: FollicleModel, initial: Panels, request: Request) -> Solution:
    cells = request.cells or 0
    start = Cells(initial.cell_averages(cells), jnp.zeros_like(model.x0), levels_at_start(model))
    # g and Γ at the start of a step do not reveal a change within it. The limit shrinks with the grid.
    limit = wiring_of(model).longest_step
    longest = min(limit, 1 / cells) if limit < 1 else 1
    saved, health = march(functools.partial(scheme, model), lambda y: y, model, start, request, longest)
    m = jnp.asarray(centres(cells))
    moments = jax.vmap(lambda y: moments_of(m, y.density / cells, request.order, y.hormones))(saved)
    return Solution(moments, None, health, saved.density, saved.lost)  # a grid smears the support
