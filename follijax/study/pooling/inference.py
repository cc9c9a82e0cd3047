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

from follijax.study.inference.results import holm
from follijax.study.pooling.estimation import Estimate
from follijax.study.pooling.population import Term

_STEP = 1e-4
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
    """Against no effect, with Holm's adjustment over all groups' effects, or over all covariates'."""


class Correlation(NamedTuple):
    """The correlation of two parameters between animals, on the scale of their links, with its 95% interval."""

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
        linear = estimate.linear
        variances = estimate.variances
        self._population = linear.population
        self._fixed = estimate.point.fixed
        _, gradient, posterior = linear.objective(variances)
        self._covariance = posterior.fixed_covariance
        shifted = [linear.objective(variances + _STEP * axis) for axis in np.eye(len(variances))]
        curvature = np.array([gradient - other for _, other, _ in shifted]) / _STEP
        strengths, directions = np.linalg.eigh((curvature + curvature.T) / 2)
        self._variance_covariance = directions / np.maximum(strengths, 1e-2) @ directions.T
        slopes = (
            np.array(
                [np.diag(other.fixed_covariance - self._covariance) for _, _, other in shifted]
            )
            / _STEP
        )
        # Satterthwaite: twice the squared variance, over the variance of its estimate.
        uncertainty = np.sum(slopes * (self._variance_covariance @ slopes), axis=0)
        freedom = 2 * np.diag(self._covariance) ** 2 / (uncertainty + 1e-300)
        # A spread that the data hardly determine would otherwise leave fewer degrees than the animals give.
        fewest = [
            self._population.between_animal_freedom(term.field) for term in self._population.terms
        ]
        self._freedom = np.maximum(
            np.minimum(freedom, self._population.batches.readings.measured.sum()), fewest
        )

        self.standard_errors: dict[str, float] = {}
        rows = [row for field in self._population.fields for row in self._rows_of(field)]
        for family in (("ratio",), ("difference",), ("factor", "slope")):
            tests = [k for k, row in enumerate(rows) if row.term in family]
            for k, adjusted in zip(tests, holm([rows[k].p for k in tests]), strict=True):
                rows[k] = rows[k]._replace(p=adjusted)
        p_of = {(row.parameter, row.group): row.p for row in rows if row.term == "ratio"}
        self.rows = [row for row in rows if row.term not in ("difference", "sd")]
        self.signed_rows = [
            row._replace(p=p_of.get((row.parameter, row.group), math.nan))
            for row in rows
            if row not in self.rows
        ]

    def correlations(self) -> list[Correlation]:
        variation = self._population.variation
        variances = self._estimate.variances

        def transformed(variances: np.ndarray) -> np.ndarray:
            return np.arctanh(np.clip(variation.correlations(variances), -1 + 1e-12, 1 - 1e-12))

        middle = transformed(variances)
        shifted = [transformed(variances + step) for step in _STEP * np.eye(len(variances))]
        slopes = (np.array(shifted) - middle) / _STEP
        found = []
        t = stats.t.ppf(0.975, max(self._population.animals - 3, 1))
        for (i, first), (j, second) in itertools.combinations(enumerate(variation.correlated), 2):
            error = math.sqrt(slopes[:, i, j] @ self._variance_covariance @ slopes[:, i, j])
            value, lower, upper = np.tanh(middle[i, j] + t * error * _VALUE_AND_SIDES).tolist()
            found.append(Correlation(first, second, value, lower, upper))
        return found

    def undetermined_noise(self) -> list[str]:
        """Return the series whose noise could be 0, because the random effects can explain all variation."""
        population = self._population
        estimate = self._estimate
        kinds = []
        for name, kind in zip(population.batches.series, population.kinds, strict=True):
            kinds += [(name, kind)] * (2 if kind == "combined" else 1)
        undetermined = []
        for k, (name, kind) in enumerate(kinds, population.variation.spreads):
            # Only a noise with an error of over 20% is worth the time of a profile.
            if kind == "combined" or self._variance_covariance[k, k] <= 0.2**2:
                continue
            lower, _ = estimate.linear.profile_interval(estimate.variances, estimate.bounds, k)
            if lower == 0:
                undetermined.append(name)
        return undetermined

    def _rows_of(self, field: str) -> Iterator[PopulationRow]:
        population = self._population
        link = self._population.links[field]
        typical = np.array([term == Term(field, "typical") for term in population.terms], float)
        centre = (
            typical @ self._fixed
            + population.offset[[slot.field for slot in population.batches.slots].index(field)]
        )
        value = float(link.value(centre))
        slope = float(link.slope(centre))
        if typical.any():
            error, t, _ = self._test(int(typical.argmax()))
            self.standard_errors[field] = error * slope
            ends = link.value(centre + t * error * _SIDES)
            if link.name == "logit-normal" and link.upper < 1e3 * abs(value):
                # Near a bound, the likelihood is nearer to normal in the value than in its logit.
                ends = np.clip(value + t * error * slope * _SIDES, link.lower, link.upper)
            yield PopulationRow(
                field, "typical", next(iter(population.groups), None), value, *ends.tolist()
            )
        if field in population.variation.fields:
            k = population.variation.fields.index(field)
            estimate = self._estimate
            interval = estimate.linear.profile_interval(estimate.variances, estimate.bounds, k)
            spreads = slope * np.array([math.exp(estimate.variances[k]), *interval])
            yield PopulationRow(
                field, "spread", None, *(spreads / max(abs(value), 1e-300)).tolist()
            )
            if not link.is_positive:
                yield PopulationRow(field, "sd", None, *spreads.tolist())
        for k, term in enumerate(population.terms):
            if term.field == field and term.kind == "group":
                yield from self._group_rows(k, typical, centre)
            elif term.field == field and term.kind == "covariate":
                error, t, p = self._test(k)
                on_link = self._fixed[k] + t * error * _VALUE_AND_SIDES
                effects = slope * on_link / term.per
                kind = "slope"
                if link.is_positive:
                    kind = "factor"
                    effects = np.exp(np.minimum(effects / value, 700))  # More would overflow.
                effect, lower, upper = effects.tolist()
                yield PopulationRow(field, kind, term.label, effect, lower, upper, p)

    def _group_rows(self, k: int, typical: np.ndarray, centre: float) -> Iterator[PopulationRow]:
        term = self._population.terms[k]
        (_, t, p) = self._test(k)
        link = self._population.links[term.field]
        linked = centre + np.array([self._fixed[k], 0])
        of_group = typical + np.eye(len(typical))[k]
        slopes = link.slope(linked)[:, None] * np.array([of_group, typical])
        (group, reference) = link.value(linked)
        covariance = slopes @ self._covariance @ slopes.T
        if link.is_positive:
            of_log_ratio = np.array([1 / group, -1 / reference])
            error = math.sqrt(of_log_ratio @ covariance @ of_log_ratio)
            ends = group / reference * np.exp(min(t * error, 600) * _SIDES)
        else:
            ends = _fieller(group, reference, t**2 * covariance)
            error = math.sqrt(_SIDES @ covariance @ _SIDES)
            difference, lower, upper = (group - reference + t * error * _VALUE_AND_SIDES).tolist()
            yield PopulationRow(term.field, "difference", term.label, difference, lower, upper, p)
        lower, upper = ends.tolist()
        yield PopulationRow(
            term.field, "ratio", term.label, float(group / reference), lower, upper, p
        )

    def _test(self, k: int) -> tuple[float, float, float]:
        """Return a fixed effect's standard error, Student's 97.5% quantile for it, and its p against 0."""
        error = math.sqrt(self._covariance[k, k])
        freedom = self._freedom[k]
        p = 2 * stats.t.sf(abs(self._fixed[k]) / error, freedom)
        return error, stats.t.ppf(0.975, freedom), float(p)


def _fieller(numerator: float, denominator: float, limits: np.ndarray) -> np.ndarray:
    """Return Fieller's interval for a ratio. `limits` is the covariance times the squared quantile."""
    a = denominator**2 - limits[1, 1]
    b = numerator * denominator - limits[0, 1]
    c = numerator**2 - limits[0, 0]
    if not a > 0:  # The denominator could be 0.
        return _SIDES * math.inf
    discriminant = max(b**2 - a * c, 0)
    return (b + _SIDES * math.sqrt(discriminant)) / a
