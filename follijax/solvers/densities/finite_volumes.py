"""What the finite-volume schemes share: a uniform grid on [0, 1], and the solve on it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from follijax.models.arrays import PerFollicle, Polynomial, Scalar
from follijax.models.follicles import FollicleModel
from follijax.models.initial import Panels
from follijax.models.ode_variables import hormone_rates_of, levels_at_start
from follijax.models.state import Instant, Levels, State
from follijax.solvers.densities.marching import march
from follijax.solvers.odes import triggers
from follijax.solvers.odes.dependencies import dependencies_of
from follijax.solvers.odes.hierarchy import Moments, moments_from_sums, moments_of
from follijax.solvers.odes.moments import Solution
from follijax.solvers.odes.timeline import Segment, instant_on
from follijax.solvers.polynomials import evaluate
from follijax.solvers.request import Request

Density = Float[Array, "follicle cell"]
COURANT = 0.8


class Cells(NamedTuple):
    """Cell averages, the mass that has flowed out, and the hormones."""

    density: Density
    lost: PerFollicle
    hormones: Levels
    armed: triggers.Fired | None = None
    log: dict[str, Array] | None = None
    """The days on which each trigger fired."""


Scheme = Callable[[FollicleModel, Segment, Cells], tuple[Cells, Scalar]]
"""Takes one stable step from the start of a segment, at most to its end, and says how long that step was."""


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
    """Add an empty cell beyond each end, so that nothing flows in."""
    empty = jnp.zeros_like(density[..., :1])
    return jnp.concatenate([empty, density, empty], axis=-1)


@with_ghosts.defjvp
def _with_stored_ghosts(primals: tuple[Density], tangents: tuple[Density]) -> tuple[Array, Array]:
    """Constant zeros become a pad. That is fastest in a solve, but keeps XLA from vectorising derivatives."""
    value, tangent = (jnp.concatenate([0 * a[..., :1], a, 0 * a[..., :1]], axis=-1) for a in (*primals, *tangents))
    return value, tangent


def diffused(diffusion: PerFollicle, density: Density) -> Density:
    """Return ∂ₘ²(D m (1 − m) φ) by central differences, with no flux through the ends."""
    cells = density.shape[1]
    flux = jnp.diff(diffusion[:, None] * (centres(cells) * (1 - centres(cells)) * cells**2) * density, axis=1)
    return jnp.diff(with_ghosts(flux), axis=1)


def fastest_diffusion(diffusion: PerFollicle | None, cells: int) -> Scalar | float:
    """Return the highest rate at which diffusion empties a cell."""
    return 0.0 if diffusion is None else jnp.max(diffusion) * cells**2 / 2


def fastest(polynomial: Polynomial, m: Float[np.ndarray, "1 point"]) -> Scalar:
    """Return the largest absolute value on the points m. A line takes it at an end."""
    return jnp.max(jnp.abs(evaluate(polynomial, m if len(polynomial) > 2 else m[:, [0, -1]])))


def fastest_clearance(model: FollicleModel, now: Instant, y: Moments) -> Scalar:
    """How fast, per day, the hormones respond to themselves. A longer step would make them oscillate."""
    if not y.levels:
        return jnp.zeros(())
    flat, unravel = ravel_pytree(y.levels)

    def rates(flat: Array) -> Array:
        return ravel_pytree(hormone_rates_of(model, now.t, y._replace(levels=unravel(flat)).state(now)))[0]

    # The geometric mean of two hormones' effects on each other does not depend on their units.
    jacobian = jax.lax.stop_gradient(jax.jacfwd(rates)(flat))
    return jnp.max(jnp.sum(jnp.sqrt(jnp.abs(jacobian * jacobian.T)), axis=1))


def _with_triggers(model: FollicleModel, scheme: Scheme, segment: Segment, y: Cells) -> tuple[Cells, Scalar]:
    """Take a step, and cut it short where a condition crosses 0 on the straight line between its ends."""

    def view(now: Instant, y: tuple[Density, Levels]) -> State:
        return moments_on_grid(*y).state(now)

    def conditions(now: Instant, y: Cells) -> Array:
        return triggers.conditions(model, now.t, view(now, (y.density, y.hormones)))

    def fired(now: Instant, y: Cells, pending: Array, armed: Array) -> Cells:
        firing = triggers.cascade(model, view, now, (y.density, y.hormones), pending, armed)
        return y._replace(hormones=firing.y[1], armed=firing.armed, log=triggers.logged(y.log, firing))  # type: ignore[arg-type]

    y = fired(segment.at(0), y, y.armed & (conditions(segment.at(0), y) >= 0), y.armed)  # type: ignore[arg-type, operator]
    start = Cells(*y[:3])
    end, dt = scheme(model, segment, start)
    before, after = conditions(segment.at(0), y), conditions(segment.after(dt), end)
    armed = jnp.asarray(y.armed)
    crosses = armed & (after >= 0) & (after > before)
    parts = jnp.where(crosses, -before / jnp.where(crosses, after - before, 1), 1)
    part = jnp.min(parts)
    y = jax.tree.map(lambda a, b: a + part * (b - a), start, end)._replace(armed=armed, log=y.log)
    armed |= (before + part * (after - before) < 0) & (after < 0)
    return fired(segment.after(part * dt), y, crosses & (parts <= part + 1e-9), armed), part * dt


def solve_on_grid(scheme: Scheme, model: FollicleModel, initial: Panels, request: Request) -> Solution:
    cells = request.cells or 0
    start = Cells(initial.cell_averages(cells), jnp.zeros_like(model.x0), levels_at_start(model))
    # g and Γ at the start of a step do not reveal a change within it. The limit shrinks with the grid.
    limit = dependencies_of(model).longest_step
    longest = min(limit, 1 / cells) if limit < 1 else 1
    step = functools.partial(scheme, model)
    if dependencies_of(model).has_triggers:
        state = moments_on_grid(start.density, start.hormones).state(instant_on(model, jnp.zeros(())))
        armed, log = triggers.conditions(model, jnp.zeros(()), state) < 0, triggers.empty_log(model, state)
        start, step = start._replace(armed=armed, log=log), functools.partial(_with_triggers, model, scheme)

    def dose(y: Cells, segment: Segment) -> Cells:
        return y._replace(hormones=triggers.dosed(y.hormones, segment.doses))

    saved, end, health = march(step, lambda y: Cells(*y[:3]), model, start, request, longest, dose)
    health = health._replace(trigger_days=end.log)
    m = jnp.asarray(centres(cells))
    moments = jax.vmap(lambda y: moments_of(m, y.density / cells, request.order, y.hormones))(saved)
    return Solution(moments, None, health, saved.density, saved.lost)  # a grid smears the support
