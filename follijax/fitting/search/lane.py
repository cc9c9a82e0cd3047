"""What goes into the descent of each start, or lane, and what comes out."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from follijax.fitting.observations import Predicted, Readings
from follijax.fitting.prior import Penalty
from follijax.fitting.space import Limits, Vectors

if TYPE_CHECKING:
    import optax

Optimiser: TypeAlias = "optax.GradientTransformation | None"


class Effort(NamedTuple):
    """How far to go. `budget` is in solver steps, and `least_gain` in units of log-likelihood."""

    tolerance: float
    budget: float
    optax_steps: float = 0
    newton_steps: float = 0
    least_gain: float = 0


class Lanes(NamedTuple):
    """Each lane has its own start, bounds and data."""

    coordinates: Vectors
    limits: Limits
    series: dict[str, Readings]
    penalty: Penalty | None
    """None for a model without priors."""


class Outcome(NamedTuple):
    """The best point of each lane. The loss of a lane that failed is infinite."""

    values: Vectors
    loss: Float[np.ndarray, "*lane"]
    predicted: Predicted
    information: Float[np.ndarray, "*lane moving moving"]
    converged: Bool[np.ndarray, "*lane"]

    def take(self, index: int | slice | np.ndarray) -> "Outcome":
        return jax.tree.map(lambda array: array[index], self)
