"""`pool`: check the options, estimate, and gather the result."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Unpack

import numpy as np

from follijax.data.cow import Cow
from follijax.errors import InputError, require
from follijax.fitting import cautions
from follijax.fitting.fit import fit_problem, versions
from follijax.fitting.problem import Problem, pose
from follijax.fitting.result import FitResult
from follijax.fitting.settings import ObjectiveOptions, Settings, settings_of
from follijax.fitting.space import Vectors
from follijax.models.base import Model
from follijax.solvers.identity import describe_model
from follijax.solvers.odes import undeclared
from follijax.study.pooling.batches import Batches
from follijax.study.pooling.estimation import MOST_ROUNDS, Estimate
from follijax.study.pooling.inference import PopulationRow, rows_of
from follijax.study.pooling.links import Link
from follijax.study.pooling.population import Population
from follijax.study.pooling.predictive import HERDS, predictive_check
from follijax.study.pooling.result import PoolResult
from follijax.study.pooling.starts import SingleFits, best_estimate, missed, poorly_fitted
from follijax.study.records import groups_of

Progress = Callable[[int, int], None]
_FEWEST_ANIMALS = 3


class Design(NamedTuple):
    """As in `pool`."""

    shared: Sequence[str] | None
    by_group: Sequence[str] | None
    reference: str | None


@dataclasses.dataclass
class _Work:
    """Progress that never goes back, though the estimation may start again."""

    progress: Progress | None
    total: int
    done: int = 0

    def reach(self, done: int) -> None:
        self.done = max(self.done, done)
        if self.progress:
            self.progress(self.done, self.total)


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
    check_herd(herd, reference)
    design = Design(shared, by_group, reference)
    result = pool_from(herd, {}, model, settings_of(seed=seed, **options), design, progress)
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
    known: Mapping[str, FitResult],
    model: Model | None,
    settings: Settings,
    design: Design,
    progress: Progress | None,
) -> PoolResult:
    """`known` are single fits that need not be made again. A cow with too few points for one still counts here."""
    problems, left_out = {}, []
    for label, cow in herd.items():
        try:
            problems[label] = pose(cow, model, dataclasses.replace(settings, joint=True))
        except InputError as error:
            left_out.append(error)
    if not problems:
        raise left_out[0]
    cows = {label: herd[label] for label in problems}
    check_herd(cows, design.reference)
    groups = groups_of(cows.values(), design.reference)
    population = Population(Batches(list(problems.values())), groups, design.shared, design.by_group)
    starts_rng, check_rng = np.random.default_rng(settings.seed).spawn(2)
    work = _Work(progress, len(cows) + MOST_ROUNDS + HERDS)
    singles = SingleFits(
        cows, lambda label: known.get(label) or fit_problem(pose(cows[label], model, settings)), work.reach
    )
    estimate = best_estimate(population, singles, starts_rng, lambda rounds: work.reach(len(cows) + rounds))
    check = predictive_check(population, estimate, check_rng, lambda herds: work.reach(work.total - HERDS + herds))
    rows, errors = rows_of(population, estimate)
    values = population.through_links(Link.value, population.linked(estimate.point.fixed, estimate.point.deviations))
    first, poor = next(iter(problems.values())), poorly_fitted({**singles.fits, **known})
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
            *_warnings(estimate, rows, poor, missed(population.batches, estimate, singles)),
            *(f"Left out: {error}" for error in left_out),
            *undeclared.about_time(first.objective.model, first.grid.days[-1]),
            *undeclared.about_derivatives(first.objective.model),
        ],
        predictive_check=check,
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


def _warnings(estimate: Estimate, rows: list[PopulationRow], poor: list[str], far_off: list[str]) -> Iterator[str]:
    if not estimate.converged:
        yield (
            f"The pooled fit did not converge in {estimate.rounds} rounds, so do not rely on these numbers. "
            "Share or fix the parameters whose spread is not determined."
        )
    if poor:
        yield (
            f"The model fits {len(poor)} of the cows poorly on their own ({cautions.listed(poor, 5)}), "
            "and pooling does not mend that."
        )
    if far_off:
        yield (
            f"The pooled curves miss {len(far_off)} of the cows ({cautions.listed(far_off, 5)}) by far more than their "
            "own fits do, so do not rely on these numbers. A parameter that is shared may differ between them."
        )
    if loose := [row.parameter for row in rows if row.term == "spread" and (row.lower == 0 or math.isinf(row.upper))]:
        yield (
            f"The spread of {cautions.listed(loose)} between cows is not determined: the data allow none at all, "
            "or set no limit."
        )
