"""Simulated estrous cycles of heifers, drawn from published growth figures and from no model of this package.

A follicle grows in a straight line, stays level, and regresses in a straight line, with rounded
corners. Run as a script, this prints the built-in data set `simulated-study`.
"""

import numpy as np
from scipy.special import expit, logsumexp

import follijax as fj
from follijax.data.cow import tidy_csv

NOISE_MM, SEEN_FROM_MM = 0.3, 4.0


def _diameters(
    age: np.ndarray, first: float, growth: float, full: float, regresses: float, loss: float
) -> np.ndarray:
    lines = [first + growth * age, full + 0 * age, full - loss * (age - regresses)]
    return -logsumexp(-1.5 * np.array(lines), axis=0) / 1.5


def random_cycle(
    rng: np.random.Generator,
    name: str,
    *,
    group: str | None = None,
    faster: float = 1.0,
    follicles: int | None = None,
) -> fj.Cow:
    """Two or three waves, scanned and bled daily from one ovulation to the next.

    `faster` multiplies growth.
    """
    starts = np.array([0.0, 10.0] if rng.random() < 0.6 else [0.0, 8.5, 15.5])
    starts[1:] += rng.normal(0, 0.5, len(starts) - 1)
    end = round(starts[-1] + rng.uniform(7, 9.5) - (len(starts) - 2) * 1.5)
    days, growth, rows = np.arange(end + 1.0), faster * rng.normal(1.55, 0.12), []
    counts = (
        rng.integers(2, 5, len(starts))
        if follicles is None
        else np.bincount(np.arange(follicles) % len(starts))
    )
    number = 0
    for start, following, count in zip(starts, [*starts[1:], np.inf], counts, strict=True):
        for rank in range(count):
            number += 1
            full = rng.normal(16, 0.6) if rank == 0 else max(rng.normal(8.8 - 0.7 * rank, 0.3), 5.8)
            regresses = min(following - start + 0.5, 30) if rank == 0 else rng.normal(5, 0.4)
            true = _diameters(
                days - start,
                max(4.1 - 0.25 * rank, 3),
                growth * (1 - 0.04 * min(rank, 5)),
                full,
                regresses,
                rng.normal(1.1, 0.08),
            )
            ovulates, measured = (
                rank == 0 and np.isinf(following),
                (true + rng.normal(0, NOISE_MM, len(days))).round(1),
            )
            seen = (true >= SEEN_FROM_MM) & (days < end + 1 - ovulates)
            rows += [
                fj.Measurement(day, f"F{number}", size)
                for day, size in zip(days[seen], measured[seen], strict=True)
            ]
            rows += [fj.Measurement(end, f"F{number}", None, ovulated=True)] * int(ovulates)
    first_wave = rng.normal(2.4, 0.4) * np.exp(-(((days - 3.8) / 1.7) ** 2))
    before_ovulation = (
        rng.normal(10, 1.2) * expit(1.6 * (days - end + 2.6)) * np.where(days < end, 1, 0.3)
    )
    levels = ((0.6 + first_wave + before_ovulation) * rng.lognormal(0, 0.1, len(days))).round(2)
    return fj.Cow(
        name,
        rows + [fj.Measurement(day, None, level) for day, level in zip(days, levels, strict=True)],
        group=group,
    )


if __name__ == "__main__":
    rng, groups = np.random.default_rng(0), [("Control", 1.0)] * 8 + [("Treated", 0.8)] * 8
    cows = [
        random_cycle(rng, f"H{k + 1:02}", group=group, faster=faster)
        for k, (group, faster) in enumerate(groups)
    ]
    print(tidy_csv(fj.Herd(cows)), end="")
