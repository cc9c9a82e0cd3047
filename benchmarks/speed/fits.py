"""Fits against SciPy, and how they grow with cows and follicles. Needs FOLLIJAX_DATA."""

import dataclasses
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np

import follijax as fj
from benchmarks.simulated.cows import observe, random_model
from benchmarks.speed.scipy_baseline import fit_cow419
from benchmarks.speed.timing import process, race
from follijax.data.cow import tidy_csv

FIT = [sys.executable, "-m", "follijax", "fit", "--no-report"]
COW = fj.read("cow419-wave2")["cow419-wave2"]


def copies(count: int) -> fj.Herd:
    return fj.Herd(dataclasses.replace(COW, name=f"copy-{k}") for k in range(count))


def fit_process(source: str, cache: Path) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as out:
        return process([*FIT, source, "--out", out], FOLLIJAX_CACHE=str(cache))


def compiled_fits() -> None:
    scipy, herd, profiles, bootstrap = race(
        fit_cow419,
        lambda: list(fj.fit_herd(copies(40))),
        lambda: fj.fit(COW, intervals="profile").intervals,
        lambda: fj.fit(COW, intervals="bootstrap").intervals,
        rounds=3,
    )
    print(
        f"RMSD: SciPy {fit_cow419():.5f}, follijax {fj.fit(COW).size.rmsd:.5f}; "
        f"SciPy takes {scipy:.2f} s"
    )
    for name, ours in {
        "each further cow": herd / 40,
        "all profiles": profiles,
        "bootstrap of 1,000": bootstrap,
    }.items():
        print(f"{name}: {ours:.3f} s, {scipy / ours:.1f}x")


def whole_processes(cache: Path) -> None:
    rounds = []
    for _ in range(11):
        shutil.rmtree(cache, ignore_errors=True)
        scipy = process([sys.executable, str(Path(__file__).with_name("scipy_baseline.py"))])[0]
        rounds.append(
            (scipy, fit_process("cow419-wave2", cache)[0], fit_process("cow419-wave2", cache)[0])
        )
    scipy, first, second = map(statistics.median, zip(*rounds, strict=True))
    print(
        f"whole process: SciPy {scipy:.2f} s; empty cache {first:.2f} s, {scipy / first:.2f}x; "
        f"second run {second:.2f} s, {scipy / second:.2f}x"
    )


def growth(cache: Path) -> None:
    def herd_of(cows: int, follicles: int) -> fj.Herd:
        rng, none = np.random.default_rng(0), np.empty(0)
        return fj.Herd(
            observe(
                random_model(rng, follicles),
                rng,
                f"simulated-{k}",
                scans=np.arange(11.0),
                bloods=none,
            )
            for k in range(cows)
        )

    file = cache / "herd.csv"
    for name, herds in {
        "30 to 300 cows": (copies(30), copies(300)),
        "4 to 40 follicles, 4 cows": (herd_of(4, 4), herd_of(4, 40)),
    }.items():
        measured = []
        for herd in herds:
            file.write_text(tidy_csv(herd))
            measured.append([fit_process(str(file), cache) for _ in range(2)][1])
        (t, m), (t10, m10) = measured
        print(
            f"{name}: "
            f"{t:.1f} to {t10:.1f} s ({t10 / t:.1f}x), {m:.0f} to {m10:.0f} MB ({m10 / m:.2f}x)"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        whole_processes(Path(folder) / "cache")
        compiled_fits()
        growth(Path(folder) / "cache")
