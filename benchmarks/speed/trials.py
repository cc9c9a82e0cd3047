"""A trial of 1,000 cows against SciPy and Numba, its error, and how it grows with cows and days."""

import dataclasses
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import follijax as fj
from benchmarks.speed.numba_cycle import NumbaEngine
from benchmarks.speed.timing import process, race, seconds
from follijax.runtime.devices import in_parallel
from follijax.trials.plan import TrialPlan, make_plan

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from scipy_cycle import ScipyCow

COWS, DAYS, SCIPY_COWS = 1000, 30, 24
NUMBA_STEPS = (0.25, 0.1, 0.05, 0.025)


def ovulations(plan: TrialPlan) -> pd.Series:
    tables = [tables.ovulations for tables in in_parallel(plan.tables, range(plan.cohorts))]
    return pd.concat(tables).set_index(["cow", "follicle"]).day


def agreeing(found: pd.Series, truth: pd.Series) -> float:
    """Return the share of cows in whom the same follicles ovulate, within 0.01 day."""
    is_wrong = ~((found - truth).abs() <= 0.01)
    return 1 - is_wrong.groupby("cow").any().sum() / COWS


def command(cache: str, cows: int, days: int, *flags: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as out:
        options = ["--cows", str(cows), "--days", str(days), "--out", out, *flags]
        return process(
            [sys.executable, "-m", "follijax", "trial", "ovsynch", *options], FOLLIJAX_CACHE=cache
        )


def main() -> None:
    plan = make_plan("ovsynch", COWS, "heifers", (0, 21), DAYS, 0)
    by_numba = {
        step: dataclasses.replace(plan, engine=NumbaEngine(plan.model, step))
        for step in (*NUMBA_STEPS, 0.005)
    }
    truth = ovulations(by_numba[0.005])
    ours, shares = (
        agreeing(ovulations(plan), truth),
        {h: agreeing(ovulations(by_numba[h]), truth) for h in NUMBA_STEPS},
    )
    step = next((step for step in NUMBA_STEPS if shares[step] >= ours), NUMBA_STEPS[-1])
    print(f"Cows within 0.01 day of a converged solve: {ours:.1%}; Numba by step: {shares}")

    cohort = plan.settled(0)
    models = [cohort.model_of(cow, DAYS, plan.protocols[0].doses()) for cow in range(SCIPY_COWS)]

    def by_scipy(tolerance: float) -> float:
        runs = (
            lambda m=model: ScipyCow(m, tolerance).run(float(m.protocol_day) + DAYS)
            for model in models
        )
        return COWS * np.mean([seconds(run) for run in runs])

    solved, numba, whole = race(
        lambda: ovulations(plan),
        lambda: ovulations(by_numba[step]),
        lambda: fj.trial("ovsynch", cows=COWS),
        rounds=3,
    )
    print(
        f"Solving: {solved:.2f} s; Numba at {step}: "
        f"{numba:.2f} s, ratio {numba / solved:.2f}; fj.trial {whole:.2f} s"
    )
    with tempfile.TemporaryDirectory() as cache:
        first, (second, _) = command(cache, COWS, DAYS)[0], command(cache, COWS, DAYS)
        print(f"The command: {first:.1f} s at first, then {second:.1f} s")
        for tolerance in (1e-8, 1e-5):
            base = by_scipy(tolerance)
            print(
                f"SciPy at {tolerance:g}: "
                f"{base:.0f} s; {base / whole:.0f}x fj.trial, {base / second:.0f}x the command"
            )
        for cows, days in ((COWS, DAYS), (10 * COWS, DAYS), (COWS, 100), (COWS, 200)):
            print(
                "{} cows, {} days: {:.1f} s, {:.0f} MB".format(
                    cows, days, *command(cache, cows, days, "--no-report")
                )
            )


if __name__ == "__main__":
    main()
