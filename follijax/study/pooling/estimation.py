"""Maximising a herd's marginal likelihood, by the alternation of Lindstrom and Bates (1990).

Each round linearises every cow's curves at her current parameters, fits the noise and the spreads to that linear
mixed model, and takes a damped Gauss–Newton step in the typical values and all cows' own parameters together.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from follijax.errors import ComputationError
from follijax.fitting.objective import SMALLEST_RMSD
from follijax.study.pooling.batches import ByRow, Rows
from follijax.study.pooling.linear_mixed import ByAnimalEffect, Fixed, LinearMixed
from follijax.study.pooling.population import BySlot, Population
from follijax.study.pooling.variation import Spreads, Square

Noise = Float[np.ndarray, " series"]
MOST_ROUNDS = 80
_FIRST_SPREAD = 0.3
_SETTLING_ROUNDS = 3  # before the spreads are first estimated
_VAGUE = 3.0  # the prior's spread for every fixed effect; it only keeps those finite that the data do not see
_NEGLIGIBLE = 0.03  # a step, in standard errors


class Point(NamedTuple):
    fixed: Fixed
    deviations: ByAnimalEffect
    predicted: ByRow
    slopes: Float[np.ndarray, "record row slot"]


class Estimate(NamedTuple):
    point: Point
    noise: Noise
    spreads: Spreads
    linear: LinearMixed
    converged: bool
    rounds: int


class _Misfit(NamedTuple):
    """Each row's negative log-likelihood, and its first two derivatives by the prediction."""

    value: ByRow
    slope: ByRow
    curvature: ByRow


def _misfit(rows: Rows, predicted: ByRow, noise: Noise) -> _Misfit:
    """A value below a limit counts with the probability Φ(z) of lying there."""
    deviation = noise[rows.series]
    z = (rows.value - predicted) / deviation
    log_below = log_ndtr(z)
    hazard = np.exp(-(z**2) / 2 - log_below) / math.sqrt(2 * math.pi)
    return _Misfit(
        rows.measured * z**2 / 2 - rows.unseen * log_below,
        (rows.unseen * hazard - rows.measured * z) / deviation,
        (rows.measured + rows.unseen * np.clip(hazard * (hazard + z), 0, 1)) / deviation**2,
    )


class Estimator:
    def __init__(self, population: Population, start: BySlot) -> None:
        """`start` holds each record's own first guess, on the scale of the links."""
        self.population, self.rows = population, population.batches.rows
        self.design = population.by_animal(population.design)
        medians = {
            field: np.median(start[:, [slot.field == field for slot in population.batches.slots]])
            for field in population.fields
        }
        self.centre = np.array([0.0 if term.group else medians[term.field] for term in population.terms])
        self.precision = np.array([_precision(population, *term) for term in population.terms])
        self.spreads = population.variation.start(_FIRST_SPREAD)
        varies = np.diag(population.variation.covariance(self.spreads)) > 0
        own = population.by_animal(np.clip(start - population.offset - population.design @ self.centre, -2, 2)) * varies
        self.point = self._at(self.centre, own)
        if (failed := population.by_animal(np.isnan(self.point.predicted[:, :1]))).any():
            self.point = self._at(self.centre, own * ~failed.any(axis=1, keepdims=True))
        if np.isnan(self.point.predicted).any():
            label = population.batches.problems[np.isnan(self.point.predicted[:, 0]).argmax()].cow.label
            raise ComputationError(f"The model cannot be solved for cow {label!r} at the herd's typical values.")
        residuals = np.abs(self.point.predicted - self.rows.value)
        self.noise = (
            np.array([1.48 * np.median(residuals[own]) for own in self._of_each_series(self.rows.measured)])
            + SMALLEST_RMSD
        )
        self.damping = np.ones(population.animals)

    def run(self, progress: Callable[[int], None]) -> Estimate:
        variation, converged = self.population.variation, False
        for rounds in range(1, MOST_ROUNDS + 1):
            before = np.r_[self.noise, self.spreads[: variation.deviations]]
            self._update_noise()
            linear = self._linearised(0 * self.damping)
            if rounds > _SETTLING_ROUNDS:
                self.spreads, _ = linear.best_spreads(variation, self.spreads, steps=30)
            covariance = variation.covariance(self.spreads)
            undamped = linear.integrated(covariance)
            after = np.r_[self.noise, self.spreads[: variation.deviations]]
            settled = np.allclose(after[: len(self.noise)], before[: len(self.noise)], rtol=3e-3) and np.allclose(
                after, before, rtol=1e-2, atol=1e-3
            )
            slight = np.all(undamped.change**2 < _NEGLIGIBLE**2 * np.diag(undamped.change_covariance))
            if converged := bool(rounds > _SETTLING_ROUNDS + 1 and settled and slight):
                break
            self._step(covariance)
            progress(rounds)
        return Estimate(self.point, self.noise, self.spreads, self._linearised(0 * self.damping), converged, rounds)

    def _at(self, fixed: Fixed, deviations: ByAnimalEffect) -> Point:
        population = self.population
        linked = population.linked(fixed, deviations)
        predicted, slopes = population.batches.solve(population.through_links("value", linked))
        return Point(fixed, deviations, predicted, slopes * population.through_links("slope", linked)[:, None, :])

    def _of_each_series(self, chosen: np.ndarray) -> list[np.ndarray]:
        return [chosen & (self.rows.series == k) for k in range(len(self.population.batches.series))]

    def _information(self, weights: ByRow) -> Float[np.ndarray, "animal effect effect"]:
        return self.population.block_diagonal(
            self.point.slopes.swapaxes(1, 2) @ (weights[..., None] * self.point.slopes)
        )

    def _linearised(self, damping: Float[np.ndarray, " animal"]) -> LinearMixed:
        misfit = _misfit(self.rows, self.point.predicted, self.noise)
        information = self._information(misfit.curvature)
        information += damping[:, None, None] * np.eye(information.shape[1])
        gradient = self.population.by_animal(np.einsum("nr,nrs->ns", misfit.slope, self.point.slopes))
        pull = np.einsum("aij,aj->ai", information, self.point.deviations) - gradient
        return LinearMixed(
            information, pull, self.design, self.precision, self.precision * (self.centre - self.point.fixed)
        )

    def _update_noise(self) -> None:
        """Where the likelihood is level: the squares over the points, less those that the parameters have absorbed."""
        covariance = self.population.variation.covariance(self.spreads)
        doubt = self._linearised(0 * self.damping).integrated(covariance, with_doubt=True).doubt
        misfit, residuals = _misfit(self.rows, self.point.predicted, self.noise), self.point.predicted - self.rows.value
        noise: list[float] = []
        for own in self._of_each_series(self.rows.measured | self.rows.unseen):
            measured, absorbed = own & self.rows.measured, np.sum(self._information(misfit.curvature * own) * doubt)
            squares = np.sum(residuals[measured] ** 2)
            # A limit that the model exceeds speaks for more noise, and one that it stays under for less.
            by_limits = (misfit.slope * residuals)[own & self.rows.unseen]
            exceeded, kept = (
                by_limits[by_limits > 0].sum() * self.noise[len(noise)] ** 2,
                -by_limits[by_limits < 0].sum(),
            )
            noise.append(math.sqrt((squares + exceeded) / max(measured.sum() + kept - absorbed, 1)))
        self.noise = np.maximum(
            noise,
            1e-6 * np.array([np.abs(self.rows.value[own]).max() for own in self._of_each_series(self.rows.measured)]),
        )

    def _step(self, covariance: Square) -> None:
        """Each animal has her own damping, which grows where her curves bend away from their linearisation."""
        precision = np.linalg.pinv(covariance, rcond=1e-14, hermitian=True)

        def by_animal(predicted: ByRow) -> Float[np.ndarray, " animal"]:
            return self.population.by_animal(
                _misfit(self.rows, predicted, self.noise).value.sum(axis=1, keepdims=True)
            ).sum(axis=1)

        def total(point: Point) -> float:
            priors = (
                np.sum(point.deviations @ precision * point.deviations)
                + self.precision @ (point.fixed - self.centre) ** 2
            )
            return by_animal(point.predicted).sum() + priors / 2

        now, linked = self.point, self.population.linked(self.point.fixed, self.point.deviations)
        for _ in range(8):
            proposal = self._linearised(self.damping).integrated(covariance)
            trial = self._at(now.fixed + proposal.change, proposal.deviations)
            moved = self.population.linked(trial.fixed, trial.deviations) - linked
            expected = by_animal(now.predicted + np.einsum("nrs,ns->nr", now.slopes, moved))
            surprise = np.nan_to_num(by_animal(trial.predicted) - expected, nan=np.inf)
            if total(trial) <= total(now):
                self.point, self.damping = trial, np.where(surprise > 0.3, 3 * self.damping + 1, self.damping / 5)
                return
            self.damping = np.where(surprise >= min(0.3, surprise.max() / 3), 8 * self.damping + 5, self.damping)


def _precision(population: Population, field: str, group: str | None) -> float:
    """A model's own prior says how far the typical value may be from the single fits' median."""
    prior = population.specs[field].search.prior
    return (prior.spread if prior and group is None and population.links[field].kind == "log" else _VAGUE) ** -2
