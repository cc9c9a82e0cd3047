"""Starts in the valleys beside a fit's best optimum."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest

import follijax as fj
from follijax.fitting.problem import Problem
from follijax.fitting.search.outcome import Effort
from follijax.fitting.search.valleys import starts_in_other_valleys
from follijax.fitting.settings import Settings

DAYS = np.arange(0, 6.1, 0.5)


class Swing(fj.OdeModel):
    """y = 5 + height sin(pace t), whose loss has many valleys in the pace."""

    pace: float = fj.parameter(0, 4, default=1.0, fit="y")
    height: float = fj.parameter(default=1.0, fit="y")
    valleys: ClassVar = {"pace": (1.0, 3.0, 9.0)}

    def initial_values(self):
        return {"y": 5.0}

    def rates(self, t, y):
        return {"y": self.height * self.pace * jnp.cos(self.pace * t)}


def test_a_parameter_is_held_in_each_other_valley_within_its_bounds_while_the_rest_adapt():
    cow = fj.Cow("A", series={"y": list(zip(DAYS, 5 + 2 * np.sin(3 * DAYS), strict=True))})
    problem = Problem(cow, Swing(), Settings())
    (stage,) = problem.stages
    best = problem.vector_of({"pace": 1.1, "height": 1.5})
    space = problem.space_for(stage, best)
    effort = Effort(tolerance=1e-6, budget=1000, least_gain=1e-9)
    (start,) = starts_in_other_valleys(problem, stage, space, best, effort)
    found = dict(zip(space.names, start, strict=True))
    assert found["pace"] == pytest.approx(3.0, rel=1e-12)
    assert found["height"] == pytest.approx(2.0, rel=0.01)
