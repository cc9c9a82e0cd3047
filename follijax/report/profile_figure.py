"""The figure of a fit's profiles."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from follijax.errors import require
from follijax.fitting.estimates import Profile
from follijax.fitting.result import FitResult
from follijax.models.base import slots, specs
from follijax.report.palette import colour
from follijax.report.style import panels

_MOST_PROFILES = 24


def plot_profiles(result: FitResult) -> Figure:
    """Draw the profile likelihood of up to 24 parameters.

    Values under the dashed line are in the 95% interval.

    Args:
        result: a fit with `intervals="profile"`.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: if the fit has no profiles.

    Examples:
        >>> result = fj.fit(fj.read("simulated-cow")["simulated-cow"], intervals="profile")
        >>> fj.plot_profiles(result).savefig("profiles.png")
    """
    require(result.profiles, 'This fit has no profiles. Fit with intervals="profile".')
    names = list(result.profiles)[:_MOST_PROFILES]
    known = slots(result.model)
    declared = specs(result.model)
    with panels(len(names), 3, f"Profiles of {result.cow.label}", (2.5, 1.9)) as (figure, axes):
        for axis, name in zip(axes, names, strict=True):
            is_log = declared[known[name].field].search.log
            _draw_profile(axis, result.profiles[name], result.parameters[name], is_log)
            axis.set_xlabel(name)
        for axis in axes[::3]:
            axis.set_ylabel("loss (RMSD)")
    return figure


def _draw_profile(axis: Axes, profile: Profile, estimate: float, is_log: bool) -> None:
    values = np.array(profile.values)
    loss = np.array(profile.loss)
    best = min(profile.loss)
    # The view reaches about twice as high as the limit, and one point further to either side.
    top = best + 2.2 * (min(profile.limit, 10 * best) - best)
    near = np.flatnonzero(loss <= top)
    view = slice(max(near[0] - 1, 0), near[-1] + 2)
    axis.plot(values[view], loss[view], "o-", color=colour(0), markersize=2, linewidth=1.2)
    axis.axhline(profile.limit, color="0.4", linestyle="--", linewidth=0.8)
    axis.plot(estimate, best, "o", color=colour(3), markersize=5, clip_on=False)
    axis.set_ylim(best - 0.08 * (top - best), top)

    lowest = values[near[0]]
    spans_decades = lowest > 0 and values[near[-1]] > 100 * lowest
    if spans_decades and is_log:
        axis.set_xscale("log")
        axis.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.xaxis.set_minor_formatter(NullFormatter())
        axis.xaxis.set_major_locator(LogLocator(numticks=4))
    else:
        axis.xaxis.set_major_locator(MaxNLocator(3))
