"""The measures of a fit's own curves, with intervals that allow for the model being wrong.

An interval spans the fitted value and 95% of the values on plausible true curves. For diameters
those curves come from the scans alone. For estradiol they are the fitted curve plus a smooth
departure from it.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.waves import Wave
from follijax.fitting.binding import padded_model
from follijax.fitting.observations import Predicted
from follijax.fitting.problem import Problem
from follijax.fitting.result import FitResult
from follijax.fitting.search.predictions import predictions
from follijax.fitting.search.program import MATURITIES
from follijax.fitting.space import TINY
from follijax.solvers.curves import solve_curves
from follijax.solvers.request import Request
from follijax.study.definitions import Curve, Versions, estradiol_measures, series_behind
from follijax.study.observed import MeasureRow, ScannedWaves
from follijax.study.smoothing import departure_draws

PADDED_DAYS = 256
_CURVE_DAYS = 128
# Of estradiol: as a share of the wave's peak, and its time scale.
_DEPARTURE = 0.15
_DEPARTURE_DAYS = 1.2
_ASSAY_CV = 0.08
_SAME_DAY = 1e-3
_TOLERANCE = 1e-8
_FEWEST_DRAWS = 0.3  # Where fewer of the draws reach a measure, those that do say little about it.
_PERCENTILES = (2, 98)  # A few hundred draws miss their own tails slightly.


@dataclasses.dataclass(frozen=True)
class _FittedCurves:
    """A fit's series on the animal's own days."""

    follicles: tuple[str, ...]
    days: Float[np.ndarray, " day"]
    series: Predicted

    def of_follicle(self, name: str) -> Curve:
        return Curve(self.days, self.series[SIZE][None, :, self.follicles.index(name)])

    def of_estradiol(self) -> Curve:
        return Curve(self.days, self.series[ESTRADIOL].T)


def with_fitted(
    scanned: ScannedWaves, rows: list[MeasureRow], result: FitResult
) -> list[MeasureRow]:
    """Return the observed rows with the fitted values and their intervals."""
    if not scanned.waves or SIZE not in result.scores:
        return rows
    problem = Problem(result.cow, result.model, result.settings)
    days = _with_events(problem, scanned)
    series = fitted_curves(problem, result, days)
    curves = _FittedCurves(result.follicles, days + result.start_day, series)

    fitted = {}
    plausible = {}
    for wave in scanned.waves:
        blood = scanned.estradiol_of(wave) if ESTRADIOL in series else None
        estradiol = _over(curves.of_estradiol(), blood.days) if blood else None
        fitted[wave.name] = _measures(scanned, wave, curves, estradiol)
        plausible[wave.name] = dict(scanned.plausible[wave])
        if blood and estradiol and np.isfinite(estradiol.values).all():
            plausible[wave.name] |= _of_estradiol(blood, estradiol, result.scores[ESTRADIOL].rmsd)

    filled = []
    for row in rows:
        (best,) = fitted[row.wave][row.measure]
        filled.append(_with_interval(row, best, plausible[row.wave][row.measure], result))
    return filled


def _measures(
    scanned: ScannedWaves, wave: Wave, curves: _FittedCurves, estradiol: Curve | None
) -> dict[str, Versions]:
    def while_seen(name: str) -> Curve:
        return _over(curves.of_follicle(name), scanned.seen[name].days)

    second = scanned.subordinate_of(wave)
    subordinate = while_seen(second) if second else None
    found = scanned.measures(wave, while_seen(wave.dominant), subordinate, estradiol)
    day = _emergence_on(curves.of_follicle(wave.dominant), scanned.diameters.emergence)
    if day is not None:
        found["emergence_day"] = np.array([day])
    return found


def _over(whole: Curve, measured_days: np.ndarray | list[float]) -> Curve:
    """Return the part of a curve from the first measurement to the last."""
    first = measured_days[0]
    last = measured_days[-1]
    is_between = (whole.days > first + _SAME_DAY) & (whole.days < last - _SAME_DAY)
    days = np.union1d([first, last], whole.days[is_between])
    return Curve(days, whole.on(days), is_smooth=True)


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
    request = Request(padded, np.float64(_TOLERANCE), cells=settings.cells, solver=settings.solver)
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
    is_reached = math.isfinite(best) and np.isfinite(draws).mean() >= _FEWEST_DRAWS
    if not is_reached or result.is_poor(series_behind(row.measure)):
        return row._replace(fitted=float(best))
    low, high = np.nanpercentile(draws, _PERCENTILES)
    return row._replace(
        fitted=float(best), lower=float(min(low, best)), upper=float(max(high, best))
    )


def _of_estradiol(measured: Curve, fitted: Curve, rmsd: float) -> dict[str, np.ndarray]:
    (levels,) = fitted.on(measured.days)
    # The tiny terms keep the covariance regular where all levels are 0.
    noise = np.hypot(rmsd, _ASSAY_CV * levels) + TINY
    size = _DEPARTURE * np.abs(levels).max() + math.sqrt(TINY)
    residuals = measured.values - levels
    rng = np.random.default_rng(0)
    departures = departure_draws(
        measured.days, residuals, fitted.days, noise, size, _DEPARTURE_DAYS, rng
    )
    return estradiol_measures(fitted._replace(values=fitted.values + departures))


def _with_events(problem: Problem, scanned: ScannedWaves) -> Float[np.ndarray, " day"]:
    """Return even days, and those on which a follicle enters or ends, where its line jumps."""
    seen = scanned.seen.values() if problem.space.span.keys() & {"entry_day", "removal_day"} else ()
    ends = [day for track in seen for day in (track.days[0], track.days[-1])]
    edges = np.unique(ends) - problem.start_day
    count = max(_CURVE_DAYS - len(edges), _CURVE_DAYS // 2)
    return np.union1d(edges, np.linspace(0, problem.days[-1], count))
