"""The measures of each wave of a fitted cow: as read off her scans, and as fitted, with 95% intervals."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.cow import Cow
from follijax.data.scans import measured_estradiol, tracks
from follijax.data.waves import Wave, find_waves
from follijax.errors import require
from follijax.fitting.problem import Problem
from follijax.fitting.result import FitResult
from follijax.fitting.search.units import with_measured_units
from follijax.fitting.uncertainty.determination import student_975
from follijax.fitting.uncertainty.linear import covariance_of, linearised
from follijax.study.definitions import MEANINGS, Curve, Versions, measures_of, series_behind

if TYPE_CHECKING:
    import pandas as pd

_CURVE_DAYS = 128
_DRAWS = 400
_WIDEST = 3.0  # in logarithms; a direction that no measurement sees must not swamp the curves with rounding


class MeasureRow(NamedTuple):
    """A row of `measures.csv`. What is not known is NaN."""

    cow: str
    group: str | None
    wave: str
    measure: str
    observed: float
    fitted: float = math.nan
    lower: float = math.nan
    upper: float = math.nan


def measures(results: FitResult | Cow | Iterable[FitResult | Cow]) -> "pd.DataFrame":
    """A row for each wave and measure of one or several fits, as in `measures.csv`. A cow gives `observed` alone.

    `lower` and `upper` are the 95% interval of `fitted`, and are NaN for a poor fit.
    """
    import pandas as pd

    given = [results] if isinstance(results, FitResult | Cow) else list(results)
    require(all(isinstance(own, FitResult | Cow) for own in given), "measures takes fits or cows, or a list of them.")
    rows = [row for own in given for row in (observed_rows(own) if isinstance(own, Cow) else measure_rows(own))]
    return pd.DataFrame(rows, columns=MeasureRow._fields)


def observed_rows(cow: Cow) -> list[MeasureRow]:
    def as_measured(_: str | None, days: np.ndarray, values: np.ndarray) -> Curve:
        return Curve(days, values[None])

    return [
        MeasureRow(cow.name, cow.group, wave.name, name, float(value[0]))
        for wave in find_waves(cow)
        for name, value in measures_of_wave(cow, wave, as_measured).items()
    ]


def measure_rows(result: FitResult) -> list[MeasureRow]:
    waves = {wave.name: wave for wave in find_waves(result.cow)}
    if not waves or SIZE not in result.scores:
        return observed_rows(result.cow)
    curves = _FittedCurves(result)
    fitted = {name: measures_of_wave(result.cow, wave, curves.over) for name, wave in waves.items()}
    rows = []
    for row in observed_rows(result.cow):
        best, *draws = fitted[row.wave][row.measure]
        series = series_behind(row.measure)
        trusted = math.isfinite(best) and not result.is_poor(series) and math.isfinite(curves.widening[series])
        # Where most draws do not reach a measure, those that do say little about it.
        ends = np.nanpercentile(draws, (2.5, 97.5)) if trusted and np.isfinite(draws).mean() > 0.5 else (np.nan,) * 2
        lower, upper = np.minimum(ends[0], best), np.maximum(ends[1], best)
        rows.append(row._replace(fitted=float(best), lower=float(lower), upper=float(upper)))
    return rows


def measures_of_wave(
    cow: Cow, wave: Wave, curve: Callable[[str | None, np.ndarray, np.ndarray], Curve | None]
) -> dict[str, Versions]:
    """`curve` is given a follicle's name, or None for estradiol, with its measurements in this wave."""
    seen = tracks(cow)
    dominant, *subordinate = (
        curve(name, np.array(seen[name].days), np.array(seen[name].sizes))
        for name in (wave.dominant, *wave.subordinates[:1])
    )
    first = -math.inf if cow.wave is not None else wave.first_day
    last = math.inf if wave.last_day == max(row.day for row in cow.measurements) else wave.last_day
    blood = [(day, level) for day, level in measured_estradiol(cow) if first <= day < last]
    assert dominant is not None
    return measures_of(
        dominant, subordinate[0] if subordinate else None, curve(None, *np.array(blood).T) if blood else None
    )


class _FittedCurves:
    """The fitted curves, and draws of them from the fit's covariance.

    The draws are linear in the parameters' errors. Parameters that trade off along a bent valley give nearly the same
    curves, and drawing the parameters themselves would leave that valley.
    """

    def __init__(self, result: FitResult) -> None:
        problem = with_measured_units(Problem(result.cow, result.model, result.settings))
        values = problem.vector_of(result.parameters)
        self._follicles, self._start = result.follicles, result.start_day
        self._days = _with_events(problem)
        self._curves = {
            name: own
            for stage in problem.stages
            for name, own in linearised(problem, stage, values, self._days).items()
        }
        self._errors = _error_draws(problem, values)
        # Student's t in place of the normal, since the noise is itself estimated.
        self.widening = {
            name: student_975(problem.degrees_of_freedom(s)) / 1.96 for s in problem.stages for name in s.series
        }

    def over(self, follicle: str | None, measured_days: np.ndarray, _: np.ndarray) -> Curve | None:
        series, column = (ESTRADIOL, 0) if follicle is None else (SIZE, self._follicles.index(follicle))
        if series not in self._curves:
            return None
        values, slopes = (array[:, column] for array in self._curves[series])
        errors = self._errors * np.nan_to_num(self.widening[series], posinf=0)
        whole = Curve(self._days + self._start, values[None] + np.vstack([0 * errors[0], errors]) @ slopes.T)
        first, last = measured_days[0], measured_days[-1]
        days = np.unique(np.r_[first, whole.days[(whole.days > first + 1e-3) & (whole.days < last - 1e-3)], last])
        return Curve(days, whole.on(days), is_smooth=True)


def _with_events(problem: Problem) -> Float[np.ndarray, " day"]:
    """Even days, and those on which a follicle enters or is last seen, so that no line is drawn across its jump."""
    start = problem.start_day
    seen = tracks(problem.cow).values() if problem.space.span.keys() & {"entry_day", "removal_day"} else ()
    edges = np.unique([day - start for track in seen for day in (track.days[0], track.days[-1])])
    return np.unique(np.r_[edges, np.linspace(0, problem.days[-1], max(_CURVE_DAYS - len(edges), _CURVE_DAYS // 2))])


def _error_draws(problem: Problem, values: np.ndarray) -> Float[np.ndarray, "draw free"]:
    covariance = covariance_of(problem, values, ridge=_WIDEST**-2)
    variances, directions = np.linalg.eigh(covariance)
    half = np.random.default_rng(problem.settings.seed).standard_normal((_DRAWS // 2, len(covariance)))
    return np.vstack([half, -half]) @ (directions * np.sqrt(np.maximum(variances, 0))).T


def measure_table(rows: Sequence[MeasureRow]) -> list[list[str]]:
    """With its heading, for a page or a terminal. Measures that neither the scans nor the curves reach are left out."""
    table = [["wave", "measure", "observed", "fitted", "95% interval"]]
    for row in rows:
        digits = 2 if row.measure.endswith(("_per_day", "e2_peak")) else 1
        numbers = row.observed, row.fitted, row.lower, row.upper
        observed, fitted, lower, upper = (f"{value:.{digits}f}" if math.isfinite(value) else "" for value in numbers)
        if observed or fitted:
            interval = f"{lower} to {upper}" if row.lower < row.upper else ""
            table.append([row.wave, MEANINGS[row.measure], observed, fitted, interval])
    return table
