"""Estimating a herd's model by the alternation of Lindstrom and Bates (1990), as nlme does.

Each round linearises every cow's curves at her current parameters, fits the spreads and the noise to
that linear mixed model by REML, and takes a damped Gauss–Newton step in the fixed and random effects
together. A last step adds the term of Laplace's approximation that the alternation leaves out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.errors import ComputationError
from follijax.study.pooling.batches import ByRow, BySlot
from follijax.study.pooling.linear_mixed import DIVERGED, Effects, LinearMixed, Point
from follijax.study.pooling.links import Link
from follijax.study.pooling.population import Fixed, Population
from follijax.study.pooling.variation import SMALLEST_SPREAD, Variances

PerAnimal = Float[np.ndarray, " animal"]
MOST_ROUNDS = 80
_FIRST_SPREAD = 0.3
# Rounds before the spreads are first estimated.
_FEWEST_SETTLING = 3
_MOST_SETTLING = 20
_UNSETTLED = (
    1.5  # The noise over that of a typical row, while some cows are still far from their curves.
)
_SMALLEST_NOISE = 1e-7  # As a share of the data. The solver's own error is about that.
_NEGLIGIBLE = 0.03  # A step, in standard errors.
_NUDGE = 1e-3  # Likewise, for a difference quotient.
_FURTHEST_CORRECTION = 3.0  # Likewise. Beyond it, the linear model says nothing.
_AT_REST = 1e5  # The damping from which the day of an event stays where it is.
_SURPRISE = 0.3  # By how much an animal's log-likelihood may miss what the linearisation promised.


class Estimate(NamedTuple):
    """The end of the alternation.

    Attributes:
        linear: the last linear mixed model, from which all intervals are taken.
        point: the estimates, after Laplace's correction if that was made.
        variances: the best ones for `linear`, within the `bounds`.
        settled: whether the alternation came to rest.
        collapsed: the spreads and the series whose standard deviation fell to nothing.
    """

    linear: LinearMixed
    point: Point
    variances: Variances
    bounds: Float[np.ndarray, "variance 2"]
    settled: bool
    collapsed: list[str]

    @property
    def converged(self) -> bool:
        return self.settled and not self.collapsed


class Estimator:
    """One run of the alternation. `start` holds each record's first guess, on the scale of the links."""

    def __init__(self, population: Population, start: BySlot) -> None:
        self.population = population
        batches = population.batches
        variation = population.variation
        self.centre = np.zeros(len(population.terms))
        for k, term in enumerate(population.terms):
            if term.kind == "typical":
                of_field = [slot.field == term.field for slot in batches.slots]
                self.centre[k] = np.median(start[:, of_field])
        self._rows = batches.of_each_series(batches.readings.measured)
        sizes = np.abs(batches.readings.value)
        levels = np.array([sizes[rows].mean() or 1 for rows in self._rows])
        # Combined noise starts with equal parts at the mean level.
        shape = np.c_[levels, np.ones(len(levels))]
        self.variances = variation.start(_FIRST_SPREAD, shape)
        self.bounds = variation.bounds(_SMALLEST_NOISE * shape)
        varies = np.diag(variation.covariance(self.variances)) > 0
        effects = population.by_animal(
            np.clip(start - population.offset - population.design @ self.centre, -2, 2)
        )
        self.point = self._at(self.centre, effects * varies)
        if (failed := population.by_animal(np.isnan(self.point.predicted[:, :1]))).any():
            self.point = self._at(
                self.centre, effects * varies * ~failed.any(axis=1, keepdims=True)
            )
        if np.isnan(self.point.predicted).any():
            label = batches.problems[np.isnan(self.point.predicted[:, 0]).argmax()].cow.label
            raise ComputationError(
                f"The model cannot be solved for cow {label!r} at the herd's typical values."
            )
        self._settling = True
        self.damping = np.ones(population.animals)
        self.relaxation = 1.0
        self._last_step: Effects | None = None
        residuals = self._standardised_residuals()
        self._scale_noise([1.48 * np.median(residuals[rows]) for rows in self._rows])
        # Where the day of an event meets a sample, the likelihood has a kink, and its maximum often lies on one.
        # Steps then cross it to and fro. So each such day has a damping of its own, which grows when it turns back.
        self.event_damping = np.zeros(effects.shape)
        self.last_move = np.zeros(effects.shape)

    def run(self, progress: Callable[[int], None]) -> Estimate:
        settled = False
        settling = self._settle(progress)
        for rounds in range(settling + 1, MOST_ROUNDS + 1):
            linear = self._linearised(self.point)
            before = linear.objective(self.variances)[0]
            self.variances, after = linear.best_variances(self.variances, self.bounds, steps=30)
            variances = np.diag(linear.posterior(self.variances).fixed_covariance)
            # Rounding has swamped the linear model.
            if not (np.isfinite(after) and np.all(variances > 0)):
                raise ComputationError(DIVERGED)
            change = linear.posterior(self.variances, self.event_damping).change
            # A gain of x in log-likelihood is a move of √(2x) standard errors.
            have_variances_settled = after - before < 2 * _NEGLIGIBLE**2
            still = have_variances_settled and np.all(change**2 < _NEGLIGIBLE**2 * variances)
            if settled := bool(still and rounds > settling + 1):
                break
            self._step()
            progress(rounds)
        corrected = self._corrected() if settled and not self.population.sets_events.any() else None
        linear = self._linearised(self.point)
        return Estimate(
            linear, corrected or self.point, self.variances, self.bounds, settled, self._collapsed()
        )

    def _settle(self, progress: Callable[[int], None]) -> int:
        """Bring every cow near her curves under wide spreads, and return the rounds that it took.

        A few cows who are still far off would inflate the noise. That explains away all differences between
        cows, so the spreads would collapse, and would then hold every cow at the typical values for good.
        """
        for rounds in range(1, _MOST_SETTLING + 1):
            self._step()
            linear = self._linearised(self.point)
            residuals = self._standardised_residuals()
            leverage = (
                linear.curve_variance(linear.posterior(self.variances))
                / linear.deviation(self.variances) ** 2
            )
            left = np.clip(1 - leverage, 1e-3, 1)
            factors = []
            settled = True
            for rows in self._rows:
                # What the curves have not taken up of each residual counts as its degree of freedom.
                freedom = left[rows]
                overall = np.sqrt(np.sum(residuals[rows] ** 2) / freedom.sum())
                robust = 1.48 * np.median(residuals[rows] / np.sqrt(freedom))
                typical = _UNSETTLED * robust
                # With few samples, wide spreads let each cow pass through hers, which says nothing of the noise.
                is_sparse = freedom.mean() < 0.4
                least = 0.3 if freedom.mean() < 0.7 else 0.0
                factors.append(1.0 if is_sparse else max(min(overall, typical), least))
                settled &= is_sparse or overall < typical
            self._scale_noise(factors)
            progress(rounds)
            if settled and rounds >= _FEWEST_SETTLING:
                break
        self._settling = False
        return rounds

    def _standardised_residuals(self) -> ByRow:
        deviation = self._linearised(self.point).deviation(self.variances)
        return np.abs(self.point.predicted - self.population.batches.readings.value) / deviation

    def _scale_noise(self, factors: list[float]) -> None:
        variation = self.population.variation
        scaled = variation.start(
            1, variation.noise_sizes(self.variances) * np.maximum(factors, 1e-12)[:, None]
        )
        self.variances[variation.noise] = np.clip(scaled, *self.bounds.T)[variation.noise]

    def _collapsed(self) -> list[str]:
        variation = self.population.variation
        readings = self.population.batches.readings
        deviation = self._linearised(self.point).deviation(self.variances)
        spreads = np.exp(self.variances[: len(variation.fields)])
        collapsed = []
        for field, spread in zip(variation.fields, spreads, strict=True):
            if spread < 20 * SMALLEST_SPREAD:
                collapsed.append(f"the spread of {field}")
        for name, rows in zip(self.population.batches.series, self._rows, strict=True):
            level = np.abs(readings.value[rows]).mean()
            if deviation[rows].mean() < 100 * _SMALLEST_NOISE * level:
                collapsed.append(f"the noise of {name}")
        return collapsed

    def _at(self, fixed: Fixed, effects: Effects) -> Point:
        population = self.population
        linked = population.linked(fixed, effects)
        predicted, slopes = population.batches.solve(population.through_links(Link.value, linked))
        return Point(
            fixed,
            effects,
            predicted,
            slopes * population.through_links(Link.slope, linked)[:, None, :],
        )

    def _linearised(self, point: Point) -> LinearMixed:
        # Early on, a curve that lies far too low would get tiny proportional noise, and outweigh all others.
        level = np.maximum(np.abs(point.predicted), np.abs(self.population.batches.readings.value))
        return LinearMixed(self.population, point, self.centre, level if self._settling else None)

    def _step(self) -> None:
        """Each animal has her own damping, which grows where her curves bend away from their linearisation."""
        population = self.population
        now = self.point
        linear = self._linearised(self.point)
        precision = np.linalg.pinv(
            population.variation.covariance(self.variances), rcond=1e-14, hermitian=True
        )
        deviation = linear.deviation(self.variances)
        linked = population.linked(now.fixed, now.effects)

        def by_animal(predicted: ByRow) -> PerAnimal:
            by_record = linear.terms(deviation, predicted)[0].sum(axis=1, keepdims=True)
            return population.by_animal(by_record).sum(axis=1)

        def total(point: Point) -> float:
            of_fixed = np.sum(population.prior_terms(point.fixed, self.centre)[0] ** 2)
            of_effects = np.sum(point.effects @ precision * point.effects)
            return by_animal(point.predicted).sum() + (of_effects + of_fixed) / 2

        for attempt in range(8):
            proposal = linear.posterior(self.variances, self.damping[:, None] + self.event_damping)
            if attempt == 0 and not self._settling:
                self._relax(
                    population.animal_design @ proposal.change + proposal.effects - now.effects
                )
            share = self.relaxation * 0.7**attempt
            trial = self._at(
                now.fixed + share * proposal.change,
                now.effects + share * (proposal.effects - now.effects),
            )
            moved = population.linked(trial.fixed, trial.effects) - linked
            expected = by_animal(now.predicted + np.einsum("nrs,ns->nr", now.slopes, moved))
            surprise = np.nan_to_num(by_animal(trial.predicted) - expected, nan=np.inf)
            if total(trial) <= total(now):
                self.point = trial
                self.damping = np.where(
                    surprise > _SURPRISE, 3 * self.damping + 1, self.damping / 5
                )
                self._damp_events(population.by_animal(moved))
                return
            to_blame = surprise >= min(_SURPRISE, surprise.max() / 3)
            self.damping = np.where(to_blame, 8 * self.damping + 5, self.damping)

    def _relax(self, step: Effects) -> None:
        """Shorten the steps while they overshoot, by the rule of Irons and Tuck (1969).

        Where the model misses the data, the true curvature exceeds Gauss–Newton's. Whole steps would then
        swing around the solution for ever.
        """
        last = self._last_step
        self._last_step = step
        if last is None:
            return
        change = np.sum((step - last) ** 2)
        if not change > 0:
            return
        estimate = -self.relaxation * np.sum(last * (step - last)) / change
        if estimate > 0:
            self.relaxation = float(np.clip(estimate, 0.15, 1))
        else:
            self.relaxation = min(2 * self.relaxation, 1.0)

    def _damp_events(self, move: Effects) -> None:
        turns = (move * self.last_move < 0) & self.population.sets_events
        damping = self.event_damping
        eased = np.where(damping > _AT_REST, damping, damping / 2)
        self.event_damping = np.where(turns, np.minimum(10 * damping + 30, _AT_REST**2), eased)
        self.last_move = move

    def _corrected(self) -> Point | None:
        """Take one Newton step on the term that the alternation holds still, if the step is small.

        Laplace's approximation weighs each cow's best fit by the volume of those nearly as good. That volume
        changes with the typical values, and without it η comes out a whole standard error too low. It jumps
        where the day of an event passes a sample, so models that fit such days go without this step.
        """
        now = self.point
        posterior = self._linearised(self.point).posterior(self.variances)

        def shifted(change: Fixed) -> Point:
            mode_shift = (posterior.mode_sensitivity - self.population.animal_design) @ change
            return self._at(now.fixed + change, now.effects + mode_shift)

        def log_volume(point: Point) -> float:
            solved = np.isfinite(point.predicted).all()
            if solved:
                return self._linearised(point).posterior(self.variances).log_volume
            return np.nan

        variances, directions = np.linalg.eigh(posterior.fixed_covariance)
        root = directions * np.sqrt(np.maximum(variances, 0))
        nudged = np.array([log_volume(shifted(_NUDGE * axis)) for axis in root.T])
        slopes = (nudged - posterior.log_volume) / _NUDGE
        change = root @ slopes
        furthest = _FURTHEST_CORRECTION * np.sqrt(np.diag(posterior.fixed_covariance))
        if not np.all(np.abs(change) <= furthest):
            return None
        corrected = shifted(change)
        return corrected if np.isfinite(corrected.predicted).all() else None
