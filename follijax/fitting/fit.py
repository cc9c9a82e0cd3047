"""`fit`: check the options, run the stages, and gather the result."""

import functools
import math
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np

from follijax.data.cow import Cow
from follijax.errors import require
from follijax.fitting import cautions
from follijax.fitting.bootstrap import bootstrap
from follijax.fitting.determination import Determination, determine, tolerable_error
from follijax.fitting.problem import Problem, pose
from follijax.fitting.profiles import profile
from follijax.fitting.result import FitResult, Interval, Profile, Score
from follijax.fitting.scans import COLUMNS
from follijax.fitting.search import SearchResult, search
from follijax.fitting.settings import Settings, default_steps
from follijax.fitting.space import Vectors
from follijax.models.base import with_fields
from follijax.models.follicles import FollicleModel
from follijax.models.parameters import as_float_array
from follijax.solvers import hierarchy
from follijax.version import __version__


def fit(
    cow: Cow,
    *,
    model: FollicleModel | None = None,
    fix: Mapping[str, float | Sequence[float]] | None = None,
    free: Sequence[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    starts: int = 32,
    seed: int = 0,
    from_day: float | None = None,
    to_day: float | None = None,
    detection_limit: float | None = None,
    joint: bool = False,
    optimiser: Any = None,
    steps: int | None = None,
    gauss_newton: bool = True,
    intervals: str | None = None,
    resamples: int = 1000,
) -> FitResult:
    """Fit the size parameters to the diameters, then the rest to estradiol; with `joint`, all at once.

    `model` is `CompetingFollicles` by default. One that is given is also the first start.
    `fix`, `free` and `bounds` take names such as "xi", "s0_1", or "s0" for every follicle.
    With `detection_limit` (mm), a follicle that a scan missed counts as far as the model puts it above that.
    Each start takes `steps` of the optax `optimiser` (Adam), then Gauss–Newton steps. `steps` is 10 by
    default, or 2,000 without `gauss_newton`. `intervals` is "profile" or "bootstrap", with `resamples` refits.
    """
    require(isinstance(cow, Cow), "fit takes one cow, such as fj.read(path)[name]. For a herd, use fit_herd.")
    require(model is None or isinstance(model, FollicleModel), "Only a follicle model can be fitted.")
    settings = Settings(
        fix={name: np.asarray(value, float).tolist() for name, value in (fix or {}).items()},
        free=[free] if isinstance(free, str) else list(free),
        bounds={name: np.asarray(pair, float).ravel().tolist() for name, pair in (bounds or {}).items()},
        starts=int(starts),
        seed=int(seed),
        from_day=None if from_day is None else float(from_day),
        to_day=None if to_day is None else float(to_day),
        detection_limit=None if detection_limit is None else float(detection_limit),
        joint=bool(joint),
        gauss_newton=bool(gauss_newton),
        steps=default_steps(gauss_newton) if steps is None else int(steps),
        intervals=intervals,
        resamples=int(resamples),
        own_optimiser=optimiser is not None,
    )
    return fit_problem(pose(cow, model, settings), optimiser)


def fit_problem(problem: Problem, optimiser: Any = None) -> FitResult:
    settings, values = problem.settings, problem.typical
    searches, checks = [], []
    profiles: dict[str, tuple[Interval, Profile]] = {}
    # Separate streams, so that asking for intervals does not change the starts.
    starts_rng, intervals_rng = np.random.default_rng(settings.seed).spawn(2)
    for stage in problem.stages:
        found = search(problem, stage, values, starts_rng, optimiser)
        # The Jacobian alone can make hidden maturities look determined, so they are always profiled.
        hidden = found.space.free[problem.layout.span["s0"]].any()
        if found.space.free.any() and (settings.intervals == "profile" or hidden):
            found, more = profile(problem, found, determine(problem, found), intervals_rng)
            profiles |= more
        values = found.best.values
        searches.append(found)
        checks.append(determine(problem, found))
    return _result(problem, searches, checks, profiles, intervals_rng)


def _result(
    problem: Problem,
    searches: list[SearchResult],
    checks: list[Determination],
    profiles: dict[str, tuple[Interval, Profile]],
    rng: np.random.Generator,
) -> FitResult:
    best, settings = searches[-1].best, problem.settings
    profiled = {name: interval for name, (interval, _) in profiles.items()}
    intervals, resampled = bootstrap(problem, searches, rng) if settings.intervals == "bootstrap" else (profiled, None)
    errors = {name: error for check in checks for name, error in check.standard_errors.items()}
    wide = {*_wide(problem, best.values, profiled), *_wide(problem, best.values, intervals)}
    wide |= {name for check in checks for name in check.poorly_determined if name not in profiled}
    poor = [name for name in errors if name in wide]
    trade_offs = [pair for check in checks for pair in check.trade_offs]
    # On NumPy arrays, so that nothing is compiled for it.
    count = problem.layout.model_at(best.values, len(problem.follicles)).dominant_follicles()
    dominant = None if count is None else int(count)
    fields = problem.layout.fields_of(best.values, len(problem.follicles))
    model = with_fields(problem.layout.model, {field: as_float_array(value) for field, value in fields.items()})
    warnings = [
        *cautions.about_determination(poor, trade_offs, bool(settings.intervals)),
        *(text for found in searches for text in cautions.about_search(problem, found)),
        *cautions.about_data(problem, dominant),
    ]
    if problem.has_own_model and not hierarchy.closes(model):
        warnings.append(hierarchy.describe_closure(hierarchy.CLOSURE_ORDER))
    return FitResult(
        cow=problem.cow,
        model=model,
        follicles=problem.follicles,
        start_day=float(problem.start_day),
        size=_score(problem, best.predicted, "size"),
        estradiol=_score(problem, best.predicted, "estradiol"),
        aicc=_aicc(problem, searches),
        dominant_follicles=dominant,
        standard_errors=errors,
        poorly_determined=tuple(poor),
        trade_offs=tuple(trade_offs),
        intervals=intervals,
        profiles={name: curve for name, (_, curve) in profiles.items()},
        bootstrap=resampled,
        start_losses={s.stage.name: s.ends.loss[np.isfinite(s.ends.loss)].tolist() for s in searches},
        warnings=tuple(warnings),
        assumptions=tuple(cautions.assumptions(problem, best.values, bool(settings.intervals))),
        settings=settings,
        versions=dict(versions()),
    )


def _wide(problem: Problem, values: Vectors, intervals: dict[str, Interval]) -> list[str]:
    tolerable, names = tolerable_error(problem, values), problem.layout.names
    return [
        name
        for name, ends in intervals.items()
        if any(end is None or abs(end - values[names.index(name)]) > tolerable[names.index(name)] for end in ends)
    ]


def _score(problem: Problem, predicted: np.ndarray, series: str) -> Score | None:
    columns, grid = COLUMNS[series], problem.grid
    model, data = (array[:, columns][grid.measured[:, columns]] for array in (predicted, grid.value))
    if not len(data):
        return None
    varies = np.ptp(model) > 0 and np.ptp(data) > 0
    r = float(np.corrcoef(model, data)[0, 1]) if varies else None
    return Score(float(np.sqrt(np.mean((model - data) ** 2))), r, len(data))


def _aicc(problem: Problem, searches: list[SearchResult]) -> float | None:
    """For normal errors. Each series' noise counts as a parameter."""
    points = sum(problem.points(found.stage) for found in searches)
    k = int(problem.space.free.sum()) + sum(len(found.stage.series) for found in searches)
    if points <= k + 1:
        return None
    deviance = sum(problem.points(s.stage) * (math.log(2 * math.pi * s.best.loss**2) + 1) for s in searches)
    return deviance + 2 * k + 2 * k * (k + 1) / (points - k - 1)


@functools.cache
def versions() -> dict[str, str]:
    return {"follijax": __version__} | {name: metadata.version(name) for name in ("jax", "diffrax", "optax")}
