"""Whole commands against those of an earlier release, taken from git: a study, and cows with many follicles."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import follijax as fj
from benchmarks.simulated.cycles import random_cycle
from benchmarks.speed.timing import process
from follijax.data.cow import tidy_csv

RELEASE, ROOT = "7a06be4", Path(__file__).parents[2]


def fitted(code: Path, source: str, cache: Path, *flags: str) -> tuple[float, pd.DataFrame]:
    """Return the seconds and the RMSDs of one command, in a new folder."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-P", "-m", "follijax", "fit", source, "--model", "life-cycle", "--out", out, *flags]
        elapsed, _ = process(command, FOLLIJAX_CACHE=str(cache), PYTHONPATH=str(code))
        return elapsed, pd.read_csv(Path(out) / "summary.csv").filter(like="rmsd")


def compare(title: str, source: str, folder: Path, *flags: str) -> None:
    with tempfile.TemporaryDirectory() as caches:
        for run in ("first", "second"):
            (old, before), (new, after) = (
                fitted(code, source, Path(caches) / code.name, *flags) for code in (folder / "release", ROOT)
            )
            worst = np.nanmax(after[before.columns] / before) - 1
            print(
                f"{title}, {run} run: {old:.1f} s, now {new:.1f} s, {old / new:.1f}x; worst RMSD {worst:+.1%}",
                flush=True,
            )


def main(folder: Path) -> None:
    (folder / "release").mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE, "follijax"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", os.fspath(folder / "release")], input=archive, check=True)
    for count in map(int, sys.argv[1:] or ["0", "28", "4", "40"]):
        if not count:
            compare("simulated-study", "simulated-study", folder)
            continue
        rng, sheet = np.random.default_rng(0), folder / "cows.csv"
        sheet.write_text(tidy_csv(fj.Herd(random_cycle(rng, f"simulated-{k}", follicles=count) for k in range(2))))
        compare(f"two cows of {count} follicles", str(sheet), folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
