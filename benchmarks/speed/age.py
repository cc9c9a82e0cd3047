"""The model over age and maturity against its published scheme in Numba, at that scheme's error."""

import functools
import math
from pathlib import Path

import numba
import numpy as np
import pandas as pd

import follijax as fj
from benchmarks.speed.timing import race

REFERENCE = pd.read_csv(Path(__file__).parents[2] / "tests/reference/sisyphe-age-pair.csv")
DAYS = REFERENCE.day.to_numpy(float)
SIDE, CYCLES = 60, 8
GAMMA2, TAU = np.array([1.2, 0.6]), np.array([1.0, 0.8])
THRESHOLD = round(0.3 * SIDE)
COURANT = (
    0.5  # the most at which Koren's limiter keeps the density positive, summed over both directions
)


@numba.njit(inline="always")
def face(behind: float, here: float, ahead: float) -> float:
    """The value on a cell's downwind face, of third order with Koren's limiter."""
    back, forth = here - behind, ahead - here
    if back * forth <= 0:
        return here
    return (
        here
        + math.copysign(min(2 * abs(back), 2 * abs(forth), (abs(back) + 2 * abs(forth)) / 3), back)
        / 2
    )


@numba.njit
def moments(density: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    x, s = np.zeros(2), np.zeros(2)
    for i in range(2):
        for a in range(SIDE * CYCLES):
            for m in range(SIDE):
                x[i] += density[i, a, m] / SIDE**2
                s[i] += density[i, a, m] * (m + 0.5) / SIDE**3
    return x, s, 0.075 + 0.925 / (1 + math.exp(2 * (s.sum() - 4.5)))


@numba.njit(fastmath=True)
def rates(density: np.ndarray, out: np.ndarray) -> float:
    """Fill `out` with ∂ₜφ, and give the sum of the highest speeds.

    Age is periodic, over all the cycles.
    """
    (_, s, fsh), ages, fastest = moments(density), SIDE * CYCLES, 0.0
    edges = np.arange(SIDE + 1) / SIDE
    death = 6 * (1 - fsh) * np.exp(-(((edges[:-1] + 0.5 / SIDE - 0.3) / 0.02) ** 2))
    out[:] = 0
    for i in range(2):
        u = fsh * min(0.08 + math.exp(2.25 * s[i]) / 1450, 1)
        g1, phi = 4 * u + GAMMA2[i], density[i]
        h = TAU[i] * ((0.68 * edges + 0.08) * (1 - math.exp(-u / 0.02)) - edges**2)
        fastest = max(fastest, max(g1, 1) + np.abs(h).max())
        for a in range(ages):
            before, after, age = (a - 1) % ages, (a + 1) % ages, a % SIDE
            in_g1 = age < SIDE // 2
            # Slopes are those of the flux, which is continuous, but for its doubling at mitosis.
            behind = (g1 if (age - 1) % SIDE < SIDE // 2 else 1.0) * (2.0 if age == 0 else 1.0)
            mitosis = 2.0 if age == SIDE - 1 else 1.0
            here, ahead = (
                g1 if in_g1 else 1.0,
                (g1 if (age + 1) % SIDE < SIDE // 2 else 1.0) / mitosis,
            )
            for m in range(THRESHOLD):
                flux = SIDE * face(behind * phi[before, m], here * phi[a, m], ahead * phi[after, m])
                out[i, a, m] -= flux
                out[i, after, m] += mitosis * flux
            for m in range(THRESHOLD, SIDE):
                flux = SIDE * face(phi[before, m], phi[a, m], phi[after, m])
                out[i, a, m] -= flux
                out[i, after, m] += flux
            lowest = 0 if in_g1 else THRESHOLD
            for m in range(lowest, SIDE):
                out[i, a, m] -= death[m] * phi[a, m]
            for m in range(lowest + 1, SIDE):
                if h[m] > 0:
                    flux = SIDE * h[m] * face(phi[a, max(m - 2, lowest)], phi[a, m - 1], phi[a, m])
                else:
                    flux = (
                        SIDE * h[m] * face(phi[a, min(m + 1, SIDE - 1)], phi[a, m], phi[a, m - 1])
                    )
                out[i, a, m - 1] -= flux
                out[i, a, m] += flux
    return fastest


@numba.njit(fastmath=True)
def blend(
    out: np.ndarray, share: float, start: np.ndarray, stage: np.ndarray, dt: float, rate: np.ndarray
) -> None:
    for i in range(2):
        for a in range(SIDE * CYCLES):
            for m in range(SIDE):
                out[i, a, m] = share * start[i, a, m] + (1 - share) * (
                    stage[i, a, m] + dt * rate[i, a, m]
                )


@numba.njit
def published_scheme(days: np.ndarray) -> np.ndarray:
    density, found, t = np.zeros((2, SIDE * CYCLES, SIDE)), np.zeros((len(days), 5)), 0.0
    for first, height in ((3, 8.0), (6, 7.0), (9, 5.0)):
        density[:, :SIDE, first : first + 3] = height
    stage, rate = np.empty_like(density), np.empty_like(density)
    for k, day in enumerate(days):
        while t < day - 1e-12:
            dt = min(COURANT / SIDE / rates(density, rate), day - t)
            blend(stage, 0.0, density, density, dt, rate)
            rates(stage, rate)
            blend(stage, 0.75, density, stage, dt, rate)
            rates(stage, rate)
            blend(density, 1 / 3, density, stage, dt, rate)
            t += dt
        found[k, :2], found[k, 2:4], found[k, 4] = moments(density)
    return found


def ours(model: fj.AgeSisyphe, cells: int) -> np.ndarray:
    found = fj.simulate(model, DAYS, cells=cells)
    return np.column_stack([found.x, found.s, found.fsh])


def main() -> None:
    model = fj.preset("sisyphe-age-pair")
    calls = {"Numba": functools.partial(published_scheme, DAYS)}
    calls |= {
        f"{cells} cells": functools.partial(ours, model, cells)
        for cells in (40, 48, 56, 64, 96, 128, 320)
    }
    errors = {
        name: np.abs(call() / REFERENCE.to_numpy()[:, 1:] - 1).max() for name, call in calls.items()
    }
    seconds = dict(zip(calls, race(*calls.values(), rounds=3), strict=True))
    for name, error in errors.items():
        print(
            f"{name:10} largest error {error:6.1%} {seconds[name]:8.3f} s "
            f"{seconds['Numba'] / seconds[name]:7.1f}×"
        )


if __name__ == "__main__":
    main()
