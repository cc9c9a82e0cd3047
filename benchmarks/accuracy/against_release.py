"""Are the fits as good as the last release's? Both fit the same simulated cows, by the command.

The arguments are the number of cows of each kind, and a seed.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import follijax as fj
from benchmarks.simulated.cows import observe, random_model
from benchmarks.simulated.cycles import random_cycle
from benchmarks.speed.timing import ROOT, released_code
from follijax.data.cow import tidy_csv

DAYS = np.arange(12.0)


def herds(count: int, seed: int) -> dict[str, tuple[fj.Herd, list[str]]]:
    """Return each herd with the flags of its fit."""
    rng = np.random.default_rng(seed)
    waves = [
        observe(
            random_model(rng, 2 + number % 5), rng, f"simulated-{number}", scans=DAYS, bloods=DAYS
        )
        for number in range(count)
    ]
    cycles = [random_cycle(rng, f"simulated-{number}") for number in range(count)]
    return {"waves": (fj.Herd(waves), []), "cycles": (fj.Herd(cycles), ["--model", "life-cycle"])}


def rmsds(code: Path, sheet: Path, flags: list[str]) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-P",
            "-m",
            "follijax",
            "fit",
            sheet,
            "--no-report",
            "--unchecked",
            "--out",
            out,
        ]
        environment = os.environ | {"PYTHONPATH": str(code)}
        subprocess.run([*command, *flags], env=environment, check=True, capture_output=True)
        return pd.read_csv(Path(out) / "summary.csv", index_col="cow").filter(like="rmsd")


def main(folder: Path, count: int = 100, seed: int = 2026) -> None:
    release = released_code(folder)
    for name, (herd, flags) in herds(count, seed).items():
        sheet = folder / f"{name}.csv"
        sheet.write_text(tidy_csv(herd))
        ratios = rmsds(ROOT, sheet, flags) / rmsds(release, sheet, flags)
        for column, ratio in ratios.dropna(axis=1, how="all").items():
            print(
                f"{name}, {column}: {ratio.min():.4f} to {ratio.max():.4f} times the release's; "
                f"{np.sum(~(ratio <= 1.02))} of {len(ratio)} are over 2% worse, "
                f"and {np.sum(ratio < 0.98)} are over 2% better",
                flush=True,
            )
        # Estradiol is fitted on the sizes, so a better fit of those can make its own worse.
        worse = ratios[(ratios > 1.02).any(axis=1)]
        if len(worse):
            print(worse.round(3).to_string(), flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), *map(int, sys.argv[1:]))
