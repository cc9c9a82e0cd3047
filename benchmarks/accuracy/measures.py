"""How often the intervals of the waves' measures hold the truth, on curves that the fitted model did not make.

With "observed" as the second argument nothing is fitted, and only the bias of the observed measures
is shown.
"""

import sys

import numpy as np
import pandas as pd

import follijax as fj
from benchmarks.simulated.waves import SCHEDULES, random_wave

SHAPES = {"straight": 0.0, "rounded": 0.7}


def measured(rounding: float, days: np.ndarray, count: int, fitted: bool) -> pd.DataFrame:
    rng = np.random.default_rng(21)
    cows, truths = zip(*(random_wave(rng, days, rounding) for _ in range(count)), strict=True)
    herd = {str(k): cow for k, cow in enumerate(cows)}
    results = fj.fit_herd(herd, model=fj.LifeCycle()) if fitted else herd.items()
    tables = [
        fj.measures(result).assign(truth=lambda t, k=k: t.measure.map(truths[int(k)]))
        for k, result in results
    ]
    return pd.concat(tables).query("wave == '1'").dropna(subset="truth")


if __name__ == "__main__":
    count, fitted = int(sys.argv[1]) if sys.argv[1:] else 100, "observed" not in sys.argv
    table = pd.concat(
        measured(rounding, days, count, fitted).assign(design=f"{shape}, {schedule}")
        for shape, rounding in SHAPES.items()
        for schedule, days in SCHEDULES.items()
    )
    table = table.assign(bias=table.observed - table.truth, width=table.upper - table.lower)
    table["holds"] = (100.0 * table.truth.between(table.lower, table.upper)).where(
        table.lower.notna()
    )
    summaries = {
        "bias of the observed value": ("bias", "mean"),
        "% of intervals that hold the truth": ("holds", "mean"),
        "number of intervals": ("holds", "count"),
        "median width": ("width", "median"),
    }
    for title, (column, how) in list(summaries.items())[: 4 if fitted else 1]:
        print(
            f"{title}\n{table.pivot_table(column, 'measure', 'design', how, sort=False).round(2).to_string()}\n"
        )
