"""The days on which a solution is saved."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from follijax.errors import require
from follijax.models.parameters import as_float_array, is_traced

_MOST_DAYS = 10_000_000


def days_until(last: float, step: float) -> Float[np.ndarray, " day"]:
    """0, step, 2 step, … and `last` itself."""
    require(0 < last < math.inf and 0 < step < math.inf, "days and step must be positive numbers.")
    require(
        last / step <= _MOST_DAYS, f"That is over {_MOST_DAYS:,} saved times, too many for memory. Use a longer step."
    )
    return np.append(np.round(step * np.arange(math.ceil(last / step - 1e-9)), 12), last)


def checked_days(days: Any) -> Float[Array, " day"]:
    days = as_float_array(days)
    days = days if days.ndim else days[None]
    require(days.ndim == 1 and days.size, "days must be a number, or a list of at least one.")
    if not is_traced(days):
        values = np.asarray(days)
        ordered = np.isfinite(values).all() and values[0] >= 0 and (np.diff(values) >= 0).all()
        require(ordered, "days must be finite, must not be negative, and must not decrease.")
    return days
