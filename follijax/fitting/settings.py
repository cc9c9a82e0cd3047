"""The options of a fit, as `fit.json` records them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

from follijax.errors import require, unknown_name

INTERVALS = ("profile", "bootstrap")


def default_steps(gauss_newton: bool) -> int:
    return 10 if gauss_newton else 2000


@dataclasses.dataclass(frozen=True)
class Settings:
    """See `fit`."""

    fix: Mapping[str, float | Sequence[float]]
    free: Sequence[str]
    bounds: Mapping[str, Sequence[float]]
    starts: int
    seed: int
    from_day: float | None
    to_day: float | None
    detection_limit: float | None
    joint: bool
    gauss_newton: bool
    steps: int
    intervals: str | None
    resamples: int
    own_optimiser: bool

    def __post_init__(self) -> None:
        require(1 <= self.starts <= 100_000, "starts must lie between 1 and 100,000.")
        require(self.seed >= 0, "seed must not be negative.")
        require(self.steps >= 0, "steps must not be negative.")
        require(20 <= self.resamples <= 100_000, "resamples must lie between 20 and 100,000.")
        limit, first, last = self.detection_limit, self.from_day, self.to_day
        require(limit is None or 0 < limit < math.inf, "The detection limit must be a positive number of mm.")
        require(all(day is None or math.isfinite(day) for day in (first, last)), "--from and --to must be finite.")
        require(first is None or last is None or first < last, "The wave must begin (--from) before it ends (--to).")
        if self.intervals not in (None, *INTERVALS):
            raise unknown_name("kind of interval", str(self.intervals), INTERVALS)
        for name, pair in self.bounds.items():
            require(len(pair) == 2 and pair[0] < pair[1], f"The bounds of {name} must be a low and a higher number.")
