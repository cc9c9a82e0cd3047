"""`fit`: check the options, run the stages, and gather the result."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from importlib import metadata

import numpy as np

from follijax.conventions import ESTRADIOL, MATURITY, SIZE
from follijax.data.cow import Cow
from follijax.errors import ComputationError, TooFewData, require
from follijax.fitting import cautions, coverage
from follijax.fitting.correlation import about_correlation
from follijax.fitting.estimates import Interval, Noise, Profile, Score, Verdict
from follijax.fitting.likelihood import (
    Readings,
    as_rows,
    deviation_on_grid,
    row_terms,
    standard_deviation,
)
from follijax.fitting.objective import Objective, free_arrays
from follijax.fitting.observations import Predicted
from follijax.fitting.problem import Problem
from follijax.fitting.result import FitResult
from follijax.fitting.search.multistart import SearchResult, search
from follijax.fitting.search.outcome import Optimiser
from follijax.fitting.search.units import with_measured_units
from follijax.fitting.settings import Prior, Settings
from follijax.fitting.space import Vectors
from follijax.fitting.uncertainty.bootstrap import bootstrap
from follijax.fitting.uncertainty.determination import Determination, determine, tolerable_error
from follijax.fitting.uncertainty.linear import covariance_of, noise_correction
from follijax.fitting.uncertainty.profiles import Profiled, profile
from follijax.fitting.uncertainty.propagation import propagated
from follijax.fitting.verdict import IN_RUNS, verdicts_of
from follijax.models.arrays import Numbers
from follijax.models.base import Model, with_fields
from follijax.solvers.identity import is_built_in_model
from follijax.solvers.odes import hierarchy, undeclared
from follijax.solvers.request import Solver
from follijax.version import __version__

# A model that is solved alone must give the search's RMSD within these shares of it and of the
# data.
_OF_RMSD = 1e-2
_OF_DATA = 1e-5


def fit(
    cow: Cow,
    *,
    model: Model | None = None,
    fix: Mapping[str, Numbers] | None = None,
    free: Sequence[str] = (),
    bounds: Mapping[str, Sequence[float]] | None = None,
    noise: Mapping[str, str] | None = None,
    priors: Mapping[str, Prior | None] | None = None,
    starts: int = Settings.starts,
    seed: int = Settings.seed,
    from_day: float | None = None,
    to_day: float | None = None,
    detection_limit: float | None = None,
    joint: bool = Settings.joint,
    optimiser: Optimiser = None,
    steps: int | None = None,
    gauss_newton: bool = Settings.gauss_newton,
    intervals: str | None = None,
    resamples: int = Settings.resamples,
    solver: Solver = None,
    cells: int | None = None,
) -> FitResult:
    """Fit a model to the record of one animal.

    The size parameters are fitted to the diameters first, and then the others to the hormones.
    Parameters are named as in `model.parameters()`, such as "xi" or "s0_1". The name of a field,
    such as "s0", stands for all follicles.

    Args:
        cow: the record, such as `fj.read(path)[name]`.
        model: the model, whose values are the first start. By default it is `CompetingFollicles`.
        fix: values at which to hold parameters, as in `{"xi": 16}`.
        free: parameters to fit that are not fitted by default, as in `["s0"]`.
        bounds: other bounds for parameters, as in `{"nu": (1, 4)}`.
        noise: "additive", "proportional" or "combined", by series. A series that is not named is
            fitted by least squares.
        priors: by parameter, `("normal", mean, sd)` or
            `("lognormal", median, sd of the logarithm)`. None removes a prior that the model
            declares.
        starts: the number of starting points of the search, which is 32 by default.
        seed: the same seed gives the same result. By default it is 0.
        from_day: the first day to fit, which is the model's day 0. By default it is the first
            sample's.
        to_day: the last day to fit.
        detection_limit: the diameter in mm below which a scan misses a follicle.
        joint: whether to fit the diameters and the hormones at once. By default they are fitted in
            turn.
        optimiser: an optax optimiser for the first steps of each start. By default it is Adam.
        steps: the number of those steps: by default 10, or 2,000 without `gauss_newton`.
        gauss_newton: whether to finish each descent with Gauss–Newton steps, as is the default.
        intervals: "profile" or "bootstrap", for 95% intervals beside the standard errors.
        resamples: the number of refits in a bootstrap, which is 1,000 by default.
        solver: a diffrax solver, as in `simulate`. By default an implicit one is used where it is
            needed.
        cells: the size of the grid for histograms (200), or for a model over age and maturity
            (320).

    Returns:
        A `FitResult`. Print it to see the verdict, the parameters and the warnings.

    Raises:
        InputError: if an option is wrong, or there are fewer points than parameters.
        ComputationError: if the equations cannot be solved from any start.

    Examples:
        >>> cow = fj.read("simulated-cow")["simulated-cow"]
        >>> result = fj.fit(cow, fix={"nu": 2.5}, noise={"estradiol": "combined"})
        >>> result.rating("size")
        'good'
    """
    is_from_optax = hasattr(optimiser, "init") and hasattr(optimiser, "update")
    require(
        optimiser is None or is_from_optax,
        "optimiser takes an optax optimiser with its settings, "
        f"such as optax.adam(0.05), not {optimiser!r:.60}.",
    )
    settings = Settings.of(
        fix=fix,
        free=free,
        bounds=bounds,
        noise=noise,
        priors=priors,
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
        solver=solver,
        cells=cells,
        own_optimiser=optimiser is not None,
    )
    problem = Problem(cow, model, settings)
    result = fit_problem(problem, optimiser)
    padded = problem.space.model_at(problem.vector_of(result.parameters))
    undeclared.warn_of(_about_equations(padded, result.last_day - result.start_day))
    return result


def fit_problem(problem: Problem, optimiser: Optimiser = None) -> FitResult:
    _require_enough_points(problem)
    problem = with_measured_units(problem)
    # Separate streams, so that asking for intervals does not change the starts.
    starts_rng, intervals_rng = np.random.default_rng(problem.settings.seed).spawn(2)

    values = problem.start
    searches: list[SearchResult] = []
    profiled: list[Profiled] = []
    for stage in problem.stages:
        found = search(problem, stage, values, starts_rng, optimiser)
        if found.space.free.any() and _wants_profiles(problem):
            profiled.append(profile(problem, found, determine(problem, found), intervals_rng))
            found = profiled[-1].found
        values = found.best.values
        searches.append(found)

    checks = [determine(problem, found) for found in searches]
    profiles = {name: result for stage in profiled for name, result in stage.results.items()}
    each_stage_moves = all(found.space.free.any() for found in searches)
    if len(searches) > 1 and each_stage_moves:  # The hormones inherit the sizes' errors.
        of_sizes, of_hormones = searches
        covariance = covariance_of(problem, values, first=of_sizes)
        checks[-1] = determine(problem, of_hormones, covariance)
        if profiled:
            sizes, hormones = profiled
            profiles |= propagated(problem, sizes, hormones, covariance)
    return _result(problem, searches, checks, profiles, intervals_rng)


def _wants_profiles(problem: Problem) -> bool:
    # The Jacobian alone can make hidden maturities look determined.
    frees_maturities = "s0" in problem.space.free_fields()
    return problem.settings.intervals == "profile" or frees_maturities


def _require_enough_points(problem: Problem) -> None:
    arrays = ", ".join(free_arrays(problem.model, problem.settings))
    require(not arrays, f"fit cannot search {arrays}. Use fj.Objective with optax.")
    problem.require_several_days()
    for stage in problem.stages:
        points = problem.points(stage)
        free = int(problem.moving(stage).sum())
        if problem.degrees_of_freedom(stage) < 0:
            raise TooFewData(
                f"Cow {problem.cow.label!r} has fewer points than parameters: {points} for the "
                f"{free} of the {stage.name} fit. Add measurements, or fix parameters with --fix "
                "NAME=VALUE."
            )


def _result(
    problem: Problem,
    searches: list[SearchResult],
    checks: list[Determination],
    profiles: dict[str, tuple[Interval, Profile]],
    rng: np.random.Generator,
) -> FitResult:
    values = searches[-1].best.values
    model = problem.model_at(values)
    settings = problem.settings

    profiled = {name: interval for name, (interval, _) in profiles.items()}
    intervals = profiled
    resampled = None
    if settings.intervals == "bootstrap":
        intervals, resampled = bootstrap(problem, searches, checks, rng)

    # A profile overrules what the Jacobian says about a parameter.
    errors: dict[str, float] = {}
    trade_offs = []
    wide = {*_wide(problem, values, profiled), *_wide(problem, values, intervals)}
    for check in checks:
        errors |= check.standard_errors
        trade_offs += check.trade_offs
        wide |= set(check.poorly_determined) - set(profiled)
    poor = [name for name in errors if name in wide]

    predicted = _predicted(searches)
    scores = {name: _score(predicted[name], problem.readings[name]) for name in problem.series}
    if not is_built_in_model(model):
        scores = _confirmed(problem, model, scores)

    verdicts: dict[str, Verdict] = {}
    start_losses = {}
    noise = {}
    for found in searches:
        verdicts |= verdicts_of(problem, found)
        losses = found.ends.loss
        start_losses[found.stage.name] = losses[np.isfinite(losses)].tolist()
        for name in found.stage.series:
            noise[name] = _noise(problem, found, name)
    warnings = [
        *cautions.about_verdicts(verdicts),
        *_warnings(problem, searches, verdicts),
        *cautions.about_determination(poor, trade_offs, bool(settings.intervals)),
    ]
    return FitResult(
        cow=problem.cow,
        model=model,
        follicles=problem.follicles,
        start_day=float(problem.start_day),
        size=scores.get(SIZE),
        estradiol=scores.get(ESTRADIOL),
        aicc=_aicc(problem, searches),
        dominant_follicles=_dominant_follicles(problem, values),
        standard_errors=errors,
        poorly_determined=tuple(poor),
        trade_offs=tuple(trade_offs),
        intervals=intervals,
        profiles={name: curve for name, (_, curve) in profiles.items()},
        bootstrap=resampled,
        start_losses=start_losses,
        warnings=tuple(warnings),
        assumptions=tuple(cautions.assumptions(problem, values)),
        settings=settings,
        versions=dict(versions()),
        scores=scores,
        verdicts=verdicts,
        noise=noise,
    )


def _predicted(searches: list[SearchResult]) -> Predicted:
    """Return the best curves of all stages."""
    predicted: Predicted = {}
    for found in searches:
        predicted |= found.best.predicted
    return predicted


def _warnings(
    problem: Problem, searches: list[SearchResult], verdicts: dict[str, Verdict]
) -> Iterator[str]:
    values = searches[-1].best.values
    predicted = _predicted(searches)
    yield from cautions.about_time_origin(problem)
    yield from _about_equations(problem.space.model_at(values), problem.days[-1])
    yield from coverage.about_doses(problem)
    yield from coverage.about_early_samples(problem)
    for name, curves in predicted.items():
        # Runs in the diameters' residuals are a misfit. In a hormone's, they can also come from
        # a few noisy peaks.
        verdict = verdicts[name]
        is_misfit = name == SIZE and verdict.rating == "poor" and IN_RUNS in verdict.evidence
        if name != MATURITY and not is_misfit:
            rows = problem.readings[name].rows()
            yield from cautions.about_noise(name, problem.noise_of(name), rows, as_rows(curves))
    for found in searches:
        yield from cautions.about_search(problem, found)
        yield from _about_correlation(problem, found)
    yield from cautions.about_data(problem, predicted, _dominant_follicles(problem, values))
    if not problem.dependencies.closes:
        yield hierarchy.describe_closure(hierarchy.CLOSURE_ORDER)


def _about_correlation(problem: Problem, found: SearchResult) -> Iterator[str]:
    points = problem.points(found.stage)
    fitted_share = 1 - problem.degrees_of_freedom(found.stage) / points
    for series, predicted in found.best.predicted.items():
        readings = problem.readings[series]
        if series == MATURITY or cautions.is_noise_free(readings, predicted):
            continue
        deviation = deviation_on_grid(found.best.noise[series], predicted)
        residuals = readings.residuals(predicted) / deviation
        by_column = zip(residuals.T, readings.measured.T, strict=True)
        curves = [column[seen] for column, seen in by_column]
        yield from about_correlation(series, curves, fitted_share * problem.count(series))


def _noise(problem: Problem, found: SearchResult, series: str) -> Noise:
    kind = problem.noise_of(series)
    correction = math.sqrt(noise_correction(problem, found.stage))
    additive, proportional = (correction * found.best.noise[series]).tolist()
    return Noise(kind, 0.0 if kind == "proportional" else additive, proportional)


def _about_equations(model: Model, last_day: float) -> list[str]:
    # The built-in models declare their switches, and the search for others takes a compilation.
    about_time = () if is_built_in_model(model) else undeclared.about_values(model, last_day)
    return [*about_time, *undeclared.about_derivatives(model)]


def _dominant_follicles(problem: Problem, values: Vectors) -> int | None:
    # On NumPy arrays, so that nothing is compiled for it.
    model = with_fields(problem.model, problem.space.fields_of(values, len(problem.follicles)))
    count = getattr(model, "dominant_follicles", lambda: None)()
    return None if count is None else int(count)


def _wide(problem: Problem, values: Vectors, intervals: dict[str, Interval]) -> list[str]:
    """Return the parameters whose interval is open, or reaches beyond a tolerable error."""
    tolerable = tolerable_error(problem, values)
    wide = []
    for name, ends in intervals.items():
        index = problem.space.names.index(name)
        if any(end is None or abs(end - values[index]) > tolerable[index] for end in ends):
            wide.append(name)
    return wide


def _score(predicted: np.ndarray, readings: Readings) -> Score:
    return Score.of(predicted[readings.measured], readings.value[readings.measured])


def _confirmed(problem: Problem, model: Model, searched: dict[str, Score]) -> dict[str, Score]:
    """Return the scores of the model solved alone.

    The search pads it, which can change a user's equations.
    """
    objective = Objective(problem.cow, model, tolerance=1e-10, **problem.settings.of_objective())
    scores = objective.scores(model)
    for name, score in scores.items():
        largest = np.abs(problem.readings[name].value).max()
        allowed = _OF_RMSD * score.rmsd + _OF_DATA * largest
        agrees = abs(score.rmsd - searched[name].rmsd) <= allowed  # False for a NaN.
        if not agrees:
            raise ComputationError(
                f"Solved alone, the fitted {type(model).__name__} has a {name} RMSD of "
                f"{score.rmsd:.4g}, but the search saw {searched[name].rmsd:.4g}. If it sets "
                "ignores_empty_follicles, take that away. Else declare the days of its brief "
                "changes in jump_days."
            )
    return scores


def _aicc(problem: Problem, searches: list[SearchResult]) -> float | None:
    """The noise counts as one parameter, or two if it is combined.

    A parameter with a prior counts in full.
    """
    points = sum(map(problem.count, problem.series))
    parameters = int(problem.space.free.sum())
    for name in problem.series:
        parameters += 2 if problem.noise_of(name) == "combined" else 1
    if points <= parameters + 1:
        return None

    deviance = points * math.log(2 * math.pi)
    for found in searches:
        for name, curves in found.best.predicted.items():
            predicted = as_rows(curves)
            deviation = standard_deviation(found.best.noise[name], predicted)
            rows = problem.readings[name].rows()
            terms = row_terms(problem.noise_of(name), rows, predicted, deviation)
            deviance += 2 * np.sum(terms.value)
    for_few_points = 2 * parameters * (parameters + 1) / (points - parameters - 1)
    return float(deviance + 2 * parameters + for_few_points)


@functools.cache
def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("jax", "diffrax", "optax")}
    return {"follijax": __version__} | libraries
