"""Pooling against R's nlme, and how it grows with the herd.

Needs Rscript with nlme and deSolve, and a C compiler.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import follijax as fj
from benchmarks.simulated.cows import random_herd
from benchmarks.speed.timing import process, race


def against_nlme() -> None:
    """Diameters without censoring, from the same model: γ, κ and ξ correlated, x(0) by follicle, ν and η shared."""
    herd = random_herd(np.random.default_rng(6), 24, limit=0, blood=False)
    (ours,), pooled = (
        race(lambda: fj.pool(herd, by_group=[]).converged, rounds=3),
        fj.pool(herd, by_group=[]),
    )
    with tempfile.TemporaryDirectory() as folder:
        herd.table().to_csv(f"{folder}/herd.csv", index=False)
        subprocess.run(
            ["Rscript", Path(__file__).with_name("nlme_baseline.R").resolve()],
            cwd=folder,
            check=True,
        )
        theirs = pd.read_csv(f"{folder}/nlme.csv", index_col="parameter")
    table = pooled.table().pivot(index="parameter", columns="term", values="value")
    table = table.join(theirs.rename(columns={"typical": "typical_nlme", "spread": "spread_nlme"}))
    table["error"] = pd.Series(pooled.standard_errors)
    table["apart, in errors"] = (table.typical - table.typical_nlme) / table.error
    print(table.drop(columns="seconds").to_string(float_format="{:.4g}".format))
    print(
        f"nlme {theirs.seconds.iloc[0]:.1f} s, follijax {ours:.2f} s: "
        f"{theirs.seconds.iloc[0] / ours:.1f}x"
    )


def growth() -> None:
    herds = [random_herd(np.random.default_rng(7), cows) for cows in (24, 240)]
    t, t10 = race(*(lambda herd=herd: fj.pool(herd).converged for herd in herds), rounds=1)
    m, m10 = (process([sys.executable, "-m", __spec__.name, str(cows)])[1] for cows in (24, 240))
    print(
        "24 to 240 cows: "
        f"{t:.1f} to {t10:.1f} s ({t10 / t:.1f}x), {m:.0f} to {m10:.0f} MB ({m10 / m:.2f}x)"
    )


if __name__ == "__main__" and sys.argv[1:]:
    fj.pool(random_herd(np.random.default_rng(7), int(sys.argv[1])))
elif __name__ == "__main__":
    against_nlme()
    growth()
