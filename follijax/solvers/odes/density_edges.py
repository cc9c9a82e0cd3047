"""The edges of a density's support, and the day on which one first reaches 0 or 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from follijax.models.arrays import Polynomial, Scalar
from follijax.solvers.polynomials import evaluate

Edges = Float[Array, "2 follicle"]
BOUNDARIES = np.array([[0.0], [1.0]])
_OUTWARD = np.array([[-1.0], [1.0]])
# in tolerances: a dominant follicle nears maturity 1 for ever, and must not seem to cross it
_MARGIN = 30


class DensityEdges(NamedTuple):
    """Edges follow their characteristics, and wait at a boundary while cells flow out there."""

    edges: Edges
    days_since_exit: Scalar

    def beyond(self, tolerance: Scalar) -> Bool[Array, "2 follicle"]:
        return (self.edges - BOUNDARIES) * _OUTWARD > _MARGIN * tolerance

    def outflow_speed(self, g: Polynomial, tolerance: Scalar) -> Edges:
        """g at each boundary through which cells are leaving, and 0 elsewhere."""
        speed = evaluate(g, BOUNDARIES.T).T
        return jnp.where(self.beyond(tolerance) & (speed * _OUTWARD > 0), speed, 0)

    def rates_when_full(self, g: Polynomial, tolerance: Scalar) -> "DensityEdges":
        """Return the rates for a support of [0, 1], which cells leave once g points outwards."""
        leaving = jnp.any(_MARGIN * tolerance < evaluate(g, BOUNDARIES.T).T * _OUTWARD)
        return DensityEdges(
            jnp.zeros_like(self.edges), (leaving | self._has_left(tolerance)).astype(float)
        )

    def rates(self, g: Polynomial, tolerance: Scalar) -> "DensityEdges":
        leaving = self.outflow_speed(g, tolerance) != 0
        # The clock's jump makes the step-size control home in on the exit, with no root finder.
        ticking = jnp.any(leaving) | self._has_left(tolerance)
        return DensityEdges(
            jnp.where(leaving, 0, evaluate(g, self.edges.T).T), ticking.astype(float)
        )

    def exit_day(self, last_day: Scalar, tolerance: Scalar) -> Scalar:
        """Of a solved support, which has an axis of days. Negative if it is still inside."""
        return jax.lax.stop_gradient(
            jnp.where(self._has_left(tolerance), last_day - self.days_since_exit, -1)[-1]
        )

    def _has_left(self, tolerance: Scalar) -> Bool[Array, ""]:
        return self.days_since_exit > 10 * _MARGIN * tolerance
