"""One adaptive ODE solve, with diffrax."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from follijax.models.follicles import Scalar

Y = TypeVar("Y")
Days = Float[Array, " day"]
_MOST_STEPS = 100_000


class Request(NamedTuple):
    """What is asked of a solver."""

    days: Days
    tolerance: Scalar
    order: int
    cells: int | None
    checkpoint: bool = False


class Effort(NamedTuple):
    """How a solve went, in floats so that it can pass through `differentiable`."""

    steps: Scalar
    failed: Scalar


def integrate(rates: Callable[[Scalar, Y], Y], start: Y, request: Request) -> tuple[Y, Effort]:
    """Solve y' = rates(t, y) from day 0, and give y on each day. Days after a failure are NaN."""
    flat, unravel = ravel_pytree(start)  # many small leaves in a loop's carry are slow

    def flat_rates(t: Any, y: Array, _: None) -> Array:
        return ravel_pytree(rates(t, unravel(y)))[0]

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(flat_rates),
        diffrax.Tsit5(),
        t0=0.0,
        t1=request.days[-1],
        dt0=0.05,
        y0=flat,
        saveat=diffrax.SaveAt(ts=request.days),
        stepsize_controller=diffrax.PIDController(request.tolerance, request.tolerance, norm=optimistix.max_norm),
        adjoint=diffrax.RecursiveCheckpointAdjoint() if request.checkpoint else diffrax.ForwardMode(),
        max_steps=_MOST_STEPS,
        throw=False,
    )
    saved = jnp.where(jnp.isfinite(solution.ys), solution.ys, jnp.nan)
    failed = solution.result != diffrax.RESULTS.successful
    return jax.vmap(unravel)(saved), Effort(solution.stats["num_steps"].astype(float), jnp.float64(failed))
