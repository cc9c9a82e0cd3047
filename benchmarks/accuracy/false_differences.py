"""How often each test of `describe` rejects, in simulated studies whose groups do not differ.

Each animal has her own level, her days are autocorrelated, and 15% of her visits are missing.
"""

import sys

import numpy as np
import pandas as pd

import follijax as fj
from benchmarks.simulated.cycles import random_cycle


def null_study(rng: np.random.Generator, sizes: tuple[int, int]) -> list[fj.Cow]:
    cows = []
    for k, group in enumerate(np.repeat(["control", "treated"], sizes)):
        cow, kept = random_cycle(rng, f"simulated-{k}", group=str(group)), rng.random(40) > 0.15
        drift = [rng.normal()]
        for _ in range(39):
            drift.append(0.8 * drift[-1] + 0.6 * rng.normal())
        # Progesterone has no course over the days, so that the test of the day has a true null
        # hypothesis too.
        progesterone = 4 * np.exp(0.25 * rng.normal() + 0.25 * np.array(drift))
        rows = [row for row in cow.measurements if kept[int(row.day)]]
        last = 40 if rng.random() < 0.7 else 14  # Some records end before the ovulation.
        samples = {
            "progesterone": [
                (day, progesterone[day]) for day in range(min(19, last + 1)) if kept[day]
            ]
        }
        cows.append(
            fj.Cow(
                cow.name, [row for row in rows if row.day <= last], group=cow.group, series=samples
            )
        )
    return cows


def rejections(cows: list[fj.Cow]) -> dict[str, bool]:
    study = fj.describe(cows)
    tests = study.by_day_tests.dropna(subset="p").query(
        "effect != 'day' or series == 'progesterone'"
    )
    groups = study.groups.dropna(subset="p").query("scope in ('1', 'ovulatory', 'animal')")
    found = {f"{row.series}: {row.effect}": row.p < 0.05 for row in tests.itertuples()}
    found |= {f"{row.scope}: {row.measure}": row.p < 0.05 for row in groups.itertuples()}
    return found | {"any measure, after adjustment": bool((study.groups.p_adjusted < 0.05).any())}


if __name__ == "__main__":
    rng, studies = np.random.default_rng(21), int(sys.argv[1]) if sys.argv[1:] else 500
    table = pd.DataFrame(
        [rejections(null_study(rng, (8, 8) if k % 2 else (10, 6))) for k in range(studies)]
    )
    print(
        f"% of {studies} studies with p < "
        f"0.05\n{(100 * table.astype(float).mean()).round(1).to_string()}"
    )
