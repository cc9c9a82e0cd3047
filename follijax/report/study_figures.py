"""The figures of a study: means by day, and means of aligned waves."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from follijax.conventions import ESTRADIOL
from follijax.data.cow import Cow
from follijax.data.measurements import natural_order
from follijax.display import p_text
from follijax.errors import InputError, unknown_name
from follijax.report.palette import INK, colour, marker
from follijax.report.style import Margins, panels, shortened
from follijax.study.alignment import ORIGINS, Key, Means, aligned_means
from follijax.study.by_day import LARGEST, DayRow
from follijax.study.definitions import series_title
from follijax.study.description import Description
from follijax.study.journal import scope_title
from follijax.study.records import groups_of, record_of
from follijax.study.units import OVULATORY

if TYPE_CHECKING:
    from follijax.fitting.result import FitResult

_MOST_WAVES = 4
_MOST_GROUPS_NAMED = 12
_LEGEND_COLUMNS = 4
_LINE = 0.17  # inches
_LEGEND_LINE = 0.09  # As a share of a panel's range.
_MOST_LEGEND_LINES = 5


def plot_study(
    results: "Iterable[FitResult | Cow]", *, align: str = "emergence", reference: str | None = None
) -> Figure:
    """Draw each group's mean ± SEM of dominant follicle, largest subordinate and estradiol.

    Waves that ovulated have a panel of their own. Values are interpolated to whole days from the
    origin, and a value below its detection limit counts as half of that limit.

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
    groups = groups_of((record.cow for record in records), reference)
    figure = profile_figure(aligned_means(records), align, groups)
    if figure is None:
        raise InputError(f"No wave of these cows has a day of {align}.")
    return figure


def by_day_figure(study: Description) -> Figure | None:
    """Draw a panel for each series, with its tests."""
    series = list(dict.fromkeys(row.series for row in study.day_rows))
    if not series:
        return None
    units = {LARGEST: "mm", ESTRADIOL: "pg/ml"}
    for record in study.records:
        units |= record.cow.units
    size = (3.9 if len(series) > 1 else 7.4, 3.0)
    with panels(len(series), 2, "Mean ± SEM by day", size, Margins()) as (figure, axes):
        for axis, name in zip(axes, series, strict=True):
            _draw_by_day(axis, study, name)
            unit = f" ({units[name]})" if name in units else ""
            axis.set(xlabel="day", ylabel=shortened(series_title(name), 26) + unit)
    return figure


def _draw_by_day(axis: Axes, study: Description, series: str) -> None:
    groups = [*study.design.groups, None]
    for number, group in enumerate(groups):
        rows = [row for row in study.day_rows if row.series == series and row.group == group]
        if rows:
            _draw_group_by_day(axis, rows, number)
    tests = [test for test in study.day_tests if test.series == series and np.isfinite(test.p)]
    effects = [f"{test.effect.replace(' x ', ' × ')} {p_text(test.p)}" for test in tests]
    axis.set_title("p: " + ", ".join(effects) if effects else "", fontsize=8)

    low, high = axis.get_ylim()
    low = min(low, 0)
    room_for_legend = _LEGEND_LINE * (high - low) * min(len(groups), _MOST_LEGEND_LINES)
    axis.set_ylim(low, high + room_for_legend)
    axis.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    axis.legend(loc="upper left", ncols=2 if len(groups) > _MOST_LEGEND_LINES else 1)


def _draw_group_by_day(axis: Axes, rows: list[DayRow], number: int) -> None:
    # A day with one animal, as after a missed visit, would be a spike in the line.
    rows = [row for row in rows if row.n > 1] or rows
    counts = [row.n for row in rows]
    sizes = " to ".join(map(str, sorted({min(counts), max(counts)})))
    label = f"{shortened(rows[0].group or 'all', 20)} (n = {sizes})"
    days = [row.day for row in rows]
    means = [row.mean for row in rows]
    errors = [row.sem for row in rows]
    axis.errorbar(days, means, errors, label=label, **_line_of_group(number))


def _line_of_group(number: int) -> dict[str, Any]:
    return {"marker": marker(number), "color": colour(number), "linewidth": 1.1, "capsize": 2}


def profile_figure(means: dict[Key, Means], origin: str, groups: Sequence[str]) -> Figure | None:
    """Draw a column for each wave, with the follicles above and estradiol below."""
    of_origin = {key: curve for key, curve in means.items() if key.origin == origin}
    waves = _waves_shown({key.wave for key in of_origin})
    if not waves:
        return None
    has_estradiol = any(key.kind == ESTRADIOL for key in of_origin)
    kinds = ["dominant", ESTRADIOL] if has_estradiol else ["dominant"]
    size = (max(7.4 / len(waves), 2.9), 2.9)
    heading = f"Mean ± SEM, aligned on {origin} and interpolated to whole days"
    legend_rows = math.ceil((len(groups[:_MOST_GROUPS_NAMED]) + 2) / _LEGEND_COLUMNS)
    margins = Margins(left=0.65, top=0.45, legend=0.1 + _LINE * legend_rows)
    with panels(len(kinds) * len(waves), len(waves), heading, size, margins) as (figure, axes):
        axis_of = dict(zip(itertools.product(kinds, waves), axes, strict=True))
        for key, curve in of_origin.items():
            row = ESTRADIOL if key.kind == ESTRADIOL else "dominant"
            if key.wave in waves:
                number = [*groups, None].index(key.group)
                _draw_means(axis_of[row, key.wave], curve, number, key.kind == "subordinate")

        for (kind, wave), axis in axis_of.items():
            shown: list[str | None] = [*groups] or [None]
            curves = [of_origin.get(Key(wave, origin, kind, group)) for group in shown]
            counts = ", ".join(str(curve.animals if curve else 0) for curve in curves)
            axis.set(
                title=f"{_wave_title(wave, waves)}\nn = {counts}",
                xlabel=f"days from {origin}",
                ylabel="estradiol (pg/ml)" if kind == ESTRADIOL else "diameter (mm)",
            )
            axis.xaxis.set_major_locator(MaxNLocator(7, integer=True))
        _share_limits([[axis_of[kind, wave] for wave in waves] for kind in kinds])
        _add_legend(figure, groups)
    return figure


def _waves_shown(waves: set[str]) -> list[str]:
    numbered = sorted(waves - {OVULATORY}, key=natural_order)
    shown = numbered[: _MOST_WAVES - 1]
    return [*shown, OVULATORY] if OVULATORY in waves else shown


def _wave_title(wave: str, shown: list[str]) -> str:
    if wave == OVULATORY:
        return "Ovulatory waves"
    title = scope_title(shortened(wave, 16))
    return f"{title}, anovulatory" if OVULATORY in shown else title


def _draw_means(axis: Axes, curve: Means, number: int, is_open: bool) -> None:
    face = "white" if is_open else colour(number)
    axis.errorbar(curve.days, curve.mean, curve.sem, markerfacecolor=face, **_line_of_group(number))


def _share_limits(rows: list[list[Axes]]) -> None:
    """All panels get the same days, and those of a row the same height."""
    limits = [axis.get_xlim() for row in rows for axis in row]
    days = (np.min(limits), np.max(limits))
    for row in rows:
        top = max(axis.get_ylim()[1] for axis in row)
        for axis in row:
            axis.set(xlim=days, ylim=(0, top))


def _add_legend(figure: Figure, groups: Sequence[str]) -> None:
    handles = []
    names = []
    for number, group in enumerate(groups[:_MOST_GROUPS_NAMED]):
        handles.append(Line2D([], [], marker=marker(number), color=colour(number)))
        names.append(shortened(group, 24))
    for name, face in (("dominant follicle", INK), ("largest subordinate", "white")):
        handles.append(
            Line2D([], [], marker="o", color=INK, markerfacecolor=face, linestyle="none")
        )
        names.append(name)
    figure.legend(handles, names, loc="lower center", ncols=_LEGEND_COLUMNS)
