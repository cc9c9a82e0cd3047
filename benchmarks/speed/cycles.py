"""The life-cycle model against the paper's on cow 419: speed, memory, and AICc.

Needs FOLLIJAX_DATA.
"""

import dataclasses
import sys

import numpy as np

import follijax as fj
from benchmarks.simulated.cycles import random_cycle
from benchmarks.speed.timing import process, race, seconds


def cycle(follicles: int, seed: int = 0) -> fj.Cow:
    """Diameters alone, as cow 419 has."""
    cow = random_cycle(np.random.default_rng(seed), "simulated", follicles=follicles)
    return dataclasses.replace(cow, measurements=[row for row in cow.measurements if row.follicle])


def fit(cow: fj.Cow) -> float:
    return fj.fit(cow, model=fj.LifeCycle()).size.rmsd


def main() -> None:
    cow = fj.read("cow419-wave2")["cow419-wave2"]
    base, *ours = race(
        lambda: fj.fit(cow).aicc, *(lambda seed=seed: fit(cycle(10, seed)) for seed in range(3))
    )
    print(
        f"cow 419: {base:.3f} s; three cycles of 10 follicles: {np.round(ours, 2)} s, "
        f"{np.round(np.array(ours) / base, 1)}x"
    )
    print(
        "40 follicles: "
        f"RMSD {fit(cycle(40)):.2f}, {seconds(lambda: fit(cycle(40))):.1f} s once compiled",
        end="",
    )
    print(
        ", {1:.0f} MB as a whole process".format(
            *process([sys.executable, "-m", __spec__.name, "40"])
        )
    )
    for limit in (None, 5):
        for name, model in {"paper": None, "life cycle": fj.LifeCycle()}.items():
            result = fj.fit(cow, model=model, detection_limit=limit)
            print(
                f"cow 419, limit {limit}, {name}: RMSD {result.size.rmsd:.3f}, "
                f"{len(result.standard_errors)} parameters, AICc {result.aicc:.1f}"
            )


if __name__ == "__main__":
    fit(cycle(int(sys.argv[1]))) if sys.argv[1:] else main()
