"""Write `simulated-wave`: the paper's model with seeded normal noise. Nothing in it was measured.

Four follicles are scanned twice a day, down to 2 mm. That is enough to determine every parameter.
"""

from pathlib import Path

import numpy as np

import follijax as fj

NAME = "simulated-wave"
NOISE_MM = 0.2
NOISE_PG_ML = 0.05
LIMIT_MM = 2.0
DAYS = np.arange(25) / 2
FIRST_SIZES = np.array([5.0, 4.5, 3.8, 3.2])
MODEL = fj.CompetingFollicles(
    x0=FIRST_SIZES,
    s0=0.1 * FIRST_SIZES,
    gamma=0.075,
    kappa=2.6e-4,
    eta=0.5,
    nu=2.2,
    xi=15.5,
    alpha=0.05,
    epsilon=1.0,
    e2_0=0.45,
)


def simulated_csv() -> str:
    rng = np.random.default_rng(0)
    wave = fj.simulate(MODEL, DAYS)
    sizes = np.asarray(wave.x) + rng.normal(0, NOISE_MM, wave.x.shape)
    estradiol = np.asarray(wave.e2) + rng.normal(0, NOISE_PG_ML, len(DAYS))
    lines = ["cow,day,follicle,diameter_mm,e2_pg_ml"]
    for day, scan, level in zip(DAYS, sizes, estradiol, strict=True):
        for number, size in enumerate(scan, 1):
            cell = f"{size:.1f}" if size >= LIMIT_MM else f"<{LIMIT_MM:g}"
            lines.append(f"{NAME},{day:g},F{number},{cell},")
        lines.append(f"{NAME},{day:g},,,{max(level, 0):.2f}")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    (Path(__file__).parents[1] / "follijax/data" / f"{NAME}.csv").write_text(simulated_csv())
