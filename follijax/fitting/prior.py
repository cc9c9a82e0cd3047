"""The weak priors that a model may declare, to hold parameters which a record says little about."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from follijax.fitting.space import Space


class Penalty(NamedTuple):
    """½ Σ precision (log value − centre)² is added to the negative log-likelihood. Most precisions are 0."""

    centre: Float[np.ndarray, "*lane parameter"]
    precision: Float[np.ndarray, "*lane parameter"]

    def at(self, logarithms: Float[Array, "*lane parameter"]) -> Float[Array, "*lane"]:
        return ((logarithms - self.centre) ** 2 * self.precision).sum(axis=-1) / 2


def penalty_of(space: Space, largest: float) -> Penalty:
    """On the free parameters. `largest` is the largest measured diameter."""
    centre, precision = np.zeros(len(space.free)), np.zeros(len(space.free))
    for k in np.flatnonzero(space.free).tolist():
        search = space.layout.spec(k).search
        if search.prior and (largest or not search.follows_size):
            centre[k] = np.log(search.prior.median * (largest if search.follows_size else 1))
            precision[k] = search.prior.spread**-2
    return Penalty(centre, precision)
