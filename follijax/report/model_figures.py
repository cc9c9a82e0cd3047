"""Figures of simulations, sensitivities and sweeps."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from follijax.conventions import E2
from follijax.errors import require
from follijax.report.age_figures import plot_age_density, plot_age_trajectory
from follijax.report.palette import INK, colour
from follijax.report.style import (
    MOST_FOLLICLES,
    MOST_IN_LEGEND,
    density_colours,
    panels,
    snapshots_of,
)
from follijax.solvers.age_trajectory import AgeTrajectory
from follijax.solvers.trajectory import OdeTrajectory, Trajectory

_MOST_PANELS = 24
_MOST_LARGE_PANELS = 6
# Of a sweep's figure.
_MOST_FOLLICLE_FANS = 3
_MOST_LEVEL_FANS = 4
_MANY_POINTS = 200


def plot_trajectory(wave: Trajectory | AgeTrajectory, title: str = "Simulated") -> Figure:
    """Draw a panel each for size, maturity, relative maturity, every hormone and every output.

    Args:
        wave: the result of `simulate`.
        title: the figure's title.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: if it is given a batch of simulations.

    Examples:
        >>> wave = fj.simulate(fj.preset("cow419-wave1"), np.arange(11.0))
        >>> fj.plot_trajectory(wave).savefig("wave.png")
    """
    if isinstance(wave, AgeTrajectory):
        return plot_age_trajectory(wave, title)
    require(
        isinstance(wave, Trajectory) and wave.days.ndim == 1,
        "plot_trajectory takes the result of one simulation.",
    )
    has_follicles = not isinstance(wave, OdeTrajectory)
    curves = _of_follicles(wave) if has_follicles else {}
    curves |= {name: np.asarray(curve) for name, curve in wave.outputs.items()}
    kind = "follicle" if has_follicles else "entry"

    columns, size = (2, (3.7, 2.6)) if len(curves) <= _MOST_LARGE_PANELS else (3, (2.6, 1.6))
    with panels(len(curves), columns, title, size) as (figure, axes):
        for axis, (name, curve) in zip(axes, curves.items(), strict=True):
            for number, entry in enumerate(np.atleast_2d(curve.T)):
                ink = colour(number) if curve.ndim > 1 else INK
                axis.plot(wave.days, entry, color=ink, label=f"{kind} {number + 1}")
            axis.set(xlabel="day", ylabel=name)
        if 1 < len(axes[0].lines) <= MOST_IN_LEGEND:
            figure.legend(handles=axes[0].lines, loc="outside lower center", ncols=4)
    return figure


def _of_follicles(wave: Trajectory) -> dict[str, np.ndarray]:
    is_present = np.asarray(wave.x) > 0  # An absent follicle has no line.
    named = {"size x": wave.x, "maturity s": wave.s, "relative maturity s̄": wave.s_bar}
    curves = {
        name: np.where(is_present, np.asarray(curve), np.nan) for name, curve in named.items()
    }
    if wave.e2 is not None:
        curves["estradiol (pg/ml)"] = np.asarray(wave.e2)
    return curves


def plot_density(wave: Trajectory | AgeTrajectory, title: str = "Simulated") -> Figure:
    """Draw the first six follicles' densities: a heat map, snapshots, and the support's edges.

    For a model over age and maturity, it draws a heat map at each of four times, with the phases
    marked.

    Args:
        wave: a simulation with `cells`, on at least two days.
        title: the figure's title.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: if the simulation has no density.

    Examples:
        >>> wave = fj.simulate(fj.preset("cow419-wave1-density"), np.arange(11.0), cells=100)
        >>> fj.plot_density(wave).savefig("density.png")
    """
    if isinstance(wave, AgeTrajectory):
        return plot_age_density(wave, title)
    require(
        isinstance(wave, Trajectory) and wave.density is not None,
        "There is no density. Simulate with cells=500.",
    )
    days = np.asarray(wave.days)
    require(
        days.ndim == 1 and days[-1] > days[0],
        "plot_density takes one simulation, on at least two days.",
    )
    edges = np.asarray(wave.edges)
    s_bar = np.where(np.asarray(wave.x) > 0, np.asarray(wave.s_bar), np.nan)
    # The days need not be evenly spaced, so each one's strip reaches halfway to its neighbours.
    strips = np.concatenate([days[:1], (days[1:] + days[:-1]) / 2, days[-1:]])
    follicles = min(s_bar.shape[1], MOST_FOLLICLES)
    with panels(3 * follicles, 3, title, (3.2, 2.2)) as (figure, axes):
        for follicle in range(follicles):
            heat, snapshots, support = axes[3 * follicle : 3 * follicle + 3]
            density = np.asarray(wave.density)[:, follicle]
            image = heat.pcolorfast(strips, edges, density.T, **density_colours())
            figure.colorbar(image, ax=heat, label="φ", pad=0.01)
            heat.plot(days, s_bar[:, follicle], color=colour(3), linewidth=1)
            heat.set_title(f"Follicle {follicle + 1}: density and s̄")
            heat.set(xlabel="day", ylabel="maturity m")
            _draw_snapshots(snapshots, days, edges, density)
            _draw_support(support, wave, follicle, s_bar[:, follicle])
    return figure


def _draw_snapshots(axis: Axes, days: np.ndarray, edges: np.ndarray, density: np.ndarray) -> None:
    for number, moment in enumerate(snapshots_of(days)):
        label = f"day {days[moment]:.3g}"
        axis.stairs(density[moment], edges, color=colour(number), label=label, linewidth=1.2)
    axis.set(title="Snapshots", xlabel="maturity m", ylabel="φ", xlim=(0, 1.01))
    axis.legend()


def _draw_support(axis: Axes, wave: Trajectory, follicle: int, s_bar: np.ndarray) -> None:
    days = np.asarray(wave.days)
    lower = np.asarray(wave.lower)[:, follicle]
    upper = np.asarray(wave.upper)[:, follicle]
    is_present = np.isfinite(s_bar)
    axis.fill_between(days, lower, upper, where=is_present, color=colour(0), alpha=0.3, linewidth=0)
    axis.plot(days, s_bar, color=colour(3), linewidth=1)
    axis.set(title="Support and s̄", xlabel="day", ylabel="maturity m", ylim=(0, 1))
    exit_day = float(np.asarray(wave.exit_day))
    if np.isfinite(exit_day):
        axis.axvline(exit_day, color="0.4", linestyle=":", label="first exit")
        axis.legend()


def plot_sensitivities(table: pd.DataFrame, title: str) -> Figure:
    """Draw a panel for each parameter, with what each output gains when it grows by 1%."""
    groups = list(table.groupby("parameter", sort=False))[:_MOST_PANELS]
    heading = f"{title}: change for 1% more of each parameter"
    with panels(len(groups), 3, heading, (2.8, 1.8)) as (figure, axes):
        for axis, (name, rows) in zip(axes, groups, strict=True):
            for output, curve in rows.groupby("output", sort=False):
                line, ink = _line_of(str(output))
                change = curve["scaled"] / 100
                axis.plot(curve["day"], change, line, color=ink, label=output, linewidth=1.2)
            axis.set(title=name, xlabel="day")
        for axis in axes[::3]:
            axis.set_ylabel("mm or pg/ml")
        if len(axes[0].lines) <= 2 * MOST_IN_LEGEND:
            figure.legend(handles=axes[0].lines, loc="outside lower center", ncols=7)
    return figure


def _line_of(output: str) -> tuple[str, str | None]:
    """Return an output's style and colour. A follicle's x and s share a colour."""
    kind, _, number = output.partition("_")
    line = "--" if kind == "s" else "-"
    if kind in ("x", "s") and number.isdigit():
        return line, colour(int(number) - 1)
    return line, INK if output == E2 else None


def plot_sweep(curves: pd.DataFrame, sample: pd.DataFrame, varied: list[str], title: str) -> Figure:
    """Draw fans of a few members' curves, and a larger sample's peaks against each parameter."""
    days = curves.attrs["days"]
    curves = curves[curves["ok"]]
    sample = sample[sample["ok"]]
    columns = [str(name) for name in sample]
    follicles = [name.removeprefix("s_final_") for name in columns if name.startswith("s_final_")]
    levels = [name.removesuffix("_peak_day") for name in columns if name.endswith("_peak_day")]

    fans = {_level_label(name): curves[name] for name in levels[:_MOST_LEVEL_FANS]}
    with np.errstate(invalid="ignore"):  # An absent follicle has no s̄.
        for number in follicles[:_MOST_FOLLICLE_FANS]:
            relative = curves[f"s_{number}"] / curves[f"x_{number}"]
            fans[f"relative maturity s̄, follicle {number}"] = relative
    outcome = sample[f"{levels[0]}_peak" if levels else "x_final_1"]
    label = f"peak of {_level_label(levels[0])}" if levels else "final size of follicle 1"
    varied = varied[:_MOST_PANELS]
    point_size = 2 if len(sample) > _MANY_POINTS else 5

    with panels(len(fans) + len(varied), 4, title, (2.9, 2.5)) as (figure, axes):
        for axis, (name, members) in zip(axes, fans.items(), strict=False):
            paths = [np.column_stack([days, member]) for member in members]
            lines = LineCollection(paths, array=curves[varied[0]], linewidths=0.5, alpha=0.6)
            axis.add_collection(lines)
            axis.autoscale()
            axis.set(xlabel="day", ylabel=name)
        figure.colorbar(lines, ax=axes[len(fans) - 1], label=varied[0])
        for axis, name in zip(axes[len(fans) :], varied, strict=True):
            axis.plot(sample[name], outcome, ".", color=colour(0), markersize=point_size, alpha=0.5)
            axis.set(xlabel=name, ylabel=label)
            axis.xaxis.set_major_locator(MaxNLocator(4))
    return figure


def _level_label(name: str) -> str:
    return "estradiol (pg/ml)" if name == E2 else name
