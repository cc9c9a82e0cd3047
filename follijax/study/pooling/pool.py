"""`pool`: check the options, start from single fits, and gather the result."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Unpack

import numpy as np

from follijax.data.cow import Cow
from follijax.errors import InputError, require
from follijax.fitting import cautions
from follijax.fitting.fit import fit_problem, versions
from follijax.fitting.herd import for_each_cow
from follijax.fitting.problem import Problem, pose
from follijax.fitting.result import FitResult
from follijax.fitting.search.starts import draw_starts
from follijax.fitting.settings import ObjectiveOptions, Settings, settings_of
from follijax.fitting.space import Vectors
from follijax.models.base import Model
from follijax.solvers.identity import describe_model
from follijax.solvers.odes import undeclared
from follijax.study.pooling.batches import Batches
from follijax.study.pooling.estimation import MOST_ROUNDS, Estimate, Estimator
from follijax.study.pooling.inference import PopulationRow, rows_of
from follijax.study.pooling.population import BySlot, Population
from follijax.study.pooling.predictive import HERDS, predictive_check
from follijax.study.pooling.result import PoolResult
from follijax.study.records import groups_of

Progress = Callable[[int, int], None]
_FEWEST_ANIMALS = 3


def pool(
    herd: Mapping[str, Cow],
    *,
    model: Model | None = None,
    shared: Sequence[str] | None = None,
    by_group: Sequence[str] | None = None,
    reference: str | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    **options: Unpack[ObjectiveOptions],
) -> PoolResult:
    """Fit one nonlinear mixed-effects model to all cows and all their series, by Laplace's approximation.

    The `shared` parameters are the same in every cow: by default ν and η, or the life-cycle model's plateau. The
    others vary between cows around a typical value. Those `by_group`, by default all that vary, have a typical value
    for each group, given as a ratio to the `reference`. The other options are those of `fit`.
    `progress(done, total)` counts single fits, rounds and simulated herds together.
    """
    require(isinstance(herd, Mapping), "pool takes a herd, such as fj.read(path).")
    settings, fits, total = settings_of(seed=seed, **options), dict[str, FitResult](), len(herd) + MOST_ROUNDS + HERDS
    check_herd(herd, reference)
    tell = progress or (lambda done, total: None)
    for done, (label, outcome) in enumerate(
        for_each_cow(herd, lambda own: fit_problem(pose(herd[own], model, settings))), 1
    ):
        fits |= {label: outcome} if isinstance(outcome, FitResult) else {}
        tell(done, total)
    result = pool_from(
        herd, fits, model, settings, shared, by_group, reference, lambda done, _: tell(len(herd) + done, total)
    )
    undeclared.warn_of([text for text in result.warnings if "jump_days" in text])
    return result


def check_herd(herd: Mapping[str, Cow], reference: str | None) -> None:
    groups, animals = groups_of(herd.values(), reference), {cow.name for cow in herd.values()}
    fewest = max(_FEWEST_ANIMALS, len(groups) + 2)
    require(len(animals) >= fewest, f"Pooling needs at least {fewest} animals, and this herd has {len(animals)}.")
    ungrouped = [label for label, cow in herd.items() if groups and cow.group is None]
    require(not ungrouped, f"Pooling needs every cow's group, and there is none for {cautions.listed(ungrouped)}.")


def pool_from(
    herd: Mapping[str, Cow],
    fits: Mapping[str, FitResult],
    model: Model | None,
    settings: Settings,
    shared: Sequence[str] | None,
    by_group: Sequence[str] | None,
    reference: str | None,
    progress: Progress,
) -> PoolResult:
    """From single fits, which some cows may lack. A cow with too few points for one still counts here."""
    problems, left_out = {}, []
    for label, cow in herd.items():
        try:
            problems[label] = pose(cow, model, dataclasses.replace(settings, joint=True))
        except InputError as error:
            left_out.append(error)
    if not problems:
        raise left_out[0]
    cows = {label: herd[label] for label in problems}
    check_herd(cows, reference)
    population = Population(Batches(list(problems.values())), groups_of(cows.values(), reference), shared, by_group)
    rng, total = np.random.default_rng(settings.seed), MOST_ROUNDS + HERDS
    start = _start(population, [fits.get(label) for label in problems], rng)
    estimate = Estimator(population, start).run(lambda done: progress(done, total))
    rows, errors = rows_of(population, estimate)
    values = population.through_links("value", population.linked(estimate.point.fixed, estimate.point.deviations))
    first = next(iter(problems.values()))
    return PoolResult(
        rows=rows,
        standard_errors=errors,
        noise=dict(zip(population.batches.series, estimate.noise.tolist(), strict=True)),
        cows={
            label: _named(p, population.batches.values_of(k, values[k]))
            for k, (label, p) in enumerate(problems.items())
        },
        animals=population.animals,
        shared=population.shared,
        converged=estimate.converged,
        warnings=[
            *_warnings(estimate, rows, fits, [str(error) for error in left_out]),
            *undeclared.about_time(first.objective.model, first.grid.days[-1]),
            *undeclared.about_derivatives(first.objective.model),
        ],
        predictive_check=predictive_check(population, estimate, rng, lambda done: progress(MOST_ROUNDS + done, total)),
        provenance={
            "model": {key: own for key, own in describe_model(first.objective.model).items() if key != "inputs"},
            "settings": dict(settings.of_objective()) | {"seed": settings.seed, "by_group": population.by_group},
            "versions": dict(versions()),
        },
    )


def _named(problem: Problem, values: Vectors) -> dict[str, float]:
    return {
        name: float(value) for name, value, real in zip(problem.layout.names, values, problem.real, strict=True) if real
    }


def _start(population: Population, fits: list[FitResult | None], rng: np.random.Generator) -> BySlot:
    """Each cow's own fit, moved to the herd's median of the shared parameters.

    Single fits lie all along the valleys in which parameters trade off. So she keeps her search coordinates, which
    undo those, and not her values; and each is brought within a factor of two of the herd's median.
    """
    batches = population.batches
    ratios = np.full((len(fits), len(batches.slots)), np.nan)
    for record, (problem, fit) in enumerate(zip(batches.problems, fits, strict=True)):
        guess = draw_starts(problem, problem.space, 2, rng)[1]
        values = (
            np.array([fit.parameters.get(name, own) for name, own in zip(problem.layout.names, guess, strict=True)])
            if fit
            else guess
        )
        keeps_value = np.isin(np.arange(len(values)), problem.layout.indices(["x0"]))
        ratios[record, batches.columns[record]] = np.where(keeps_value, values, problem.space.ratios(values))[
            problem.space.free
        ]
    for field in population.fields:
        own = np.array([slot.field == field for slot in batches.slots])
        median = np.nanmedian(ratios[:, own])
        near = np.clip(np.nan_to_num(ratios[:, own], nan=median), *sorted((median / 2, median * 2)))
        ratios[:, own] = median if field in population.shared else near
    for record, problem in enumerate(batches.problems):
        values, space = batches.values_of(record, ratios[record]), problem.space
        for field in [field for field in problem.layout.fields if field != "x0"]:
            span = problem.layout.span[field]
            values[span] *= np.where(
                (space.relative & space.free)[span], problem.layout.scale(field, problem.layout.split(values)), 1
            )
        ratios[record, batches.columns[record]] = values[space.free]
    return population.through_links("linked", ratios)


def _warnings(
    estimate: Estimate, rows: list[PopulationRow], fits: Mapping[str, FitResult], left_out: list[str]
) -> Iterator[str]:
    if not estimate.converged:
        yield (
            f"The pooled fit did not converge in {estimate.rounds} rounds, so do not rely on these numbers. "
            "Share or fix the parameters whose spread is not determined. Fix any that set the day of a jump, as the "
            "life-cycle model's surge_lead does: the likelihood has a kink where that day meets a sample."
        )
    if poor := [label for label, fit in fits.items() if any(map(fit.is_poor, fit.scores))]:
        yield (
            f"The model fits {len(poor)} of the cows poorly on their own ({cautions.listed(poor, 5)}), "
            "and pooling does not mend that."
        )
    if loose := [row.parameter for row in rows if row.term == "spread" and (row.lower == 0 or math.isinf(row.upper))]:
        yield (
            f"The spread of {cautions.listed(loose)} between cows is not determined: the data allow none at all, "
            "or set no limit."
        )
    for reason in left_out:
        yield f"Left out: {reason}"
