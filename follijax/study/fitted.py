"""The measures of a fit's own curves, with intervals that allow for the model being wrong.

An interval spans the fitted value and 95% of the values on plausible true curves. For diameters those
curves come from the scans alone. For estradiol they are the fitted curve plus a smooth departure from it.
"""

import math

import numpy as np
from jaxtyping import Float

from follijax.conventions import ESTRADIOL, SIZE
from follijax.fitting.binding import padded_model
from follijax.fitting.observations import Predicted
from follijax.fitting.problem import Problem
from follijax.fitting.result import FitResult
from follijax.fitting.search.predictions import predictions
from follijax.fitting.search.program import MATURITIES
from follijax.solvers.curves import solve_curves
from follijax.solvers.request import Request
from follijax.study.definitions import Curve, estradiol_measures, series_behind
from follijax.study.observed import MeasureRow, ScannedWaves
from follijax.study.smoothing import departure_draws

PADDED_DAYS = 256
_CURVE_DAYS = 128
# Of estradiol: as a share of the wave's peak, and its time scale.
_DEPARTURE = 0.15
_DEPARTURE_DAYS = 1.2
_ASSAY_CV = 0.08


def with_fitted(
    scanned: ScannedWaves, rows: list[MeasureRow], result: FitResult
) -> list[MeasureRow]:
    """Return the observed rows with the fitted values and their intervals."""
    if not scanned.waves or SIZE not in result.scores:
        return rows
    problem = Problem(result.cow, result.model, result.settings)
    days = _with_events(problem, scanned)
    curves = fitted_curves(problem, result, days)

    def over(measured: np.ndarray | list[float], series: str, column: int = 0) -> Curve:
        whole = Curve(days + result.start_day, curves[series][None, :, column])
        first = measured[0]
        last = measured[-1]
        is_between = (whole.days > first + 1e-3) & (whole.days < last - 1e-3)
        at = np.unique(np.r_[first, whole.days[is_between], last])
        return Curve(at, whole.on(at), is_smooth=True)

    def of_follicle(name: str) -> Curve:
        return over(scanned.seen[name].days, SIZE, result.follicles.index(name))

    fitted = {}
    plausible = {}
    for wave in scanned.waves:
        dominant = of_follicle(wave.dominant)
        second = scanned.subordinate_of(wave)
        subordinate = of_follicle(second) if second else None
        blood = scanned.estradiol_of(wave) if ESTRADIOL in curves else None
        estradiol = blood and over(blood.days, ESTRADIOL)
        fitted[wave.name] = scanned.measures(wave, dominant, subordinate, estradiol)
        column = result.follicles.index(wave.dominant)
        whole = Curve(days + result.start_day, curves[SIZE][None, :, column])
        if (day := _emergence_on(whole, scanned.diameters.emergence)) is not None:
            fitted[wave.name]["emergence_day"] = np.array([day])
        plausible[wave.name] = scanned.plausible[wave]
        if blood and estradiol and np.isfinite(estradiol.values).all():
            plausible[wave.name] = plausible[wave.name] | _of_estradiol(
                blood, estradiol, result.scores[ESTRADIOL].rmsd
            )
    filled = []
    for row in rows:
        (best,) = fitted[row.wave][row.measure]
        filled.append(_with_interval(row, best, plausible[row.wave][row.measure], result))
    return filled


def _emergence_on(curve: Curve, diameter: float) -> float | None:
    """Return when a fitted curve grows through the diameter, which may be before its first scan."""
    (sizes,) = curve.values
    earlier = sizes[:-1]
    later = sizes[1:]
    rises = (earlier > 0) & (earlier < diameter) & (later >= diameter)
    if not rises.any():
        return None
    around = slice(rises.argmax(), rises.argmax() + 2)
    return float(np.interp(diameter, sizes[around], curve.days[around]))


def fitted_curves(
    problem: Problem, result: FitResult, days: Float[np.ndarray, " day"]
) -> Predicted:
    """Return a fit's series on days since its start, with the sizes and maturities behind them."""
    lacks_sizes = bool(problem.follicles) and SIZE not in problem.series
    if not (lacks_sizes or any(stage.cells for stage in problem.stages)):
        # The program that fitted the curves is compiled already, and it gives all of them.
        values = problem.vector_of(result.parameters)[None]
        solved = predictions(problem, problem.stages[-1], values, days)
        return {name: curves[0] for name, curves in solved.items()}

    padded = np.pad(days, (0, -len(days) % PADDED_DAYS), mode="edge")
    settings = result.settings
    request = Request(padded, np.float64(1e-8), cells=settings.cells, solver=settings.solver)
    curves, _ = solve_curves(padded_model(result.model), request)
    curves[MATURITIES] = curves["s"]
    on_days = {}
    for name, curve in curves.items():
        in_columns = np.asarray(curve).reshape(len(padded), -1)
        on_days[name] = in_columns[: len(days)]
    return on_days


def _with_interval(
    row: MeasureRow, best: float, draws: np.ndarray, result: FitResult
) -> MeasureRow:
    if row.measure == "dominant_follicles":  # That is counted in the scans.
        return row
    # Where most draws do not reach a measure, those that do say little about it.
    is_reached = math.isfinite(best) and np.isfinite(draws).mean() >= 0.3
    if not is_reached or result.is_poor(series_behind(row.measure)):
        return row._replace(fitted=float(best))
    lower, upper = np.nanpercentile(draws, (2, 98))
    return row._replace(
        fitted=float(best), lower=float(min(lower, best)), upper=float(max(upper, best))
    )


def _of_estradiol(measured: Curve, fitted: Curve, rmsd: float) -> dict[str, np.ndarray]:
    levels = fitted.on(measured.days)[0]
    noise = np.hypot(rmsd, _ASSAY_CV * levels) + 1e-300
    size = _DEPARTURE * np.abs(levels).max() + 1e-150
    residuals = measured.values - levels
    rng = np.random.default_rng(0)
    departures = departure_draws(
        measured.days, residuals, fitted.days, noise, size, _DEPARTURE_DAYS, rng
    )
    return estradiol_measures(fitted._replace(values=fitted.values + departures))


def _with_events(problem: Problem, scanned: ScannedWaves) -> Float[np.ndarray, " day"]:
    """Return even days, and those on which a follicle enters or is last seen, so that no line crosses its jump."""
    seen = scanned.seen.values() if problem.space.span.keys() & {"entry_day", "removal_day"} else ()
    ends = [day for track in seen for day in (track.days[0], track.days[-1])]
    edges = np.unique(ends) - problem.start_day
    count = max(_CURVE_DAYS - len(edges), _CURVE_DAYS // 2)
    return np.union1d(edges, np.linspace(0, problem.days[-1], count))
