"""Figures of a model over cell age and maturity."""

import itertools

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from follijax.errors import require
from follijax.report.palette import INK, colour
from follijax.report.style import MOST_IN_LEGEND, panels
from follijax.solvers.age_trajectory import AgeTrajectory

_MOST_ROWS = 6
_SNAPSHOTS = 4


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
        relative.legend(
            handles=[
                relative.axhspan(
                    *np.asarray(wave.vulnerable_zone),
                    color="0.85",
                    linewidth=0,
                    label="vulnerable zone",
                )
            ]
        )
        blood.plot(wave.days, wave.fsh, color=INK)
        blood.set_ylabel("FSH")
        for axis in axes:
            axis.set(xlabel="time", ylim=(0, None))
            if np.isfinite(wave.ovulation_day):
                axis.axvline(
                    float(wave.ovulation_day), color="0.4", linestyle=":", label="ovulation"
                )
        if wave.x.shape[1] <= MOST_IN_LEGEND:
            axes[0].legend()
    return figure


def plot_age_density(wave: AgeTrajectory, title: str) -> Figure:
    require(wave.density is not None, 'There is no density. Simulate with method="muscl".')
    days = np.asarray(wave.days)
    density = np.asarray(wave.density)
    edges = np.asarray(wave.edges)
    moments = np.unique(np.linspace(0, len(days) - 1, _SNAPSHOTS).round().astype(int))
    follicles = min(density.shape[1], _MOST_ROWS)
    threshold = edges[len(edges) // 2]
    with panels(follicles * len(moments), len(moments), title, (2.6, 2.4)) as (figure, axes):
        for axis, (k, at) in zip(axes, itertools.product(range(follicles), moments), strict=True):
            # The square root keeps thin parts visible beside a peak.
            image = axis.pcolorfast(
                np.linspace(0, 1, density.shape[2] + 1),
                edges,
                density[at, k].T,
                cmap="Blues",
                norm=PowerNorm(0.5, 0),
            )
            figure.colorbar(image, ax=axis, pad=0.01, label="φ" if at == moments[-1] else "")
            axis.plot(
                [0, 1, np.nan, 0.5, 0.5],
                [threshold, threshold, np.nan, 0, threshold],
                color=colour(3),
                linewidth=0.8,
            )
            for name, age, maturity in (
                ("G1", 0.02, 0.005),
                ("S and M", 0.52, 0.005),
                ("differentiated", 0.02, 0.92),
            ):
                axis.text(age, maturity, name, color=colour(3), fontsize=7.5, va="bottom")
            axis.set(
                title=f"Follicle {k + 1}, time {days[at]:.3g}",
                xlabel="age in the cycle",
                ylabel="maturity m" if at == moments[0] else "",
            )
    return figure
