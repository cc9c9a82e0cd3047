"""Whether residuals are correlated in time, which every interval assumes that they are not."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

_SIGNIFICANT = 2.33  # A z score that independent noise passes in one fit of 100.
_SLIGHT = 0.15  # Below this correlation, intervals are too narrow by less than a sixth.
_FEWEST_PAIRS = 6


def about_correlation(
    series: str, curves: Sequence[Float[np.ndarray, " day"]], parameters: float
) -> Iterator[str]:
    """Warn if neighbouring residuals resemble each other.

    Args:
        series: its name.
        curves: the standardised residuals of each follicle or animal, in the order of their days.
        parameters: how many were fitted to them.
    """
    pairs = sum(max(len(curve) - 1, 0) for curve in curves)
    points = sum(map(len, curves))
    squares = sum(float(curve @ curve) for curve in curves)
    if pairs < _FEWEST_PAIRS or not squares > 0:
        return
    products = sum(float(np.dot(curve[:-1], curve[1:])) for curve in curves)
    observed = (products / pairs) / (squares / points)
    # A smooth curve takes up the slow part of independent noise. Each parameter thus lowers the
    # residuals' correlation by about 1 / points (Durbin and Watson 1950).
    correlation = min(observed + parameters / points, 0.95)
    if observed < _SLIGHT or correlation * math.sqrt(pairs) < _SIGNIFICANT:
        return
    factor = math.sqrt((1 + correlation) / (1 - correlation))  # As for the mean of AR(1) noise.
    yield (
        f"The residuals of {series} are correlated in time, by about {correlation:.2f} between "
        "neighbours. The fit assumes independent noise, so its errors and intervals are too "
        f"narrow, by a factor of up to {factor:.1f}. The model may miss part of the curve."
    )
