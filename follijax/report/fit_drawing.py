"""Drawing a fit from plain arrays. Nothing here needs JAX, so other processes can draw while a herd is being fitted."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from follijax.report.style import INK, colour, marker, shortened, styled

Pairs = Float[np.ndarray, "point 2"]
"""Days and values."""
_MOST_IN_LEGEND = 14
# inches
_WIDTH = 7.4
_LEFT = 0.6
_RIGHT = 1.45
_TOP = 0.6
_GAP = 0.55
_BOTTOM = 0.45
_EVENT_STYLES = {
    "emergence": {"marker": "^", "markersize": 7, "color": INK},
    "deviation": {"marker": "o", "markersize": 10, "color": INK, "markerfacecolor": "none"},
    "ovulation": {"marker": "*", "markersize": 11, "color": INK},
    "ablation": {"marker": "x", "markersize": 8, "color": INK},
}


class Trace(NamedTuple):
    """One follicle or hormone. `below` are limits that it was under, and `band` has a lower and an upper row."""

    name: str
    curve: Pairs
    measured: Pairs
    below: Pairs
    band: tuple[list[float], np.ndarray] | None


class Panel(NamedTuple):
    title: str
    label: str
    traces: list[Trace]
    of_follicles: bool = False
    dashed: bool = False


class FitDrawing(NamedTuple):
    """`events` and `limit` belong to the first panel."""

    title: str
    panels: list[Panel]
    events: dict[str, Pairs]
    limit: float | None


def draw_fit(drawing: FitDrawing) -> Figure:
    """Panels one above the other, with the legend beside them. The layout is fixed, which halves the time."""
    heights = [2.9, *[1.35] * (len(drawing.panels) - 1)]
    gaps = _GAP * (len(heights) - 1)
    total = _TOP + sum(heights) + gaps + _BOTTOM
    with styled():
        figure = Figure(figsize=(_WIDTH, total))
        top = total - _TOP
        figure.suptitle(
            shortened(drawing.title, 70),
            x=0.01,
            y=1 - 0.08 / total,
            ha="left",
            fontweight="bold",
            fontsize=11,
        )
        for panel, height in zip(drawing.panels, heights, strict=True):
            width = _WIDTH - _LEFT - _RIGHT
            bottom = top - height
            box = (_LEFT / _WIDTH, bottom / total, width / _WIDTH, height / total)
            _draw_panel(figure.add_axes(box, sharex=figure.axes[0] if figure.axes else None), panel)
            top -= height + _GAP
        figure.axes[-1].set_xlabel("day")
        if drawing.panels[0].of_follicles:
            _annotate(figure.axes[0], drawing)
    return figure


def _draw_panel(axis: Axes, panel: Panel) -> None:
    for k, trace in enumerate(panel.traces):
        ink, shape = (colour(k), marker(k)) if panel.of_follicles else (INK, "o")
        axis.plot(*trace.curve.T, color=ink, linestyle="--" if panel.dashed else "-")
        if trace.band:
            axis.fill_between(trace.band[0], *trace.band[1], color=ink, alpha=0.18, linewidth=0)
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
        if len(trace.below) and not panel.of_follicles:
            axis.legend(
                axis.plot(*trace.below.T, "v", color="0.55"),
                ["below this limit"],
                loc="upper left",
                bbox_to_anchor=(1, 1),
            )
    axis.set_title(panel.title)
    axis.set_ylabel(panel.label)
    axis.yaxis.set_label_coords(-0.07, 0.5)
    axis.yaxis.set_major_locator(
        MaxNLocator(5 if axis is axis.figure.axes[0] else 3, steps=[1, 2, 5, 10])
    )
    axis.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
    axis.set_ylim(min(0, axis.dataLim.y0 * 1.05), None)


def _annotate(axis: Axes, drawing: FitDrawing) -> None:
    handles = [line for line in axis.lines if line.get_linestyle() == "None"]
    named = dict(
        zip(
            handles, (shortened(trace.name, 14) for trace in drawing.panels[0].traces), strict=False
        )
    )
    entries: dict[Line2D, str] = named if len(named) <= _MOST_IN_LEGEND else {}
    for name, points in drawing.events.items():
        if len(points):
            style: dict[str, Any] = _EVENT_STYLES[name]
            (marks,) = axis.plot(*points.T, linestyle="none", clip_on=False, **style)
            entries[marks] = name
    if drawing.limit:
        axis.axhspan(0, drawing.limit, color="0.92", zorder=0, linewidth=0)
        entries[Line2D([], [], color="0.92", linewidth=8)] = f"unseen, < {drawing.limit:g} mm"
    axis.legend(
        list(entries),
        list(entries.values()),
        loc="upper left",
        bbox_to_anchor=(1, 1.02),
        handletextpad=0.4,
        labelspacing=0.3,
    )
