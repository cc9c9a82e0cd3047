"""`pool`: check the options, estimate, and gather the result."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Unpack

import numpy as np

from follijax.data.cow import Cow
from follijax.data.scans import has_only_other_hormones
from follijax.display import listed
from follijax.errors import InputError, require
from follijax.files import Document
from follijax.fitting.estimates import Noise
from follijax.fitting.fit import fit_problem, versions
from follijax.fitting.objective import free_arrays
from follijax.fitting.problem import Problem
from follijax.fitting.result import FitResult
from follijax.fitting.settings import FitOptions, Settings
from follijax.models.base import Model
from follijax.solvers.identity import describe_model
from follijax.solvers.odes import undeclared
from follijax.study.pooling import cautions
from follijax.study.pooling.batches import Batches
from follijax.study.pooling.estimation import MOST_ROUNDS, Estimate
from follijax.study.pooling.inference import Inference
from follijax.study.pooling.links import Link
from follijax.study.pooling.method import describe_method
from follijax.study.pooling.population import Design, Population
from follijax.study.pooling.predictive import HERDS, predictive_check
from follijax.study.pooling.result import PoolResult
from follijax.study.pooling.starts import SingleFits, best_estimate, missed, poorly_fitted
from follijax.study.records import groups_of

ReportProgress = Callable[[int, int], None]
_FEWEST_ANIMALS = 3


@dataclasses.dataclass
class _Work:
    """Progress that never goes back, though the estimation may start again."""

    progress: ReportProgress | None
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
    covariates: Mapping[str, Sequence[str]] | None = None,
    effects: str = Design.effects,
    progress: ReportProgress | None = None,
    **options: Unpack[FitOptions],
) -> PoolResult:
    """Fit one nonlinear mixed-effects model to all animals and all their series.

    The model is linearised at each animal's own estimates, as in nlme, and the variances are
    estimated by REML with weak priors. The result's `method` states the details.

    Args:
        herd: the animals, such as `fj.read(path)`.
        model: the model. By default it is `CompetingFollicles`.
        shared: the parameters that have no random effect. By default they are the paper's ν and η.
            The others vary between animals around a typical value.
        by_group: the parameters that have a typical value for each group. By default they are all
            that vary.
        reference: the group with which the others are compared. By default it is the control.
        covariates: for each parameter, the covariates that act on it, as in `{"xi": ["weight"]}`.
        effects: whether an animal's random effects are "correlated" or "independent".
        progress: is called with the work done so far and the total.
        **options: those of `fit`, such as `fix`, `bounds`, `noise`, `from_day` and `seed`. Here
            `priors` are on the typical values, and a series without a kind of noise has additive
            noise.

    Returns:
        A `PoolResult`. Look at its `converged` and `warnings` before you use the numbers.

    Raises:
        InputError: if there are too few animals, or an option is wrong.
        ComputationError: if the model cannot be solved at the herd's typical values.

    Examples:
        >>> first_week = fj.Herd(cow.between(0, 7) for cow in fj.read("simulated-study").values())
        >>> pooled = fj.pool(first_week, by_group=["gamma"], effects="independent")
        >>> pooled.table().query("term == 'ratio'").parameter.tolist()
        ['gamma']
    """
    require(isinstance(herd, Mapping), "pool takes a herd, such as fj.read(path).")
    check_herd(herd, reference)
    design = Design(shared, by_group, reference, covariates or {}, effects)
    result = pool_from(herd, {}, model, Settings.of(**options), design, progress)
    undeclared.warn_of([text for text in result.warnings if "jump_days" in text])
    return result


def check_herd(herd: Mapping[str, Cow], reference: str | None) -> None:
    groups = groups_of(herd.values(), reference)
    animals = {cow.name for cow in herd.values()}
    fewest = max(_FEWEST_ANIMALS, len(groups) + 2)
    require(
        len(animals) >= fewest,
        f"Pooling needs at least {fewest} animals, and this herd has {len(animals)}.",
    )
    ungrouped = [label for label, cow in herd.items() if groups and cow.group is None]
    ungrouped = [label for label in ungrouped if not has_only_other_hormones(herd[label], herd)]
    require(
        not ungrouped,
        f"Pooling needs every cow's group, and there is none for {listed(ungrouped)}.",
    )


def population_of(
    herd: Mapping[str, Cow], model: Model | None, settings: Settings, design: Design
) -> tuple[Population, dict[str, Cow], list[InputError]]:
    """Return the herd's model, the cows that it covers, and why the others are left out.

    This solves nothing, so it can check the user's options before any cow is fitted.
    """
    arrays = ", ".join(free_arrays(model, settings))
    require(not arrays, f"pool cannot search {arrays}. Use fj.Objective with optax.")
    problems = {}
    left_out = []
    for label, cow in herd.items():
        try:
            problem = Problem(cow, model, dataclasses.replace(settings, joint=True))
            require(problem.stages, "")  # Finding the stages checks the options against this cow.
            problems[label] = problem
        except InputError as error:
            left_out.append(error)
    if not problems:
        raise left_out[0]
    has_a_course = any(problem.days[-1] > 0 for problem in problems.values())
    require(
        has_a_course,
        "Each animal was measured on one day only, which became her day 0. "
        "Give --from, or from_day in Python.",
    )
    on_a_grid = any(problem.stages[0].cells for problem in problems.values())
    require(
        not on_a_grid,
        "Histograms and models over age can be fitted for each animal, but not pooled.",
    )
    cows = {label: herd[label] for label in problems}
    check_herd(cows, design.reference)
    is_grouped = [cow.group is not None for cow in cows.values()]
    require(all(is_grouped) or not any(is_grouped), "Pooling needs every cow's group.")
    groups = groups_of(cows.values(), design.reference)
    return Population(Batches(list(problems.values())), groups, design), cows, left_out


def pool_from(
    herd: Mapping[str, Cow],
    known: Mapping[str, FitResult],
    model: Model | None,
    settings: Settings,
    design: Design,
    progress: ReportProgress | None,
) -> PoolResult:
    """`known` are single fits that need not be made again.

    A cow with too few points for one still counts here.
    """
    population, cows, left_out = population_of(herd, model, settings, design)
    batches = population.batches
    starts_rng, check_rng = np.random.default_rng(settings.seed).spawn(2)
    work = _Work(progress, len(cows) + MOST_ROUNDS + HERDS)
    alone = dataclasses.replace(settings, intervals=None)

    def fit_alone(label: str) -> FitResult:
        return known.get(label) or fit_problem(Problem(cows[label], model, alone))

    def after_round(rounds: int) -> None:
        work.reach(len(cows) + rounds)

    def after_herd(herds: int) -> None:
        work.reach(len(cows) + MOST_ROUNDS + herds)

    singles = SingleFits(cows, fit_alone, work.reach)
    estimate = best_estimate(population, singles, starts_rng, after_round)
    check = predictive_check(estimate, check_rng, after_herd)
    inference = Inference(estimate)

    first = batches.problems[0]
    poor = poorly_fitted({**singles.fits, **known})
    warnings = [
        *cautions.about_estimate(estimate, inference),
        *cautions.about_cows(estimate, poor, missed(batches, estimate, singles)),
        *cautions.about_correlation(estimate),
        *cautions.about_sheets(batches.problems),
        *(f"Left out: {error}" for error in left_out),
        *undeclared.about_values(first.model, first.days[-1]),
        *undeclared.about_derivatives(first.model),
    ]
    noise = _noise_models(estimate)
    return PoolResult(
        rows=inference.rows,
        standard_errors=inference.standard_errors,
        noise={name: parts.additive or parts.proportional for name, parts in noise.items()},
        cows=dict(zip(cows, _own_parameters(estimate), strict=True)),
        animals=population.animals,
        shared=population.shared,
        converged=estimate.converged,
        warnings=warnings,
        predictive_check=check,
        provenance=_provenance(population, settings, design),
        correlations=inference.correlations(),
        signed_rows=inference.signed_rows,
        noise_models=noise,
        method=list(describe_method(estimate)),
    )


def _noise_models(estimate: Estimate) -> dict[str, Noise]:
    population = estimate.linear.population
    sizes = population.variation.noise_sizes(estimate.variances).tolist()
    by_series = zip(population.batches.series, population.kinds, sizes, strict=True)
    return {name: Noise(kind, *size) for name, kind, size in by_series}


def _own_parameters(estimate: Estimate) -> Iterator[dict[str, float]]:
    """Yield each record's parameters, without those of its padding."""
    population = estimate.linear.population
    batches = population.batches
    linked = population.linked(estimate.point.fixed, estimate.point.effects)
    by_slot = population.through_links(Link.value, linked)
    for record, problem in enumerate(batches.problems):
        values = batches.values_of(record, by_slot[record])
        names = itertools.compress(problem.space.names, problem.real)
        yield dict(zip(names, values[problem.real].tolist(), strict=True))


def _provenance(population: Population, settings: Settings, design: Design) -> Document:
    model = describe_model(population.batches.problems[0].model)
    model.pop("inputs", None)  # They are the first cow's alone.
    choices = {
        **settings.of_objective(),
        "seed": settings.seed,
        "by_group": population.by_group,
        "covariates": dict(design.covariates),
        "effects": design.effects,
    }
    return {"model": model, "settings": choices, "versions": dict(versions())}
