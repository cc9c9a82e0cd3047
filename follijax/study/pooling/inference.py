"""From the estimates to the rows of `population.csv`."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from follijax.study.comparisons import holm
from follijax.study.pooling.estimation import Estimate
from follijax.study.pooling.population import Population, Term


class PopulationRow(NamedTuple):
    """`term` is `typical`, `spread` or `ratio`. A spread is a standard deviation, as a share of the typical value."""

    parameter: str
    term: str
    group: str | None
    value: float
    lower: float
    upper: float
    p: float = math.nan
    """Of a ratio, against 1, with Holm's adjustment over all ratios."""


def rows_of(population: Population, estimate: Estimate) -> tuple[list[PopulationRow], dict[str, float]]:
    """And the standard error of each typical value."""
    variation, fixed = population.variation, estimate.point.fixed
    covariance = estimate.linear.integrated(variation.covariance(estimate.spreads)).change_covariance
    freedom = max(population.animals - max(len(population.groups), 1), 1)
    t, rows, errors = stats.t.ppf(0.975, freedom), [], {}
    for field in population.fields:
        link, centre = population.links[field], np.array(0.0)
        if Term(field, None) in population.terms:
            k = population.terms.index(Term(field, None))
            centre, error = np.array(fixed[k]), math.sqrt(covariance[k, k])
            value, errors[field] = float(link.value(centre)), error * float(link.slope(centre))
            ends = link.value(centre + t * error * np.array([-1, 1]))
            if link.kind == "logit":  # near a bound, the likelihood is nearer to normal in the value than in its logit
                ends = np.clip(value + t * errors[field] * np.array([-1, 1]), link.lower, link.upper)
            rows.append(PopulationRow(field, "typical", next(iter(population.groups), None), value, *map(float, ends)))
        if field in variation.fields:
            k, share = variation.fields.index(field), abs(float(link.slope(centre) / link.value(centre)))
            spreads = estimate.spreads[k], *estimate.linear.spread_interval(variation, estimate.spreads, k)
            rows.append(PopulationRow(field, "spread", None, *(float(share * own) for own in spreads)))
        for group in population.groups[1:] if field in population.by_group else ():
            rows.append(_ratio(population, Term(field, group), fixed, covariance, freedom))
    ratios = [k for k, row in enumerate(rows) if math.isfinite(row.p)]
    for k, adjusted in zip(ratios, holm([rows[k].p for k in ratios]), strict=True):
        rows[k] = rows[k]._replace(p=adjusted)
    return rows, errors


def _ratio(
    population: Population, term: Term, fixed: np.ndarray, covariance: np.ndarray, freedom: int
) -> PopulationRow:
    link = population.links[term.field]
    reference = np.array([own == Term(term.field, None) for own in population.terms], float)
    group = reference + np.array([own == term for own in population.terms])
    linked = np.array([group @ fixed, reference @ fixed])
    values, shares = link.value(linked), link.slope(linked) / link.value(linked)
    slopes = shares[0] * group - shares[1] * reference  # of the ratio's logarithm
    error, k = math.sqrt(slopes @ covariance @ slopes), population.terms.index(term)
    ends = np.sort(
        values[0] / values[1] * np.exp(np.minimum(stats.t.ppf(0.975, freedom) * error, 700) * np.array([-1, 1]))
    )
    p = 2 * stats.t.sf(abs(fixed[k]) / math.sqrt(covariance[k, k]), freedom)
    return PopulationRow(
        term.field, "ratio", term.group, float(values[0] / values[1]), float(ends[0]), float(ends[1]), float(p)
    )
