"""What the figure of a fit shows."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from follijax.conventions import E2, ESTRADIOL, MATURITY, SIZE
from follijax.data.scans import samples_of, tracks
from follijax.data.waves import find_waves
from follijax.display import significant
from follijax.errors import require
from follijax.fitting.observations import Predicted
from follijax.fitting.problem import Problem
from follijax.fitting.result import FitResult, title_of, units_of
from follijax.fitting.search.program import MATURITIES
from follijax.report.fit_drawing import FitDrawing, Pairs, Panel, Trace, draw_fit
from follijax.study.fitted import PADDED_DAYS, fitted_curves
from follijax.study.observed import MeasureRow
from follijax.study.records import record_of


def plot_fit(result: FitResult) -> Figure:
    """Draw the measurements with the fitted curves, and the maturities behind them.

    Emergence, deviation and ovulation are marked, and so are the bands of a bootstrap.

    Args:
        result: the fit.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> fj.plot_fit(fj.fit(fj.read("simulated-cow")["simulated-cow"])).savefig("fit.pdf")
    """
    require(isinstance(result, FitResult), "plot_fit takes the result of fj.fit.")
    return draw_fit(drawing_of(result, record_of(result).measures))


def drawing_of(result: FitResult, measures: Sequence[MeasureRow]) -> FitDrawing:
    days = _days(result)
    problem = Problem(result.cow, result.model, result.settings)
    curves = fitted_curves(problem, result, days - result.start_day)
    panels = [_size_panel(result, days, curves[SIZE])] if result.follicles else []
    for name in result.scores:
        if name not in (SIZE, MATURITY):
            panels.append(_level_panel(result, name, days, curves[name][:, 0]))
    shows_maturity = "s0" in problem.dependencies.sources_of(result.scores)
    if result.follicles and shows_maturity:
        panels.append(_maturity_panel(result, days, curves))
    return FitDrawing(result.cow.label, panels, _events(result, measures), _clear_limit(result))


def _days(result: FitResult) -> Float[np.ndarray, " day"]:
    """Evenly spaced and observed ones, in a count that rarely needs a new compilation."""
    others = [row.day for name in result.scores for row in result.cow.series.get(name, ())]
    observed = np.unique(
        np.clip(
            [*(row.day for row in result.cow.measurements), *others],
            result.start_day,
            result.last_day,
        )
    )
    blocks = 1 + 2 * len(observed) // PADDED_DAYS
    count = blocks * PADDED_DAYS - len(observed)
    return np.sort(np.r_[np.linspace(result.start_day, result.last_day, count), observed])


def _size_panel(result: FitResult, days: np.ndarray, sizes: np.ndarray) -> Panel:
    seen = tracks(result.cow)
    traces = []
    for k, name in enumerate(result.follicles):
        measured = _pairs([])
        if name in seen:
            measured = np.column_stack([seen[name].days, seen[name].sizes])
        # an absent follicle has no line
        curve = np.c_[days, np.where(sizes[:, k] > 0, sizes[:, k], np.nan)]
        traces.append(Trace(name, curve, measured, _pairs([]), _band(result, "x", k)))
    return Panel(_title(result, SIZE), "diameter (mm)", traces, of_follicles=True)


def _maturity_panel(result: FitResult, days: np.ndarray, curves: Predicted) -> Panel:
    with np.errstate(invalid="ignore", divide="ignore"):  # An absent follicle has no line.
        relative = curves[MATURITIES] / curves[SIZE]
    lines = [np.c_[days, relative[:, k]] for k in range(len(result.follicles))]
    traces = [Trace("", line, _pairs([]), _pairs([]), None) for line in lines]
    title = "Relative maturity: inferred, not measured"
    return Panel(title, "s̄ = s / x", traces, of_follicles=True, dashed=True)


def _level_panel(result: FitResult, series: str, days: np.ndarray, levels: np.ndarray) -> Panel:
    samples = [row for row in samples_of(result.cow, series) if row.value is not None]
    samples = [row for row in samples if days[0] <= row.day <= days[-1]]
    measured, below = (
        _pairs([(row.day, row.value) for row in samples if row.below_limit == kind])
        for kind in (False, True)
    )
    trace = Trace(
        series,
        np.c_[days, levels],
        measured,
        below,
        _band(result, E2 if series == ESTRADIOL else series, None),
    )
    return Panel(_title(result, series), units_of(result, series) or series, [trace])


def _pairs(rows: Sequence[Sequence[float | None]]) -> Pairs:
    return np.array(rows, float).reshape(-1, 2)


def _band(
    result: FitResult, name: str, follicle: int | None
) -> tuple[list[float], np.ndarray] | None:
    if result.bootstrap is None or name not in result.bootstrap.bands:
        return None
    if result.is_poor(ESTRADIOL if name == E2 else name):
        return None
    ends = np.array(result.bootstrap.bands[name])
    return result.bootstrap.days, ends if follicle is None else ends[..., follicle]


def _title(result: FitResult, series: str) -> str:
    if not (score := result.scores.get(series)):
        return f"{title_of(series)}: not measured"
    rating = {"good": "good fit, ", "poor": "POOR FIT, "}.get(result.rating(series), "")
    rmsd = f"{significant(score.rmsd, 2)} {units_of(result, series)}".strip()
    return f"{title_of(series)}: {rating}RMSD {rmsd}" + (
        "" if score.r is None else f", R = {score.r:.3f}"
    )


def _events(result: FitResult, measures: Sequence[MeasureRow]) -> dict[str, Pairs]:
    """Deviation is that of the fitted curves, unless the fit is poor."""
    seen = tracks(result.cow)
    waves = find_waves(result.cow)
    value = {
        (row.wave, row.measure): row.observed if result.is_poor(SIZE) else row.fitted
        for row in measures
    }
    deviations = _pairs(
        [(value[w.name, "deviation_day"], value[w.name, "deviation_diameter_mm"]) for w in waves]
    )
    ends = {
        name: (track.end, track.sizes[-1])
        for name, track in seen.items()
        if math.isfinite(track.end)
    }
    emergence_days = [value[wave.name, "emergence_day"] for wave in waves]
    in_view = [day for day in emergence_days if result.start_day - 1 <= day < math.inf]
    ablated = result.cow.ablated
    return {
        "emergence": _pairs([(day, 0) for day in in_view]),
        "deviation": deviations[np.isfinite(deviations).all(axis=1)],
        "ovulation": _pairs([end for name, end in ends.items() if name not in ablated]),
        "ablation": _pairs([end for name, end in ends.items() if name in ablated]),
    }


def _clear_limit(result: FitResult) -> float | None:
    """Return the detection limit, if one was stated and no measurement contradicts it."""
    scanned = [row for row in result.cow.measurements if row.follicle and row.value is not None]
    limit = result.settings.detection_limit or max(
        (row.value or 0 for row in scanned if row.below_limit), default=0
    )
    measured = [row.value or 0 for row in scanned if not row.below_limit]
    if not limit or min(measured, default=limit) < limit:
        return None
    return limit
