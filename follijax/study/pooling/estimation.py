"""Estimating a herd's model by the alternation of Lindstrom and Bates (1990), as nlme does.

Each round linearises every cow's curves at her current parameters, fits the spreads and the noise
to that linear mixed model by REML, and takes a damped Gauss–Newton step in the fixed and random
effects together. A last step adds the term of Laplace's approximation that the alternation leaves
out.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from follijax.data.scatter import SD_PER_MEDIAN_SIZE
from follijax.errors import ComputationError
from follijax.study.pooling.batches import ByRow, BySlot
from follijax.study.pooling.linear_mixed import DIVERGED, Effects, LinearMixed, Point
from follijax.study.pooling.links import Link
from follijax.study.pooling.population import Fixed, Population
from follijax.study.pooling.variation import SMALLEST_SPREAD, Variances
from follijax.study.smoothing import square_root

PerAnimal = Float[np.ndarray, " animal"]
MOST_ROUNDS = 80
_FIRST_SPREAD = 0.3  # On the scale of the links, like the next.
_LARGEST_FIRST_EFFECT = 2
# Rounds before the spreads are first estimated.
_FEWEST_SETTLING = 3
_MOST_SETTLING = 20
# The noise over that of a typical row, while some cows are still far from their curves.
_UNSETTLED = 1.5
# The share of each residual that the curves leave free: in a sparse herd, and in a thin one.
_SPARSE = 0.4
_THIN = 0.7
_MOST_SHRINKING = 0.3  # Of a thin herd's noise in one round.
_MOST_ATTEMPTS = 8
_SHORTER = 0.7  # Each further attempt at a step takes this share of the last.
_LEAST_RELAXATION = 0.15
_SMALLEST_NOISE = 1e-7  # As a share of the data. The solver's own error is about that.
_NEGLIGIBLE = 0.03  # A step, in standard errors.
_NUDGE = 1e-3  # Likewise, for a difference quotient.
_FURTHEST_CORRECTION = 3.0  # Likewise. Beyond it, the linear model says nothing.
_AT_REST = 1e5  # The damping from which the day of an event stays where it is.
_SURPRISE = 0.3  # By how much an animal's log-likelihood may miss what the linearisation promised.
_COLLAPSED_SPREAD = 20 * SMALLEST_SPREAD
_COLLAPSED_NOISE = 100 * _SMALLEST_NOISE
_EASING = 5


@dataclasses.dataclass(frozen=True)
class Estimate:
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
    """One run of the alternation.

    `start` holds each record's first guess, on the scale of the links.
    """

    def __init__(self, population: Population, start: BySlot) -> None:
        self.population = population
        batches = population.batches
        variation = population.variation
        self._rows = batches.measured_rows
        self.centre = np.zeros(len(population.terms))
        for index, term in enumerate(population.terms):
            if term.kind == "typical":
                self.centre[index] = np.median(start[:, batches.slots_of(term.field)])

        # Combined noise starts with equal parts at the mean level.
        levels = [np.abs(batches.readings.value[rows]).mean() or 1 for rows in self._rows]
        noise = np.column_stack([levels, np.ones(len(levels))])
        self.variances = variation.start(_FIRST_SPREAD, noise)
        self.bounds = variation.bounds(_SMALLEST_NOISE * noise)
        self.point = self._first_point(start)
        self._settling = True
        residuals = self._standardised_residuals()
        self._scale_noise([SD_PER_MEDIAN_SIZE * np.median(residuals[rows]) for rows in self._rows])

        self.damping = np.ones(population.animals)
        self.relaxation = 1.0
        self._last_step: Effects | None = None
        # Where the day of an event meets a sample, the likelihood has a kink, and its maximum often
        # lies on one. Steps then cross it to and fro. So each such day has a damping of its own,
        # which grows when it turns back.
        self.event_damping = np.zeros(self.point.effects.shape)
        self.last_move = np.zeros(self.point.effects.shape)

    def _first_point(self, start: BySlot) -> Point:
        """An animal who cannot be solved at her own guess starts at the typical values."""
        population = self.population
        varies = np.diag(population.variation.covariance(self.variances)) > 0
        from_typical = start - population.offset - population.design @ self.centre
        moderate = np.clip(from_typical, -_LARGEST_FIRST_EFFECT, _LARGEST_FIRST_EFFECT)
        effects = population.by_animal(moderate) * varies
        point = self._at(self.centre, effects)

        failed = population.by_animal(np.isnan(point.predicted[:, :1]))
        if failed.any():
            point = self._at(self.centre, effects * ~failed.any(axis=1, keepdims=True))
        if np.isnan(point.predicted).any():
            record = np.isnan(point.predicted[:, 0]).argmax()
            label = population.batches.problems[record].cow.label
            raise ComputationError(
                f"The model cannot be solved for cow {label!r} at the herd's typical values."
            )
        return point

    def run(self, progress: Callable[[int], None]) -> Estimate:
        settled = False
        first_round = self._settle(progress) + 1
        for rounds in range(first_round, MOST_ROUNDS + 1):
            settled = self._update_variances() and rounds > first_round
            if settled:
                break
            self._step()
            progress(rounds)

        can_correct = settled and not self.population.sets_events.any()
        corrected = self._corrected() if can_correct else None
        return Estimate(
            linear=self._linearised(self.point),
            point=corrected or self.point,
            variances=self.variances,
            bounds=self.bounds,
            settled=settled,
            collapsed=self._collapsed(),
        )

    def _update_variances(self) -> bool:
        """Fit the spreads and the noise, and return whether they and the effects are at rest."""
        linear = self._linearised(self.point)
        before = linear.objective(self.variances).value
        self.variances, after = linear.best_variances(self.variances, self.bounds, steps=30)
        of_fixed = np.diag(linear.posterior(self.variances).fixed_covariance)
        if not (np.isfinite(after) and np.all(of_fixed > 0)):  # Rounding has swamped the model.
            raise ComputationError(DIVERGED)
        change = linear.posterior(self.variances, self.event_damping).change
        # A gain of x in log-likelihood is a move of √(2x) standard errors.
        have_variances_settled = after - before < 2 * _NEGLIGIBLE**2
        return bool(have_variances_settled and np.all(change**2 < _NEGLIGIBLE**2 * of_fixed))

    def _settle(self, progress: Callable[[int], None]) -> int:
        """Bring every cow near her curves under wide spreads, and return the rounds that it took.

        A few cows who are still far off would inflate the noise. That explains away all differences
        between cows, so the spreads would collapse, and would then hold every cow at the typical
        values for good.
        """
        for rounds in range(1, _MOST_SETTLING + 1):
            self._step()
            is_settled = self._rescale_noise()
            progress(rounds)
            if is_settled and rounds >= _FEWEST_SETTLING:
                break
        self._settling = False
        return rounds

    def _rescale_noise(self) -> bool:
        """Set the noise to that of a typical row, and return whether no rows lie far beyond."""
        linear = self._linearised(self.point)
        residuals = self._standardised_residuals()
        of_curves = linear.curve_variance(linear.posterior(self.variances))
        leverage = of_curves / linear.deviation(self.variances) ** 2
        # What the curves have not taken up of each residual counts as its degree of freedom.
        left = np.clip(1 - leverage, 1e-3, 1)
        factors = []
        is_settled = True
        for rows in self._rows:
            freedom = left[rows]
            # With few samples, wide spreads let each cow pass through hers. That tells no noise.
            if freedom.mean() < _SPARSE:
                factors.append(1.0)
                continue
            overall = np.sqrt(np.sum(residuals[rows] ** 2) / freedom.sum())
            robust = SD_PER_MEDIAN_SIZE * np.median(residuals[rows] / np.sqrt(freedom))
            typical = _UNSETTLED * robust
            least = _MOST_SHRINKING if freedom.mean() < _THIN else 0.0
            factors.append(max(min(overall, typical), least))
            is_settled &= overall < typical
        self._scale_noise(factors)
        return is_settled

    def _standardised_residuals(self) -> ByRow:
        deviation = self._linearised(self.point).deviation(self.variances)
        return np.abs(self.point.predicted - self.population.batches.readings.value) / deviation

    def _scale_noise(self, factors: list[float]) -> None:
        variation = self.population.variation
        positive = np.maximum(factors, 1e-12)  # The bounds then act on its logarithm.
        noise = variation.noise_sizes(self.variances) * positive[:, None]
        scaled = np.clip(variation.start(1, noise), *self.bounds.T)
        self.variances[variation.noise] = scaled[variation.noise]

    def _collapsed(self) -> list[str]:
        variation = self.population.variation
        readings = self.population.batches.readings
        deviation = self._linearised(self.point).deviation(self.variances)
        spreads = np.exp(self.variances[: len(variation.fields)])
        collapsed = []
        for field, spread in zip(variation.fields, spreads, strict=True):
            if spread < _COLLAPSED_SPREAD:
                collapsed.append(f"the spread of {field}")
        for name, rows in zip(self.population.batches.series, self._rows, strict=True):
            level = np.abs(readings.value[rows]).mean()
            if deviation[rows].mean() < _COLLAPSED_NOISE * level:
                collapsed.append(f"the noise of {name}")
        return collapsed

    def _at(self, fixed: Fixed, effects: Effects) -> Point:
        population = self.population
        linked = population.linked(fixed, effects)
        values = population.through_links(Link.value, linked)
        predicted, by_value = population.batches.solve(values)
        by_linked = by_value * population.through_links(Link.slope, linked)[:, None, :]
        return Point(fixed, effects, predicted, by_linked)

    def _linearised(self, point: Point) -> LinearMixed:
        # Early on, a curve that lies far too low would get tiny proportional noise, and outweigh
        # all others.
        level = np.maximum(np.abs(point.predicted), np.abs(self.population.batches.readings.value))
        return LinearMixed(self.population, point, self.centre, level if self._settling else None)

    def _step(self) -> None:
        """Each animal's damping grows where her curves bend away from their linearisation."""
        population = self.population
        now = self.point
        linear = self._linearised(now)
        covariance = population.variation.covariance(self.variances)
        precision = np.linalg.pinv(covariance, rcond=1e-14, hermitian=True)
        deviation = linear.deviation(self.variances)
        linked = population.linked(now.fixed, now.effects)

        def misfits(predicted: ByRow) -> PerAnimal:
            by_record = linear.terms(deviation, predicted).value.sum(axis=1, keepdims=True)
            return population.by_animal(by_record).sum(axis=1)

        def total(point: Point) -> float:
            prior_residuals, _ = population.prior_terms(point.fixed, self.centre)
            of_fixed = np.sum(prior_residuals**2)
            of_effects = np.sum(point.effects @ precision * point.effects)
            return misfits(point.predicted).sum() + (of_effects + of_fixed) / 2

        for attempt in range(_MOST_ATTEMPTS):
            proposal = linear.posterior(self.variances, self.damping[:, None] + self.event_damping)
            if attempt == 0 and not self._settling:
                self._relax(linear.move_to(proposal))
            share = self.relaxation * _SHORTER**attempt
            fixed = now.fixed + share * proposal.change
            effects = now.effects + share * (proposal.effects - now.effects)
            trial = self._at(fixed, effects)

            moved = population.linked(fixed, effects) - linked
            expected = now.predicted + np.einsum("nrs,ns->nr", now.slopes, moved)
            surprise = np.nan_to_num(misfits(trial.predicted) - misfits(expected), nan=np.inf)
            if total(trial) <= total(now):
                self.point = trial
                is_surprising = surprise > _SURPRISE
                self.damping = np.where(
                    is_surprising, _raised(self.damping), self.damping / _EASING
                )
                self._damp_events(population.by_animal(moved))
                return
            # After a failure, only the animals who caused most of it are held back.
            to_blame = surprise >= min(_SURPRISE, surprise.max() / 3)
            self.damping = np.where(to_blame, _raised_sharply(self.damping), self.damping)

    def _relax(self, step: Effects) -> None:
        """Shorten the steps while they overshoot, by the rule of Irons and Tuck (1969).

        Where the model misses the data, the true curvature exceeds Gauss–Newton's. Whole steps
        would then swing around the solution for ever.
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
            self.relaxation = float(np.clip(estimate, _LEAST_RELAXATION, 1))
        else:
            self.relaxation = min(2 * self.relaxation, 1.0)

    def _damp_events(self, move: Effects) -> None:
        turns = (move * self.last_move < 0) & self.population.sets_events
        damping = self.event_damping
        eased = np.where(damping > _AT_REST, damping, damping / 2)
        # An event that turns back has met a kink in the loss, so it is brought to rest quickly.
        raised = np.minimum(10 * damping + 30, _AT_REST**2)
        self.event_damping = np.where(turns, raised, eased)
        self.last_move = move

    def _corrected(self) -> Point | None:
        """Take one Newton step on the term that the alternation holds still, if the step is small.

        Laplace's approximation weighs each cow's best fit by the volume of those nearly as good.
        That volume changes with the typical values, and without it η comes out a whole standard
        error too low. It jumps where the day of an event passes a sample, so models that fit such
        days go without this step.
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

        root = square_root(posterior.fixed_covariance)
        nudged = np.array([log_volume(shifted(_NUDGE * axis)) for axis in root.T])
        slopes = (nudged - posterior.log_volume) / _NUDGE
        change = root @ slopes
        furthest = _FURTHEST_CORRECTION * np.sqrt(np.diag(posterior.fixed_covariance))
        if not np.all(np.abs(change) <= furthest):
            return None
        corrected = shifted(change)
        return corrected if np.isfinite(corrected.predicted).all() else None


def _raised(damping: np.ndarray) -> np.ndarray:
    """As in Levenberg–Marquardt. The sum lets a damping of 0 rise."""
    return 3 * damping + 1


def _raised_sharply(damping: np.ndarray) -> np.ndarray:
    """A step that failed has cost a whole solve, so the next must be much shorter."""
    return 8 * damping + 5
