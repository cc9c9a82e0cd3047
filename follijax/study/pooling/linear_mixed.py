"""The linear mixed model that stands in for the herd near its current estimates.

With the curves linearised, each animal's negative log-likelihood is a quadratic, ½ zᵀAz − hᵀz, in
z = X δ + b. Here δ is a change in the fixed effects, and b ~ N(0, G) is her random effect. Both
integrate out in closed form. Integrating δ out too gives the restricted likelihood (REML), under
which spreads and noise are not biased towards 0.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from follijax.errors import ComputationError
from follijax.fitting.likelihood import row_terms, standard_deviation
from follijax.study.pooling.batches import ByRow
from follijax.study.pooling.population import Fixed, Population
from follijax.study.pooling.variation import Square, Variances

Effects = Float[np.ndarray, "animal effect"]
Squares = Float[np.ndarray, "animal effect effect"]
DIVERGED = "The pooled fit diverged. Share or fix the parameters that vary most."
_HALF_CHI2_95 = 1.9207
_STEP = 1e-5


class Point(NamedTuple):
    """Fixed and random effects, with the curves there and their slopes by the linked parameters."""

    fixed: Fixed
    effects: Effects
    predicted: ByRow
    slopes: Float[np.ndarray, "record row slot"]


class Posterior(NamedTuple):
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
        return standard_deviation(noise, self.level[..., None])[..., 0] + 1e-150

    def terms(self, deviation: ByRow, predicted: ByRow | None = None) -> tuple[ByRow, ...]:
        predicted = self.point.predicted if predicted is None else predicted
        terms = row_terms("additive", self.population.batches.readings, predicted, deviation)
        return terms.value, terms.score, terms.weight

    def posterior(self, variances: Variances, damping: Effects | None = None) -> Posterior:
        """`damping` is added to the diagonal of A, to shorten the step from the current point."""
        population = self.population
        effects = self.point.effects
        slopes = self.point.slopes
        design = population.animal_design
        covariance = population.variation.covariance(variances)
        value, score, weight = self.terms(self.deviation(variances))
        information = population.block_diagonal(
            slopes.swapaxes(1, 2) @ (weight[..., None] * slopes)
        )
        if damping is not None:
            information += damping[..., None] * np.eye(len(covariance))
        gradient = population.by_animal(np.einsum("nr,nrs->ns", score, slopes))
        # G is singular where a parameter is shared, so only I + AG is ever inverted.
        widened = np.eye(len(covariance)) + information @ covariance
        shrinkage = _inverse(widened)
        marginal = shrinkage @ information
        marginal_score = _times(marginal, effects) - _times(shrinkage, gradient)
        weighted = marginal @ design
        (prior_residuals, prior_slopes) = self._prior
        precision = np.tensordot(design, weighted, ((0, 1), (0, 1))) + np.diag(prior_slopes**2)
        fixed_covariance = _inverse(precision)
        change = fixed_covariance @ (
            np.einsum("aif,ai->f", design, marginal_score) - prior_slopes * prior_residuals
        )
        residual_score = marginal_score - weighted @ change
        modes = residual_score @ covariance
        sensitivity = shrinkage.swapaxes(1, 2) @ design

        move = design @ change + modes - effects
        mean_gradient = gradient + _times(information, move) / 2
        misfit = value.sum() + np.sum(move * mean_gradient)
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

    def curve_variance(self, posterior: Posterior) -> ByRow:
        """Return the posterior variance of each row's prediction."""
        slopes = self.point.slopes
        return np.sum(
            slopes @ self.population.diagonal_blocks(posterior.covariance) * slopes, axis=2
        )

    def objective(
        self, variances: Variances, without: int | None = None
    ) -> tuple[float, Variances, Posterior]:
        """Return the restricted log-likelihood plus the weak priors, its gradient, and the posterior."""
        population = self.population
        posterior = self.posterior(variances)
        deviation = self.deviation(variances)
        move = population.animal_design @ posterior.change + posterior.effects - self.point.effects
        shift = np.einsum("nrs,ns->nr", self.point.slopes, population.by_record(move))
        # By Fisher's identity, the derivative by the noise is the posterior mean of each row's own.
        up, down = (np.array(self.terms(deviation * math.exp(step))) for step in (_STEP, -_STEP))
        value, score, weight = (up - down) / (2 * _STEP)
        mean_square = shift**2 + self.curve_variance(posterior)
        by_row = -(value + score * shift + weight * mean_square / 2)
        series = population.batches.row_series
        additive_share = (population.variation.noise_sizes(variances)[series, 0] / deviation) ** 2
        by_noise = []
        for share in (additive_share, 1 - additive_share):
            by_noise.append(np.bincount(series.ravel(), (by_row * share).ravel()))
        gradient = population.variation.gradient(
            variances, posterior.by_covariance, np.array(by_noise).T
        )
        log_prior, prior_gradient = population.variation.log_prior(variances, without)
        return posterior.log_likelihood + log_prior, gradient + prior_gradient, posterior

    def best_variances(
        self, start: Variances, bounds: np.ndarray, *, without: int | None = None, steps: int = 200
    ) -> tuple[Variances, float]:
        """Return the variances that maximise `objective` within the bounds, and its value there."""

        def cost(variances: Variances) -> tuple[float, Variances]:
            value, gradient, _ = self.objective(variances, without)
            return -value, -gradient

        options = {"maxiter": steps, "gtol": 1e-2, "ftol": 0, "maxcor": 30}
        best = minimize(
            cost,
            np.clip(start, *bounds.T),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
        return best.x, -best.fun

    def profile_interval(self, best: Variances, bounds: np.ndarray, k: int) -> tuple[float, float]:
        """Return the 95% interval of standard deviation k, without its prior. It may reach 0 or infinity."""
        _, top = self.best_variances(best, bounds, without=k, steps=25)
        return self._end(best, bounds, top, k, -1), self._end(best, bounds, top, k, 1)

    def _end(self, best: Variances, bounds: np.ndarray, top: float, k: int, sign: int) -> float:
        """The root of the drop from the `top` is nearly linear in the value, so a few secant steps find the end."""
        variances = best
        roots = {0.0: 0.0}
        middle = math.exp(best[k])
        distance = middle * 1.5 / math.sqrt(self.population.animals)
        limits = np.exp(bounds[k])
        held = bounds.copy()
        for _ in range(14):
            value = float(np.clip(middle + sign * distance, *limits))
            held[k] = math.log(value)
            variances, likelihood = self.best_variances(variances, held, without=k, steps=15)
            distance = abs(value - middle)
            root = math.sqrt(max(top - likelihood, 1e-6) / _HALF_CHI2_95)
            if root < 1 and value in limits:
                return 0.0 if sign < 0 else math.inf
            near = min(roots, key=lambda tried: abs(roots[tried] - 1))
            near_root = roots[near]
            roots[distance] = root
            rises = (distance - near) * (root - near_root) > 0
            per_root = (distance - near) / (root - near_root) if rises else 10 * distance
            proposed = distance + (1 - root) * per_root
            distance = float(np.clip(proposed, distance / 3, 3 * distance))
            if abs(root - 1) < 0.1:
                break
        return max(middle + sign * distance, 0.0)


def _times(matrices: Squares, vectors: Effects) -> Effects:
    return np.einsum("aij,aj->ai", matrices, vectors)


def _inverse(matrices: Float[np.ndarray, "... n n"]) -> Float[np.ndarray, "... n n"]:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        raise ComputationError(DIVERGED) from None
