"""What is asked of a descent, and what it returns."""

import math
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from follijax.fitting.observations import Predicted
from follijax.fitting.space import Vectors

if TYPE_CHECKING:
    import optax

Optimiser: TypeAlias = "optax.GradientTransformation | None"


class Effort(NamedTuple):
    """How far a descent goes.

    `budget` counts solver steps, and `least_gain` is in units of log-likelihood.
    """

    tolerance: float
    budget: float
    optax_steps: float = 0
    newton_steps: float = 0
    least_gain: float = 0
    patience: float = math.inf
    """A descent stops once so many of its solves have run out of steps."""
    with_information: bool = False
    """Whether the gradient and the information are wanted even if no step is taken."""


class Outcome(NamedTuple):
    """One point in parameter space for each member, with its fit to the data.

    The loss of a member that failed is infinite. `gradient` and `information`, the Gauss–Newton
    Hessian, are those of the negative log-likelihood and the priors, by the coordinates that are
    free.
    """

    values: Vectors
    loss: Float[np.ndarray, "*member"]
    gradient: Float[np.ndarray, "*member free"]
    information: Float[np.ndarray, "*member free free"]
    predicted: Predicted
    noise: dict[str, Float[np.ndarray, "*member 2"]]
    converged: Bool[np.ndarray, "*member"]
    exhausted: Int[np.ndarray, "*member"]
    """How many solves on the way ran out of steps."""
    undefined: Int[np.ndarray, "*member"]
    """How many points on the way had a loss, but no derivative."""

    def take(self, index: int | np.integer | slice | np.ndarray) -> "Outcome":
        return jax.tree.map(lambda array: array[index], self)

    def joined(self, others: "Outcome") -> "Outcome":
        return jax.tree.map(lambda *parts: np.concatenate(parts), self, others)

    def leaders_and_others(self, count: int) -> tuple["Outcome", "Outcome"]:
        """Return so many members with the least losses, and the rest, each in order."""
        ranking = np.argsort(self.loss, kind="stable")
        return self.take(ranking[:count]), self.take(ranking[count:])
