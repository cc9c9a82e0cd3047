"""The options of a fit: their defaults, their checks, and their form in `fit.json`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypedDict, cast

from follijax.conventions import in_days, series_name
from follijax.errors import real_number, refuse_unknown_options, require, unknown_name, whole_number

INTERVALS = ("profile", "bootstrap")
NOISE_KINDS = ("additive", "proportional", "combined")
FOLLOWS_LEVEL = ("proportional", "combined")
"""The kinds of noise that grow with the level."""
LEAST_SQUARES = "least squares"
"""The noise of a series for which the user names none."""
COUNTS = "counts"
"""The noise of histograms, which is at least that of counting."""
_STEPS_WITHOUT_NEWTON = 2000
PRIOR_KINDS = ("normal", "lognormal")
Prior = tuple[str, float, float]
"""("normal", mean, sd), or ("lognormal", median, sd of the logarithm)."""


class FitOptions(TypedDict, total=False):
    """The keyword arguments of `fit`, for the functions that pass them on."""

    fix: Mapping[str, Any] | None
    free: Sequence[str]
    bounds: Mapping[str, Sequence[float]] | None
    noise: Mapping[str, str] | None
    priors: Mapping[str, Prior | None] | None
    from_day: float | None
    to_day: float | None
    detection_limit: float | None
    solver: Any
    cells: int | None
    starts: int
    seed: int
    joint: bool
    steps: int | None
    gauss_newton: bool
    intervals: str | None
    resamples: int


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options with which a fit was made.

    `fit` explains them, and takes its defaults from here.
    """

    fix: Mapping[str, float | Sequence[float]] = dataclasses.field(default_factory=dict)
    free: Sequence[str] = ()
    bounds: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)
    starts: int = 32
    seed: int = 0
    from_day: float | None = None
    to_day: float | None = None
    detection_limit: float | None = None
    joint: bool = False
    gauss_newton: bool = True
    steps: int = 10
    intervals: str | None = None
    resamples: int = 1000
    own_optimiser: bool = False
    noise: Mapping[str, str] = dataclasses.field(default_factory=dict)
    priors: Mapping[str, Prior | None] = dataclasses.field(default_factory=dict)
    solver: str | None = None
    cells: int | None = None

    @classmethod
    def of(cls, **options: Any) -> Self:
        """Check a user's options, and convert them to Python's own types.

        None stands for the default.
        """
        refuse_unknown_options(options, [*FitOptions.__annotations__, "own_optimiser"])
        given = {name: value for name, value in options.items() if value is not None}

        checks = {"fix": _numbers, "bounds": _range, "noise": _noise_kind, "priors": _prior}
        for name, check in checks.items():
            entries = given.get(name) or {}
            require(hasattr(entries, "items"), f"{name} must be a dict, as in {_EXAMPLES[name]}.")
            given[name] = {key: check(key, value) for key, value in entries.items()}
        given["noise"] = {series_name(name): kind for name, kind in given["noise"].items()}
        given["free"] = _names(given.get("free", ()))

        for name in options.keys() & {"joint", "gauss_newton"}:
            value = options[name]
            require(value in (True, False, None), f"{name} must be True or False, not {value!r}.")
            given[name] = bool(value)
        if not given.get("gauss_newton", True):
            given.setdefault("steps", _STEPS_WITHOUT_NEWTON)
        for name in given.keys() & {"starts", "seed", "steps", "resamples", "cells"}:
            given[name] = whole_number(name, given[name])
        for name in given.keys() & {"from_day", "to_day", "detection_limit"}:
            given[name] = real_number(name, in_days(given[name]))
        if "solver" in given:
            from follijax.solvers.request import checked_solver  # --help must not wait for JAX.

            given["solver"] = checked_solver(given["solver"])
        return cls(**given)

    def __post_init__(self) -> None:
        require(1 <= self.starts <= 100_000, "starts must lie between 1 and 100,000.")
        require(self.seed >= 0, "seed must not be negative.")
        require(self.steps >= 0, "steps must not be negative.")
        require(20 <= self.resamples <= 100_000, "resamples must lie between 20 and 100,000.")
        if self.cells is not None:
            require(
                self.cells >= 16 and self.cells % 8 == 0, "cells must be a multiple of 8, from 16."
            )
        limit = self.detection_limit
        first = self.from_day
        last = self.to_day
        require(
            limit is None or 0 < limit < math.inf,
            "The detection limit must be a positive number of mm.",
        )
        for day in (first, last):
            require(day is None or math.isfinite(day), "--from and --to must be finite.")
        require(
            first is None or last is None or first < last,
            "The wave must begin (--from) before it ends (--to).",
        )
        if self.intervals not in (None, *INTERVALS):
            raise unknown_name("kind of interval", str(self.intervals), INTERVALS)

    def are_same_as(self, other: Self) -> bool:
        """Return whether they say the same. A stored prior comes back as a list, not a tuple."""

        def with_lists(settings: Settings) -> dict[str, Any]:
            priors = {name: prior and list(prior) for name, prior in settings.priors.items()}
            return vars(settings) | {"priors": priors}

        return with_lists(self) == with_lists(other)

    def spans(self, day: float) -> bool:
        """Return whether a day lies between `from_day` and `to_day`."""
        is_too_early = self.from_day is not None and day < self.from_day
        is_too_late = self.to_day is not None and day > self.to_day
        return not (is_too_early or is_too_late)

    def of_objective(self) -> FitOptions:
        """Return the options that define what is minimised, and not how it is searched."""
        names = (
            "fix",
            "free",
            "bounds",
            "from_day",
            "to_day",
            "detection_limit",
            "noise",
            "priors",
            "solver",
            "cells",
        )
        return cast(FitOptions, {name: getattr(self, name) for name in names})


_EXAMPLES = {
    "fix": "fix={'xi': 16}",
    "bounds": "bounds={'nu': (1, 4)}",
    "noise": "noise={'estradiol': 'proportional'}",
    "priors": "priors={'xi': ('lognormal', 16, 0.1)}",
}


def _numbers(name: str, given: Any) -> Any:
    from follijax.models.arrays import as_float_array  # The command's help must not wait for JAX.

    return as_float_array(given).tolist()


def _range(name: str, given: Any) -> list[float]:
    ends = _numbers(name, given)
    is_pair = isinstance(ends, list) and len(ends) == 2 and ends[0] < ends[1]
    require(is_pair, f"The bounds of {name} must be a low and a higher number.")
    return ends


def _noise_kind(series: str, kind: str) -> str:
    if kind not in NOISE_KINDS:
        raise unknown_name("kind of noise", str(kind), NOISE_KINDS)
    return kind


def _prior(name: str, given: Any) -> Prior | None:
    if given is None:
        return None
    is_triple = isinstance(given, tuple | list) and len(given) == 3
    require(
        is_triple,
        f"The prior of {name} is a kind, a centre and a spread, as in {_EXAMPLES['priors']}.",
    )
    kind, *numbers = given
    centre, spread = (real_number(f"The prior of {name}", number) for number in numbers)
    if kind not in PRIOR_KINDS:
        raise unknown_name("kind of prior", str(kind), PRIOR_KINDS)
    require(
        math.isfinite(centre) and 0 < spread < math.inf,
        f"The prior of {name} needs a positive, finite spread.",
    )
    require(
        kind == "normal" or centre > 0, f"The log-normal prior of {name} needs a positive median."
    )
    return kind, centre, spread


def _names(free: Any) -> list[str]:
    require(hasattr(free, "__iter__"), "free must be a list of names, as in free=['s0'].")
    return [free] if isinstance(free, str) else [str(name) for name in free]
