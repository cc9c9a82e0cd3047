"""Sweeps against Numba, their error, and how they grow with members and follicles."""

import sys
import tempfile

import jax
import jax.numpy as jnp
import numba
import numpy as np
import pandas as pd

import follijax as fj
from benchmarks.simulated.cows import random_model
from benchmarks.speed import numba_baselines
from benchmarks.speed.timing import process, race
from follijax.runtime.compiling import COMPILER_OPTIONS

MODEL = fj.preset("cow419-wave1")
SWEEPS = {
    "s(0)": {"s0": (0.05, 2.0)},
    "gamma, kappa, nu, alpha": {
        "gamma": (0.05, 0.09),
        "kappa": (1e-4, 2.5e-4),
        "nu": (2.2, 2.7),
        "alpha": (0.02, 0.1),
    },
}
EXPONENTIALS = dict(zip(SWEEPS, (6, 13), strict=True))
"""In one member's rates: s̄ and s̄^ν of three follicles; with the rates also x, x^ν and (ε/ξ)^ν."""
MEMBERS = 2**18
STATE = ("x0_1", "x0_2", "x0_3", "s0_1", "s0_2", "s0_3", "e2_0")


def by_numba(members: pd.DataFrame, dt: float) -> pd.DataFrame:
    values = pd.DataFrame(MODEL.parameters() | dict(members.items()))
    parameters, starts = (
        np.ascontiguousarray(values[list(names)]) for names in (numba_baselines.NAMES, STATE)
    )
    table = numba_baselines.sweep(parameters, starts, round(12 / dt), dt)
    return pd.DataFrame(table, columns=[*STATE[:-1], "e2_final", "e2_peak", "e2_peak_day"])


def written(model: fj.FollicleModel, vary: dict, members: int, **options: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        assert fj.write_sweep(folder, model, vary, samples=members, **options) == 0


def seconds_in_exponentials(name: str) -> float:
    """For all members on all cores, if a solve did nothing else: 6 stages a step, at the steps of a single solve."""
    repeated = jax.jit(
        lambda y: jax.lax.fori_loop(0, 2000, lambda _, y: jnp.exp(-y), y),
        compiler_options=COMPILER_OPTIONS,
    )
    each = race(lambda: repeated(np.linspace(0, 1, 2048)))[0] / 2048 / 2000
    steps = int(fj.simulate(MODEL, [12.0], tolerance=1e-5).steps)
    return MEMBERS * steps * 6 * EXPONENTIALS[name] * each / numba.get_num_threads()


def against_numba(name: str, vary: dict) -> None:
    table = fj.sweep(MODEL, vary, samples=MEMBERS)
    members = table[[column for column in table if column in MODEL.parameters()]]

    def baseline() -> None:
        with tempfile.TemporaryDirectory() as folder:
            by_numba(members, 0.1).to_parquet(
                f"{folder}/members.parquet", compression=None, use_dictionary=False
            )

    base, ours, single = race(
        baseline,
        lambda: written(MODEL, vary, MEMBERS),
        lambda: written(MODEL, vary, MEMBERS, float32=True),
        rounds=3,
    )
    print(
        f"{name}: Numba {MEMBERS / base:,.0f} members/s; "
        f"float64 {MEMBERS / ours:,.0f}, {base / ours:.1f}x; float32 {base / single:.1f}x"
    )
    print(f"  the exponentials alone would allow {base / seconds_in_exponentials(name):.0f}x")
    columns, checked = ["e2_peak", "e2_final"], members[:4096]
    truth = by_numba(checked, 0.0025)[columns]
    results = {
        "Numba": by_numba(checked, 0.1),
        "float64": table[:4096],
        "float32": fj.sweep(MODEL, checked, float32=True),
    }
    print(
        "  largest estradiol error:",
        {key: f"{abs(table[columns] - truth).max().max():.1e}" for key, table in results.items()},
    )


def growth() -> None:
    def command(members: int) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as out:
            options = [
                "--vary",
                "s0=0.05:2",
                "--samples",
                str(members),
                "--no-report",
                "--out",
                out,
            ]
            return process(
                [sys.executable, "-m", "follijax", "sweep", "cow419-wave1", *options],
                FOLLIJAX_CACHE=cache,
            )

    with tempfile.TemporaryDirectory() as cache:
        _, (t, m), (t10, m10) = map(command, (1000, 1_000_000, 10_000_000))
    print(
        "1 to 10 million members: "
        f"{t:.1f} to {t10:.1f} s ({t10 / t:.1f}x), {m:.0f} to {m10:.0f} MB ({m10 / m:.2f}x)"
    )
    few, many = (random_model(np.random.default_rng(0), count) for count in (3, 30))
    t, t10 = race(
        *(
            lambda model=model: written(model, {"alpha": (0.02, 0.1)}, 2**17)
            for model in (few, many)
        ),
        rounds=3,
    )
    m, m10 = (process([sys.executable, "-m", __spec__.name, str(count)])[1] for count in (3, 30))
    print(
        "3 to 30 follicles: "
        f"{t:.2f} to {t10:.2f} s ({t10 / t:.1f}x), {m:.0f} to {m10:.0f} MB ({m10 / m:.2f}x)"
    )


if __name__ == "__main__" and sys.argv[1:]:
    written(random_model(np.random.default_rng(0), int(sys.argv[1])), {"alpha": (0.02, 0.1)}, 2**17)
elif __name__ == "__main__":
    print(f"Numba threads: {numba.get_num_threads()}")
    for item in SWEEPS.items():
        against_numba(*item)
    growth()
