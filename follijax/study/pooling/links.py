"""The link function of a parameter: the scale on which it is normal between animals."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from follijax.errors import require
from follijax.fitting.problem import Problem
from follijax.fitting.space import constrain, unconstrain

_INSIDE = 1e-3  # How far a value on a bound is moved, as a share of the bound or of the range.


@dataclasses.dataclass(frozen=True)
class Link:
    """The logit between two bounds, the logarithm of the distance from one, or the value itself.

    The linked value is divided by `unit`, so that a change of 1 is large for any parameter.
    """

    lower: float
    upper: float
    unit: float = 1.0

    @classmethod
    def of(cls, problems: Sequence[Problem], field: str) -> Self:
        """Return the link within the declared bounds, or the user's.

        Limits of the search alone do not count.
        """
        if given := _users_bounds(problems, field):
            return cls(*given)
        space = problems[0].space
        spec = space.specs[field]
        first_free = np.flatnonzero(space.free & space.belongs_to([field]))[0]
        is_bounded = spec.search.limits or (spec.search.bounds and not space.log[first_free])
        if is_bounded and not space.relative[first_free]:
            return cls(space.lower[first_free], space.upper[first_free])
        return cls(spec.lower, spec.upper)

    @property
    def name(self) -> str:
        """The distribution between animals."""
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            return "logit-normal"
        if math.isinf(self.lower) and math.isinf(self.upper):
            return "normal"
        return "log-normal" if self.lower == 0 else "shifted log-normal"

    @property
    def is_positive(self) -> bool:
        return self.lower >= 0

    def value(self, linked: np.ndarray) -> np.ndarray:
        return constrain(self.unit * linked, self.lower, self.upper)

    def slope(self, linked: np.ndarray) -> np.ndarray:
        """Return the derivative of the value by the linked value."""
        value = self.value(linked)
        slope = self.unit * np.ones_like(value)
        if math.isfinite(self.lower):
            slope = slope * (value - self.lower)
        if math.isfinite(self.upper):
            slope = slope * (self.upper - value)
        width = self.upper - self.lower
        return slope / width if math.isfinite(width) else slope

    def linked(self, value: np.ndarray) -> np.ndarray:
        """Return the inverse of `value`. A value on a bound is brought a little inside."""
        width = self.upper - self.lower
        finite = [bound for bound in (self.lower, self.upper) if math.isfinite(bound)]

        def margin(bound: float) -> float:
            if not math.isfinite(bound):
                return 0.0
            size = abs(bound) or np.abs(value).max() or max(map(abs, finite)) or 1
            return _INSIDE * min(width, size)

        inside = np.clip(value, self.lower + margin(self.lower), self.upper - margin(self.upper))
        return unconstrain(inside, self.lower, self.upper) / self.unit


def _users_bounds(problems: Sequence[Problem], field: str) -> tuple[float, ...]:
    """Return the bounds that the user gave for a field, or an empty tuple."""
    given = problems[0].settings.bounds
    bounds = set()
    for problem in problems:
        space = problem.space
        for name in itertools.compress(space.names, space.free & space.belongs_to([field])):
            bounds.add(tuple(given.get(name, given.get(field, ()))))
    require(
        len(bounds) == 1,
        f"In a pooled fit, all follicles draw {field} from one distribution, "
        f"so they need the same bounds. Give the bounds for {field}, and not for single follicles.",
    )
    return bounds.pop()
