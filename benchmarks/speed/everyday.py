"""What people wait for: a herd's reports, and a script that fits one cow.

Whole processes, with a filled cache.
"""

import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.simulated.cows import random_herd
from benchmarks.speed.timing import process
from follijax.data.cow import tidy_csv

SCRIPT = "import follijax as fj; print(fj.fit(fj.read('simulated-cow')['simulated-cow']))"


def medians(folder: Path, *commands: list[str], rounds: int) -> list[float]:
    """The first round fills the cache. OUT stands for a new folder."""

    def seconds(command: list[str]) -> float:
        with tempfile.TemporaryDirectory() as out:
            words = [out if word == "OUT" else word for word in command]
            return process([sys.executable, *words], FOLLIJAX_CACHE=str(folder / "cache"))[0]

    found = [[seconds(command) for command in commands] for _ in range(rounds + 1)]
    return [statistics.median(times) for times in zip(*found[1:], strict=True)]


def main(folder: Path) -> None:
    fit, herd = ["-m", "follijax", "fit", "--out", "OUT"], folder / "herd.csv"
    herd.write_text(tidy_csv(random_herd(np.random.default_rng(0), 24)))
    bare, whole = medians(folder, [*fit, str(herd), "--no-report"], [*fit, str(herd)], rounds=3)
    print(f"24 cows: {bare:.1f} s without reports, {whole:.1f} s with them, {whole / bare:.2f}x")
    command, script = medians(folder, [*fit, "--no-report"], ["-c", SCRIPT], rounds=5)
    print(f"one cow: the command {command:.2f} s, a script {script:.2f} s, {script / command:.2f}x")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
