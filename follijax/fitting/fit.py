"""`fit`: check the options, run the stages, and gather the result."""

import functools
import math
from collections.abc import Mapping, Sequence
from importlib import metadata

import numpy as np

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.cow import Cow
from follijax.errors import ComputationError, require
from follijax.fitting import cautions
from follijax.fitting.estimates import Interval, Profile, Score
from follijax.fitting.objective import SMALLEST_RMSD
from follijax.fitting.observations import Predicted, Readings
from follijax.fitting.problem import Problem, pose, require_enough_points
from follijax.fitting.result import FitResult
from follijax.fitting.search.lane import Optimiser
from follijax.fitting.search.multistart import SearchResult, search
from follijax.fitting.settings import settings_of
from follijax.fitting.space import Vectors
from follijax.fitting.uncertainty.bootstrap import bootstrap
from follijax.fitting.uncertainty.carried import carried
from follijax.fitting.uncertainty.determination import Determination, determine, indistinguishable, tolerable_error
from follijax.fitting.uncertainty.linear import covariance_of, information_of
from follijax.fitting.uncertainty.profiles import Profiled, profile
from follijax.fitting.verdict import verdicts_of
from follijax.models.arrays import Numbers
from follijax.models.base import Model, with_fields
from follijax.models.follicles import FollicleModel
from follijax.solvers.identity import is_built_in_model
from follijax.solvers.odes import hierarchy, undeclared
from follijax.solvers.odes.wiring import wiring_of
from follijax.version import __version__


def fit(
    cow: Cow,
    *,
    model: Model | None = None,
    fix: Mapping[str, Numbers] | None = None,
    free: Sequence[str] = (),
    bounds: Mapping[str, Sequence[float]] | None = None,
    starts: int = 32,
    seed: int = 0,
    from_day: float | None = None,
    to_day: float | None = None,
    detection_limit: float | None = None,
    joint: bool = False,
    optimiser: Optimiser = None,
    steps: int | None = None,
    gauss_newton: bool = True,
    intervals: str | None = None,
    resamples: int = 1000,
) -> FitResult:
    """Fit the size parameters to the diameters, then the rest to the hormones; with `joint`, all at once.

    `model` is `CompetingFollicles` by default. One that is given is also the first start.
    `fix`, `free` and `bounds` take names such as "xi", "s0_1", or "s0" for every follicle.
    With `detection_limit` (mm), a follicle that a scan missed counts as far as the model puts it above that.
    Each start takes `steps` of the optax `optimiser` (Adam), then Gauss–Newton steps. `steps` is 10 by
    default, or 2,000 without `gauss_newton`. `intervals` is "profile" or "bootstrap", with `resamples` refits.
    """
    require(
        optimiser is None or (hasattr(optimiser, "init") and hasattr(optimiser, "update")),
        f"optimiser takes an optax optimiser with its settings, such as optax.adam(0.05), not {optimiser!r:.60}.",
    )
    settings = settings_of(
        optimiser is not None,
        fix=fix,
        free=free,
        bounds=bounds,
        starts=starts,
        seed=seed,
        from_day=from_day,
        to_day=to_day,
        detection_limit=detection_limit,
        joint=joint,
        steps=steps,
        gauss_newton=gauss_newton,
        intervals=intervals,
        resamples=resamples,
    )
    result = fit_problem(pose(cow, model, settings), optimiser)
    undeclared.warn_of(_about_equations(result.model, result.last_day - result.start_day))
    return result


def fit_problem(problem: Problem, optimiser: Optimiser = None) -> FitResult:
    require_enough_points(problem)
    settings, values = problem.settings, problem.typical
    searches: list[SearchResult] = []
    profiled: list[Profiled] = []
    # Separate streams, so that asking for intervals does not change the starts.
    starts_rng, intervals_rng = np.random.default_rng(settings.seed).spawn(2)
    # The Jacobian alone can make hidden maturities look determined, so a fit that frees them is always profiled.
    wants_profiles = settings.intervals == "profile" or problem.space.free[problem.layout.indices(["s0"])].any()
    for stage in problem.stages:
        found = search(problem, stage, values, starts_rng, optimiser)
        if found.space.free.any() and wants_profiles:
            profiled.append(profile(problem, found, determine(problem, found), intervals_rng))
            found = profiled[-1].found
        values = found.best.values
        searches.append(found)
    checks = [determine(problem, found) for found in searches]
    profiles = {name: result for own in profiled for name, result in own.results.items()}
    if len(searches) > 1 and all(found.space.free.any() for found in searches):
        # The hormones inherit the sizes' errors.
        informations = [information_of(problem, stage, values, optimiser) for stage in problem.stages]
        covariance = covariance_of(problem, informations)
        checks[-1] = determine(problem, searches[-1], covariance)
        profiles |= carried(problem, profiled[0], profiled[1], covariance) if profiled else {}
    return _result(problem, searches, checks, profiles, intervals_rng)


def _result(
    problem: Problem,
    searches: list[SearchResult],
    checks: list[Determination],
    profiles: dict[str, tuple[Interval, Profile]],
    rng: np.random.Generator,
) -> FitResult:
    values, settings, objective = searches[-1].best.values, problem.settings, problem.objective
    profiled = {name: interval for name, (interval, _) in profiles.items()}
    intervals, resampled = profiled, None
    if settings.intervals == "bootstrap":
        intervals, resampled = bootstrap(problem, searches, checks, rng)
    errors = {name: error for check in checks for name, error in check.standard_errors.items()}
    wide = {*_wide(problem, values, profiled), *_wide(problem, values, intervals)}
    wide |= {name for check in checks for name in check.poorly_determined if name not in profiled}
    poor = [name for name in errors if name in wide]
    trade_offs = [pair for check in checks for pair in check.trade_offs]
    model, dominant = problem.model_at(values), _dominant_follicles(problem, values)
    predicted = {name: own for found in searches for name, own in found.best.predicted.items()}
    scores = {name: _score(predicted[name], problem.grid.series[name]) for name in objective.series}
    if not is_built_in_model(model):
        scores = _confirmed(problem, model, scores, max(indistinguishable(problem, found) for found in searches))
    verdicts = {name: verdict for found in searches for name, verdict in verdicts_of(problem, found).items()}
    warnings = [
        *cautions.about_verdicts(verdicts),
        *_about_equations(model, problem.grid.days[-1]),
        *cautions.about_determination(poor, trade_offs, bool(settings.intervals)),
        *(text for found in searches for text in cautions.about_search(problem, found)),
        *cautions.about_data(problem, predicted, dominant),
    ]
    if not wiring_of(model).closes:
        warnings.append(hierarchy.describe_closure(hierarchy.CLOSURE_ORDER))
    return FitResult(
        cow=problem.cow,
        model=model,
        follicles=objective.follicles,
        start_day=float(objective.start_day),
        size=scores.get(SIZE),
        estradiol=scores.get(ESTRADIOL),
        aicc=_aicc(problem, predicted),
        dominant_follicles=dominant,
        standard_errors=errors,
        poorly_determined=tuple(poor),
        trade_offs=tuple(trade_offs),
        intervals=intervals,
        profiles={name: curve for name, (_, curve) in profiles.items()},
        bootstrap=resampled,
        start_losses={s.stage.name: s.ends.loss[np.isfinite(s.ends.loss)].tolist() for s in searches},
        warnings=tuple(warnings),
        assumptions=tuple(cautions.assumptions(problem, values)),
        settings=settings,
        versions=dict(versions()),
        scores=scores,
        verdicts=verdicts,
    )


def _about_equations(model: Model, last_day: float) -> list[str]:
    return [*undeclared.about_time(model, last_day), *undeclared.about_derivatives(model)]


def _dominant_follicles(problem: Problem, values: Vectors) -> int | None:
    # On NumPy arrays, so that nothing is compiled for it.
    model = with_fields(problem.objective.model, problem.layout.fields_of(values, len(problem.objective.follicles)))
    count = model.dominant_follicles() if isinstance(model, FollicleModel) else None
    return None if count is None else int(count)


def _wide(problem: Problem, values: Vectors, intervals: dict[str, Interval]) -> list[str]:
    tolerable, names = tolerable_error(problem, values), problem.layout.names
    return [
        name
        for name, ends in intervals.items()
        if any(end is None or abs(end - values[names.index(name)]) > tolerable[names.index(name)] for end in ends)
    ]


def _score(predicted: np.ndarray, readings: Readings) -> Score:
    return Score.of(predicted[readings.measured], readings.value[readings.measured])


def _confirmed(problem: Problem, model: Model, searched: dict[str, Score], slack: float) -> dict[str, Score]:
    """The scores of the returned model, solved alone. The search pads it, which a user's code may feel."""
    scores = problem.objective.scores(model)
    for name, score in scores.items():
        if not abs(score.rmsd - searched[name].rmsd) <= 1e-2 * score.rmsd + slack:
            raise ComputationError(
                f"Solved alone, the fitted {type(model).__name__} has a {name} RMSD of {score.rmsd:.4g}, "
                f"but the search saw {searched[name].rmsd:.4g}. If it sets ignores_empty_follicles, take that away. "
                "Else declare the days of its brief changes in jump_days."
            )
    return scores


def _aicc(problem: Problem, predicted: Predicted) -> float | None:
    """For normal errors. Each series' noise counts as a parameter, and so does in full one that a prior holds."""
    points, k = sum(map(problem.grid.count, predicted)), int(problem.space.free.sum()) + len(predicted)
    if points <= k + 1:
        return None
    deviance = 0.0
    for name, own in predicted.items():
        n, readings = problem.grid.count(name), problem.grid.series[name]
        squares = np.sum((own - readings.value)[readings.counting(own)] ** 2)
        deviance += n * (math.log(2 * math.pi * (squares / n + SMALLEST_RMSD**2)) + 1)
    return deviance + 2 * k + 2 * k * (k + 1) / (points - k - 1)


@functools.cache
def versions() -> dict[str, str]:
    return {"follijax": __version__} | {name: metadata.version(name) for name in ("jax", "diffrax", "optax")}
