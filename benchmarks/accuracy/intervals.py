"""How often each kind of 95% interval holds the truth, and two-stage against joint fits, on 200 simulated cows."""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

import follijax as fj
from benchmarks.simulated.cows import observe, random_model


def holds(interval: tuple, truth: float) -> bool:
    lower, upper = interval
    return (lower is None or lower <= truth) and (upper is None or truth <= upper)


def of_parameters(result: fj.FitResult, truth: fj.CompetingFollicles, kind: str) -> Iterator[dict]:
    """A standard error stands for the interval of Student's t."""
    values, joint = truth.parameters(), result.settings.joint
    for name, error in result.standard_errors.items():
        of_blood = name in ("alpha", "epsilon", "e2_0")
        freedom = (
            result.size.n + result.estradiol.n - 11
            if joint
            else result.estradiol.n - 3
            if of_blood
            else result.size.n - 8
        )
        value, reach = result.parameters[name], stats.t.ppf(0.975, freedom) * error
        interval = (value - reach, value + reach) if kind == "error" else result.intervals[name]
        row = {
            "of": "x0" if name.startswith("x0") else name,
            "determined": result.table().status[name] == "fitted",
        }
        yield row | {"holds": holds(interval, values[name]), "error": abs(value / values[name] - 1)}


def main(cows: int) -> None:
    rng, herd, truths, rows = np.random.default_rng(2), {}, {}, []
    while len(herd) < cows:
        model, name = random_model(rng, 3), f"simulated-{len(herd)}"
        cow = observe(
            model, rng, name, scans=np.arange(13.0), bloods=np.arange(0, 12.1, 0.5), limit=5.0
        )
        if (
            len(cow.follicles) == 3
        ):  # a follicle that is never seen would leave the fit with the wrong model
            herd[name], truths[name] = cow, model
    for kind in sys.argv[2:] or ("error", "profile", "bootstrap"):
        for fit in ("two-stage", "joint"):
            intervals, labels = None if kind == "error" else kind, {"fit": fit, "kind": kind}
            for name, result in fj.fit_herd(
                herd, joint=fit == "joint", intervals=intervals, resamples=200
            ):
                rows += [labels | row for row in of_parameters(result, truths[name], kind)]
            print(f"done: {fit}, {kind}", file=sys.stderr)
    table = pd.DataFrame(rows)
    for title, part in {"all": table, "determined": table[table.determined]}.items():
        shares = part.groupby(["of", "kind", "fit"], sort=False).holds.agg(
            lambda held: f"{100 * held.mean():.1f} ({len(held)})"
        )
        print(
            "% that hold the truth (of how many), "
            f"{title}\n{shares.unstack(['kind', 'fit']).fillna('').to_string()}\n"
        )
    points = table[(table.kind == table.kind[0]) & table["of"].isin(["nu", "xi", "alpha"])]
    print(
        "% error of the estimate\n",
        (100 * points.groupby(["of", "fit"]).error.quantile([0.5, 0.9]).unstack()).round(1),
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
