"""The figures of a study: means by day, means of aligned waves, and each measure as points."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from follijax.conventions import ESTRADIOL
from follijax.data.cow import Cow, natural_order
from follijax.display import p_text
from follijax.errors import InputError, unknown_name
from follijax.report.palette import INK, colour, marker
from follijax.report.style import Margins, panels, shortened
from follijax.study.alignment import ORIGINS, Key, Means, aligned_means
from follijax.study.by_day import LARGEST
from follijax.study.comparisons import Result
from follijax.study.definitions import series_title
from follijax.study.description import Description
from follijax.study.journal import scope_title
from follijax.study.records import groups_of, record_of
from follijax.study.units import FITTED, OBSERVED, OVULATORY

if TYPE_CHECKING:
    from follijax.fitting.result import FitResult

MOST_WAVES = 4
_MOST_GROUPS_NAMED = 12
_LEGEND_COLUMNS = 4
_LINE = 0.17  # inches


def plot_study(
    results: "Iterable[FitResult | Cow]", *, align: str = "emergence", reference: str | None = None
) -> Figure:
    """Draw the mean ± SEM of each wave's dominant and largest subordinate follicle, and of estradiol, by group.

    Waves that ovulated have a panel of their own. Values are interpolated to whole days from the origin, and
    a value below its detection limit counts as half of that limit.

    Args:
        results: fits or cows.
        align: the origin of each wave, "emergence" or "deviation".
        reference: the group that is drawn first.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: if no wave has a day of that origin.

    Examples:
        >>> figure = fj.plot_study(fj.read("simulated-study").values(), align="deviation")
    """
    if align not in ORIGINS:
        raise unknown_name("alignment", str(align), ORIGINS)
    records = [record_of(result) for result in results]
    figure = profile_figure(
        aligned_means(records), align, groups_of((record.cow for record in records), reference)
    )
    if figure is None:
        raise InputError(f"No wave of these cows has a day of {align}.")
    return figure


def by_day_figure(study: Description) -> Figure | None:
    """Draw a panel for each series, with its tests."""
    order = [*study.design.groups, None]
    series = list(dict.fromkeys(row.series for row in study.day_rows))
    if not series:
        return None
    units = {LARGEST: "mm", ESTRADIOL: "pg/ml"} | {
        k: v for record in study.records for k, v in record.cow.units.items()
    }
    size = (3.9 if len(series) > 1 else 7.4, 3.0)
    with panels(len(series), 2, "Mean ± SEM by day", size, Margins()) as (figure, axes):
        for axis, name in zip(axes, series, strict=True):
            for k, group in enumerate(order):
                rows = [row for row in study.day_rows if (row.series, row.group) == (name, group)]
                if rows:
                    # A day with one animal, as after a missed visit, would be a spike in the line.
                    rows = [row for row in rows if row.n > 1] or rows
                    _, _, days, counts, means, errors = zip(*rows, strict=True)
                    sizes = " to ".join(map(str, sorted({min(counts), max(counts)})))
                    label = f"{shortened(group or 'all', 20)} (n = {sizes})"
                    axis.errorbar(
                        days,
                        means,
                        errors,
                        marker=marker(k),
                        color=colour(k),
                        linewidth=1.1,
                        capsize=2,
                        label=label,
                    )
            tests = [
                test for test in study.day_tests if test.series == name and np.isfinite(test.p)
            ]
            effects = [f"{test.effect.replace(' x ', ' × ')} {p_text(test.p)}" for test in tests]
            axis.set_title("p: " + ", ".join(effects) if effects else "", fontsize=8)
            unit = f" ({units[name]})" if name in units else ""
            axis.set(xlabel="day", ylabel=shortened(series_title(name), 26) + unit)
            low, high = axis.get_ylim()
            # Room for the legend.
            low = min(low, 0)
            legend_rows = min(len(order), 5)
            axis.set_ylim(low, high + 0.09 * (high - low) * legend_rows)
            axis.xaxis.set_major_locator(MaxNLocator(7, integer=True))
            axis.legend(loc="upper left", ncols=1 + (len(order) > 5))
    return figure


def profile_figure(means: dict[Key, Means], origin: str, groups: Sequence[str]) -> Figure | None:
    of_origin = {key: curve for key, curve in means.items() if key.origin == origin}
    waves = sorted({key.wave for key in of_origin} - {OVULATORY}, key=natural_order)[
        : MOST_WAVES - 1
    ]
    if any(key.wave == OVULATORY for key in of_origin):
        waves.append(OVULATORY)
    if not waves:
        return None
    rows = 1 + any(key.kind == ESTRADIOL for key in of_origin)
    order = [*groups, None]
    size = (max(7.4 / len(waves), 2.9), 2.9)
    heading = f"Mean ± SEM, aligned on {origin} and interpolated to whole days"
    legend_rows = math.ceil((len(groups[:_MOST_GROUPS_NAMED]) + 2) / _LEGEND_COLUMNS)
    margins = Margins(left=0.65, top=0.45, legend=0.1 + _LINE * legend_rows)
    with panels(rows * len(waves), len(waves), heading, size, margins) as (figure, axes):
        for key, (days, mean, sem, _) in of_origin.items():
            if key.wave in waves:
                k = order.index(key.group)
                axis = axes[waves.index(key.wave) + len(waves) * (key.kind == ESTRADIOL)]
                face = "white" if key.kind == "subordinate" else colour(k)
                axis.errorbar(
                    days,
                    mean,
                    sem,
                    marker=marker(k),
                    color=colour(k),
                    markerfacecolor=face,
                    linewidth=1.1,
                    capsize=2,
                )
        for place, axis in enumerate(axes):
            wave = waves[place % len(waves)]
            is_size = place < len(waves)
            keys = (
                Key(wave, origin, "dominant" if is_size else ESTRADIOL, group) for group in order
            )
            shown = [key for key in keys if key.group or not groups]
            animals = [of_origin[key].animals if key in of_origin else 0 for key in shown]
            counts = ", ".join(map(str, animals))
            title = "Ovulatory waves" if wave == OVULATORY else scope_title(shortened(wave, 16))
            if OVULATORY in waves and wave != OVULATORY:
                title += ", anovulatory"
            axis.set(
                title=f"{title}\nn = {counts}",
                xlabel=f"days from {origin}",
                ylabel="diameter (mm)" if is_size else "estradiol (pg/ml)",
            )
            axis.xaxis.set_major_locator(MaxNLocator(7, integer=True))
        limits = [axis.get_xlim() for axis in axes]
        days_shown = (np.min(limits), np.max(limits))
        for row in (axes[: len(waves)], axes[len(waves) :]):
            top = max((axis.get_ylim()[1] for axis in row), default=1)
            for axis in row:
                axis.set(xlim=days_shown, ylim=(0, top))
        entries = {}
        for k, group in enumerate(groups[:_MOST_GROUPS_NAMED]):
            entries[Line2D([], [], marker=marker(k), color=colour(k))] = shortened(group, 24)
        for name, face in (("dominant follicle", INK), ("largest subordinate", "white")):
            entries[
                Line2D([], [], marker="o", color=INK, markerfacecolor=face, linestyle="none")
            ] = name
        figure.legend(
            list(entries), list(entries.values()), loc="lower center", ncols=_LEGEND_COLUMNS
        )
    return figure


def measure_figures(study: Description) -> list[Figure]:
    """Draw each scope's measures with a point for each animal, observed and fitted side by side."""
    scopes = list(study.scopes())
    shown = dict.fromkeys([*scopes[:MOST_WAVES], *scopes[-1:]])
    return [_measure_figure(study, scope) for scope in shown]


def _measure_figure(study: Description, scope: str) -> Figure:
    groups: list[str | None] = [*study.design.groups]
    if any(record.cow.group is None for record in study.records):
        groups.append(None)
    labels = [
        shortened(group or ("no group" if study.design.groups else "all"), 12) for group in groups
    ]
    fitted = study.results_in(scope, FITTED)
    results = [*study.results_in(scope, OBSERVED), *fitted]
    measures = list(dict.fromkeys(result.quantity.measure for result in results))

    title = scope_title(scope) + (": observed (open) and fitted (filled)" if fitted else "")
    is_slanted = len(groups) > 2
    size = (max(2.2, 0.5 * len(groups)), 2.3 if is_slanted else 2.0)
    margins = Margins(left=0.5, top=0.4, bottom=0.65 if is_slanted else 0.3)
    with panels(max(len(measures), 4), 4, title, size, margins) as (figure, axes):
        for result in results:
            axis = axes[measures.index(result.quantity.measure)]
            _draw_points(axis, result, groups, offset=0.2 if fitted else 0)
        for axis, measure in zip(axes, measures, strict=False):
            axis.set_title(
                textwrap.fill(shortened(study.design.titles[measure], 52), 28), fontsize=8
            )
            axis.set_xticks(range(len(groups)), labels, rotation=30 if is_slanted else 0)
            axis.set_xlim(-0.55, len(groups) - 0.45)
            axis.yaxis.set_major_locator(MaxNLocator(4))
        for axis in axes[len(measures) :]:
            axis.set_axis_off()
    return figure


def _draw_points(axis: Axes, result: Result, groups: Sequence[str | None], offset: float) -> None:
    is_fitted = result.quantity.source == FITTED
    for place, group in enumerate(groups):
        values = [unit.value for unit in result.units if unit.group == group and unit.counts]
        if not values:
            continue
        centre = place + (offset if is_fitted else -offset)
        side_by_side = np.linspace(-0.11, 0.11, len(values) + 2)[1:-1]
        axis.plot(
            centre + side_by_side,
            values,
            "o",
            color=colour(place),
            markeredgewidth=0.7,
            markersize=3.5 if len(values) < 60 else 1.5,
            markerfacecolor=colour(place) if is_fitted else "none",
        )
        axis.plot([centre - 0.16, centre + 0.16], [np.mean(values)] * 2, color=INK, linewidth=1.2)
