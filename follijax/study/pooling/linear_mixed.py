"""The linear mixed model that stands in for the herd near its current estimates.

With the curves linearised, each animal's negative log-likelihood is a quadratic, ½ zᵀAz − hᵀz, in
z = X δ + b. Here δ is a change in the fixed effects, and b ~ N(0, G) is her random effect. Both
integrate out in closed form. Integrating δ out too gives the restricted likelihood (REML), under
which spreads and noise are not biased towards 0.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from follijax.errors import ComputationError
from follijax.fitting.likelihood import RowTerms, row_terms, standard_deviation
from follijax.study.pooling.batches import ByRow
from follijax.study.pooling.population import Fixed, Population
from follijax.study.pooling.variation import NoiseSizes, Square, Variances

Effects = Float[np.ndarray, "animal effect"]
Squares = Float[np.ndarray, "animal effect effect"]
DIVERGED = "The pooled fit diverged. Share or fix the parameters that vary most."
_HALF_CHI2_95 = 1.9207  # The drop in log-likelihood at the end of a 95% interval.
_STEP = 1e-5  # Of a difference quotient, in the logarithm of the noise.
_SMALLEST_DEVIATION = 1e-150
# The gradient is in log-likelihood, where 0.01 is negligible. The memory covers all variances.
_OPTIMISER = {"gtol": 1e-2, "ftol": 0, "maxcor": 30}
_SETBACK = 100.0  # In log-likelihood, for variances that cannot be judged.
# Of the search for an interval's end.
_MOST_SECANTS = 14
_CLOSE_ENOUGH = 0.1  # As a share of the distance. The last secant step does the rest.
_LONGEST_SECANT = 3  # As a factor on the distance.


@dataclasses.dataclass(frozen=True)
class Point:
    """Fixed and random effects, with the curves there and their slopes by the linked parameters."""

    fixed: Fixed
    effects: Effects
    predicted: ByRow
    slopes: Float[np.ndarray, "record row slot"]


@dataclasses.dataclass(frozen=True)
class Posterior:
    """What the linear mixed model says, for given variances.

    Attributes:
        log_likelihood: the restricted log-likelihood.
        log_volume: the part of it that measures how much the data narrow the random effects.
        by_covariance: its derivative by G.
        change: the best δ.
        fixed_covariance: the covariance of the fixed effects.
        effects: each animal's most likely random effects.
        mode_sensitivity: how her most likely parameters move with the fixed effects.
        covariance: the covariance of her parameters, given all data.
    """

    log_likelihood: float
    log_volume: float
    by_covariance: Square
    change: Fixed
    fixed_covariance: Float[np.ndarray, "fixed fixed"]
    effects: Effects
    mode_sensitivity: Float[np.ndarray, "animal effect fixed"]
    covariance: Squares


@dataclasses.dataclass(frozen=True)
class Judgement:
    """The restricted log-likelihood plus the weak priors, with its gradient by the variances."""

    value: float
    gradient: Variances
    posterior: Posterior


class LinearMixed:
    """The herd's model, linearised at a point. `centre` is that of the vague priors.

    The noise of each row is taken at its `level`, by default the prediction, and does not move with
    the parameters. That is generalised least squares, which stays unbiased in sparse herds.
    """

    def __init__(
        self, population: Population, point: Point, centre: Fixed, level: ByRow | None = None
    ) -> None:
        self.population = population
        self.point = point
        self.centre = centre
        self.level = point.predicted if level is None else level
        self._prior = population.prior_terms(point.fixed, centre)

    def deviation(self, variances: Variances) -> ByRow:
        """Return each row's standard deviation."""
        batches = self.population.batches
        noise = self.population.variation.noise_sizes(variances)[batches.row_series]
        return row_deviations(noise, self.level) + _SMALLEST_DEVIATION

    def terms(self, deviation: ByRow, predicted: ByRow | None = None) -> RowTerms:
        predicted = self.point.predicted if predicted is None else predicted
        return row_terms("additive", self.population.batches.readings, predicted, deviation)

    def posterior(self, variances: Variances, damping: Effects | None = None) -> Posterior:
        """`damping` is added to the diagonal of A, to shorten the step from the current point."""
        population = self.population
        effects = self.point.effects
        slopes = self.point.slopes
        design = population.animal_design
        covariance = population.variation.covariance(variances)
        identity = np.eye(len(covariance))

        # Each animal's quadratic, around her current effects.
        rows = self.terms(self.deviation(variances))
        weighted_slopes = rows.weight[..., None] * slopes
        information = population.block_diagonal(slopes.swapaxes(1, 2) @ weighted_slopes)
        if damping is not None:
            information += damping[..., None] * identity
        gradient = population.by_animal(np.einsum("nr,nrs->ns", rows.score, slopes))

        # Her random effects are integrated out. G is singular where a parameter is shared, so only
        # I + AG is ever inverted.
        widened = identity + information @ covariance
        shrinkage = _inverse(widened)
        marginal = shrinkage @ information
        marginal_score = _times(marginal, effects) - _times(shrinkage, gradient)

        # The fixed effects follow by generalised least squares.
        weighted = marginal @ design
        prior_residuals, prior_slopes = self._prior
        precision = np.tensordot(design, weighted, ((0, 1), (0, 1))) + np.diag(prior_slopes**2)
        fixed_covariance = _inverse(precision)
        fixed_score = (
            np.einsum("aif,ai->f", design, marginal_score) - prior_slopes * prior_residuals
        )
        change = fixed_covariance @ fixed_score
        residual_score = marginal_score - weighted @ change
        modes = residual_score @ covariance
        sensitivity = shrinkage.swapaxes(1, 2) @ design

        # The likelihood is that at the modes, times the volumes around them.
        move = design @ change + modes - effects
        mean_gradient = gradient + _times(information, move) / 2
        misfit = rows.value.sum() + np.sum(move * mean_gradient)
        of_effects = np.sum(residual_score * modes)
        of_fixed = np.sum((prior_residuals + prior_slopes * change) ** 2)
        log_volume = -np.linalg.slogdet(widened).logabsdet.sum() / 2
        restriction = np.linalg.slogdet(precision).logabsdet

        from_fixed = np.tensordot(weighted @ fixed_covariance, weighted, ((0, 2), (0, 2)))
        by_covariance = residual_score.T @ residual_score - marginal.sum(axis=0) + from_fixed
        inherited = sensitivity @ fixed_covariance @ sensitivity.swapaxes(1, 2)
        return Posterior(
            log_likelihood=log_volume - misfit - (of_effects + of_fixed + restriction) / 2,
            log_volume=log_volume,
            by_covariance=by_covariance / 2,
            change=change,
            fixed_covariance=fixed_covariance,
            effects=modes,
            mode_sensitivity=sensitivity,
            covariance=covariance @ shrinkage + inherited,
        )

    def move_to(self, posterior: Posterior) -> Effects:
        """Return how each animal's linked parameters move from the point to these modes."""
        by_fixed = self.population.animal_design @ posterior.change
        return by_fixed + posterior.effects - self.point.effects

    def curve_variance(self, posterior: Posterior) -> ByRow:
        """Return the posterior variance of each row's prediction."""
        slopes = self.point.slopes
        covariance = self.population.diagonal_blocks(posterior.covariance)
        return np.sum(slopes @ covariance * slopes, axis=2)

    def objective(self, variances: Variances, without: int | None = None) -> Judgement:
        """Judge some variances. The entry `without` has no prior."""
        variation = self.population.variation
        posterior = self.posterior(variances)
        by_noise = self._by_log_noise(variances, posterior)
        gradient = variation.gradient(variances, posterior.by_covariance, by_noise)
        log_prior, prior_gradient = variation.log_prior(variances, without)
        return Judgement(posterior.log_likelihood + log_prior, gradient + prior_gradient, posterior)

    def _by_log_noise(self, variances: Variances, posterior: Posterior) -> NoiseSizes:
        """By Fisher's identity, this derivative is the posterior mean of each row's own."""
        population = self.population
        deviation = self.deviation(variances)
        move = population.by_record(self.move_to(posterior))
        shift = np.einsum("nrs,ns->nr", self.point.slopes, move)
        mean_square = shift**2 + self.curve_variance(posterior)

        def mean_term(deviation: ByRow) -> ByRow:
            rows = self.terms(deviation)
            return rows.value + rows.score * shift + rows.weight * mean_square / 2

        with_less = mean_term(deviation * math.exp(-_STEP))
        with_more = mean_term(deviation * math.exp(_STEP))
        by_row = (with_less - with_more) / (2 * _STEP)

        series = population.batches.row_series
        additive = population.variation.noise_sizes(variances)[series, 0]
        additive_share = (additive / deviation) ** 2
        by_part = []
        for share in (additive_share, 1 - additive_share):
            by_part.append(np.bincount(series.ravel(), (by_row * share).ravel()))
        return np.transpose(by_part)

    def best_variances(
        self, start: Variances, bounds: np.ndarray, *, without: int | None = None, steps: int = 200
    ) -> tuple[Variances, float]:
        """Return the variances that maximise `objective` within the bounds, and its value there."""

        within = np.clip(start, *bounds.T)

        def cost(variances: Variances) -> tuple[float, Variances]:
            try:
                judged = self.objective(variances, without)
            except ComputationError:
                # A line search can try almost no noise beside huge spreads, where the matrices are
                # singular. It is sent back, unless there is nowhere to go back to.
                at_start = self.objective(within, without)
                return _SETBACK - at_start.value, np.zeros_like(variances)
            return -judged.value, -judged.gradient

        options = _OPTIMISER | {"maxiter": steps}
        best = minimize(cost, within, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return best.x, -best.fun

    def profile_interval(
        self, best: Variances, bounds: np.ndarray, index: int
    ) -> tuple[float, float]:
        """Return a standard deviation's 95% interval, without its prior.

        It may reach 0 or infinity.
        """
        _, top = self.best_variances(best, bounds, without=index, steps=25)
        return self._end(best, bounds, top, index, -1), self._end(best, bounds, top, index, 1)

    def _end(self, best: Variances, bounds: np.ndarray, top: float, index: int, sign: int) -> float:
        """Secants find the end, as the root of the drop from the `top` is nearly linear."""
        variances = best
        middle = math.exp(best[index])
        limits = np.exp(bounds[index])
        held = bounds.copy()
        # By distance from the middle. The root is scaled to be 1 at the interval's end.
        roots = {0.0: 0.0}
        # The first guess is the interval of a plain sample's standard deviation.
        distance = middle * 1.5 / math.sqrt(self.population.animals)
        for _ in range(_MOST_SECANTS):
            value = float(np.clip(middle + sign * distance, *limits))
            held[index] = math.log(value)
            variances, likelihood = self.best_variances(variances, held, without=index, steps=15)
            drop = max(top - likelihood, 1e-6)  # A refit can end slightly above the top.
            root = math.sqrt(drop / _HALF_CHI2_95)
            if root < 1 and value in limits:
                return 0.0 if sign < 0 else math.inf

            tried = abs(value - middle)
            distance = _secant(roots, tried, root)
            roots[tried] = root
            if abs(root - 1) < _CLOSE_ENOUGH:
                break
        return max(middle + sign * distance, 0.0)


def _secant(roots: dict[float, float], distance: float, root: float) -> float:
    """Return the next distance to try, from the latest and from the best earlier one."""
    near = min(roots, key=lambda tried: abs(roots[tried] - 1))
    run = distance - near
    rise = root - roots[near]
    # Where the profile does not rise, the step is the longest that is allowed.
    per_root = run / rise if run * rise > 0 else 10 * distance
    proposed = distance + (1 - root) * per_root
    return float(np.clip(proposed, distance / _LONGEST_SECANT, _LONGEST_SECANT * distance))


def row_deviations(noise: Float[np.ndarray, "record row 2"], level: ByRow) -> ByRow:
    """Return the standard deviation of rows that each have their own noise."""
    return standard_deviation(noise, level[..., None])[..., 0]


def _times(matrices: Squares, vectors: Effects) -> Effects:
    return np.einsum("aij,aj->ai", matrices, vectors)


def _inverse(matrices: Float[np.ndarray, "... n n"]) -> Float[np.ndarray, "... n n"]:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        raise ComputationError(DIVERGED) from None
