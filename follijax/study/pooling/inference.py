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
        self._estimate, linear, variances = estimate, estimate.linear, estimate.variances
        self._population, self._fixed = linear.population, estimate.point.fixed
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
        freedom = (
            2
            * np.diag(self._covariance) ** 2
            / (np.sum(slopes * (self._variance_covariance @ slopes), axis=0) + 1e-300)
        )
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
        variation, variances = self._population.variation, self._estimate.variances

        def transformed(variances: np.ndarray) -> np.ndarray:
            return np.arctanh(np.clip(variation.correlations(variances), -1 + 1e-12, 1 - 1e-12))

        middle = transformed(variances)
        slopes = (
            np.array(
                [transformed(variances + _STEP * axis) - middle for axis in np.eye(len(variances))]
            )
            / _STEP
        )
        found, t = [], stats.t.ppf(0.975, max(self._population.animals - 3, 1))
        for (i, first), (j, second) in itertools.combinations(enumerate(variation.correlated), 2):
            error = math.sqrt(slopes[:, i, j] @ self._variance_covariance @ slopes[:, i, j])
            found.append(
                Correlation(
                    first,
                    second,
                    *np.tanh(middle[i, j] + t * error * np.array([0, -1, 1])).tolist(),
                )
            )
        return found

    def undetermined_noise(self) -> list[str]:
        """Return the series whose noise could be 0, because the random effects can explain all variation."""
        population, (linear, _, variances, bounds, *_) = self._population, self._estimate
        parts = [
            (name, kind)
            for name, kind in zip(population.batches.series, population.kinds, strict=True)
            for _ in range(1 + (kind == "combined"))
        ]
        return [
            name
            for k, (name, kind) in enumerate(parts, population.variation.spreads)
            if kind != "combined"
            and self._variance_covariance[k, k] > 0.2**2
            and linear.profile_interval(variances, bounds, k)[0] == 0
        ]

    def _rows_of(self, field: str) -> Iterator[PopulationRow]:
        population, link = self._population, self._population.links[field]
        typical = np.array([term == Term(field, "typical") for term in population.terms], float)
        centre = (
            typical @ self._fixed
            + population.offset[[slot.field for slot in population.batches.slots].index(field)]
        )
        value, slope = float(link.value(centre)), float(link.slope(centre))
        if typical.any():
            error, t, _ = self._test(int(typical.argmax()))
            self.standard_errors[field], ends = (
                error * slope,
                link.value(centre + t * error * _SIDES),
            )
            if link.name == "logit-normal" and link.upper < 1e3 * abs(value):
                # Near a bound, the likelihood is nearer to normal in the value than in its logit.
                ends = np.clip(value + t * error * slope * _SIDES, link.lower, link.upper)
            yield PopulationRow(
                field, "typical", next(iter(population.groups), None), value, *ends.tolist()
            )
        if field in population.variation.fields:
            k, (linear, _, variances, bounds, *_) = (
                population.variation.fields.index(field),
                self._estimate,
            )
            spreads = slope * np.array(
                [math.exp(variances[k]), *linear.profile_interval(variances, bounds, k)]
            )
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
                effects = slope * (self._fixed[k] + t * error * np.array([0, -1, 1])) / term.per
                kind, effects = (
                    ("factor", np.exp(np.minimum(effects / value, 700)))
                    if link.is_positive
                    else ("slope", effects)
                )
                yield PopulationRow(field, kind, term.label, *effects.tolist(), p)  # type: ignore[call-arg]

    def _group_rows(self, k: int, typical: np.ndarray, centre: float) -> Iterator[PopulationRow]:
        term, (_, t, p) = self._population.terms[k], self._test(k)
        link, linked = self._population.links[term.field], centre + np.array([self._fixed[k], 0])
        slopes = link.slope(linked)[:, None] * np.array(
            [typical + np.eye(len(typical))[k], typical]
        )
        (group, reference), covariance = link.value(linked), slopes @ self._covariance @ slopes.T
        if link.is_positive:
            error = math.sqrt(
                np.array([1 / group, -1 / reference]) @ covariance @ [1 / group, -1 / reference]
            )
            ends = group / reference * np.exp(min(t * error, 600) * _SIDES)
        else:
            ends = _fieller(group, reference, t**2 * covariance)
            difference = (
                group
                - reference
                + t * math.sqrt(_SIDES @ covariance @ _SIDES) * np.array([0, -1, 1])
            )
            yield PopulationRow(term.field, "difference", term.label, *difference.tolist(), p)  # type: ignore[call-arg]
        yield PopulationRow(
            term.field, "ratio", term.label, float(group / reference), *ends.tolist(), p
        )  # type: ignore[call-arg]

    def _test(self, k: int) -> tuple[float, float, float]:
        """Return a fixed effect's standard error, Student's 97.5% quantile for it, and its p against 0."""
        error, freedom = math.sqrt(self._covariance[k, k]), self._freedom[k]
        return (
            error,
            stats.t.ppf(0.975, freedom),
            float(2 * stats.t.sf(abs(self._fixed[k]) / error, freedom)),
        )


def _fieller(numerator: float, denominator: float, limits: np.ndarray) -> np.ndarray:
    """Return Fieller's interval for a ratio. `limits` is the covariance times the squared quantile."""
    a, b, c = (
        denominator**2 - limits[1, 1],
        numerator * denominator - limits[0, 1],
        numerator**2 - limits[0, 0],
    )
    return (b + _SIDES * math.sqrt(max(b**2 - a * c, 0))) / a if a > 0 else _SIDES * math.inf
