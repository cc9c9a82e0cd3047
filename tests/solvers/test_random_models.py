"""A sample of the generators. benchmarks/accuracy/random_models.py runs them in thousands."""

import pytest
from random_models import FAMILIES, run

QUICK = {
    "compartments_in_a_block",
    "rebounds",
    "awkward_days",
    "on_a_sheet",
    FAMILIES["grids"][0].__name__,
}
CASES = [
    pytest.param(case, id=case.__name__, marks=() if case.__name__ in QUICK else pytest.mark.slow)
    for cases in FAMILIES.values()
    for case in cases
]


@pytest.mark.parametrize("case", CASES)
def test_random_models_come_out_right(case):
    outcomes = {seed: run(case, seed) for seed in range(6)}
    assert outcomes == dict.fromkeys(outcomes, ("right", ""))
