"""How often 95% intervals hold the truth, and two-stage against joint fits, on 200 simulated cows."""

import sys

import numpy as np
import pandas as pd
from cows import observe, random_model

import follijax as fj


def holds(interval: tuple, truth: float) -> bool:
    lower, upper = interval
    return (lower is None or lower <= truth) and (upper is None or truth <= upper)


def main(cows: int) -> None:
    rng, herd, truths, rows = np.random.default_rng(2), {}, {}, []
    while len(herd) < cows:
        model, name = random_model(rng, 3), f"simulated-{len(herd)}"
        cow = observe(model, rng, name, scans=np.arange(13.0), bloods=np.arange(0, 12.1, 0.5), limit=5.0)
        if len(cow.follicles) == 3:  # a follicle that is never seen would leave the fit with the wrong model
            herd[name], truths[name] = cow, model.parameters()
    for fit in ("two-stage", "joint"):
        for kind in ("profile", "bootstrap"):
            for name, result in fj.fit_herd(herd, joint=fit == "joint", intervals=kind, resamples=200):
                if isinstance(result, Exception):
                    raise result
                for parameter, interval in result.intervals.items():
                    truth = truths[name][parameter]
                    row = {"fit": fit, "kind": kind, "parameter": "x0" if parameter.startswith("x0") else parameter}
                    row |= {"holds": holds(interval, truth), "open": None in interval, "e2_rmsd": result.estradiol.rmsd}
                    rows.append(row | {"error": abs(result.parameters[parameter] / truth - 1)})
            print(f"done: {fit}, {kind}", file=sys.stderr)
    table = pd.DataFrame(rows)
    for column in ("holds", "open"):
        shares = table.pivot_table(column, "parameter", ["kind", "fit"], sort=False, margins=True)
        print(f"% of intervals: {column}\n{(100 * shares).round(1)}\n")
    points = table[(table.kind == "bootstrap") & table.parameter.isin(["nu", "xi", "alpha"])]
    print(
        "% error of the estimate\n",
        (100 * points.groupby(["parameter", "fit"]).error.quantile([0.5, 0.9]).unstack()).round(1),
    )
    print("estradiol RMSD\n", points.groupby("fit").e2_rmsd.agg(["median", "max"]).round(3))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
