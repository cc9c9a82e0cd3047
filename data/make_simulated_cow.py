"""Write the simulated cow: the preset cow419-wave1 with seeded normal noise.

Nothing in it was measured.
"""

from pathlib import Path

import numpy as np

import follijax as fj

NOISE_MM, NOISE_PG_ML, LIMIT_MM = 0.3, 0.05, 5.0
ROOT = Path(__file__).parents[1]


def simulated_csv() -> str:
    rng, model = np.random.default_rng(419), fj.preset("cow419-wave1")
    scans, bloods = np.arange(13.0), np.round(np.r_[np.arange(18) / 3, np.arange(6, 13)], 4)
    sizes = np.asarray(fj.simulate(model, scans).x) + rng.normal(0, NOISE_MM, (len(scans), 3))
    estradiol = np.asarray(fj.simulate(model, bloods).e2) + rng.normal(0, NOISE_PG_ML, len(bloods))
    lines = ["cow,day,follicle,diameter_mm,e2_pg_ml"]
    for day, row in zip(scans, sizes, strict=True):
        cells = [f"{size:.1f}" if size >= LIMIT_MM else f"<{LIMIT_MM:g}" for size in row]
        lines += [f"simulated-cow,{day:g},F{k},{cell}," for k, cell in enumerate(cells, 1)]
    lines += [
        f"simulated-cow,{day:g},,,{max(level, 0):.3f}"
        for day, level in zip(bloods, estradiol, strict=True)
    ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    for folder in ("data", "follijax/data"):  # the second copy ships in the wheel
        (ROOT / folder / "simulated-cow.csv").write_text(simulated_csv())
