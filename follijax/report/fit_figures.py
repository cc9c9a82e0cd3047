"""Figures of a fit."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from follijax.data.cow import Measurement
from follijax.errors import require
from follijax.fitting.estimates import Score
from follijax.fitting.result import FitResult
from follijax.fitting.wording import significant
from follijax.report.style import INK, MOST_IN_LEGEND, colour, marker, panels, shortened
from follijax.solvers.simulate import quietly_simulate

_USUAL_LIMIT_MM = 5.0
_CURVE_DAYS = 256
_MOST_PROFILES = 24


def _rows(result: FitResult, follicle: str | None, *, measured: bool = True) -> list[Measurement]:
    own = [row for row in result.cow.measurements if row.follicle == follicle and row.value is not None]
    return [row for row in own if row.is_measured == measured]


def _points(rows: list[Measurement]) -> tuple[list[float], list[Any]]:
    return [row.day for row in rows], [row.value for row in rows]


def _solve(result: FitResult) -> tuple[np.ndarray, Any]:
    """On evenly spaced days and the observed ones, in a count that rarely needs a new compilation."""
    observed = np.unique([row.day for row in result.cow.measurements])
    count = _CURVE_DAYS * (2 + len(observed) // _CURVE_DAYS) - len(observed)
    days = np.sort(np.r_[np.linspace(result.start_day, observed[-1], count), observed])
    return days, quietly_simulate(result.model, days - result.start_day)


def _score(score: Score | None, unit: str) -> str:
    if score is None:
        return "not fitted"
    return f"RMSD {significant(score.rmsd, 2)} {unit}" + ("" if score.r is None else f", R = {score.r:.3f}")


def plot_fit(result: FitResult) -> Figure:
    """Sizes and estradiol with the data, and the maturities behind them; with bootstrap bands if there are any."""
    days, wave = _solve(result)
    with panels(4 if wave.e2 is not None else 3, 2, result.cow.label) as (figure, axes):
        sizes, *_, total, relative = axes
        letters = "abcd" if wave.e2 is not None else "a bc"
        basis = "" if result.estradiol else ", not fitted"
        for k in range(len(result.follicles)):
            for axis, curves in ((sizes, wave.x), (total, wave.s), (relative, wave.s_bar)):
                axis.plot(days, curves[:, k], color=colour(k), linestyle="--" if basis and axis is not sizes else "-")
            _band(sizes, result, "x", k)
            _band(total, result, "s", k)
        _draw_scans(sizes, result)
        sizes.set(title=f"a  Size: {_score(result.size, 'mm')}", ylabel="diameter x (mm)")
        total.set(title=f"{letters[2]}  Maturity{basis}", ylabel="s (mm)")
        relative.set(title=f"{letters[3]}  Relative maturity{basis}", ylabel="s̄ = s / x", ylim=(0, 1.02))
        if wave.e2 is not None:
            _draw_estradiol(axes[1], result, days, wave.e2)
        for axis in axes:
            axis.set(xlabel="day", ylim=(0, None))
    return figure


def _band(axis: Any, result: FitResult, name: str, k: int | None) -> None:
    if result.bootstrap and name in result.bootstrap.bands:
        ends = (np.array(end) if k is None else np.array(end)[:, k] for end in result.bootstrap.bands[name])
        axis.fill_between(result.bootstrap.days, *ends, color=INK if k is None else colour(k), alpha=0.18, linewidth=0)


def _draw_scans(axis: Any, result: FitResult) -> None:
    stated = [row.value for row in result.cow.measurements if row.follicle and row.below_limit and row.value]
    limit = result.settings.detection_limit or max(stated, default=None)
    axis.axhspan(0, limit or _USUAL_LIMIT_MM, color="0.92", zorder=0, linewidth=0)
    label = f"undetectable (< {limit:g} mm)" if limit else f"usually undetectable (< {_USUAL_LIMIT_MM:g} mm)"
    axis.text(0.02, 0.02, label, transform=axis.transAxes, color="0.4", fontsize=7.5)
    handles = [
        axis.plot(
            *_points(_rows(result, name)),
            marker(k),
            color=colour(k),
            markeredgecolor="white",
            markeredgewidth=0.4,
            markersize=5,
        )[0]
        for k, name in enumerate(result.follicles)
    ]
    if len(handles) <= MOST_IN_LEGEND:
        axis.legend(
            handles,
            [shortened(name, 16) for name in result.follicles],
            loc="upper left",
            handletextpad=0.1,
            labelspacing=0.25,
            ncols=1 + len(handles) // 6,
        )


def _draw_estradiol(axis: Any, result: FitResult, days: np.ndarray, e2: Any) -> None:
    axis.plot(days, e2, color=INK, linestyle="-" if result.estradiol else "--")
    _band(axis, result, "e2", None)
    axis.plot(*_points(_rows(result, None)), "o", color=INK, markerfacecolor="white")
    if below := _rows(result, None, measured=False):
        axis.plot(*_points(below), "v", color="0.55", label="below this limit")
        axis.legend()
    axis.set(title=f"b  Estradiol: {_score(result.estradiol, 'pg/ml')}", ylabel="E2 (pg/ml)")


def plot_diagnostics(result: FitResult) -> Figure:
    """Residuals of each series, and the sorted losses of each stage's starts."""
    days, wave = _solve(result)
    series: list[tuple[str, str, Any]] = (
        [("Diameter", "mm", list(zip(result.follicles, wave.x.T, strict=True)))] if result.size else []
    )
    series += [("Estradiol", "pg/ml", [(None, wave.e2)])] if result.estradiol else []
    with panels(len(series) + len(result.start_losses), 2, "Residuals and starts") as (figure, axes):
        for axis, (title, unit, curves) in zip(axes, series, strict=False):
            axis.axhline(0, color="0.7", linewidth=0.8)
            for k, (name, curve) in enumerate(curves):
                at, values = _points(_rows(result, name))
                axis.plot(at, values - np.interp(at, days, curve), marker(k), color=colour(k) if name else INK)
            axis.set(title=f"{title} residuals", xlabel="day", ylabel=f"measured − model ({unit})")
        for axis, (stage, losses) in zip(axes[len(series) :], result.start_losses.items(), strict=True):
            axis.plot(np.arange(1, len(losses) + 1), losses, "o", color=INK, markersize=3)
            axis.set(title=f"Starts of the {stage} fit", xlabel="rank", ylabel="loss (RMSD)")
            axis.set_ylim(0, 1.15 * losses[-1])
            axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def plot_profiles(result: FitResult) -> Figure:
    """The profile of each parameter, up to 24 of them. Values under the dashed line are in the 95% interval."""
    require(result.profiles, 'This fit has no profiles. Fit with intervals="profile".')
    shown = list(result.profiles.items())[:_MOST_PROFILES]
    with panels(len(shown), 3, f"Profiles of {result.cow.label}", (2.5, 1.9)) as (figure, axes):
        for axis, (name, profile) in zip(axes, shown, strict=True):
            values, loss, best = np.array(profile.values), np.array(profile.loss), min(profile.loss)
            top = best + 2.2 * (min(profile.limit, 10 * best) - best)
            near = np.flatnonzero(loss <= top)
            view = slice(max(near[0] - 1, 0), near[-1] + 2)
            axis.plot(values[view], loss[view], "o-", color=colour(0), markersize=2, linewidth=1.2)
            axis.axhline(profile.limit, color="0.4", linestyle="--", linewidth=0.8)
            axis.plot(result.parameters[name], best, "o", color=colour(3), markersize=5, clip_on=False)
            if values[near[0]] > 0 and values[near[-1]] > 100 * values[near[0]] and name != "eta":
                axis.set_xscale("log")
                axis.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
                axis.xaxis.set_minor_formatter(NullFormatter())
                axis.xaxis.get_major_locator().set_params(numticks=4)
            else:
                axis.xaxis.set_major_locator(MaxNLocator(3))
            axis.set(xlabel=name, ylim=(best - 0.08 * (top - best), top))
        for axis in axes[::3]:
            axis.set_ylabel("loss (RMSD)")
    return figure
