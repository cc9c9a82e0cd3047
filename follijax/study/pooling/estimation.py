"""Maximising a herd's marginal likelihood, by the alternation of Lindstrom and Bates (1990).

Each round linearises every cow's curves at her current parameters, fits the noise and the spreads to that linear
mixed model, and takes a damped Gauss–Newton step in the typical values and all cows' own parameters together.
A last step adds the part of Laplace's approximation that the alternation leaves out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.errors import ComputationError
from follijax.fitting.objective import SMALLEST_RMSD
from follijax.study.pooling.batches import ByRow, BySlot
from follijax.study.pooling.linear_mixed import DIVERGED, ByAnimalEffect, Fixed, LinearMixed
from follijax.study.pooling.links import Link
from follijax.study.pooling.misfit import Noise, better_noise, misfit_of
from follijax.study.pooling.population import Population
from follijax.study.pooling.variation import Spreads, Square

PerAnimal = Float[np.ndarray, " animal"]
MOST_ROUNDS = 80
_FIRST_SPREAD = 0.3
_FEWEST_SETTLING, _MOST_SETTLING = 3, 20  # rounds before the spreads are first estimated
_UNSETTLED = 1.5  # the noise over that of a typical row, while some cows are still far from their curves
_VAGUE = 3.0  # the prior's spread for every fixed effect; it only keeps those finite that the data do not see
_NEGLIGIBLE = 0.03  # a step, in standard errors
_NUDGE = 1e-3  # likewise, for a difference quotient
_FURTHEST_CORRECTION = 3.0  # likewise; beyond it, the linear model says nothing
_AT_REST = 1e5  # the damping from which the day of an event stays where it is
_SURPRISE = 0.3  # in log-likelihood: by how much an animal's curves may miss what their linearisation promised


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


class Estimator:
    def __init__(self, population: Population, start: BySlot) -> None:
        """`start` holds each record's own first guess, on the scale of the links."""
        self.population, self.rows, batches = population, population.batches.rows, population.batches
        self.design = population.by_animal(population.design)
        medians = {f: np.median(start[:, [slot.field == f for slot in batches.slots]]) for f in population.fields}
        self.centre = np.array([0.0 if term.group else medians[term.field] for term in population.terms])
        self.precision = np.array([_precision(population, *term) for term in population.terms])
        self.spreads = population.variation.start(_FIRST_SPREAD)
        varies = np.diag(self._covariance) > 0
        own = population.by_animal(np.clip(start - population.offset - population.design @ self.centre, -2, 2)) * varies
        self.point = self._at(self.centre, own)
        if (failed := population.by_animal(np.isnan(self.point.predicted[:, :1]))).any():
            self.point = self._at(self.centre, own * ~failed.any(axis=1, keepdims=True))
        if np.isnan(self.point.predicted).any():
            label = batches.problems[np.isnan(self.point.predicted[:, 0]).argmax()].cow.label
            raise ComputationError(f"The model cannot be solved for cow {label!r} at the herd's typical values.")
        self.noise = self._typical_noise()
        self.damping = np.ones(population.animals)
        # Where the day of an event meets a sample, the likelihood has a kink, and its maximum often lies on one.
        # Steps then cross it to and fro. So each such day has a damping of its own, which grows whenever it turns back.
        self.event_damping, self.last_move = np.zeros(own.shape), np.zeros(own.shape)

    def run(self, progress: Callable[[int], None]) -> Estimate:
        variation, converged, settling = self.population.variation, False, self._settle(progress)
        for rounds in range(settling + 1, MOST_ROUNDS + 1):
            noise, deviations = self.noise, self.spreads[: variation.deviations]
            self._update_noise()
            self.spreads, _ = self._linearised(self.point).best_spreads(variation, self.spreads, steps=30)
            step = self._linearised(self.point, self.event_damping).integrated(self._covariance)
            converged = bool(
                rounds > settling + 1
                and np.allclose(self.noise, noise, rtol=3e-3)
                and np.allclose(self.spreads[: variation.deviations], deviations, rtol=1e-2, atol=1e-3)
                and np.all(step.change**2 < _NEGLIGIBLE**2 * np.diag(self._errors()))
            )
            if converged:
                break
            self._step()
            progress(rounds)
        if not np.all(np.diag(self._errors()) > 0):  # rounding has swamped the linear model
            raise ComputationError(DIVERGED)
        point = self._corrected() if converged and not self.population.sets_events.any() else self.point
        return Estimate(point, self.noise, self.spreads, self._linearised(point), converged, rounds)

    def _settle(self, progress: Callable[[int], None]) -> int:
        """Bring every cow near her curves under wide spreads, and give the rounds that it took.

        A few who are still far off would inflate the noise. That explains all differences between cows away, so the
        spreads would collapse, and then hold every cow at the typical values for good.
        """
        for rounds in range(1, _MOST_SETTLING + 1):
            self._step()
            self._update_noise()
            typical = self._typical_noise()
            settled = np.all(self.noise < _UNSETTLED * typical)
            self.noise = np.minimum(self.noise, _UNSETTLED * typical)
            progress(rounds)
            if settled and rounds >= _FEWEST_SETTLING:
                break
        return rounds

    def _typical_noise(self) -> Noise:
        """From each series' median residual, which a few cows cannot move."""
        residuals, batches = np.abs(self.point.predicted - self.rows.value), self.population.batches
        medians = [np.median(residuals[own]) for own in batches.of_each_series(self.rows.measured)]
        return 1.48 * np.array(medians) + SMALLEST_RMSD

    @property
    def _covariance(self) -> Square:
        return self.population.variation.covariance(self.spreads)

    def _errors(self) -> Float[np.ndarray, "fixed fixed"]:
        """The covariance of the typical values and group effects."""
        return self._linearised(self.point).integrated(self._covariance).change_covariance

    def _at(self, fixed: Fixed, deviations: ByAnimalEffect) -> Point:
        population = self.population
        linked = population.linked(fixed, deviations)
        predicted, slopes = population.batches.solve(population.through_links(Link.value, linked))
        return Point(fixed, deviations, predicted, slopes * population.through_links(Link.slope, linked)[:, None, :])

    def _information(self, point: Point, weights: ByRow) -> Float[np.ndarray, "animal effect effect"]:
        return self.population.block_diagonal(point.slopes.swapaxes(1, 2) @ (weights[..., None] * point.slopes))

    def _linearised(self, point: Point, damping: ByAnimalEffect | None = None) -> LinearMixed:
        misfit = misfit_of(self.rows, point.predicted, self.noise)
        information = self._information(point, misfit.curvature)
        if damping is not None:
            information += damping[..., None] * np.eye(information.shape[1])
        gradient = self.population.by_animal(np.einsum("nr,nrs->ns", misfit.slope, point.slopes))
        pull = np.einsum("aij,aj->ai", information, point.deviations) - gradient
        return LinearMixed(information, pull, self.design, self.precision, self.precision * (self.centre - point.fixed))

    def _update_noise(self) -> None:
        point, rows, noise = self.point, self.rows, []
        doubt, weights = self._linearised(point).doubt(self._covariance), misfit_of(rows, point.predicted, self.noise)
        for own in self.population.batches.of_each_series(rows.measured | rows.unseen):
            absorbed = np.sum(self._information(point, weights.curvature * own) * doubt)
            noise.append(better_noise(rows, own, point.predicted, self.noise, absorbed))
        self.noise = np.array(noise)

    def _step(self) -> None:
        """Each animal has her own damping, which grows where her curves bend away from their linearisation."""
        population, covariance = self.population, self._covariance
        precision = np.linalg.pinv(covariance, rcond=1e-14, hermitian=True)

        def by_animal(predicted: ByRow) -> PerAnimal:
            by_record = misfit_of(self.rows, predicted, self.noise).value.sum(axis=1, keepdims=True)
            return population.by_animal(by_record).sum(axis=1)

        def total(point: Point) -> float:
            of_animals = np.sum(point.deviations @ precision * point.deviations)
            return (
                by_animal(point.predicted).sum() + (of_animals + self.precision @ (point.fixed - self.centre) ** 2) / 2
            )

        now, linked = self.point, population.linked(self.point.fixed, self.point.deviations)
        for _ in range(8):
            proposal = self._linearised(now, self.damping[:, None] + self.event_damping).integrated(covariance)
            trial = self._at(now.fixed + proposal.change, proposal.deviations)
            moved = population.linked(trial.fixed, trial.deviations) - linked
            expected = by_animal(now.predicted + np.einsum("nrs,ns->nr", now.slopes, moved))
            surprise = np.nan_to_num(by_animal(trial.predicted) - expected, nan=np.inf)
            if total(trial) <= total(now):
                self.point, self.damping = trial, np.where(surprise > _SURPRISE, 3 * self.damping + 1, self.damping / 5)
                self._damp_events(population.by_animal(moved))
                return
            to_blame = surprise >= min(_SURPRISE, surprise.max() / 3)
            self.damping = np.where(to_blame, 8 * self.damping + 5, self.damping)

    def _damp_events(self, move: ByAnimalEffect) -> None:
        turns, damping = (move * self.last_move < 0) & self.population.sets_events, self.event_damping
        eased = np.where(damping > _AT_REST, damping, damping / 2)
        self.event_damping, self.last_move = np.where(turns, np.minimum(10 * damping + 30, _AT_REST**2), eased), move

    def _corrected(self) -> Point:
        """One Newton step on the term that the alternation holds still.

        Laplace's approximation weighs each cow's best fit by the volume of those nearly as good. That volume changes
        with the typical values, and without it η comes out a whole standard error too low. It jumps where the day of
        an event passes a sample, so models that fit such days go without this step.
        """
        now, covariance = self.point, self._covariance
        follows, errors = self._linearised(now).following(covariance), self._errors()

        def shifted(change: Fixed) -> Point:
            return self._at(now.fixed + change, now.deviations + (follows - self.design) @ change)

        def log_volume(point: Point) -> float:
            return self._linearised(point).log_volume(covariance) if np.isfinite(point.predicted).all() else np.nan

        variances, directions = np.linalg.eigh(errors)
        root = directions * np.sqrt(np.maximum(variances, 0))
        slopes = (
            np.array([log_volume(shifted(_NUDGE * direction)) for direction in root.T]) - log_volume(now)
        ) / _NUDGE
        if not np.all((root @ slopes) ** 2 <= _FURTHEST_CORRECTION**2 * np.diag(errors)):
            return now
        return point if np.isfinite((point := shifted(root @ slopes)).predicted).all() else now


def _precision(population: Population, field: str, group: str | None) -> float:
    """A model's own prior says how far the typical value may be from the single fits' median."""
    prior = population.specs[field].search.prior
    return (prior.spread if prior and group is None and population.links[field].kind == "log" else _VAGUE) ** -2
