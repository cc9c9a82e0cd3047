"""Each measure of a study with a point for each animal, laid out for the macro `strip_plot`.

A page has dozens of these small plots, which would take Matplotlib seconds. Places are in pixels
from the top left corner.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from follijax.report.palette import colour
from follijax.report.style import ROUND_STEPS, shortened
from follijax.study.comparisons import Result
from follijax.study.description import Description
from follijax.study.journal import scope_title
from follijax.study.units import FITTED, OBSERVED, Unit

_MOST_SCOPES = 4  # The last one is shown too.
_MANY_ANIMALS = 60
_TICKS = 4
_ALL_ALIKE = 1e-4  # As a share of the values. A smaller range would only magnify their rounding.

_LEFT = 48
_TOP = 10
_BOTTOM = 140
_LEAST_WIDTH = 180
_GROUP_WIDTH = 56
# As shares of a group's width: from its middle to a strip's, and from that to its last point.
_BESIDE = 0.2
_SPREAD = 0.13


@dataclasses.dataclass(frozen=True)
class Label:
    text: str
    place: float


@dataclasses.dataclass(frozen=True)
class AnimalPoint:
    x: float
    y: float
    tooltip: str


@dataclasses.dataclass(frozen=True)
class Strip:
    """The points of one group, which are either observed or fitted, and the place of their mean."""

    points: list[AnimalPoint]
    x: float
    mean: float
    colour: str
    is_fitted: bool

    @property
    def is_crowded(self) -> bool:
        """The points are then small dots without tooltips, which keeps the page light."""
        return len(self.points) >= _MANY_ANIMALS


class StripPlot:
    """One measure. `results` are its observed values, its fitted ones, or both."""

    left = _LEFT
    top = _TOP
    bottom = _BOTTOM

    def __init__(
        self, title: str, results: Sequence[Result], groups: dict[str | None, str], has_fits: bool
    ) -> None:
        self.title = title
        width = max(_LEAST_WIDTH, _GROUP_WIDTH * len(groups))
        self.right = _LEFT + width
        self._group_width = width / len(groups)
        self._offset = _BESIDE * self._group_width if has_fits else 0

        values = [unit.value for result in results for unit in _shown(result)]
        ticks = _round_ticks(values) if values else [0.0, 1.0]
        self._lowest = ticks[0]
        self._highest = ticks[-1]
        self.ticks = [Label(f"{tick:g}", self._height(tick)) for tick in ticks]

        self.groups = []
        self.strips = []
        for number, (group, name) in enumerate(groups.items()):
            self.groups.append(Label(name, self._middle(number)))
            for result in results:
                units = [unit for unit in _shown(result) if unit.group == group]
                is_fitted = result.quantity.source == FITTED
                if units:
                    self.strips.append(self._strip(units, number, is_fitted))

    def _strip(self, units: list[Unit], number: int, is_fitted: bool) -> Strip:
        middle = self._middle(number) + (self._offset if is_fitted else -self._offset)
        side_by_side = np.linspace(-1, 1, len(units) + 2)[1:-1]
        places = middle + _SPREAD * self._group_width * side_by_side
        points = []
        for unit, x in zip(units, places, strict=True):
            tooltip = f"{shortened(unit.animal)}: {unit.value:.4g}"
            points.append(AnimalPoint(x, self._height(unit.value), tooltip))
        mean = float(np.mean([unit.value for unit in units]))
        return Strip(points, middle, self._height(mean), colour(number), is_fitted)

    def _middle(self, number: int) -> float:
        return _LEFT + (number + 0.5) * self._group_width

    def _height(self, value: float) -> float:
        share = (value - self._lowest) / (self._highest - self._lowest)
        return _BOTTOM + share * (_TOP - _BOTTOM)


def strip_plots(study: Description) -> dict[str, list[StripPlot]]:
    """Return the plots of each scope, under its heading."""
    groups: dict[str | None, str] = {group: shortened(group, 12) for group in study.design.groups}
    if any(record.cow.group is None for record in study.records):
        groups[None] = "no group" if groups else "all"

    scopes = list(study.scopes())
    plots = {}
    for scope in dict.fromkeys([*scopes[:_MOST_SCOPES], *scopes[-1:]]):
        fitted = study.results_in(scope, FITTED)
        by_measure: dict[str, list[Result]] = {}
        for result in (*study.results_in(scope, OBSERVED), *fitted):
            by_measure.setdefault(result.quantity.measure, []).append(result)
        heading = scope_title(scope) + (": observed (open) and fitted (filled)" if fitted else "")
        plots[heading] = [
            StripPlot(study.design.titles[measure], results, groups, has_fits=bool(fitted))
            for measure, results in by_measure.items()
        ]
    return plots


def _shown(result: Result) -> list[Unit]:
    return [unit for unit in result.units if unit.counts and math.isfinite(unit.value)]


def _round_ticks(values: list[float]) -> list[float]:
    """Return a few round numbers, the first and the last of which enclose the values."""
    lowest = min(values)
    highest = max(values)
    are_whole = all(float(value).is_integer() for value in values)
    if highest - lowest <= _ALL_ALIKE * abs(highest):
        margin = max(abs(highest) / 10, 1 if are_whole else 0)
        lowest -= margin
        highest += margin
    locator = MaxNLocator(_TICKS, steps=ROUND_STEPS, integer=are_whole)
    ticks = np.asarray(locator.tick_values(lowest, highest))
    step = ticks[1] - ticks[0]
    is_zero = np.abs(ticks) < step / 2  # Rounding would show there, as in 1e-16.
    return np.where(is_zero, 0, ticks).tolist()
