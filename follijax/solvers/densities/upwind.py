"""The published finite-volume scheme: first-order upwind fluxes, and classical RK4."""

import functools
import warnings
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from follijax.errors import ModelWarning
from follijax.models.arrays import Scalar
from follijax.models.follicles import FollicleModel, coefficients, diffusion_of
from follijax.models.ode_variables import hormone_rates_of, levels_at_start
from follijax.models.state import PRESENT, Instant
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
from follijax.solvers.odes.timeline import Segment, instant_on
from follijax.solvers.polynomials import evaluate

Y = TypeVar("Y")
_ROUNDING = 1e-14  # As a share of a follicle's size.


class Upwind(eqx.Module):
    r"""The paper's first-order upwind operator, for cell averages on a uniform grid over [0, 1].

    $$\frac{d\varphi}{dt} = -\frac{F_+ - F_-}{\Delta m} + \Gamma \varphi$$

    The flux F is g at a face times φ in the cell upwind of it. Nothing flows in at either end, and
    outflow is free. The scheme smears sharp edges, and is stable only for steps up to
    `stable_step`. It is a vector field for `diffrax.ODETerm`.

    Args:
        model: a model of follicles whose g and Γ read no hormone. Its triggers do not fire here, so
            a follicle that waits for one stays away.

    Examples:
        >>> model = fj.preset("cow419-wave1-density")
        >>> fj.Upwind(model)(0.0, fj.cell_averages(model, 50)).shape
        (3, 50)
    """

    model: FollicleModel

    def __check_init__(self) -> None:
        if self.model.event_triggers():
            text = "The Upwind operator fires no triggers. simulate(method='upwind') does."
            warnings.warn(text, ModelWarning, stacklevel=2)

    def __call__(self, t: ArrayLike, density: Density, args: object = None) -> Density:
        now = instant_on(self.model, jnp.asarray(t))
        return upwind_rates(self.model, now, self._cells(density)).density

    def stable_step(self, t: ArrayLike, density: Density) -> Scalar:
        """Δt = min(0.8 Δm / max|g|, 0.5 / max|Γ|), at this instant."""
        now = instant_on(self.model, jnp.asarray(t))
        return 1 / jnp.maximum(_steps_for_transport(self.model, now, self._cells(density)), 1e-12)

    def _cells(self, density: Density) -> Cells:
        levels = levels_at_start(self.model)
        presence = {PRESENT: levels[PRESENT]} if PRESENT in levels else {}
        return Cells(density, jnp.zeros(len(density)), presence)


def rk4_step(rates: Callable[[ArrayLike, Y], Y], t: ArrayLike, y: Y, dt: ArrayLike) -> Y:
    """Take one step of the classical fourth-order Runge–Kutta method.

    It does not control its error.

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

    def combined(y: Array, a: Array, b: Array, c: Array, last_slope: Array) -> Array:
        by_stages = ((a - y) + 2 * (b - y) + (c - y)) / 3
        return y + by_stages + dt / 6 * last_slope

    return jax.tree.map(combined, y, a, b, c, rates(t + dt, c))


def _step(model: FollicleModel, segment: Segment, y: Cells, dt: Scalar) -> TrialStep:
    limits = []
    hormone_slopes = []

    def rates(days: ArrayLike, y: Cells) -> Cells:
        now = segment.after(days)
        slope = upwind_rates(model, now, y)
        limits.append(_steps_for_transport(model, now, y))
        hormone_slopes.append(slope.hormones)
        return slope

    end = rk4_step(rates, 0.0, y, dt)
    # Even within its limit, RK4 can undershoot where cells die fast, or where g changes its sign.
    # Any positive weights serve. A product is several times faster than a sum, and it makes XLA
    # store the step's end, which it would otherwise compute twice.
    cells = y.density.shape[1]
    weights = (1 + centres(cells)[0]) / cells
    size = end.density @ weights
    undershoot = jnp.minimum(end.density, 0) @ weights
    first, _, middle, last = hormone_slopes
    rounded_off = jnp.where(end.density < 0, 0, end.density)
    return TrialStep(
        end=end._replace(density=rounded_off),
        steps_per_day=functools.reduce(jnp.maximum, limits),
        hormone_slopes=(first, middle, last),
        is_negative=jnp.any(undershoot < -_ROUNDING * size),
    )


def _steps_per_day(model: FollicleModel, now: Instant, y: Cells) -> Scalar:
    cells = y.density.shape[1]
    moments = moments_on_grid(y.density, y.hormones)
    # RK4 is stable for steps of up to 2.7 times the fastest response. On a fine grid, it
    # should be accurate too.
    by_clearance = fastest_clearance(model, now, moments) * max(1 / 1.5, cells / 200)
    by_feedback = fastest_feedback(model, now, moments) * max(2, cells / 100)
    by_transport = _steps_for_transport(model, now, y)
    return jnp.maximum(jnp.maximum(by_transport, by_clearance), by_feedback)


def _steps_for_transport(model: FollicleModel, now: Instant, y: Cells) -> Scalar:
    cells = y.density.shape[1]
    state = moments_on_grid(y.density, y.hormones).state(now)
    g, growth = coefficients(model, now.t, state)
    by_flow = fastest(g, faces(cells)) * cells
    by_diffusion = fastest_diffusion(diffusion_of(model, now.t, state), cells)
    return jnp.maximum((by_flow + by_diffusion) / COURANT, 2 * fastest(growth, centres(cells)))


def _hormone_tolerance(cells: int) -> float:
    """RK4 follows a slope that bends by a twentieth to about 1e-4."""
    return 0.05


UPWIND = GridScheme(_steps_per_day, _step, _hormone_tolerance)


def upwind_rates(model: FollicleModel, now: Instant, y: Cells) -> Cells:
    cells = y.density.shape[1]
    state = moments_on_grid(y.density, y.hormones).state(now)
    g, growth = coefficients(model, now.t, state)
    padded = with_ghosts(y.density)
    m = faces(cells)

    def flux(first: int, last: int) -> Density:
        speed = evaluate(g, m[:, first:last])
        on_the_left = padded[:, first:last]
        on_the_right = padded[:, first + 1 : last + 1]
        return speed * jnp.where(speed >= 0, on_the_left, on_the_right)

    # Each inner flux is computed twice, which is cheaper than storing it.
    net_outflow = flux(1, cells + 1) - flux(0, cells)
    change = evaluate(growth, centres(cells)) * y.density - net_outflow * cells
    if (diffusion := diffusion_of(model, now.t, state)) is not None:
        change += diffused(diffusion, y.density)
    through_the_ends = flux(cells, cells + 1) - flux(0, 1)
    return Cells(change, through_the_ends[:, 0], hormone_rates_of(model, now.t, state))
