"""When to take further blood samples, from the Fisher information."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from follijax.conventions import ESTRADIOL, SIZE, series_name
from follijax.errors import real_number, require, unknown_name, whole_number
from follijax.fitting.bounds import ASSUMED_MATURITY
from follijax.fitting.objective import Objective
from follijax.fitting.result import FitResult
from follijax.models.arrays import Numbers, as_float_array
from follijax.models.base import slots, specs
from follijax.models.levels import level_names
from follijax.solvers.sensitivities import sensitivities

_STEP = 0.25
_PRIOR_SPREAD = 3.0  # times a parameter's value; keeps the information invertible


def suggest_samples(
    result: FitResult,
    count: int,
    parameters: Sequence[str],
    *,
    days: Numbers | None = None,
    noise: float | None = None,
) -> list[float]:
    """The `count` days for further blood samples that would narrow `parameters` most, in a joint refit.

    They minimise the volume of those parameters' joint confidence region, with all else that was fitted
    unknown too. `days` are the candidates, by default every 6 hours over the observed wave, each used at
    most once. `noise` (pg/ml) defaults to the RMSD of the estradiol fit.
    """
    require(ESTRADIOL in map(series_name, level_names(result.model)), "This model has no estradiol.")
    noise = result.estradiol.rmsd if noise is None and result.estradiol else noise
    require(
        noise is not None and real_number("noise", noise) > 0,
        "Give the assay's noise in pg/ml; this fit has no estradiol to tell it.",
    )
    default = result.start_day + _STEP * np.arange((result.last_day - result.start_day) // _STEP + 1)
    candidates = np.unique(default if days is None else np.asarray(as_float_array(days)))
    count = whole_number("count", count)
    require(1 <= count <= len(candidates), f"The number of samples must lie between 1 and {len(candidates)}.")
    require(
        candidates[0] >= result.start_day, f"The wave begins on day {result.start_day:g}; no sample can be earlier."
    )
    unknown, chosen = _unknowns(result, [parameters] if isinstance(parameters, str) else parameters)
    measured, offered = _weighted_slopes(result, unknown, candidates, noise or 0)
    information = measured.T @ measured + np.eye(len(unknown)) / _PRIOR_SPREAD**2
    return sorted(candidates[_best_rows(information, offered, chosen, count)].tolist())


def _unknowns(result: FitResult, parameters: Sequence[str]) -> tuple[list[str], list[int]]:
    known, declared = slots(result.model), specs(result.model)
    require(parameters, "Name at least one parameter to narrow.")
    for name in parameters:
        if name not in known and name not in declared:
            raise unknown_name("parameter", name, known)
    wanted = {name for name, slot in known.items() if {name, slot.field} & set(parameters)}
    blood = {name for name, slot in known.items() if declared[slot.field].fit == ESTRADIOL} - set(result.settings.fix)
    unknown = [name for name in known if name in {*wanted, *blood, *result.standard_errors}]
    return unknown, [k for k, name in enumerate(unknown) if name in wanted]


def _weighted_slopes(
    result: FitResult, unknown: list[str], candidates: np.ndarray, noise: float
) -> tuple[Float[np.ndarray, "row unknown"], Float[np.ndarray, "candidate unknown"]]:
    """Derivatives by each parameter's relative change, over the noise: of the measurements, and on offer."""
    objective = Objective(result.cow, result.model, **result.settings.of_objective())
    outputs = {series_name(level): level for level in level_names(result.model)}
    rows = [row for row in objective.rows if not row.below_limit and row.series in (SIZE, *outputs)]
    numbered = {name: f"x_{k + 1}" for k, name in enumerate(result.follicles)}
    points = [
        (row.day - result.start_day, numbered[row.follicle] if row.follicle else outputs[row.series]) for row in rows
    ]
    points += [(day - result.start_day, outputs[ESTRADIOL]) for day in candidates]
    table = sensitivities(result.model, np.unique([day for day, _ in points]))
    slopes = table.pivot(index=["day", "output"], columns="parameter", values="derivative").loc[points]
    for k in range(1, len(result.follicles) + 1):  # an assumed s(0) moves with x(0)
        if f"s0_{k}" not in unknown and not {"s0", f"s0_{k}"} & set(result.settings.fix):
            slopes[f"x0_{k}"] += ASSUMED_MATURITY * slopes[f"s0_{k}"]
    values = result.parameters
    errors = [noise if row.series == ESTRADIOL else result.scores[row.series].rmsd for row in rows]
    errors += [noise] * len(candidates)
    weighted = slopes[unknown].to_numpy() * [values[name] or 1 for name in unknown] / np.array(errors)[:, None]
    return weighted[: len(rows)], weighted[len(rows) :]


def _best_rows(information: np.ndarray, offered: np.ndarray, chosen: list[int], count: int) -> list[int]:
    """Add the best row `count` times, then exchange rows one by one until none improves."""
    extra = offered[:, :, None] * offered[:, None, :]

    def best_beside(others: list[int]) -> int:
        covariances = np.linalg.inv(information + extra[others].sum(axis=0) + extra)
        volume = np.linalg.slogdet(covariances[:, chosen][:, :, chosen])[1]
        volume[others] = np.inf
        return int(volume.argmin())

    rows: list[int] = []
    for _ in range(count):
        rows.append(best_beside(rows))
    for _ in range(20):
        before = list(rows)
        for k in range(count):
            rows[k] = best_beside(rows[:k] + rows[k + 1 :])
        if rows == before:
            break
    return rows
