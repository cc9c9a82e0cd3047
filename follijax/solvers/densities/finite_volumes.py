"""What the finite-volume schemes share: a uniform grid on [0, 1], and the limits on a step."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from follijax.models.arrays import PerFollicle, Polynomial, Scalar
from follijax.models.follicles import FollicleModel
from follijax.models.ode_variables import hormone_rates_of
from follijax.models.state import Instant, Levels
from follijax.solvers.odes.control_flow import Flag
from follijax.solvers.odes.hierarchy import Moments, moment_rates, moments_from_sums
from follijax.solvers.odes.powers import undefined_as_zero
from follijax.solvers.odes.timeline import Segment
from follijax.solvers.polynomials import evaluate

Density = Float[Array, "follicle cell"]
COURANT = 0.8
_RUNG = 1.1


class Cells(NamedTuple):
    """Cell averages, the mass that has flowed out, and the hormones."""

    density: Density
    lost: PerFollicle
    hormones: Levels


class TrialStep(eqx.Module):
    """A step of a scheme, with what is needed to judge it.

    Attributes:
        end: the state after it.
        steps_per_day: the most that g, Γ and the diffusion asked for at any stage.
        hormone_slopes: at its start, its middle and its end.
        is_negative: whether it took a cell below 0, by more than rounding.
    """

    end: Cells
    steps_per_day: Scalar
    hormone_slopes: tuple[Levels, Levels, Levels]
    is_negative: Flag


@dataclasses.dataclass(frozen=True)
class GridScheme:
    """A finite-volume scheme.

    Attributes:
        steps_per_day: how many it needs at an instant.
        step: takes one of so many days, from the start of a segment.
        hormone_tolerance: for so many cells, by what share of a hormone its slope may bend in a
            step.
    """

    steps_per_day: Callable[[FollicleModel, Instant, Cells], Scalar]
    step: Callable[[FollicleModel, Segment, Cells, Scalar], TrialStep]
    hormone_tolerance: Callable[[int], float]


def faces(cells: int) -> Float[np.ndarray, "1 face"]:
    return np.linspace(0, 1, cells + 1)[None, :]


def centres(cells: int) -> Float[np.ndarray, "1 cell"]:
    return (np.arange(cells)[None, :] + 0.5) / cells


def sums_on_grid(density: Density) -> tuple[PerFollicle, PerFollicle]:
    """Return x and s."""
    cells = density.shape[1]
    m = centres(cells)[0]
    # Products with a vector run several times faster than sums, and XLA turns a vector of ones
    # into a sum.
    s = density @ (m / cells)
    immaturity = density @ ((1 - m) / cells)
    return s + immaturity, s


def moments_on_grid(density: Density, hormones: Levels) -> Moments:
    return moments_from_sums(*sums_on_grid(density), hormones)


@jax.custom_jvp
def with_ghosts(density: Density) -> Float[Array, "follicle padded"]:
    """Add an empty cell beyond each end, so that nothing flows in."""
    empty = jnp.zeros_like(density[..., :1])
    return jnp.concatenate([empty, density, empty], axis=-1)


@with_ghosts.defjvp
def _with_stored_ghosts(primals: tuple[Density], tangents: tuple[Density]) -> tuple[Array, Array]:
    """Constant zeros become a pad.

    That is fastest in a solve, but keeps XLA from vectorising derivatives.
    """

    def padded(cells: Density) -> Array:
        ghost = 0 * cells[..., :1]
        return jnp.concatenate([ghost, cells, ghost], axis=-1)

    return padded(*primals), padded(*tangents)


def diffused(diffusion: PerFollicle, density: Density) -> Density:
    """Return ∂ₘ²(D m (1 − m) φ) by central differences, with no flux through the ends."""
    cells = density.shape[1]
    m = centres(cells)
    weight = m * (1 - m) * cells**2
    flux = jnp.diff(diffusion[:, None] * weight * density, axis=1)
    return jnp.diff(with_ghosts(flux), axis=1)


def fastest_diffusion(diffusion: PerFollicle | None, cells: int) -> Scalar | float:
    """Return the highest rate at which diffusion empties a cell."""
    if diffusion is None:
        return 0.0
    return jnp.max(diffusion) * cells**2 / 2


def fastest(polynomial: Polynomial, m: Float[np.ndarray, "1 point"]) -> Scalar:
    """Return the largest absolute value on the points m. A line takes it at an end."""
    if len(polynomial) <= 2:
        m = m[:, [0, -1]]
    return jnp.max(jnp.abs(evaluate(polynomial, m)))


def fastest_clearance(model: FollicleModel, now: Instant, y: Moments) -> Scalar:
    """How fast, per day, the hormones respond to themselves.

    A longer step would make them oscillate.
    """
    if not y.levels:
        return jnp.zeros(())
    flat, unravel = ravel_pytree(y.levels)

    def rates(flat: Array) -> Array:
        state = y._replace(levels=unravel(flat)).state(now)
        flat_rates, _ = ravel_pytree(hormone_rates_of(model, now.t, state))
        return flat_rates

    # The geometric mean of two hormones' effects on each other does not depend on their units.
    jacobian = undefined_as_zero(jax.lax.stop_gradient(jax.jacfwd(rates)(flat)))
    return jnp.max(jnp.sum(jnp.sqrt(jnp.abs(jacobian * jacobian.T)), axis=1))


def fastest_feedback(model: FollicleModel, now: Instant, y: Moments) -> Scalar:
    """Return how fast, per day, sizes and maturities respond to themselves.

    Near a steady state g and Γ are small, and only this keeps the steps stable.
    """
    now, y = jax.lax.stop_gradient((now, y))
    # The changes differ between follicles, and between x and s̄, so that their effects do not
    # cancel.
    in_size = np.linspace(1, 0.5, len(y.log_x))
    in_maturity = 0.7 * in_size

    def rates(log_x: PerFollicle, log_s_bar: PerFollicle) -> Array:
        rate = moment_rates(model, now, y._replace(log_x=log_x, log_s_bar=log_s_bar))
        return jnp.stack([rate.log_x, jnp.exp(y.log_s_bar) * rate.log_s_bar])

    _, response = jax.jvp(rates, (y.log_x, y.log_s_bar), (in_size, in_maturity))
    response = undefined_as_zero(jax.lax.stop_gradient(response))
    return on_a_ladder(jnp.max(jnp.abs(response)))


def on_a_ladder(rate: Scalar) -> Scalar:
    """Round up a limit on the steps that is not differentiated.

    It then stays put when a parameter moves a little, so the gradient is that of the very result.
    """
    return _RUNG ** jnp.ceil(jnp.log(rate) / np.log(_RUNG))
