"""Figures of a model over cell age and maturity."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from follijax.errors import require
from follijax.report.palette import INK, colour
from follijax.report.style import (
    MOST_FOLLICLES,
    MOST_IN_LEGEND,
    density_colours,
    panels,
    snapshots_of,
)
from follijax.solvers.age_trajectory import AgeTrajectory

# Where each phase's name stands: its age and its maturity.
_PHASES = {"G1": (0.02, 0.005), "S and M": (0.52, 0.005), "differentiated": (0.02, 0.92)}


def plot_age_trajectory(wave: AgeTrajectory, title: str) -> Figure:
    curves = {
        "size x": wave.x,
        "maturity s": wave.s,
        "relative maturity s̄": wave.s_bar,
        "share of cycling cells": wave.cycling,
    }
    with panels(len(curves) + 1, 2, title, (3.7, 2.4)) as (figure, axes):
        for axis, (name, curve) in zip(axes, curves.items(), strict=False):
            for k, of_follicle in enumerate(np.asarray(curve).T):
                axis.plot(wave.days, of_follicle, color=colour(k), label=f"follicle {k + 1}")
            axis.set_ylabel(name)
        _, _, relative, _, blood = axes
        lowest, highest = np.asarray(wave.vulnerable_zone)
        zone = relative.axhspan(lowest, highest, color="0.85", linewidth=0, label="vulnerable zone")
        relative.legend(handles=[zone])
        blood.plot(wave.days, wave.fsh, color=INK)
        blood.set_ylabel("FSH")
        for axis in axes:
            axis.set(xlabel="time", ylim=(0, None))
            if np.isfinite(day := float(wave.ovulation_day)):
                axis.axvline(day, color="0.4", linestyle=":", label="ovulation")
        if wave.x.shape[1] <= MOST_IN_LEGEND:
            axes[0].legend()
    return figure


def plot_age_density(wave: AgeTrajectory, title: str) -> Figure:
    """Draw a row for each follicle, and a column for each of a few times."""
    require(wave.density is not None, 'There is no density. Simulate with method="muscl".')
    days = np.asarray(wave.days)
    density = np.asarray(wave.density)
    edges = np.asarray(wave.edges)
    _, follicles, age_cells, _ = density.shape
    ages = np.linspace(0, 1, age_cells + 1)
    moments = snapshots_of(days)
    shown = list(itertools.product(range(min(follicles, MOST_FOLLICLES)), moments))
    with panels(len(shown), len(moments), title, (2.6, 2.4)) as (figure, axes):
        for axis, (follicle, moment) in zip(axes, shown, strict=True):
            image = axis.pcolorfast(ages, edges, density[moment, follicle].T, **density_colours())
            figure.colorbar(image, ax=axis, pad=0.01, label="φ" if moment == moments[-1] else "")
            _mark_phases(axis, threshold=edges[len(edges) // 2])
            axis.set(
                title=f"Follicle {follicle + 1}, time {days[moment]:.3g}",
                xlabel="age in the cycle",
                ylabel="maturity m" if moment == moments[0] else "",
            )
    return figure


def _mark_phases(axis: Axes, threshold: float) -> None:
    """Cells above the threshold of maturity have left the cycle, whose two phases part at age ½."""
    ages = [0, 1, np.nan, 0.5, 0.5]
    maturities = [threshold, threshold, np.nan, 0, threshold]
    axis.plot(ages, maturities, color=colour(3), linewidth=0.8)
    for name, (age, maturity) in _PHASES.items():
        axis.text(age, maturity, name, color=colour(3), fontsize=7.5, va="bottom")
