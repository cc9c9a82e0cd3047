"""What the pages share: their templates, and small scatter plots that need no Matplotlib."""

import base64
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jinja2

from follijax.fitting.wording import significant
from follijax.study.measures import MeasureRow
from follijax.study.definitions import MEANINGS


class Dots(NamedTuple):
    """A scatter plot for the macro `dots`. Each point is x, y and a colour, and `y_range` includes 0."""

    title: str
    x_label: str
    points: list[tuple[float, float, str]]
    y_range: tuple[float, float]

    @property
    def x_range(self) -> tuple[float, float]:
        low, high = min(x for x, _, _ in self.points), max(x for x, _, _ in self.points)
        return low, max(high, low + 1)


@functools.cache
def template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("follijax.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = number
    return environment.get_template(f"{name}.html.jinja")


def embedded(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def number(value: float, digits: int = 3) -> str:
    return significant(value, digits) if math.isfinite(value) else "" if math.isnan(value) else "open"


def measure_table(rows: Sequence[MeasureRow]) -> list[list[str]]:
    """With its heading, for a page or a terminal. Measures that neither the scans nor the curves reach are left out."""
    table = [["wave", "measure", "observed", "fitted", "95% interval"]]
    for row in rows:
        shown = [
            f"{value:.{1 if row.measure.endswith(('_day', '_mm')) and 'per' not in row.measure else 2}f}"
            if math.isfinite(value)
            else ""
            for value in row[-4:]
        ]
        observed, fitted, lower, upper = shown
        if observed or fitted:
            table.append(
                [row.wave, MEANINGS[row.measure], observed, fitted, f"{lower} to {upper}" * (row.lower < row.upper)]
            )
    return table
