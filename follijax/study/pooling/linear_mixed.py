"""The linear mixed model that stands in for the herd near its current estimates.

Each animal's negative log-likelihood is a quadratic, ½ zᵀAz − hᵀz, in z = X δ + b: a change δ of the typical values
and group effects, and her own deviation b ~ N(0, G). Both integrate out in closed form, which is Laplace's
approximation. Integrating δ out too restricts the likelihood (REML), so that spreads are not too small.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from follijax.errors import ComputationError
from follijax.study.pooling.variation import LARGEST_SPREAD, SMALLEST_SPREAD, Spreads, Square, Variation

ByAnimalEffect = Float[np.ndarray, "animal effect"]
Fixed = Float[np.ndarray, " fixed"]
Squares = Float[np.ndarray, "animal effect effect"]
DIVERGED = "The pooled fit diverged. Share or fix the parameters that vary most."
_HALF_CHI2_95 = 1.9207


class Integrated(NamedTuple):
    log_likelihood: float
    by_covariance: Square
    change: Fixed
    change_covariance: Float[np.ndarray, "fixed fixed"]
    deviations: ByAnimalEffect


class LinearMixed(NamedTuple):
    information: Squares
    pull: ByAnimalEffect
    design: Float[np.ndarray, "animal effect fixed"]
    prior_precision: Fixed
    prior_pull: Fixed

    def log_volume(self, covariance: Square) -> float:
        """Of the deviations that the data leave open, as a share of those that the spreads allow."""
        return -np.linalg.slogdet(self._widened(covariance))[1].sum() / 2

    def following(self, covariance: Square) -> Float[np.ndarray, "animal effect fixed"]:
        """How each animal's best parameters move with the typical values."""
        return self._shrink(covariance).swapaxes(1, 2) @ self.design

    def doubt(self, covariance: Square) -> Squares:
        """The covariance of each animal's parameters, given all data."""
        follows, errors = self.following(covariance), self.integrated(covariance).change_covariance
        return covariance @ self._shrink(covariance) + follows @ errors @ follows.swapaxes(1, 2)

    def integrated(self, covariance: Square) -> Integrated:
        shrink = self._shrink(covariance)
        marginal, pull = shrink @ self.information, np.einsum("aij,aj->ai", shrink, self.pull)
        weighted = marginal @ self.design
        precision = np.einsum("aif,aig->fg", self.design, weighted) + np.diag(self.prior_precision)
        change_covariance = _inverse(precision)
        total_pull = np.einsum("aif,ai->f", self.design, pull) + self.prior_pull
        change = change_covariance @ total_pull
        left = pull - weighted @ change
        twice = (
            np.sum(self.pull @ covariance * pull)
            + total_pull @ change
            + 2 * self.log_volume(covariance)
            - np.linalg.slogdet(precision)[1]
        )
        by_covariance = (
            left.T @ left
            - marginal.sum(axis=0)
            + np.tensordot(weighted @ change_covariance, weighted, ((0, 2), (0, 2)))
        )
        return Integrated(twice / 2, by_covariance / 2, change, change_covariance, left @ covariance)

    def best_spreads(
        self, variation: Variation, start: Spreads, held: int | None = None, steps: int = 200
    ) -> tuple[Spreads, float]:
        """And the log-likelihood there. The spread `held` keeps its value."""
        # In units of their own size, spreads are about equally well determined.
        units = np.where(
            np.arange(len(start)) < variation.deviations, np.maximum(start, 0.02), np.maximum(np.abs(start), 1)
        )

        def cost(scaled: Spreads) -> tuple[float, Spreads]:
            spreads = scaled * units
            found = self.integrated(variation.covariance(spreads))
            value, slopes = variation.with_prior(spreads, found.log_likelihood, found.by_covariance)
            return -value, -slopes * units

        if not len(start):
            return start, -cost(start)[0]
        bounds = (
            np.array([(start[k],) * 2 if k == held else own for k, own in enumerate(variation.bounds)]) / units[:, None]
        )
        best = minimize(
            cost,
            start / units,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": steps, "gtol": 2e-2, "ftol": 0},
        )
        return best.x * units, -best.fun

    def spread_interval(self, variation: Variation, best: Spreads, k: int) -> tuple[float, float]:
        """The 95% profile interval of a standard deviation; from 0, or to infinity, where the data set no limit."""
        _, top = self.best_spreads(variation, best)
        return self._end(variation, best, top, k, -1), self._end(variation, best, top, k, 1)

    def _end(self, variation: Variation, best: Spreads, top: float, k: int, sign: int) -> float:
        """The root of the drop from the `top` is nearly linear in the spread, so a few secant steps find the end."""
        spreads, roots = best, {0.0: 0.0}  # by the distance from the best value
        distance = max(best[k], 0.02) * 1.5 / math.sqrt(len(self.pull))
        for _ in range(12):
            value = min(max(best[k] + sign * distance, SMALLEST_SPREAD), LARGEST_SPREAD)
            start = np.where(np.arange(len(best)) == k, value, spreads)
            spreads, likelihood = self.best_spreads(variation, start, held=k, steps=25)
            distance, root = abs(value - best[k]), math.sqrt(max(top - likelihood, 1e-6) / _HALF_CHI2_95)
            if root < 1 and value in (SMALLEST_SPREAD, LARGEST_SPREAD):
                return 0.0 if sign < 0 else math.inf
            near, near_root = min(roots.items(), key=lambda tried: abs(tried[1] - 1))
            roots[distance] = root
            rises = (distance - near) * (root - near_root) > 0
            per_root = (distance - near) / (root - near_root) if rises else 10 * distance
            distance = min(max(distance + (1 - root) * per_root, distance / 3), 3 * distance)
            if abs(root - 1) < 0.1:
                break
        return max(best[k] + sign * distance, 0.0)

    def _widened(self, covariance: Square) -> Squares:
        """I + AG. G is singular where a parameter is shared, so it is never inverted."""
        return np.eye(len(covariance)) + self.information @ covariance

    def _shrink(self, covariance: Square) -> Squares:
        return _inverse(self._widened(covariance))


def _inverse(matrices: Float[np.ndarray, "... n n"]) -> Float[np.ndarray, "... n n"]:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        raise ComputationError(DIVERGED) from None
