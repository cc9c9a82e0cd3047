"""Simulated single waves with known measures, drawn from no model of this package."""

import numpy as np
from scipy.special import logsumexp

import follijax as fj

NOISE_MM = 0.4
SCHEDULES = {
    "daily": np.arange(22.0),
    "three a week": np.array([7.0 * w + d for w in range(4) for d in (0, 2, 4)]),
}


def _diameters(
    age: np.ndarray, growth: float, grown: float, fading: float, loss: float, rounding: float
) -> np.ndarray:
    full = 4 + growth * grown
    lines = np.array([4 + growth * age, full + 0 * age, full - loss * (age - fading)])
    return -rounding * logsumexp(-lines / rounding, axis=0) if rounding else lines.min(axis=0)


def random_wave(
    rng: np.random.Generator, days: np.ndarray, rounding: float
) -> tuple[fj.Cow, dict[str, float]]:
    """Return a dominant follicle with two subordinates, and its true measures.

    Each follicle grows in a straight line, stays level and regresses. `rounding` is the width of
    the corners, in mm.
    """
    start, growth, deviation = rng.uniform(1, 3), rng.normal(1.55, 0.15), rng.uniform(2.4, 3.3)
    shapes = {"F1": (growth, rng.normal(7, 0.5), rng.normal(10.5, 0.6), rng.normal(1.1, 0.1))}
    for k, name in enumerate(("F2", "F3")):
        shapes[name] = (
            growth * (0.92 - 0.1 * k),
            deviation - 0.7 * k,
            rng.normal(5, 0.4),
            rng.normal(1.0, 0.1),
        )
    rows, fine = [], np.linspace(-3, 30, 6601)
    for name, shape in shapes.items():
        true = _diameters(days - start, *shape, rounding)
        measured = (true + rng.normal(0, NOISE_MM, len(days))).round(1)
        rows += [
            (day, name, size)
            for day, size, exact in zip(days, measured, true, strict=True)
            if exact >= 3.5
        ]
    dominant, subordinate = (
        _diameters(fine - start, *shapes[name], rounding) for name in ("F1", "F2")
    )
    first, last = (pick(day for day, name, _ in rows if name == "F1") for pick in (min, max))
    nearly_full = 0.9 * dominant.max()
    grown, fading = fine[dominant >= nearly_full][[0, -1]]
    deviates = np.argmax(np.diff(subordinate) <= np.diff(dominant) / 2)
    return fj.Cow("simulated", rows), {
        "emergence_day": fine[np.argmax(dominant >= 4)],
        "growth_mm_per_day": (nearly_full - np.interp(first, fine, dominant)) / (grown - first),
        "max_diameter_mm": dominant.max(),
        # On a level stretch every day is a day of the maximum, so its middle stands for them.
        "max_diameter_day": fine[dominant >= dominant.max() - 1e-9].mean(),
        "regression_mm_per_day": (nearly_full - np.interp(last, fine, dominant)) / (last - fading),
        "deviation_day": fine[deviates],
        "deviation_diameter_mm": dominant[deviates],
        "subordinate_max_mm": subordinate.max(),
    }
