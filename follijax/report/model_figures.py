"""Figures of simulations, sensitivities and sweeps."""

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from follijax.conventions import E2
from follijax.errors import require
from follijax.report.age_figures import plot_age_density, plot_age_trajectory
from follijax.report.palette import INK, colour
from follijax.report.style import MOST_IN_LEGEND, panels
from follijax.solvers.age_trajectory import AgeTrajectory
from follijax.solvers.trajectory import OdeTrajectory, Trajectory

_MOST_ROWS = 6
_MOST_PANELS = 24
_SNAPSHOTS = 4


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
    named = {
        "size x": wave.x,
        "maturity s": wave.s,
        "relative maturity s̄": wave.s_bar,
        "estradiol (pg/ml)": wave.e2,
    }
    named = {} if isinstance(wave, OdeTrajectory) else named
    curves = {
        name: np.asarray(curve)
        for name, curve in (named | wave.outputs).items()
        if curve is not None
    }
    if named:  # an absent follicle has no line
        is_present = np.asarray(wave.x) > 0
        for name in list(named)[:3]:
            curves[name] = np.where(is_present, curves[name], np.nan)
    columns, size = (2, (3.7, 2.6)) if len(curves) <= 6 else (3, (2.6, 1.6))
    with panels(len(curves), columns, title, size) as (figure, axes):
        for axis, (name, curve) in zip(axes, curves.items(), strict=True):
            for k, entry in enumerate(np.atleast_2d(curve.T)):
                axis.plot(
                    wave.days,
                    entry,
                    color=colour(k) if curve.ndim > 1 else INK,
                    label=f"{'follicle' if named else 'entry'} {k + 1}",
                )
            axis.set(xlabel="day", ylabel=name)
        if 1 < len(axes[0].lines) <= MOST_IN_LEGEND:
            figure.legend(handles=axes[0].lines, loc="outside lower center", ncols=4)
    return figure


def plot_density(wave: Trajectory | AgeTrajectory, title: str = "Simulated") -> Figure:
    """Draw the densities of the first six follicles: a heat map, some snapshots, and the edges of the support.

    For a model over age and maturity, it draws a heat map at each of four times, with the phases marked.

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
    days, density, edges, s_bar, lower, upper = map(
        np.asarray, (wave.days, wave.density, wave.edges, wave.s_bar, wave.lower, wave.upper)
    )
    require(
        days.ndim == 1 and days[-1] > days[0],
        "plot_density takes one simulation, on at least two days.",
    )
    exit_day = float(np.asarray(wave.exit_day))
    s_bar = np.where(np.asarray(wave.x) > 0, s_bar, np.nan)
    follicles = min(density.shape[1], _MOST_ROWS)
    moments = np.unique(np.linspace(0, len(days) - 1, _SNAPSHOTS).round().astype(int))
    with panels(3 * follicles, 3, title, (3.2, 2.2)) as (figure, axes):
        for k in range(follicles):
            heat, snapshots, envelope = axes[3 * k : 3 * k + 3]
            # The square root keeps a fading follicle visible beside its own peak.
            # the days need not be evenly spaced
            midpoints = (days[1:] + days[:-1]) / 2
            between = np.r_[days[0], midpoints, days[-1]]
            image = heat.pcolorfast(
                between, edges, density[:, k].T, cmap="Blues", norm=PowerNorm(0.5, 0)
            )
            figure.colorbar(image, ax=heat, label="φ", pad=0.01)
            heat.plot(days, s_bar[:, k], color=colour(3), linewidth=1)
            heat.set(title=f"Follicle {k + 1}: density and s̄", xlabel="day", ylabel="maturity m")
            for order, at in enumerate(moments):
                snapshots.stairs(
                    density[at, k],
                    edges,
                    color=colour(order),
                    label=f"day {days[at]:.3g}",
                    linewidth=1.2,
                )
            snapshots.set(title="Snapshots", xlabel="maturity m", ylabel="φ", xlim=(0, 1.01))
            snapshots.legend()
            envelope.fill_between(
                days,
                lower[:, k],
                upper[:, k],
                where=np.isfinite(s_bar[:, k]),
                color=colour(0),
                alpha=0.3,
                linewidth=0,
            )
            envelope.plot(days, s_bar[:, k], color=colour(3), linewidth=1)
            envelope.set(title="Support and s̄", xlabel="day", ylabel="maturity m", ylim=(0, 1))
            if np.isfinite(exit_day):
                envelope.axvline(exit_day, color="0.4", linestyle=":", label="first exit")
                envelope.legend()
    return figure


def plot_sensitivities(table: pd.DataFrame, title: str) -> Figure:
    """Draw a panel for each parameter, with what each output gains when that parameter grows by 1%."""
    groups = list(table.groupby("parameter", sort=False))[:_MOST_PANELS]
    with panels(len(groups), 3, f"{title}: change for 1% more of each parameter", (2.8, 1.8)) as (
        figure,
        axes,
    ):
        for axis, (name, rows) in zip(axes, groups, strict=True):
            for output, curve in rows.groupby("output", sort=False):
                kind, _, number = str(output).partition("_")
                is_of_follicle = kind in ("x", "s") and number.isdigit()
                line = "--" if kind == "s" else "-"
                ink: str | None = INK if output == E2 else None
                if is_of_follicle:
                    ink = colour(int(number) - 1)
                axis.plot(
                    curve["day"],
                    curve["scaled"] / 100,
                    line,
                    color=ink,
                    label=output,
                    linewidth=1.2,
                )
            axis.set(title=name, xlabel="day")
        for axis in axes[::3]:
            axis.set_ylabel("mm or pg/ml")
        if len(axes[0].lines) <= 2 * MOST_IN_LEGEND:
            figure.legend(handles=axes[0].lines, loc="outside lower center", ncols=7)
    return figure


def plot_sweep(curves: pd.DataFrame, sample: pd.DataFrame, varied: list[str], title: str) -> Figure:
    """Fans of a few members' trajectories, and for a larger sample the peak against each varied parameter."""
    days = curves.attrs["days"]
    curves = curves[curves["ok"]]
    sample = sample[sample["ok"]]
    follicles = [
        name.removeprefix("s_final_") for name in map(str, sample) if name.startswith("s_final_")
    ][:3]
    levels = [
        name.removesuffix("_peak_day") for name in map(str, sample) if name.endswith("_peak_day")
    ][:4]
    labels = {name: "estradiol (pg/ml)" if name == E2 else name for name in levels}
    fans = {label: curves[name] for name, label in labels.items()}
    with np.errstate(invalid="ignore"):  # an absent follicle has no s̄
        for k in follicles:
            fans[f"relative maturity s̄, follicle {k}"] = curves[f"s_{k}"] / curves[f"x_{k}"]
    if levels:
        outcome = f"{levels[0]}_peak"
        label = f"peak of {labels[levels[0]]}"
    else:
        outcome = "x_final_1"
        label = "final size of follicle 1"
    varied = varied[:_MOST_PANELS]
    with panels(len(fans) + len(varied), 4, title, (2.9, 2.5)) as (figure, axes):
        for axis, (name, members) in zip(axes, fans.items(), strict=False):
            lines = LineCollection(
                [np.c_[days, member] for member in members],
                array=curves[varied[0]],
                linewidths=0.5,
                alpha=0.6,
            )
            axis.add_collection(lines)
            axis.autoscale()
            axis.set(xlabel="day", ylabel=name)
        figure.colorbar(lines, ax=axes[len(fans) - 1], label=varied[0])
        for axis, name in zip(axes[len(fans) :], varied, strict=True):
            axis.plot(
                sample[name],
                sample[outcome],
                ".",
                color=colour(0),
                markersize=2 if len(sample) > 200 else 5,
                alpha=0.5,
            )
            axis.set(xlabel=name, ylabel=label)
            axis.xaxis.set_major_locator(MaxNLocator(4))
    return figure
