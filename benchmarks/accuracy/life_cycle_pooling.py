"""Pooled life-cycle fits of herds of whole cycles that no model of this package made.

Each herd has six control and six treated heifers. The treatment multiplies the growth rate by 0.8,
and changes nothing else. Each herd's line is printed as it is done.
"""

import sys

import numpy as np
import pandas as pd

import follijax as fj
from benchmarks.simulated.cycles import random_cycle

RATIO = 0.8


def one_herd(seed: int) -> dict[str, float]:
    rng, groups = np.random.default_rng([19, seed]), [("control", 1.0), ("treated", RATIO)] * 6
    herd = fj.Herd(
        random_cycle(rng, str(k), group=group, faster=ratio)
        for k, (group, ratio) in enumerate(groups)
    )
    result = fj.pool(herd, model=fj.LifeCycle())
    ratios = result.table().dropna(subset="p").set_index("parameter")
    growth, others = ratios.loc["growth_rate"], ratios.p.drop("growth_rate") < 0.05
    return {
        "converged": result.converged,
        "growth ratio": growth.value,
        "its interval holds": growth.lower <= RATIO <= growth.upper,
        "growth differs": growth.p < 0.05,
        "another differs": others.any(),
        **others,
    }


if __name__ == "__main__":
    rows = []
    for seed in range(*map(int, sys.argv[1:] or [30])):
        rows.append(one_herd(seed))
        print(
            seed,
            {name: round(float(value), 3) for name, value in rows[-1].items() if value},
            flush=True,
        )
    print(pd.DataFrame(rows).astype(float).mean().round(3).to_string())
