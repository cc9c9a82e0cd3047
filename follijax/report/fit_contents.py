"""What the figure of a fit shows."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from follijax.conventions import E2, ESTRADIOL, MATURITY, SIZE
from follijax.data.scans import samples_of, tracks
from follijax.data.waves import find_waves
from follijax.display import significant
from follijax.errors import require
from follijax.fitting.observations import Predicted
from follijax.fitting.problem import Problem
from follijax.fitting.result import FitResult, title_of, units_of
from follijax.fitting.search.program import MATURITIES
from follijax.report.drawing import FitDrawing, Pairs, Panel, Ribbon, Trace, no_pairs
from follijax.study.fitted import PADDED_DAYS, fitted_curves
from follijax.study.observed import MeasureRow
from follijax.study.records import record_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RATINGS = {"good": "good fit, ", "poor": "POOR FIT, "}


def plot_fit(result: FitResult) -> "Figure":
    """Draw the measurements with the fitted curves, and the maturities behind them.

    Emergence, deviation and ovulation are marked, and so are the bands of a bootstrap.

    Args:
        result: the fit.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> fj.plot_fit(fj.fit(fj.read("simulated-cow")["simulated-cow"])).savefig("fit.pdf")
    """
    from follijax.report.fit_figure import draw_fit  # The command leaves Matplotlib to a painter.

    require(isinstance(result, FitResult), "plot_fit takes the result of fj.fit.")
    return draw_fit(drawing_of(result, record_of(result).measures))


def drawing_of(result: FitResult, measures: Sequence[MeasureRow]) -> FitDrawing:
    days = _days(result)
    problem = Problem(result.cow, result.model, result.settings)
    curves = fitted_curves(problem, result, days - result.start_day)

    panels = []
    if result.follicles:
        panels.append(_size_panel(result, days, curves[SIZE]))
    for name in result.scores:
        if name not in (SIZE, MATURITY):
            panels.append(_level_panel(result, name, days, curves[name][:, 0]))
    shows_maturity = "s0" in problem.dependencies.sources_of(result.scores)
    if result.follicles and shows_maturity:
        panels.append(_maturity_panel(result, days, curves))
    return FitDrawing(result.cow.label, panels, _events(result, measures), _clear_limit(result))


def _days(result: FitResult) -> Float[np.ndarray, " day"]:
    """Return evenly spaced and observed days, in a count that rarely needs a new compilation."""
    sampled = [row.day for row in result.cow.measurements]
    for name in result.scores:
        sampled += [row.day for row in result.cow.series.get(name, ())]
    observed = np.unique(np.clip(sampled, result.start_day, result.last_day))
    blocks = 1 + 2 * len(observed) // PADDED_DAYS
    even = np.linspace(result.start_day, result.last_day, blocks * PADDED_DAYS - len(observed))
    return np.sort(np.concatenate([even, observed]))


def _size_panel(result: FitResult, days: np.ndarray, sizes: np.ndarray) -> Panel:
    seen = tracks(result.cow)
    shown = np.where(sizes > 0, sizes, np.nan)  # An absent follicle has no line.
    traces = []
    for follicle, name in enumerate(result.follicles):
        measured = no_pairs()
        if name in seen:
            measured = np.column_stack([seen[name].days, seen[name].sizes])
        curve = np.column_stack([days, shown[:, follicle]])
        traces.append(Trace(name, curve, measured, band=_band(result, SIZE, follicle)))
    return Panel(_title(result, SIZE), "diameter (mm)", traces, of_follicles=True)


def _maturity_panel(result: FitResult, days: np.ndarray, curves: Predicted) -> Panel:
    with np.errstate(invalid="ignore", divide="ignore"):  # An absent follicle has no line.
        relative = curves[MATURITIES] / curves[SIZE]
    traces = []
    for follicle in range(len(result.follicles)):
        traces.append(Trace("", np.column_stack([days, relative[:, follicle]])))
    title = "Relative maturity: inferred, not measured"
    return Panel(title, "s̄ = s / x", traces, of_follicles=True, dashed=True)


def _level_panel(result: FitResult, series: str, days: np.ndarray, levels: np.ndarray) -> Panel:
    samples = [row for row in samples_of(result.cow, series) if row.value is not None]
    in_view = [row for row in samples if days[0] <= row.day <= days[-1]]
    trace = Trace(
        name=series,
        curve=np.column_stack([days, levels]),
        measured=_pairs([(row.day, row.value) for row in in_view if not row.below_limit]),
        below=_pairs([(row.day, row.value) for row in in_view if row.below_limit]),
        band=_band(result, series),
    )
    return Panel(_title(result, series), units_of(result, series) or series, [trace])


def _pairs(rows: Sequence[Sequence[float | None]]) -> Pairs:
    return np.array(rows, float).reshape(-1, 2)


def _band(result: FitResult, series: str, follicle: int | None = None) -> Ribbon | None:
    """Return a bootstrap's band, unless the fit is too poor for it to mean anything."""
    name = {SIZE: "x", ESTRADIOL: E2}.get(series, series)
    if result.bootstrap is None or name not in result.bootstrap.bands or result.is_poor(series):
        return None
    ends = np.array(result.bootstrap.bands[name])
    lower, upper = ends if follicle is None else ends[..., follicle]
    return Ribbon(result.bootstrap.days, lower, upper)


def _title(result: FitResult, series: str) -> str:
    score = result.scores.get(series)
    if score is None:
        return f"{title_of(series)}: not measured"
    rating = _RATINGS.get(result.rating(series), "")
    rmsd = f"{significant(score.rmsd, 2)} {units_of(result, series)}".strip()
    correlation = "" if score.r is None else f", R = {score.r:.3f}"
    return f"{title_of(series)}: {rating}RMSD {rmsd}{correlation}"


def _events(result: FitResult, measures: Sequence[MeasureRow]) -> dict[str, Pairs]:
    """Emergence and deviation are those of the fitted curves, unless the fit is poor."""
    value = {}
    for row in measures:
        value[row.wave, row.measure] = row.observed if result.is_poor(SIZE) else row.fitted

    events: dict[str, list[tuple[float, float]]] = {
        name: [] for name in ("emergence", "deviation", "ovulation", "ablation")
    }
    for wave in find_waves(result.cow):
        emergence_day = value[wave.name, "emergence_day"]
        if result.start_day - 1 <= emergence_day < math.inf:
            events["emergence"].append((emergence_day, 0))
        deviation = value[wave.name, "deviation_day"], value[wave.name, "deviation_diameter_mm"]
        if np.isfinite(deviation).all():
            events["deviation"].append(deviation)
    for name, track in tracks(result.cow).items():
        if math.isfinite(track.end):
            kind = "ablation" if name in result.cow.ablated else "ovulation"
            events[kind].append((track.end, track.sizes[-1]))
    return {name: _pairs(points) for name, points in events.items()}


def _clear_limit(result: FitResult) -> float | None:
    """Return the detection limit, if one was stated and no measurement contradicts it."""
    scanned = [row for row in result.cow.measurements if row.follicle and row.value is not None]
    stated = [row.value or 0 for row in scanned if row.below_limit]
    measured = [row.value or 0 for row in scanned if not row.below_limit]
    limit = result.settings.detection_limit or max(stated, default=0)
    if not limit or min(measured, default=limit) < limit:
        return None
    return limit
