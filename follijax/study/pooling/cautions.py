"""What a user should know before trusting a pooled fit."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from follijax.display import listed
from follijax.fitting import cautions, correlation, coverage
from follijax.fitting.likelihood import standard_deviation
from follijax.fitting.problem import Problem
from follijax.study.journal import SIGNIFICANT
from follijax.study.pooling.estimation import MOST_ROUNDS, Estimate
from follijax.study.pooling.inference import Inference, PopulationRow
from follijax.study.pooling.population import Population

_MOST_NAMED = 3
_AT_BOUND = 5e-3  # As a share of the bound, or of the range if that is less.


def about_estimate(estimate: Estimate, inference: Inference) -> Iterator[str]:
    population = estimate.linear.population
    yield from _about_convergence(estimate)
    spreads = [row for row in inference.rows if row.term == "spread"]
    loose = [row.parameter for row in spreads if row.lower == 0 or math.isinf(row.upper)]
    if loose:
        yield (
            f"The spread of {listed(loose)} between cows is not determined: "
            "its interval reaches 0 or infinity. The value shown then rests on a weak prior."
        )
    yield from _about_bounds(population, inference.rows)
    if population.follows_scans:
        yield from _about_life_cycle(inference.rows)
    if series := inference.undetermined_noise():
        yield (
            f"The noise of {listed(series)} is not determined: these samples cannot tell it from "
            "the differences between animals. The typical values still hold."
        )


def _about_convergence(estimate: Estimate) -> Iterator[str]:
    if estimate.collapsed:
        yield (
            f"The pooled fit did not converge: {listed(estimate.collapsed)} collapsed to 0, so do "
            "not rely on these numbers. Share a parameter that does not vary. The noise collapses "
            "if the curves can pass through all points."
        )
    elif not estimate.converged:
        yield (
            f"The pooled fit did not converge in {MOST_ROUNDS} rounds, so do not rely on these "
            "numbers. Share or fix the parameters whose spread is not determined."
        )


def _about_bounds(population: Population, rows: list[PopulationRow]) -> Iterator[str]:
    for row in rows:
        if row.term != "typical":
            continue
        link = population.links[row.parameter]
        for bound in (link.lower, link.upper):
            size = min(abs(bound), link.upper - link.lower)
            if abs(row.value - bound) < _AT_BOUND * size:
                yield (
                    f"The typical {row.parameter} is at a bound, which then sets its value, "
                    "interval and ratios."
                )


def _about_life_cycle(rows: list[PopulationRow]) -> Iterator[str]:
    differing = [row.parameter for row in rows if row.term == "ratio" and row.p < SIGNIFICANT]
    others = [name for name in dict.fromkeys(differing) if name != "growth_rate"]
    if others:
        yield (
            f"The difference in {listed(others)} may not be real. The life-cycle model only "
            "approximates real follicles, and its parameters make up for each other. In simulated "
            "herds whose treatment only slowed growth, it found a difference in another parameter "
            "in one herd of six, mostly in lifespan. Confirm this one with the measures of the "
            "waves."
        )


def about_cows(estimate: Estimate, poor: list[str], far_off: list[str]) -> Iterator[str]:
    """`poor` are fitted poorly on their own, and `far_off` are missed by their pooled curves."""
    problems = estimate.linear.population.batches.problems
    longest = max(problem.days[-1] for problem in problems)
    yield from cautions.about_start_days((problem.start_day for problem in problems), longest)
    latest = max(problems, key=lambda problem: abs(problem.start_day))
    yield from cautions.about_time_origin(latest)
    if poor:
        yield (
            f"The model fits {len(poor)} of the cows poorly on their own ({listed(poor, 5)}), "
            "and pooling does not mend that."
        )
    else:  # The residuals of a poor fit say nothing about the noise.
        yield from _about_noise(estimate)
    if far_off:
        yield (
            f"The pooled curves miss {len(far_off)} of the cows ({listed(far_off, 5)}) by far more "
            "than their own fits do, so do not rely on these numbers. A parameter that is shared "
            "may differ between them."
        )


def _about_noise(estimate: Estimate) -> Iterator[str]:
    population = estimate.linear.population
    batches = population.batches
    predicted = estimate.linear.point.predicted
    by_series = zip(batches.series, population.kinds, batches.measured_rows, strict=True)
    for name, kind, rows in by_series:
        yield from cautions.about_noise(name, kind, batches.readings.where(rows), predicted[rows])


def about_correlation(estimate: Estimate) -> Iterator[str]:
    population = estimate.linear.population
    batches = population.batches
    predicted = estimate.linear.point.predicted
    noises = population.variation.noise_sizes(estimate.variances)
    for series, noise, rows in zip(batches.series, noises, batches.measured_rows, strict=True):
        if cautions.is_noise_free(batches.readings.where(rows), predicted[rows]):
            continue
        deviation = standard_deviation(noise[None], predicted)
        residuals = (predicted - batches.readings.value) / deviation
        curves = []
        for record, own_rows in enumerate(rows):
            columns = batches.row_column[record]
            for column in np.unique(columns[own_rows]):
                curves.append(residuals[record, own_rows & (columns == column)])
        # The random effects shrink, and take up about one degree of freedom of each curve.
        yield from correlation.about_correlation(series, curves, parameters=len(curves))


def about_sheets(problems: Sequence[Problem]) -> Iterator[str]:
    """Name what did not reach the model, for the first few animals."""
    for about in (coverage.about_doses, coverage.about_early_samples):
        texts = [text for problem in problems for text in about(problem)]
        yield from texts[:_MOST_NAMED]
        if len(texts) > _MOST_NAMED:
            yield f"There are {len(texts) - _MOST_NAMED} more such cases."
