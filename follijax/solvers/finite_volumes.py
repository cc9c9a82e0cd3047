"""What the finite-volume schemes share: a uniform grid on [0, 1], and the march through time."""

from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from follijax.models.densities import Panels
from follijax.models.follicles import FollicleModel, PerFollicle, Scalar, State, coefficients, initial_estradiol
from follijax.solvers.hierarchy import Moments, inputs_used, moments_of, state_of
from follijax.solvers.integrate import Effort, Request
from follijax.solvers.moments import Solution, solve_moments
from follijax.solvers.polynomials import evaluate

Density = Float[Array, "follicle cell"]
COURANT = 0.8
_MOST_STEPS = 10_000_000
_CHECKPOINTS = 64


class Cells(NamedTuple):
    """Cell averages, the mass that has flowed out, and estradiol."""

    density: Density
    lost: PerFollicle
    e2: Scalar | None


Step = Callable[[FollicleModel, Scalar, Cells, Scalar], tuple[Cells, Scalar]]
"""Advances by a stable step no longer than the last argument, and says how long that step was."""


def faces(cells: int) -> Float[np.ndarray, "1 face"]:
    return np.linspace(0, 1, cells + 1)[None, :]


def centres(cells: int) -> Float[np.ndarray, "1 cell"]:
    return (np.arange(cells)[None, :] + 0.5) / cells


def state_on_grid(density: Density) -> State:
    cells = density.shape[1]
    m = centres(cells)[0]
    # Products with a vector run several times faster than sums, and XLA turns a vector of ones into a sum.
    s, rest = density @ (m / cells), density @ ((1 - m) / cells)
    return state_of(s + rest, s)


@jax.custom_jvp
def with_ghosts(density: Density) -> Float[Array, "follicle padded"]:
    """An empty cell beyond each end, so that nothing flows in."""
    empty = jnp.zeros_like(density[:, :1])
    return jnp.concatenate([empty, density, empty], axis=1)


@with_ghosts.defjvp
def _with_stored_ghosts(primals: tuple[Density], tangents: tuple[Density]) -> tuple[Array, Array]:
    """Constant zeros become a pad. That is fastest in a solve, but keeps XLA from vectorising derivatives."""
    value, tangent = (jnp.concatenate([0 * a[:, :1], a, 0 * a[:, :1]], axis=1) for a in (*primals, *tangents))
    return value, tangent


def fastest(polynomial: tuple[PerFollicle, ...], m: Float[np.ndarray, "1 point"]) -> Scalar:
    """The largest absolute value on the points m. A line takes it at an end."""
    return jnp.max(jnp.abs(evaluate(polynomial, m if len(polynomial) > 2 else m[:, [0, -1]])))


def solve_on_grid(step: Step, model: FollicleModel, initial: Panels, request: Request) -> Solution:
    cells = request.cells or 0
    start = Cells(initial.cell_averages(cells), jnp.zeros_like(model.x0), initial_estradiol(model))
    longest = _longest_step(model, start, request.days[-1])

    def march(carry: tuple[Scalar, Cells, Scalar], day: Scalar) -> tuple[tuple[Scalar, Cells, Scalar], Cells]:
        def advance(carry: tuple[Scalar, Cells, Scalar]) -> tuple[Scalar, Cells, Scalar]:
            t, y, steps = carry
            y, dt = step(model, t, y, jnp.minimum(day - t, longest))
            return jnp.where(dt >= day - t, day, t + dt), y, steps + 1

        def unfinished(carry: tuple[Scalar, Cells, Scalar]) -> Array:
            return (carry[0] < day) & (carry[2] < _MOST_STEPS)

        if request.checkpoint:
            carry = eqxi.while_loop(unfinished, advance, carry, kind="checkpointed", checkpoints=_CHECKPOINTS)
        else:
            carry = jax.lax.while_loop(unfinished, advance, carry)
        return carry, carry[1]

    (reached, _, steps), saved = jax.lax.scan(march, (jnp.zeros(()), start, jnp.zeros(())), request.days)
    state, central = jax.vmap(lambda phi: moments_of(jnp.asarray(centres(cells)), phi / cells, request.order))(
        saved.density
    )
    # A grid smears the support, so its edges come from the characteristics.
    edges = solve_moments(model, initial, request)
    effort = Effort(steps, jnp.float64(~(reached >= request.days[-1])))
    return Solution(
        Moments(*state, central, saved.e2), edges.support, edges.exit_day, effort, saved.density, saved.lost
    )


def _longest_step(model: FollicleModel, start: Cells, end: Scalar) -> Scalar:
    """Limits that g and Γ at the start of a step do not reveal."""
    state, longest = state_on_grid(start.density), jnp.asarray(jnp.inf)
    if inputs_used(lambda t: coefficients(model, t, state), 0.0)[0]:
        longest = end / start.density.shape[1]  # or a step could jump over a pulse
    if start.e2 is not None:
        clearance = jax.grad(lambda e2: model.estradiol_rate(jnp.zeros(()), state, e2))(start.e2)
        longest = jnp.minimum(longest, 1.5 / jnp.maximum(jnp.abs(clearance), 1e-9))
    return longest
