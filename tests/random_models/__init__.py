"""Seeded families of random models whose answers are known, with awkward values drawn on purpose.

A case takes a random generator, and raises `Wrong` for a wrong number that came without a word. It
raises `Told` if the product said that it had no answer. All cases of a family share their shapes,
so that they compile once.
"""

import numpy as np

from . import doses, gradients, grids, triggers
from .judging import Told, Wrong, outcome_of

FAMILIES = {
    "gradients": gradients.CASES,
    "grids": grids.CASES,
    "triggers": triggers.CASES,
    "doses": doses.CASES,
}


def run(case, seed):
    """Return "right", "told" or "wrong", and the reason."""
    return outcome_of(lambda: case(np.random.default_rng(seed)))


__all__ = ["FAMILIES", "Told", "Wrong", "run"]
