"""The random arrival of small follicles in the closed cycle.

Each day's arrivals enter at the start of that day.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from follijax.errors import require
from follijax.models.arrays import as_float_array
from follijax.models.base import with_fields
from follijax.models.closed_cycle import ClosedCycle
from follijax.models.inputs import Doses

_MOST_A_DAY = 24
_SIZE_RANGE = (0.8, 1.2)  # Relative to `arrival_size`.
_HIGHEST_RATE = _MOST_A_DAY / 2.4  # A Poisson count with this mean hardly ever exceeds the room.


class Arrivals(NamedTuple):
    x: Float[np.ndarray, "span arrival"]
    s_bar: Float[np.ndarray, "span arrival"]
    vigour: Float[np.ndarray, "span arrival"]
    fsh_need: Float[np.ndarray, "span arrival"]


def draw_arrivals(
    model: ClosedCycle, lengths: Float[np.ndarray, " span"], rng: np.random.Generator
) -> tuple[Int[np.ndarray, " span"], Arrivals]:
    """Return a Poisson count for each span of up to a day, and traits for at least so many.

    The same random numbers are drawn whatever the parameters are, so a small change to them changes
    few cows.
    """
    rate = float(np.asarray(model.arrival_rate))
    size = float(np.asarray(model.arrival_size))
    maturity = float(np.asarray(model.arrival_maturity))
    vigour_spread = float(np.asarray(model.vigour_spread))
    need_spread = float(np.asarray(model.need_spread))
    require(rate <= _HIGHEST_RATE, f"arrival_rate can be at most {_HIGHEST_RATE:g} a day.")
    shape = len(lengths), _MOST_A_DAY
    # The waits of a Poisson process are exponential. Here they are in units of the mean wait.
    times = np.cumsum(rng.exponential(size=shape), axis=1)
    counts = np.sum(times < rate * lengths[:, None], axis=1)
    x = size * rng.uniform(*_SIZE_RANGE, shape)
    vigour, need = rng.standard_normal((2, *shape))
    traits = Arrivals(
        x=x,
        s_bar=np.full(shape, maturity),
        vigour=np.exp(vigour_spread * vigour),
        fsh_need=np.exp(need_spread * need),
    )
    return counts, traits


def with_follicles(
    model: ClosedCycle, rows: Sequence[Sequence[float]], protocol: Doses | None = None
) -> ClosedCycle:
    """Return the model with these follicles.

    Each row is a day of entry, and then the fields of `Arrivals`.
    """
    entry_day, x, s_bar, vigour, fsh_need = np.transpose(rows)
    arrays = {
        "entry_day": entry_day,
        "x0": x,
        "s0": x * s_bar,
        "vigour": vigour,
        "fsh_need": fsh_need,
    }
    fields = {name: as_float_array(values) for name, values in arrays.items()}
    return with_fields(model, fields | {"removal_day": None, "protocol": protocol})


def with_random_follicles(model: ClosedCycle, days: int) -> ClosedCycle:
    """Return the model with the follicles that arrive in so many days, the same at each call."""
    counts, traits = draw_arrivals(model, np.ones(days), np.random.default_rng(0))
    arrivals = []
    for day in range(days):
        for place in range(counts[day]):
            own_traits = [trait[day, place] for trait in traits]
            arrivals.append((day, *own_traits))
    return with_follicles(model, arrivals)
