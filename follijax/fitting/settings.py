"""The options of a fit, checked, and as `fit.json` records them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TypedDict, Unpack

import numpy as np

from follijax.conventions import in_days
from follijax.errors import real_number, refuse_unknown_options, require, unknown_name, whole_number
from follijax.models.arrays import Numbers, as_float_array

INTERVALS = ("profile", "bootstrap")


class ObjectiveOptions(TypedDict, total=False):
    """Which rows count, and which parameters are free."""

    fix: Mapping[str, Numbers] | None
    free: Sequence[str]
    bounds: Mapping[str, Sequence[float]] | None
    from_day: float | None
    to_day: float | None
    detection_limit: float | None


class SearchOptions(ObjectiveOptions, total=False):
    starts: int
    seed: int
    joint: bool
    steps: int | None
    gauss_newton: bool
    intervals: str | None
    resamples: int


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

    def spans(self, day: float) -> bool:
        return (self.from_day is None or self.from_day <= day) and (self.to_day is None or day <= self.to_day)

    def of_objective(self) -> ObjectiveOptions:
        return {name: getattr(self, name) for name in ObjectiveOptions.__annotations__}  # type: ignore[return-value]


def settings_of(own_optimiser: bool = False, **options: Unpack[SearchOptions]) -> Settings:
    """With the defaults filled in, and in Python's own types."""
    refuse_unknown_options(options, SearchOptions.__annotations__)
    fix, free, bounds = options.get("fix") or {}, options.get("free", ()), options.get("bounds") or {}
    require(hasattr(fix, "items") and hasattr(bounds, "items"), "fix and bounds are dicts, as in fix={'xi': 16}.")
    require(hasattr(free, "__iter__"), "free is a list of names, as in free=['s0'].")
    switches = {"joint": options.get("joint", False), "gauss_newton": options.get("gauss_newton", True)}
    for name, value in switches.items():
        require(value in (True, False, None), f"{name} is True or False, not {value!r}.")
    steps = options.get("steps")

    def number(name: str) -> float | None:
        return None if (value := options.get(name)) is None else real_number(name, in_days(value))

    return Settings(
        fix={name: np.asarray(as_float_array(value)).tolist() for name, value in fix.items()},
        free=[free] if isinstance(free, str) else list(map(str, free)),
        bounds={name: np.ravel(np.asarray(as_float_array(pair))).tolist() for name, pair in bounds.items()},
        starts=whole_number("starts", options.get("starts", 32)),
        seed=whole_number("seed", options.get("seed", 0)),
        from_day=number("from_day"),
        to_day=number("to_day"),
        detection_limit=number("detection_limit"),
        joint=bool(switches["joint"]),
        gauss_newton=bool(switches["gauss_newton"]),
        steps=(10 if switches["gauss_newton"] else 2000) if steps is None else whole_number("steps", steps),
        intervals=options.get("intervals"),
        resamples=whole_number("resamples", options.get("resamples", 1000)),
        own_optimiser=own_optimiser,
    )
