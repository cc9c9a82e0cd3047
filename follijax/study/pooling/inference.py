"""From the estimates of a pooled fit to intervals and tests.

Fixed effects get Student's intervals, with the degrees of freedom of Satterthwaite (1946). Spreads
get profile intervals, and correlations get intervals from Fisher's transformation.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from follijax.fitting.space import TINY
from follijax.study.inference.results import holm
from follijax.study.pooling.estimation import Estimate
from follijax.study.pooling.linear_mixed import Judgement
from follijax.study.pooling.population import Term

_STEP = 1e-4  # Of difference quotients in the variances.
_WEAKEST_CURVATURE = 1e-2  # A variance that the data do not determine gets an error of 10.
_NEARLY_ONE = 1 - 1e-12
_LOOSE_NOISE = 0.2  # Only a noise with a greater relative error is worth the time of a profile.
_LARGEST_EXPONENT = 600  # More could overflow.
_FAMILIES = (("ratio",), ("difference",), ("factor", "slope"))
"""The terms whose tests are adjusted together."""
_SIGNED = ("difference", "sd")
_SIDES = np.array([-1, 1])
_VALUE_AND_SIDES = np.array([0, -1, 1])


class PopulationRow(NamedTuple):
    """A row of `population.csv`. docs/formats.md explains each `term`."""

    parameter: str
    term: str
    group: str | None
    value: float
    lower: float
    upper: float
    p: float = math.nan
    """Against no effect, with Holm's adjustment over all groups, or over all covariates."""


class Correlation(NamedTuple):
    """The correlation of two linked parameters between animals, with its 95% interval."""

    parameter: str
    other: str
    value: float
    lower: float
    upper: float


class Inference:
    """The intervals and tests of one estimate.

    Attributes:
        rows: typical values, spreads, the groups' ratios, and the covariates' effects.
        signed_rows: differences and standard deviations, for parameters that may be negative.
        standard_errors: those of the typical values.
    """

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self._population = estimate.linear.population
        self._fixed = estimate.point.fixed
        at_best = estimate.linear.objective(estimate.variances)
        nudged = estimate.variances + _STEP * np.eye(len(estimate.variances))
        nearby = [estimate.linear.objective(variances) for variances in nudged]
        self._covariance = at_best.posterior.fixed_covariance
        self._variance_covariance = _inverse_curvature(at_best, nearby)
        self._freedom = self._satterthwaite(nearby)

        self.standard_errors: dict[str, float] = {}
        rows = _adjusted([row for field in self._population.fields for row in self._rows_of(field)])
        self.rows = [row for row in rows if row.term not in _SIGNED]
        # A difference and its ratio are one test.
        p_of = {(row.parameter, row.group): row.p for row in rows if row.term == "ratio"}
        self.signed_rows = []
        for row in rows:
            if row.term in _SIGNED:
                self.signed_rows.append(
                    row._replace(p=p_of.get((row.parameter, row.group), math.nan))
                )

    def _satterthwaite(self, nearby: list[Judgement]) -> np.ndarray:
        """Return each fixed effect's freedom: 2 v² / Var(v), where v is its variance."""
        population = self._population
        changes = [np.diag(other.posterior.fixed_covariance - self._covariance) for other in nearby]
        slopes = np.array(changes) / _STEP
        uncertainty = np.sum(slopes * (self._variance_covariance @ slopes), axis=0)
        freedom = 2 * np.diag(self._covariance) ** 2 / (uncertainty + TINY)
        most = population.batches.readings.measured.sum()
        # A spread that the data hardly determine would leave fewer degrees than the animals give.
        fewest = [population.between_animal_freedom(term.field) for term in population.terms]
        return np.maximum(np.minimum(freedom, most), fewest)

    def correlations(self) -> list[Correlation]:
        variation = self._population.variation
        variances = self._estimate.variances

        def transformed(variances: np.ndarray) -> np.ndarray:
            return np.arctanh(np.clip(variation.correlations(variances), -_NEARLY_ONE, _NEARLY_ONE))

        middle = transformed(variances)
        shifted = [transformed(variances + step) for step in _STEP * np.eye(len(variances))]
        slopes = (np.array(shifted) - middle) / _STEP
        quantile = stats.t.ppf(0.975, max(self._population.animals - 3, 1))
        found = []
        for row, column in itertools.combinations(range(len(variation.correlated)), 2):
            own_slopes = slopes[:, row, column]
            error = math.sqrt(own_slopes @ self._variance_covariance @ own_slopes)
            value, lower, upper = np.tanh(middle[row, column] + quantile * error * _VALUE_AND_SIDES)
            names = variation.correlated[row], variation.correlated[column]
            found.append(Correlation(*names, float(value), float(lower), float(upper)))
        return found

    def undetermined_noise(self) -> list[str]:
        """Return the series whose noise could be 0, as random effects can explain all variation."""
        population = self._population
        estimate = self._estimate
        undetermined = []
        index = population.variation.spreads
        for name, kind in zip(population.batches.series, population.kinds, strict=True):
            if kind == "combined":  # Either of its two parts may well be 0.
                index += 2
                continue
            if self._variance_covariance[index, index] > _LOOSE_NOISE**2:
                lower, _ = estimate.linear.profile_interval(
                    estimate.variances, estimate.bounds, index
                )
                if lower == 0:
                    undetermined.append(name)
            index += 1
        return undetermined

    def _rows_of(self, field: str) -> Iterator[PopulationRow]:
        population = self._population
        typical = np.array([term == Term(field, "typical") for term in population.terms], float)
        offset = population.offset[population.batches.slots_of(field)][0]
        centre = typical @ self._fixed + offset
        if typical.any():
            yield self._typical_row(int(typical.argmax()), centre)
        if field in population.variation.fields:
            yield from self._spread_rows(field, centre)
        for index, term in enumerate(population.terms):
            if term.field == field and term.kind == "group":
                yield from self._group_rows(index, typical, centre)
            elif term.field == field and term.kind == "covariate":
                yield self._covariate_row(index, centre)

    def _typical_row(self, index: int, centre: np.ndarray) -> PopulationRow:
        field = self._population.terms[index].field
        link = self._population.links[field]
        value = float(link.value(centre))
        slope = float(link.slope(centre))
        error, quantile, _ = self._test(index)
        self.standard_errors[field] = error * slope

        reaches = quantile * error * _SIDES
        ends = link.value(centre + reaches)
        # Near a bound, the likelihood is nearer to normal in the value than in its logit. An upper
        # bound that is a thousand times the value makes the logit a logarithm, which needs no such
        # care.
        if link.name == "logit-normal" and link.upper < 1e3 * abs(value):
            ends = np.clip(value + slope * reaches, link.lower, link.upper)
        reference = next(iter(self._population.groups), None)
        return PopulationRow(field, "typical", reference, value, *ends.tolist())

    def _spread_rows(self, field: str, centre: np.ndarray) -> Iterator[PopulationRow]:
        estimate = self._estimate
        link = self._population.links[field]
        index = self._population.variation.fields.index(field)
        interval = estimate.linear.profile_interval(estimate.variances, estimate.bounds, index)
        on_link = np.array([math.exp(estimate.variances[index]), *interval])
        deviations = link.slope(centre) * on_link
        coefficients = deviations / max(abs(float(link.value(centre))), TINY)
        yield PopulationRow(field, "spread", None, *coefficients.tolist())
        if not link.is_positive:
            yield PopulationRow(field, "sd", None, *deviations.tolist())

    def _covariate_row(self, index: int, centre: np.ndarray) -> PopulationRow:
        """The effect is that of one unit of the covariate: a factor, for a positive parameter."""
        term = self._population.terms[index]
        link = self._population.links[term.field]
        error, quantile, p = self._test(index)
        on_link = self._fixed[index] + quantile * error * _VALUE_AND_SIDES
        effects = link.slope(centre) * on_link / term.per
        if link.is_positive:
            effects = np.exp(np.minimum(effects / link.value(centre), _LARGEST_EXPONENT))
        kind = "factor" if link.is_positive else "slope"
        effect, lower, upper = effects.tolist()
        return PopulationRow(term.field, kind, term.label, effect, lower, upper, p)

    def _group_rows(
        self, index: int, typical: np.ndarray, centre: np.ndarray
    ) -> Iterator[PopulationRow]:
        term = self._population.terms[index]
        link = self._population.links[term.field]
        _, quantile, p = self._test(index)
        # The group's and the reference's values, with their covariance by the delta method.
        linked = centre + np.array([self._fixed[index], 0])
        group, reference = link.value(linked)
        of_group = typical + np.eye(len(typical))[index]
        slopes = link.slope(linked)[:, None] * np.array([of_group, typical])
        covariance = slopes @ self._covariance @ slopes.T

        ratio = float(group / reference)
        if link.is_positive:
            of_log_ratio = np.array([1 / group, -1 / reference])
            error = math.sqrt(of_log_ratio @ covariance @ of_log_ratio)
            ends = ratio * np.exp(min(quantile * error, _LARGEST_EXPONENT) * _SIDES)
        else:
            ends = _fieller(group, reference, quantile**2 * covariance)
            error = math.sqrt(_SIDES @ covariance @ _SIDES)
            difference, lower, upper = (
                group - reference + quantile * error * _VALUE_AND_SIDES
            ).tolist()
            yield PopulationRow(term.field, "difference", term.label, difference, lower, upper, p)
        lower, upper = ends.tolist()
        yield PopulationRow(term.field, "ratio", term.label, ratio, lower, upper, p)

    def _test(self, index: int) -> tuple[float, float, float]:
        """Return a fixed effect's standard error, Student's 97.5% quantile, and its p against 0."""
        error = math.sqrt(self._covariance[index, index])
        freedom = self._freedom[index]
        p = 2 * stats.t.sf(abs(self._fixed[index]) / error, freedom)
        return error, stats.t.ppf(0.975, freedom), float(p)


def _inverse_curvature(at_best: Judgement, nearby: list[Judgement]) -> np.ndarray:
    """Return the covariance of the variances, from the gradients a step away along each."""
    curvature = np.array([at_best.gradient - other.gradient for other in nearby]) / _STEP
    strengths, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    return directions / np.maximum(strengths, _WEAKEST_CURVATURE) @ directions.T


def _adjusted(rows: list[PopulationRow]) -> list[PopulationRow]:
    """Return the rows with Holm's adjustment within each family."""
    rows = list(rows)
    for family in _FAMILIES:
        tests = [index for index, row in enumerate(rows) if row.term in family]
        adjusted = holm([rows[index].p for index in tests])
        for index, p in zip(tests, adjusted, strict=True):
            rows[index] = rows[index]._replace(p=p)
    return rows


def _fieller(numerator: float, denominator: float, limits: np.ndarray) -> np.ndarray:
    """Return Fieller's interval for a ratio.

    `limits` is the covariance times the squared quantile.
    """
    # The ends r solve a r² − 2 b r + c = 0.
    a = denominator**2 - limits[1, 1]
    b = numerator * denominator - limits[0, 1]
    c = numerator**2 - limits[0, 0]
    if not a > 0:  # The denominator could be 0.
        return _SIDES * math.inf
    discriminant = max(b**2 - a * c, 0)
    return (b + _SIDES * math.sqrt(discriminant)) / a
