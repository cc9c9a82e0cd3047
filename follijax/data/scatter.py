"""A record's own scatter, which tells its noise without a model."""

import numpy as np
from jaxtyping import Float

SD_PER_MEDIAN_SIZE = 1.48
"""The standard deviation of normal noise, over the median of its absolute values."""


def scatter_about_neighbours(
    days: Float[np.ndarray, " point"],
    values: Float[np.ndarray, " point"],
    weights: Float[np.ndarray, " point"],
) -> Float[np.ndarray, " inner"]:
    """Return each point's distance from its neighbours' line, scaled to the size of the noise."""
    before = slice(None, -2)
    middle = slice(1, -1)
    after = slice(2, None)
    share = (days[after] - days[middle]) / (days[after] - days[before])
    line = share * values[before] + (1 - share) * values[after]

    # The distance holds the noise of all three points.
    variances = weights**-2.0
    of_line = share**2 * variances[before] + (1 - share) ** 2 * variances[after]
    return (line - values[middle]) / np.sqrt(of_line + variances[middle])
