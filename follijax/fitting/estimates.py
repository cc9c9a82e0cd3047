"""The small records that a fit's result is made of."""

from typing import NamedTuple, Self

import numpy as np


class Score(NamedTuple):
    """Over the n measured points. `r` is Pearson's, and None where it is undefined."""

    rmsd: float
    r: float | None
    n: int

    @classmethod
    def of(cls, predicted: np.ndarray, measured: np.ndarray) -> Self:
        varies = np.ptp(predicted) > 0 and np.ptp(measured) > 0
        r = float(np.corrcoef(predicted, measured)[0, 1]) if varies else None
        rmsd = np.sqrt(np.mean((predicted - measured) ** 2))
        return cls(float(rmsd), r, len(measured))


class Noise(NamedTuple):
    """A series' standard deviation at the level f is √(additive² + (proportional · f)²)."""

    kind: str
    additive: float
    proportional: float


class Interval(NamedTuple):
    """A 95% interval.

    An end is None where it is open: the data do not limit the value on that side.
    """

    lower: float | None
    upper: float | None


class Profile(NamedTuple):
    """The lowest loss at each value of one parameter, and the loss at the interval's ends."""

    values: list[float]
    loss: list[float]
    limit: float


class Band(NamedTuple):
    """Pointwise 95% limits, by day and then by follicle."""

    lower: list[float] | list[list[float]]
    upper: list[float] | list[list[float]]


class Bootstrap(NamedTuple):
    """`events` are `deviation_day`, `e2_peak_day` and `e2_peak`; None if outside the record.

    `dominant_probabilities[k]` is the share of refits with k dominant follicles.
    """

    refits: int
    failed: int
    days: list[float]
    bands: dict[str, Band]
    events: dict[str, float | None]
    event_intervals: dict[str, Interval]
    dominant_probabilities: list[float]


class Verdict(NamedTuple):
    """`rating` is "good", "poor" or "unknown".

    For a poor fit there is a likely cause, and what to try instead.
    """

    rating: str
    evidence: str
    cause: str = ""
    flags: str = ""
    """For the command line."""
    arguments: str = ""
    """The same for Python."""
