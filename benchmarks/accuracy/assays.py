"""How often 95% intervals hold the truth under an assay's noise, and in herds with two samples an animal.

The records are simulated from the closed form of an exponential decay.
"""

import sys
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from jax import Array
from scipy import stats

import follijax as fj

TRUTH, SPREADS, CV = {"k": 0.3, "y0": 10.0}, {"k": 0.25, "y0": 0.2}, 0.2


class Decay(fj.OdeModel):
    k: Array = fj.parameter()
    y0: Array = fj.parameter()

    def initial_values(self) -> Mapping[str, Array]:
        return {"y": self.y0}

    def rates(self, t: Array, y: Mapping[str, Array]) -> Mapping[str, Array]:
        return {"y": -self.k * y["y"]}


def animal(
    rng: np.random.Generator, name: str, days: np.ndarray, k: float, y0: float, cv: float
) -> fj.Cow:
    levels = y0 * np.exp(-k * days) * (1 + cv * rng.standard_normal(len(days)))
    return fj.Cow(name, series={"y": list(zip(days, levels, strict=True))})


def single_fits(rng: np.random.Generator, count: int) -> Iterator[dict]:
    days, model = np.arange(13.0), Decay(k=0.2, y0=5.0)
    herd = {str(k): animal(rng, str(k), days, cv=CV, **TRUTH) for k in range(count)}
    for noise in ("additive", "proportional", "combined"):
        for _, result in fj.fit_herd(herd, model=model, noise={"y": noise}, intervals="profile"):
            for name, truth in TRUTH.items():
                lower, upper = result.intervals[name]
                reach = stats.t.ppf(0.975, len(days) - 2) * result.standard_errors[name]
                row = {"case": f"one animal, {noise} noise"}
                yield row | {
                    "of": f"{name}, profile",
                    "holds": (lower or 0) <= truth <= (upper or np.inf),
                }
                yield row | {
                    "of": f"{name}, standard error",
                    "holds": abs(result.parameters[name] - truth) <= reach,
                }


def pooled_fits(
    rng: np.random.Generator, count: int, case: str, animals: int, samples: int, cv: float
) -> Iterator[dict]:
    for _ in range(count):
        values = [
            {name: TRUTH[name] * rng.lognormal(0, SPREADS[name]) for name in TRUTH}
            for _ in range(animals)
        ]
        herd = [
            animal(
                rng,
                str(k),
                np.sort(rng.choice(9, samples, replace=False)).astype(float),
                cv=cv,
                **parameters,
            )
            for k, parameters in enumerate(values)
        ]
        result = fj.pool(
            fj.Herd(herd), model=Decay(k=0.2, y0=5.0), noise={"y": "proportional"}, from_day=0
        )
        yield {"case": case, "of": "converged", "holds": result.converged}
        for row in result.rows:
            truth = (TRUTH if row.term == "typical" else SPREADS)[row.parameter]
            yield {
                "case": case,
                "of": f"{row.parameter}, {row.term}",
                "holds": row.lower <= truth <= row.upper,
            }


if __name__ == "__main__":
    rng, herds = np.random.default_rng(19), int(sys.argv[1]) if sys.argv[1:] else 100
    for rows in (
        single_fits(rng, 2 * herds),
        pooled_fits(rng, herds, "16 animals with 8 samples, CV 20%", 16, 8, CV),
        pooled_fits(rng, herds, "40 animals with 2 samples, CV 10%", 40, 2, 0.1),
    ):
        print(
            (100 * pd.DataFrame(rows).pivot_table("holds", "case", "of")).round(1).to_string(),
            flush=True,
        )
