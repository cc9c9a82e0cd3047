"""A record's own scatter, which tells its noise without a model."""

import numpy as np
from jaxtyping import Float


def scatter_about_neighbours(
    days: Float[np.ndarray, " point"],
    values: Float[np.ndarray, " point"],
    weights: Float[np.ndarray, " point"],
) -> Float[np.ndarray, " inner"]:
    """Return each point's distance from the line through its neighbours, scaled to the size of the noise."""
    before = (days[2:] - days[1:-1]) / (days[2:] - days[:-2])
    line = before * values[:-2] + (1 - before) * values[2:]
    return (line - values[1:-1]) / np.sqrt(
        (before / weights[:-2]) ** 2 + ((1 - before) / weights[2:]) ** 2 + weights[1:-1] ** -2
    )
