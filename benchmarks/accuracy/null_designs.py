"""How often each test of the groups rejects in designs with dropouts, blocks, factors and periods.

The groups do not differ. The argument is the number of studies of each design.
"""

import multiprocessing
import sys

import numpy as np
import pandas as pd

import follijax as fj
from tests.simulated_studies import null_study

DESIGNS = ("dropouts", "blocks", "factorial", "crossover", "doses")


def p_values(design: str, seed: int) -> pd.DataFrame:
    cows, options = null_study(np.random.default_rng([seed, DESIGNS.index(design)]), design)
    study = fj.describe(cows, **options)
    of_the_group = study.effects.effect.str.match("group|trend")
    pairs = study.groups.dropna(subset="p").assign(effect="difference")
    tests = pd.concat([study.effects[of_the_group], pairs]).query("scope == 'animal'")
    return tests[["effect", "test", "p"]].assign(design=design)


if __name__ == "__main__":
    studies = int(sys.argv[1]) if sys.argv[1:] else 200
    with multiprocessing.get_context("spawn").Pool() as pool:
        tables = pool.starmap(
            p_values, [(design, seed) for design in DESIGNS for seed in range(studies)]
        )
    table = pd.concat(tables).assign(percent=lambda table: 100 * (table.p < 0.05))
    by_test = table.groupby(["design", "effect", "test"], sort=False).percent
    print(by_test.agg(["size", "mean"]).round(1).to_string())
