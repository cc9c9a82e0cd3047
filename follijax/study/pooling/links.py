"""The scale on which a parameter is normal between cows."""

import math
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit, logit

from follijax.fitting.problem import Problem


class Link(NamedTuple):
    """The logarithm of a positive parameter, the logit of one between two bounds, or else the value itself."""

    kind: Literal["log", "logit", "identity"]
    lower: float = 0.0
    upper: float = 1.0

    def value(self, linked: np.ndarray) -> np.ndarray:
        if self.kind == "logit":
            return self.lower + (self.upper - self.lower) * expit(linked)
        return np.exp(linked) if self.kind == "log" else linked

    def slope(self, linked: np.ndarray) -> np.ndarray:
        if self.kind == "logit":
            return (self.upper - self.lower) * expit(linked) * expit(-linked)
        return np.exp(linked) if self.kind == "log" else np.ones_like(linked)

    def linked(self, value: np.ndarray) -> np.ndarray:
        """A value on a bound is brought a little inside."""
        if self.kind == "logit":
            return logit(np.clip((value - self.lower) / (self.upper - self.lower), 1e-3, 1 - 1e-3))
        return np.log(np.maximum(value, 1e-300)) if self.kind == "log" else value


def link_of(problem: Problem, field: str) -> Link:
    layout, space = problem.layout, problem.space
    spec, k = layout.specs[field], next(k for k in layout.indices([field]) if space.free[k])
    declared = (
        math.isfinite(spec.upper - spec.lower) or spec.search.limits or (spec.search.bounds and not layout.log[k])
    )
    if not space.relative[k] and (declared or field in problem.settings.bounds):
        return Link("logit", space.lower[k], space.upper[k])
    return Link("log" if spec.lower >= 0 else "identity")
