"""Drawing a fit. Nothing here needs JAX, so other processes can draw while a herd is fitted."""

import functools
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from follijax.report.drawing import FitDrawing, Panel, Trace
from follijax.report.palette import INK, colour, marker
from follijax.report.style import ROUND_STEPS, shortened, styled

# The layout, in inches.
_WIDTH = 7.4
_LEFT = 0.6
_RIGHT = 1.45
_TOP = 0.6
_GAP = 0.55
_BOTTOM = 0.45
_FIRST_HEIGHT = 2.9
_OTHER_HEIGHT = 1.35
_ABOVE_TITLE = 0.08
_ABOVE_X_LABEL = 0.27

_MOST_IN_LEGEND = 14
_UNSEEN = "0.92"  # A light grey.
_EVENT_STYLES: dict[str, dict[str, Any]] = {
    "emergence": {"marker": "^", "markersize": 7, "color": INK},
    "deviation": {"marker": "o", "markersize": 10, "color": INK, "markerfacecolor": "none"},
    "ovulation": {"marker": "*", "markersize": 11, "color": INK},
    "ablation": {"marker": "x", "markersize": 8, "color": INK},
}


def draw_fit(drawing: FitDrawing) -> Figure:
    """Draw panels one above the other, on a new figure."""
    figure = _empty_figure(len(drawing.panels))
    _draw_on(figure, drawing)
    return figure


def redraw_fit(drawing: FitDrawing) -> Figure:
    """Draw the same on a figure that the next call reuses, which spares making axes and ticks."""
    figure = _kept_figure(len(drawing.panels))
    for axis in figure.axes:
        _wipe(axis)
    _draw_on(figure, drawing)
    return figure


def _empty_figure(panels: int) -> Figure:
    """The layout is fixed, which halves the time."""
    further_panels = panels - 1
    heights = [_FIRST_HEIGHT] + [_OTHER_HEIGHT] * further_panels
    total = _TOP + sum(heights) + _GAP * further_panels + _BOTTOM
    width = _WIDTH - _LEFT - _RIGHT
    with styled():
        figure = Figure(figsize=(_WIDTH, total))
        top = total - _TOP
        for height in heights:
            bottom = top - height
            box = (_LEFT / _WIDTH, bottom / total, width / _WIDTH, height / total)
            first_axis = figure.axes[0] if figure.axes else None
            axis = figure.add_axes(box, sharex=first_axis)
            most_ticks = 5 if first_axis is None else 3
            axis.yaxis.set_major_locator(MaxNLocator(most_ticks, steps=ROUND_STEPS))
            axis.xaxis.set_major_locator(MaxNLocator(8, steps=ROUND_STEPS))
            # Matplotlib would otherwise measure every tick's label to place these.
            axis.xaxis.set_label_coords(0.5, -_ABOVE_X_LABEL / height)
            axis.yaxis.set_label_coords(-0.07, 0.5)
            top = bottom - _GAP
        figure.axes[-1].set_xlabel("day")
    return figure


_kept_figure = functools.cache(_empty_figure)


def _wipe(axis: Axes) -> None:
    for artist in (*axis.lines, *axis.collections, *axis.patches, axis.get_legend()):
        if artist:
            artist.remove()
    axis.relim()
    axis.set_autoscale_on(True)


def _draw_on(figure: Figure, drawing: FitDrawing) -> None:
    with styled():
        title = shortened(drawing.title, 70)
        title_height = 1 - _ABOVE_TITLE / figure.get_figheight()
        figure.suptitle(title, x=0.01, y=title_height, ha="left", fontweight="bold", fontsize=11)
        for axis, panel in zip(figure.axes, drawing.panels, strict=True):
            _draw_panel(axis, panel)
        if drawing.panels[0].of_follicles:
            _annotate(figure.axes[0], drawing)


def _draw_panel(axis: Axes, panel: Panel) -> None:
    for number, trace in enumerate(panel.traces):
        if panel.of_follicles:
            _draw_trace(axis, trace, colour(number), marker(number), panel.dashed)
            continue
        _draw_trace(axis, trace, INK, "o", panel.dashed)
        if len(trace.below):
            limits = axis.plot(*trace.below.T, "v", color="0.55")
            axis.legend(limits, ["below this limit"], loc="upper left", bbox_to_anchor=(1, 1))
    axis.set_title(panel.title)
    axis.set_ylabel(panel.label)

    lowest = axis.dataLim.y0
    axis.set_ylim(min(0, 1.05 * lowest), None)


def _draw_trace(axis: Axes, trace: Trace, ink: str, shape: str, is_dashed: bool) -> None:
    axis.plot(*trace.curve.T, color=ink, linestyle="--" if is_dashed else "-")
    if band := trace.band:
        axis.fill_between(band.days, band.lower, band.upper, color=ink, alpha=0.18, linewidth=0)
    if len(trace.measured):
        axis.plot(
            *trace.measured.T,
            shape,
            color=ink,
            markeredgecolor="white",
            markeredgewidth=0.4,
            markersize=5,
            label=trace.name,
        )


def _annotate(axis: Axes, drawing: FitDrawing) -> None:
    """Mark the events and the detection limit, and add the legend."""
    entries: dict[Line2D, str] = {}
    points_of_follicles = [line for line in axis.lines if line.get_linestyle() == "None"]
    names = [trace.name for trace in drawing.panels[0].traces if len(trace.measured)]
    if len(names) <= _MOST_IN_LEGEND:
        for points, name in zip(points_of_follicles, names, strict=True):
            entries[points] = shortened(name, 14)

    for name, pairs in drawing.events.items():
        if len(pairs):
            (marks,) = axis.plot(*pairs.T, linestyle="none", clip_on=False, **_EVENT_STYLES[name])
            entries[marks] = name
    if drawing.limit:
        axis.axhspan(0, drawing.limit, color=_UNSEEN, zorder=0, linewidth=0)
        entries[Line2D([], [], color=_UNSEEN, linewidth=8)] = f"unseen, < {drawing.limit:g} mm"
    axis.legend(
        list(entries),
        list(entries.values()),
        loc="upper left",
        bbox_to_anchor=(1, 1.02),
        handletextpad=0.4,
        labelspacing=0.3,
    )
