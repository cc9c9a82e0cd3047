"""When to take further blood samples, from the Fisher information."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from follijax.conventions import ESTRADIOL, MATURITY, SIZE, series_name
from follijax.data.measurements import Sample
from follijax.errors import real_number, require, unknown_name, whole_number
from follijax.fitting.bounds import indices_of
from follijax.fitting.likelihood import deviation_on_grid
from follijax.fitting.problem import Problem
from follijax.fitting.result import FitResult
from follijax.fitting.search.units import with_measured_units
from follijax.fitting.uncertainty.linear import linearised
from follijax.models.arrays import Numbers, as_float_array
from follijax.solvers.odes.dependencies import dependencies_of

_STEP = 0.25  # In days, for models of follicles.
_CANDIDATES = 49  # For other models, whose unit of time is not known.
_PRIOR_SPREAD = 3.0  # On every coordinate. It keeps the information invertible.
_SMALLEST_NOISE = 1e-150  # A noise-free fit must still give a finite information.
_MOST_EXCHANGES = 20


def suggest_samples(
    result: FitResult,
    count: int,
    parameters: Sequence[str],
    *,
    days: Numbers | None = None,
    noise: float | None = None,
    series: str | None = None,
) -> list[float]:
    """Return the days on which further samples would narrow some parameters most, in a joint refit.

    The days minimise the volume of those parameters' joint confidence region, by the Fisher
    information. All else that was fitted counts as unknown too.

    Args:
        result: a fit.
        count: the number of samples.
        parameters: the names of the parameters to narrow.
        days: the candidates, each of which is used at most once. By default they cover the record,
            every 6 hours for a model of follicles, and otherwise in 48 steps.
        noise: the standard deviation of the assay. By default it is the noise that the fit found.
        series: what is sampled. By default it is estradiol, or else the only fitted hormone or
            variable.

    Raises:
        InputError: if the model does not give that series, or its noise is not known.

    Examples:
        >>> result = fj.fit(fj.read("simulated-cow")["simulated-cow"])
        >>> len(fj.suggest_samples(result, 3, ["alpha"]))
        3
    """
    series = _sampled_series(result, series)
    knows_noise = series in result.scores if noise is None else real_number("noise", noise) > 0
    require(
        knows_noise,
        "Give the assay's noise as a positive standard deviation; "
        f"this fit has no {series} to tell it.",
    )
    candidates = _candidate_days(result, days)
    count = whole_number("count", count)
    require(
        1 <= count <= len(candidates),
        f"The number of samples must lie between 1 and {len(candidates)}.",
    )
    require(
        candidates[0] >= result.start_day,
        f"The wave begins on day {result.start_day:g}; no sample can be earlier.",
    )

    names = [parameters] if isinstance(parameters, str) else parameters
    problem = _joint_problem(result, series, names)
    space = problem.space
    is_wanted = np.zeros(len(space.names), bool)
    for name in names:
        is_wanted[indices_of(name, space, problem.real)] = True
    chosen = np.flatnonzero(is_wanted[space.free]).tolist()

    measured, offered = _weighted_slopes(result, problem, series, candidates, noise)
    prior = space.prior_information(problem.vector_of(result.parameters))[space.free]
    information = measured.T @ measured + np.diag(prior + _PRIOR_SPREAD**-2)
    best = _best_rows(information, offered, chosen, count)
    return sorted(candidates[best].tolist())


def _candidate_days(result: FitResult, days: Numbers | None) -> Float[np.ndarray, " candidate"]:
    if days is not None:
        return np.unique(np.asarray(as_float_array(days)))
    span = result.last_day - result.start_day
    if result.follicles:
        return result.start_day + _STEP * np.arange(span // _STEP + 1)
    return np.unique(result.start_day + np.linspace(0, span, _CANDIDATES))


def _sampled_series(result: FitResult, given: str | None) -> str:
    observable = [
        name for name in dependencies_of(result.model).series if name not in (SIZE, MATURITY)
    ]
    require(observable, "This model has no estradiol, and no other series to sample.")
    if given is not None and series_name(given) not in observable:
        raise unknown_name("series", given, observable)
    fitted = [name for name in observable if name in result.scores] or observable
    default = [ESTRADIOL] if ESTRADIOL in observable else fitted
    require(
        given or len(default) == 1,
        f"Say which series is sampled, with --series or series=: {', '.join(default)}.",
    )
    return series_name(given or default[0])


def _joint_problem(result: FitResult, series: str, parameters: Sequence[str]) -> Problem:
    """Return the problem of the refit."""
    require(parameters, "Name at least one parameter to narrow.")
    cow = result.cow
    if series not in result.scores:  # One stand-in sample frees the parameters of that series.
        stand_in = [Sample(result.last_day, 1.0)]
        cow = dataclasses.replace(cow, series={**cow.series, series: stand_in})

    # A wanted parameter that was fixed is set free, and the others keep their fitted values.
    fields = {name.rpartition("_")[0] for name in parameters}
    fix = {}
    for name, value in result.settings.fix.items():
        own_field, _, _ = name.rpartition("_")
        is_wanted = name in parameters or own_field in parameters or name in fields
        if not is_wanted:
            fix[name] = value
    free = [*result.settings.free, *parameters]
    settings = dataclasses.replace(result.settings, fix=fix, free=free, joint=True)
    return with_measured_units(Problem(cow, result.model, settings))


def _weighted_slopes(
    result: FitResult, problem: Problem, series: str, candidates: np.ndarray, noise: float | None
) -> tuple[Float[np.ndarray, "row free"], Float[np.ndarray, "candidate free"]]:
    """Return the slopes over the noise: of the measurements, and of the candidates."""
    values = problem.vector_of(result.parameters)
    (stage,) = problem.stages

    def weighted(days: np.ndarray) -> dict[str, np.ndarray]:
        found = {}
        for name, (curves, slopes) in linearised(problem, stage, values, days).items():
            size = [noise, 0] if name == series and noise else _noise_of(result, name)
            deviation = np.maximum(deviation_on_grid(np.array(size), curves), _SMALLEST_NOISE)
            found[name] = slopes / deviation[..., None]
        return found

    measured = []
    for name, slopes in weighted(problem.days).items():
        if name in result.scores:
            measured.append(slopes[problem.readings[name].measured])
    offered = weighted(candidates - result.start_day)[series]
    return np.concatenate(measured), offered[:, 0]


def _noise_of(result: FitResult, series: str) -> list[float]:
    """Return the additive and the proportional part. The first stored fits hold only an RMSD."""
    if series in result.noise:
        return [result.noise[series].additive, result.noise[series].proportional]
    return [result.scores[series].rmsd if series in result.scores else 0, 0]


def _best_rows(
    information: np.ndarray, offered: np.ndarray, chosen: list[int], count: int
) -> list[int]:
    """Add the best row `count` times, then exchange rows one by one until none improves."""
    extra = offered[:, :, None] * offered[:, None, :]

    def best_beside(others: list[int]) -> int:
        covariances = np.linalg.inv(information + extra[others].sum(axis=0) + extra)
        volume = np.linalg.slogdet(covariances[:, chosen][:, :, chosen]).logabsdet
        volume[others] = np.inf
        return int(volume.argmin())

    rows: list[int] = []
    for _ in range(count):
        rows.append(best_beside(rows))
    for _ in range(_MOST_EXCHANGES):
        before = list(rows)
        for k in range(count):
            rows[k] = best_beside(rows[:k] + rows[k + 1 :])
        if rows == before:
            break
    return rows
