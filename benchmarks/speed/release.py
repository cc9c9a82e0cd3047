"""Whole commands against those of the last release, which is taken from git.

In each round, both sides start with an empty cache. The times are medians over the rounds. The
arguments are the names of the work to time, or none for all.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import follijax as fj
from benchmarks.accuracy.against_release import herds
from benchmarks.simulated.cycles import random_cycle
from benchmarks.speed.timing import ROOT, process, released_code
from follijax.data.cow import tidy_csv

ROUNDS = 5
DENSITIES = """
import follijax as fj, numpy as np
model = fj.preset("cow419-wave1-density")
for _ in range(20):
    fj.simulate(model, np.arange(11.0), method="{method}", cells={cells}).density.block_until_ready()
"""


def all_work(folder: Path) -> dict[str, list[str]]:
    """Return Python's arguments for each kind of work."""
    rng = np.random.default_rng(0)
    crowded = folder / "crowded.csv"
    cows = [random_cycle(rng, f"simulated-{number}", follicles=28) for number in range(2)]
    crowded.write_text(tidy_csv(fj.Herd(cows)))
    waves = folder / "waves.csv"
    herd_of_waves, _ = herds(40, seed=0)["waves"]
    waves.write_text(tidy_csv(herd_of_waves))
    commands = {
        "readme": "fit",
        "study": "fit simulated-study --model life-cycle",
        "28-follicles": f"fit {crowded} --model life-cycle",
        "waves": f"fit {waves} --unchecked",
        "trial": "trial ovsynch --cows 1000 --no-report",
        "sweep": "sweep cow419-wave1 --vary s0=0.05:0.6 --samples 3000000 --no-report",
        "wide-sweep": (
            "sweep cow419-wave1 --vary gamma=0.05:0.09 --vary nu=2:3 --samples 1000000 --no-report"
        ),
    }
    work = {name: ["-m", "follijax", *command.split()] for name, command in commands.items()}
    for method, cells in {"upwind": 2500, "muscl": 1000, "exact": 500}.items():
        work[method] = ["-c", DENSITIES.format(method=method, cells=cells)]
    return work


def run(code: Path, arguments: list[str], cache: Path) -> tuple[float, float]:
    """Return the seconds and the peak memory of one run, in a new folder."""
    with tempfile.TemporaryDirectory() as out:
        where = ["--out", out] if arguments[0] == "-m" else []
        command = [sys.executable, "-P", *arguments, *where]
        return process(command, FOLLIJAX_CACHE=str(cache), PYTHONPATH=str(code))


def first_and_second_run(code: Path, arguments: list[str]) -> list[tuple[float, float]]:
    with tempfile.TemporaryDirectory() as cache:
        return [run(code, arguments, Path(cache)) for _ in range(2)]


def main(folder: Path, names: list[str]) -> None:
    release = released_code(folder)
    work = all_work(folder)
    for name in names or work:
        old_rounds = []
        new_rounds = []
        for _ in range(ROUNDS):
            old_rounds.append(first_and_second_run(release, work[name]))
            new_rounds.append(first_and_second_run(ROOT, work[name]))
        for index, which in enumerate(("first", "second")):
            old, old_memory = np.array(old_rounds)[:, index].T
            new, new_memory = np.array(new_rounds)[:, index].T
            print(
                f"{name}, {which} run: {np.median(old):.1f} s and {old_memory.max():.0f} MB, "
                f"now {np.median(new):.1f} s and {new_memory.max():.0f} MB; "
                f"{np.median(old) / np.median(new):.2f} times as fast "
                f"({min(old / new):.2f} to {max(old / new):.2f} in single rounds)",
                flush=True,
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), sys.argv[1:])
