"""One solve of one model."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from follijax.models.arrays import Scalar
from follijax.models.base import Model
from follijax.models.state import Instant, Levels
from follijax.solvers.odes.stepping import System, integrate
from follijax.solvers.odes.timeline import Leg, timeline_of
from follijax.solvers.odes.wiring import wiring_of
from follijax.solvers.request import Accuracy, Health, Request

Y = TypeVar("Y")
Flat = Float[Array, " entry"]
_BUDGET = 100_000
_FLOOR = 1e-4  # A level is followed in proportion down to this share of its peak.


def solve_one(
    model: Model, rates: Callable[[Instant, Y, Levels], tuple[Y, Levels]], start: tuple[Y, Levels], request: Request
) -> tuple[Y, Levels, Health]:
    """Solve for the model's levels and any further state, under the model's events. Days after a failure are NaN."""
    flat, unravel = ravel_pytree(start)  # many small leaves in a loop's carry are slow

    def flat_rates(share: Scalar, y: Flat, leg: Leg) -> Flat:
        return ravel_pytree(jax.tree.map(lambda rate: leg.length * rate, rates(leg.at(share), *unravel(y))))[0]

    def error(estimate: Flat, y: Flat, sizes: Levels) -> Scalar:
        scales = jax.tree.map(lambda part: 1 + jnp.abs(part), unravel(y)[0]), sizes
        return jnp.max(jnp.abs(estimate) / ravel_pytree(scales)[0])

    timeline = timeline_of(model, request.days)
    system = System(flat, flat_rates, timeline.legs, lambda y: unravel(y)[1], error, wiring_of(model).longest_step)
    accuracy = Accuracy(
        jax.lax.stop_gradient(request.tolerance), jnp.asarray(float(_BUDGET + len(timeline.shares))), _FLOOR
    )
    solved = integrate(system, timeline, accuracy, jnp.asarray(False), checkpoint=request.checkpoint)
    saved = solved.states if timeline.stop_of_day is None else solved.states[timeline.stop_of_day]
    saved = jnp.where((request.days <= solved.failure_day)[:, None] & jnp.isfinite(saved), saved, jnp.nan)
    state, levels = jax.vmap(unravel)(saved)
    return state, levels, Health(solved.steps.astype(float), solved.failure_day)
