"""Pooled fits of simulated herds of 24: coverage, the error in ν, false differences, and power."""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import follijax as fj
from benchmarks.simulated.cows import SPREADS, TYPICAL, random_herd
from follijax.study.inference.results import holm


def one_herd(rng: np.random.Generator, xi_ratio: float) -> tuple[dict, list[dict]]:
    herd = random_herd(rng, 24, xi_ratio)
    fits = dict(fj.fit_herd(herd))
    pooled = fj.pool(herd)
    truths = {
        "typical": TYPICAL,
        "spread": SPREADS,
        "ratio": dict.fromkeys(TYPICAL, 1) | {"xi": xi_ratio},
    }
    holds = [
        {
            "term": r.term,
            "parameter": r.parameter,
            "holds": r.lower <= truths[r.term][r.parameter] <= r.upper,
        }
        for r in pooled.rows
    ]
    table = pooled.table().set_index(["term", "parameter"])
    singles = pd.DataFrame([fit.parameters | {"group": fit.cow.group} for fit in fits.values()])
    singles["x0"] = singles.filter(like="x0_").mean(axis=1)
    # The same family of tests on the logarithms of single fits, with the same adjustment.
    names = list(table.loc["ratio"].index)
    welch = stats.ttest_ind(
        *(np.log(members[names].clip(1e-9)) for _, members in singles.groupby("group")),
        equal_var=False,
    ).pvalue
    return {
        "converged": pooled.converged,
        "nu error": abs(table.value["typical", "nu"] - TYPICAL["nu"]),
        "nu error, single": np.median(abs(singles.nu - TYPICAL["nu"])),
        "any difference": (table.p < 0.05).any(),
        "xi differs": table.p["ratio", "xi"] < 0.05,
        "xi differs, single": holm(welch)[names.index("xi")] < 0.05,
    }, holds


if __name__ == "__main__":
    rng, herds = np.random.default_rng(5), int(sys.argv[1]) if sys.argv[1:] else 100
    for xi_ratio, count in ((1.0, herds), (1.1, herds // 2)):
        summaries, holds = zip(*(one_herd(rng, xi_ratio) for _ in range(count)), strict=True)
        summary, coverage = (
            pd.DataFrame(summaries),
            pd.DataFrame([row for herd_rows in holds for row in herd_rows]),
        )
        print(
            f"\n{count} herds, xi ratio "
            f"{xi_ratio}\n{summary.agg(['mean', 'median']).astype(float).round(3).to_string()}"
        )
        print(
            (100 * coverage.pivot_table("holds", "term", "parameter", sort=False, margins=True))
            .round(1)
            .to_string(),
            flush=True,
        )
