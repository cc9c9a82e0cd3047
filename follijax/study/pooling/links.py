"""The link function of a parameter: the scale on which it is normal between animals."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from follijax.errors import require
from follijax.fitting.problem import Problem
from follijax.fitting.space import constrain, unconstrain

_INSIDE = 1e-3


class Link(NamedTuple):
    """The logit between two bounds, the logarithm of the distance from one, or else the value itself.

    The linked value is divided by `unit`, so that a change of 1 is large for any parameter.
    """

    lower: float
    upper: float
    unit: float = 1.0

    @classmethod
    def of(cls, problems: Sequence[Problem], field: str) -> Self:
        """Return the link within the declared bounds, or the user's. Limits of the search alone do not count."""
        space = problems[0].space
        given = problems[0].settings.bounds
        spec = problems[0].space.specs[field]
        free = [k for k in space.indices([field]) if space.free[k]]
        names = set()
        for problem in problems:
            own = problem.space
            names |= {own.names[k] for k in own.indices([field]) if own.free[k]}
        bounds = {tuple(given.get(name, given.get(field, ()))) for name in names}
        require(
            len(bounds) == 1,
            f"In a pooled fit, all follicles draw {field} from one distribution, so they need the same bounds. "
            f"Give the bounds for {field}, and not for single follicles.",
        )
        if ends := bounds.pop():
            return cls(*ends)
        declared = spec.search.limits or (spec.search.bounds and not space.log[free[0]])
        if declared and not space.relative[free[0]]:
            return cls(space.lower[free[0]], space.upper[free[0]])
        return cls(spec.lower, spec.upper)

    @property
    def name(self) -> str:
        bounded = math.isfinite(self.lower) + math.isfinite(self.upper)
        return (
            "normal",
            "log-normal" if self.lower == 0 else "shifted log-normal",
            "logit-normal",
        )[bounded]

    @property
    def is_positive(self) -> bool:
        return self.lower >= 0

    def value(self, linked: np.ndarray) -> np.ndarray:
        return constrain(self.unit * linked, self.lower, self.upper)

    def slope(self, linked: np.ndarray) -> np.ndarray:
        """Return the derivative of the value by the linked value."""
        value = self.value(linked)
        distances = [
            distance
            for distance in (value - self.lower, self.upper - value)
            if np.isfinite(distance).all()
        ]
        width = self.upper - self.lower if len(distances) == 2 else 1
        return self.unit * math.prod(distances, start=np.ones_like(value)) / width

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
