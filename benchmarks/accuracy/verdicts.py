"""Does the verdict tell a poor fit from a good one?

The paper's model, on whole cycles and on its own waves.
"""

import collections

import numpy as np

import follijax as fj
from benchmarks.simulated.cows import observe, random_model
from benchmarks.simulated.cycles import random_cycle

RECORDS = 200


def count(title: str, cows: list[fj.Cow], model: fj.LifeCycle | None = None) -> None:
    fits = [fit for _, fit in fj.fit_herd(fj.Herd(cows), model=model)]
    for series in ("size", "estradiol"):
        ratings, scores = (
            collections.Counter(fit.rating(series) for fit in fits),
            [fit.scores[series] for fit in fits],
        )
        rmsd, r = (
            np.percentile([score.rmsd for score in scores], (50, 100)),
            np.percentile([score.r for score in scores], (50, 0)),
        )
        print(
            f"{title}, {series}: "
            f"{dict(ratings)}; median and worst RMSD {rmsd.round(2)}, R {r.round(2)}",
            flush=True,
        )


if __name__ == "__main__":
    rng, days = np.random.default_rng(4), np.arange(13.0)
    cycles = [random_cycle(rng, f"simulated-{k}") for k in range(RECORDS)]
    count("whole cycles", cycles)
    waves = [
        observe(
            random_model(rng, 2 + k % 3),
            rng,
            f"simulated-{k}",
            scans=days,
            bloods=days,
            limit=(1, 4)[k % 2],
        )
        for k in range(RECORDS)
    ]
    count("the model's own waves", waves)
    count("whole cycles, by the life-cycle model", cycles[:40], fj.LifeCycle())
