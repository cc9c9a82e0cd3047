"""Boehm's stiff problem: `fj.fit` beside SciPy's least squares over LSODA, from the same 32 starts.

SciPy may take 60 steps from each start, as `fj.fit` does before it polishes the best.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import least_squares

import follijax as fj
from follijax.fitting.problem import Problem
from follijax.fitting.search.starts import draw_starts

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from plain_models import Boehm

TABLE = pd.read_csv(
    Path(os.environ["FOLLIJAX_DATA"]) / "outside/boehm_measurementData.tsv", sep="\t"
)
MEASURED = TABLE.pivot(index="time", columns="observableId", values="measurement")


def rates(
    y: np.ndarray,
    t: float,
    decay: float,
    out_ab: float,
    out: float,
    in_ab: float,
    into: float,
    k: float,
) -> list:
    a, b, aa, ab, bb, n_aa, n_ab, n_bb = y
    drive, ratio = 1.25e-7 * np.exp(-decay * t) * k, 0.45 / 1.4
    f_aa, f_ab, f_bb = drive * a * a, drive * a * b, drive * b * b
    r_aa, r_ab, r_bb = (
        ratio * out * n_aa - f_aa,
        ratio * out_ab * n_ab - f_ab,
        ratio * out * n_bb - f_bb,
    )
    dimers = [f_aa - into * aa, f_ab - in_ab * ab, f_bb - into * bb]
    nuclear = [
        into * aa / ratio - out * n_aa,
        in_ab * ab / ratio - out_ab * n_ab,
        into * bb / ratio - out * n_bb,
    ]
    return [2 * r_aa + r_ab, 2 * r_bb + r_ab, *dimers, *nuclear]


def residuals(logarithms: np.ndarray) -> np.ndarray:
    start = [207.6 * 0.693, 207.6 * 0.307, *[0] * 6]
    a, b, aa, ab, bb, *_ = odeint(
        rates, start, MEASURED.index, tuple(np.exp(logarithms)), rtol=1e-8, atol=1e-10, mxstep=5000
    ).T
    active_a, active_b = ab + 2 * aa * 0.107, ab + 2 * bb * 0.893
    all_a, all_b = active_a + a * 0.107, active_b + b * 0.893
    return (
        100 * np.array([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)])
        - MEASURED.to_numpy().T
    )


def weighted(logarithms: np.ndarray) -> np.ndarray:
    """Each series is scaled so that the sum of squares is the geometric mean of the three, as its noise is unknown."""
    errors = np.nan_to_num(residuals(logarithms), nan=1e3)
    sizes = np.sqrt(np.mean(errors**2, axis=1, keepdims=True))
    return (errors / sizes * np.exp(np.mean(np.log(sizes)))).ravel()


def negative_log_likelihood(rmsds: list[float]) -> float:
    return float(np.sum(len(MEASURED) * (np.log(np.array(rmsds) * np.sqrt(2 * np.pi)) + 0.5)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cells = fj.Cow("boehm", series={name: MEASURED[name].items() for name in MEASURED})
    model, seconds = Boehm(0.01, 0.01, 0.01, 0.1, 0.1, 1e4), []
    for _ in range(2):
        began = time.perf_counter()
        result = fj.fit(cells, model=model)
        seconds.append(time.perf_counter() - began)
    ours = negative_log_likelihood([score.rmsd for score in result.scores.values()])
    print(
        f"follijax: {ours:.3f} in {seconds[0]:.1f} s, and in {seconds[1]:.1f} s once compiled",
        flush=True,
    )
    problem = Problem(cells, model, result.settings)
    starts = draw_starts(problem, problem.space, 32, np.random.default_rng(0).spawn(2)[0])
    began = time.perf_counter()
    ends = [
        least_squares(
            weighted, np.log(start), bounds=np.log([1e-5, 1e5]), diff_step=1e-4, max_nfev=60
        )
        for start in starts
    ]
    baseline, best = time.perf_counter() - began, min(ends, key=lambda end: end.cost)
    theirs = negative_log_likelihood(np.sqrt(np.mean(residuals(best.x) ** 2, axis=1)).tolist())
    print(
        f"SciPy: {theirs:.3f} in {baseline:.1f} s; "
        f"ratios {baseline / seconds[0]:.1f} and {baseline / seconds[1]:.1f}"
    )
