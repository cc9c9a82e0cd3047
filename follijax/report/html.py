"""What the pages share: their templates, and small scatter plots that need no Matplotlib."""

import base64
import functools
from typing import NamedTuple

import jinja2

from follijax.display import number


class Dots(NamedTuple):
    """A scatter plot for the macro `dots`.

    Each point is x, y and a colour, and `y_range` includes 0.
    """

    title: str
    x_label: str
    points: list[tuple[float, float, str]]
    y_range: tuple[float, float]

    @property
    def x_range(self) -> tuple[float, float]:
        low = min(x for x, _, _ in self.points)
        high = max(x for x, _, _ in self.points)
        return low, max(high, low + 1)


@functools.cache
def template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("follijax.report")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["number"] = number
    return environment.get_template(f"{name}.html.jinja")


def embedded(picture: bytes, media_type: str = "png") -> str:
    """Return a picture as the source of an image in a page."""
    return f"data:image/{media_type};base64," + base64.b64encode(picture).decode()
