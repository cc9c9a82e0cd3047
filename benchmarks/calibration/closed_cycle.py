"""Calibrate the closed cycle to the published experiments, and print its constants.

    python -m benchmarks.calibration.closed_cycle [ROUNDS [FILE]]

The figures are means over random cows, and jump when one cow changes her mind, so they have no useful
derivative. Each round therefore estimates a Jacobian by regression on pairs of opposite perturbations, which
meet the same cows, and takes a Levenberg–Marquardt step. The search starts from the model's present
constants, or from those in FILE, where it also stores its result.
"""

import json
import multiprocessing
import sys
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy import optimize

import follijax as fj
from benchmarks.calibration.experiments import PUBLISHED, calibration_figures
from benchmarks.speed.numba_cycle import NumbaEngine
from follijax.models.base import specs
from follijax.trials.cohort import Cohort

COWS, PAIRS, TRIAL_SEEDS = 256, 24, 6
PERTURBATION, PRIOR_SD = 0.07, 1.0  # Of the logarithms.
LACTATING = ("steroid_clearance", "competition")
# Ranges that keep the herd plausible. They are not published figures.
PLAUSIBLE = {
    "Heifers: ovulate within 30 days": (0.975, 1.025),
    "Lactating: ovulate within 30 days": (0.92, 1.08),
    "Heifers: one waves": (-0.03, 0.03),
    "Lactating: one waves": (-0.05, 0.05),
    "Heifers: standard deviation of the cycle, days": (1.4, 2.8),
    "First wave: follicles of 4 mm or more": (5.0, 11.0),
    "One insert: ovulatory follicle, mm": (16.0, 25.0),
    "Two inserts: the follicle persists and ovulates": (-0.3, 0.3),
    **{f"PGF2α on day {day}: ovulate within 9 days": (0.85, 1.15) for day in (5, 8, 12)},
}
MOST_IMPORTANT = ("Heifers: cycle", "Heifers: multiple", "PGF2α on day 5", "PGF2α on day 8:", "PGF2α on day 12", "One",
                  "Two inserts", "No insert", "Ablation", "Ovsynch: ovulate to")  # fmt: skip
RANGES = {name: figure.accepted for name, figure in PUBLISHED.items()} | PLAUSIBLE
RANGES["Two waves: day of the first"] = (-0.2, 0.6)  # A tenth of 0.2 day is beyond what daily scans show.
# These shares have wide intervals, and would otherwise settle at their very ends.
RANGES["Heifers: multiple ovulation"] = (0.0, 0.07)
RANGES["Ablation at deviation: largest left, over 7 mm, becomes dominant"] = (0.73, 1.0)
RANGES["Ablation at deviation: largest left, under 7 mm, becomes dominant"] = (0.0, 0.27)


def present_constants() -> dict[str, float]:
    heifer, cow = fj.ClosedCycle(), fj.ClosedCycle.lactating()
    names = [name for name, spec in specs(heifer).items() if "(calibrated)" in spec.meaning]
    return {name: float(getattr(heifer, name)) for name in names} | {
        f"lactating {name}": float(getattr(cow, name)) for name in LACTATING
    }


def figures_of(constants: dict[str, float], seed: int, cows: int = COWS) -> dict[str, float]:
    heifer = fj.ClosedCycle(**{name: value for name, value in constants.items() if " " not in name})
    cow = heifer.replace(**{name: constants[f"lactating {name}"] for name in LACTATING})
    models = {"heifers": heifer, "lactating": cow}
    return calibration_figures(lambda kind: Cohort(models[kind], NumbaEngine(models[kind], 0.25), seed, width=cows))


def residuals(constants: dict[str, float], seed: int) -> np.ndarray:
    """Return each figure's distance from the middle of its range, so that the range's ends are at ±1."""
    try:
        figures = figures_of(constants, seed)
    except fj.InputError:
        return np.full(len(RANGES), 20.0)
    distances = [(2 * figures[name] - low - high) / (high - low) for name, (low, high) in RANGES.items()]
    return np.nan_to_num(distances, nan=4.0)


def weighted(distances: np.ndarray) -> np.ndarray:
    """Return terms whose squares are small inside a range, jump at its ends, and then grow slowly."""
    weights = np.array([2.5 if name.startswith(MOST_IMPORTANT) or "30 days" in name else 1.0 for name in RANGES])
    is_outside = distances**12 / (distances**12 + 0.9**12)
    return weights * np.sign(distances) * np.sqrt(np.log1p(0.15 * distances**2 + distances**4) + 2 * is_outside)


def calibrate(start: dict[str, float], rounds: int, workers: Executor, store: Path | None) -> dict[str, float]:
    def constants(logarithms: np.ndarray) -> dict[str, float]:
        return {name: float(f"{value:.3g}") for name, value in zip(start, np.exp(logarithms), strict=True)}

    def evaluate(points: list[np.ndarray], seeds: list[int]) -> np.ndarray:
        return np.array(list(workers.map(residuals, map(constants, points), seeds)))

    def step(damping: float) -> np.ndarray:
        def terms(change: np.ndarray) -> np.ndarray:
            prior = (point + change - centre) / PRIOR_SD
            return np.r_[weighted(here + change @ jacobian), prior, damping * change]

        return optimize.least_squares(terms, 0 * point).x

    rng, point = np.random.default_rng(0), np.log(list(start.values()))
    centre, jacobian = np.log([present_constants()[name] for name in start]), np.zeros((len(point), len(RANGES)))
    for count in range(rounds):
        pairs, memory = (PAIRS, 8.0) if count else (2 * PAIRS, 0.5)
        moves, seeds = (
            PERTURBATION * rng.choice([-1.0, 1.0], (pairs, len(point))),
            rng.integers(1000, 2**31, pairs).tolist(),
        )
        above, below = np.split(evaluate([*(point + moves / 2), *(point - moves / 2)], seeds * 2), 2)
        # Ridge regression towards the last Jacobian averages out the noise of several rounds.
        normal = moves.T @ moves + memory * PERTURBATION**2 * np.eye(len(point))
        jacobian += np.linalg.solve(normal, moves.T @ (above - below - moves @ jacobian))
        here = evaluate([point] * 2 * TRIAL_SEEDS, seeds[: 2 * TRIAL_SEEDS]).mean(axis=0)
        candidates = [point, *(point + step(damping) for damping in (20.0, 45.0))]
        results = evaluate(
            [candidate for candidate in candidates for _ in range(TRIAL_SEEDS)], seeds[-TRIAL_SEEDS:] * len(candidates)
        )
        results = results.reshape(len(candidates), TRIAL_SEEDS, -1).mean(axis=1)
        best = int(np.argmin(losses := np.sum(weighted(results) ** 2, axis=1)))
        point = candidates[best]
        print(f"Round {count + 1}: losses {losses.round(1)}, {np.sum(abs(results[best]) > 1)} out of range", flush=True)
        if store:
            store.write_text(json.dumps(constants(point), indent=1))
    return constants(point)


if __name__ == "__main__":
    file = Path(sys.argv[2]) if sys.argv[2:] else None
    first = present_constants() | (json.loads(file.read_text()) if file and file.exists() else {})
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = calibrate(first, int(sys.argv[1]) if sys.argv[1:] else 20, pool, file)
    for name, figure in figures_of(found, 0, 2000).items():
        low, high = RANGES.get(name, (-np.inf, np.inf))
        print(f"{name}: {figure:.3g}" + ("" if low <= figure <= high else f"  OUTSIDE {low:.3g} to {high:.3g}"))
    print(json.dumps(found))
