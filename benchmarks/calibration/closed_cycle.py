"""Calibrate the closed cycle to the published experiments, and print its constants.

    python -m benchmarks.calibration.closed_cycle ROUNDS FILE [--hold-out]

The figures are means over random cows, and jump when one cow changes her mind, so they have no
useful derivative. Each round therefore estimates a Jacobian by regression on pairs of opposite
perturbations, which meet the same cows, and takes a Levenberg–Marquardt step. The search starts
from the model's present constants, or from those in FILE, where it also stores its result. With
--hold-out, it does not see a fifth of the figures.
"""

import json
import multiprocessing
import sys
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy import optimize

import follijax as fj
from benchmarks.calibration.experiments import calibration_figures
from benchmarks.calibration.published import OF_THE_CYCLE, OF_TREATMENTS, PUBLISHED, held_out, score
from benchmarks.speed.numba_cycle import NumbaEngine
from follijax.models.base import specs
from follijax.trials.cohort import Cohort

COWS = 128
PAIRS = 16
REPEATS = 6  # Of each candidate, with other cows.
PERTURBATION = 0.1  # Of the logarithms, times each constant's `REACH`.
PRIOR_SD = 1.0
DAMPINGS = (14.0, 35.0)
MEMORY = 10.0  # How many pairs the last round's Jacobian counts for.
REACH = {
    "competition": 5.0,
    "lactating competition": 5.0,
    "large_need": 2.0,
    "protection": 3.0,
    "ageing": 3.0,
    "uterine_days": 0.4,
    "deviation_size": 0.6,
    "ovulatory_size": 0.6,
}
LACTATING = ("steroid_clearance", "competition")
# Ranges that keep the herd plausible. They are not published figures.
PLAUSIBLE = {
    "Heifers: ovulate within 30 days": (0.965, 1.035),
    "Lactating: ovulate within 30 days": (0.9, 1.1),
    "Heifers: one waves": (-0.04, 0.04),
    "Lactating: one waves": (-0.06, 0.06),
    "Heifers: standard deviation of the cycle, days": (1.4, 2.8),
    "First wave: follicles of 4 mm or more": (5.0, 11.0),
    "One insert: ovulatory follicle, mm": (16.0, 25.0),
    "Two inserts: the follicle persists and ovulates": (-0.3, 0.3),
    "Two inserts: smaller follicle than with one, mm": (3.3, 9.0),
    "PGF2α on day 3: ovulate within 9 days": (-0.04, 0.04),
    **{f"PGF2α on day {day}: ovulate within 9 days": (0.85, 1.15) for day in (8, 12)},
    "PGF2α on day 5: ovulate within 9 days": (0.57, 1.2),  # The interval of 5 in 5.
}
MOST_IMPORTANT = (
    "Heifers: cycle",
    "Heifers: ovulate within",
    "Heifers: multiple",
    "PGF2α on day 5",
    "PGF2α on day 8:",
    "PGF2α on day 12",
    "One insert: cycle",
    "Two inserts",
    "Ablation at",
    "Ovsynch: ovulate to",
    "Heifers: ovulatory follicle",
    "Lactating: ovulatory follicle",
    "GnRH in heifers",
    "Two follicles pass",
    "Multiple ovulation",
)
RANGES = {name: figure.accepted for name, figure in PUBLISHED.items()} | PLAUSIBLE


def present_constants() -> dict[str, float]:
    heifer = fj.ClosedCycle()
    cow = fj.ClosedCycle.lactating()
    names = [name for name, spec in specs(heifer).items() if "(calibrated)" in spec.meaning]
    constants = {name: float(getattr(heifer, name)) for name in names}
    return constants | {f"lactating {name}": float(getattr(cow, name)) for name in LACTATING}


def figures_of(constants: dict[str, float], seed: int, cows: int = COWS) -> dict[str, float]:
    heifer = fj.ClosedCycle(**{name: value for name, value in constants.items() if " " not in name})
    cow = heifer.replace(**{name: constants[f"lactating {name}"] for name in LACTATING})
    models = {"heifers": heifer, "lactating": cow}

    def new_cohort(kind: str) -> Cohort:
        return Cohort(models[kind], NumbaEngine(models[kind], 0.25), seed, width=cows)

    return calibration_figures(new_cohort)


def residuals(constants: dict[str, float], seed: int) -> np.ndarray:
    """Return each figure's distance from the middle of its range, so that the range's ends are at ±1."""
    try:
        figures = figures_of(constants, seed)
    except fj.InputError:
        return np.full(len(RANGES), 20.0)
    distances = [
        (2 * figures[name] - low - high) / (high - low) for name, (low, high) in RANGES.items()
    ]
    return np.nan_to_num(distances, nan=4.0)


class Calibration:
    """The search. Its point is each constant's logarithm, in units of that constant's reach."""

    def __init__(self, start: dict[str, float], unseen: list[str], workers: Executor) -> None:
        self._names = list(start)
        self._workers = workers
        self._rng = np.random.default_rng()
        self._reach = np.array([REACH.get(name, 1.0) for name in start])
        self._point = np.log(list(start.values())) / self._reach
        self._centre = self._point
        self._jacobian = np.zeros((len(start), len(RANGES)))
        weights = [2.0 if name.startswith(MOST_IMPORTANT) else 1.0 for name in RANGES]
        self._weights = np.where(np.isin(list(RANGES), unseen), 0, weights)
        self._here = self._evaluate([self._point] * REPEATS, self._seeds(REPEATS)).mean(axis=0)
        self._improve_jacobian(3 * PAIRS, memory=0.5)

    @property
    def constants(self) -> dict[str, float]:
        return self._constants_at(self._point)

    def take_round(self) -> str:
        self._improve_jacobian(PAIRS, MEMORY)
        candidates = [self._point, *(self._point + self._step(damping) for damping in DAMPINGS)]
        repeated = [candidate for candidate in candidates for _ in range(REPEATS)]
        results = self._evaluate(repeated, self._seeds(REPEATS) * len(candidates))
        results = results.reshape(len(candidates), REPEATS, -1).mean(axis=1)
        losses = np.sum(self._terms(results) ** 2, axis=1)
        best = int(np.argmin(losses))
        self._point = candidates[best]
        self._here = results[best]
        outside = np.sum((np.abs(self._here) > 1) & (self._weights > 0))
        return f"losses {losses.round(1)}, {outside} out of range"

    def _terms(self, distances: np.ndarray) -> np.ndarray:
        """Return terms whose squares are small inside a range, jump at its ends, and then grow slowly."""
        is_outside = distances**8 / (distances**8 + 0.9**8)
        size = np.sqrt(np.log1p(0.1 * distances**2 + 0.5 * distances**4) + 2 * is_outside)
        return self._weights * np.sign(distances) * size

    def _step(self, damping: float) -> np.ndarray:
        def terms(change: np.ndarray) -> np.ndarray:
            prior = (self._point + change - self._centre) / PRIOR_SD
            return np.r_[self._terms(self._here + change @ self._jacobian), prior, damping * change]

        return optimize.least_squares(terms, 0 * self._point).x

    def _improve_jacobian(self, pairs: int, memory: float) -> None:
        """Ridge regression towards the last Jacobian averages out the noise of several rounds."""
        moves = PERTURBATION * self._rng.choice([-1.0, 1.0], (pairs, len(self._point)))
        points = [*(self._point + moves / 2), *(self._point - moves / 2)]
        above, below = np.split(self._evaluate(points, self._seeds(pairs) * 2), 2)
        normal = moves.T @ moves + memory * PERTURBATION**2 * np.eye(len(self._point))
        self._jacobian += np.linalg.solve(
            normal, moves.T @ (above - below - moves @ self._jacobian)
        )

    def _evaluate(self, points: list[np.ndarray], seeds: list[int]) -> np.ndarray:
        return np.array(list(self._workers.map(residuals, map(self._constants_at, points), seeds)))

    def _seeds(self, count: int) -> list[int]:
        return self._rng.integers(1000, 2**31, count).tolist()

    def _constants_at(self, point: np.ndarray) -> dict[str, float]:
        values = np.exp(point * self._reach)
        return {
            name: float(f"{value:.3g}") for name, value in zip(self._names, values, strict=True)
        }


def main(rounds: int, file: Path, unseen: list[str]) -> None:
    start = present_constants() | (json.loads(file.read_text()) if file.exists() else {})
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as workers:
        search = Calibration(start, unseen, workers)
        for count in range(rounds):
            print(f"Round {count + 1}: {search.take_round()}", flush=True)
            file.write_text(json.dumps(search.constants, indent=1))

    figures = figures_of(search.constants, 0, 2048)
    for name, (low, high) in RANGES.items():
        verdict = "" if low <= figures[name] <= high else f"  OUTSIDE {low:.3g} to {high:.3g}"
        print(f"{name}{' (held out)' * (name in unseen)}: {figures[name]:.3g}{verdict}")
    for title, rows in {"of the cycle": OF_THE_CYCLE, "of treatments": OF_TREATMENTS}.items():
        print("{} of {}".format(*score(figures, rows)), f"figures {title} agree.")


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]), held_out() if "--hold-out" in sys.argv else [])
