"""The picture of a fit as plain arrays, which can be sent to a process that has no JAX."""

import dataclasses
from pathlib import Path

import numpy as np
from jaxtyping import Float

from follijax.files import write_bytes, write_text
from follijax.report.html import embedded

Pairs = Float[np.ndarray, "point 2"]
"""Days and values."""
PICTURE = "the-picture"
"""Stands for the picture's source in a page. Quotes are escaped, so no user's text can imitate it."""


def no_pairs() -> Pairs:
    return np.zeros((0, 2))


@dataclasses.dataclass(frozen=True)
class Ribbon:
    """A band around a curve."""

    days: list[float]
    lower: Float[np.ndarray, " day"]
    upper: Float[np.ndarray, " day"]


@dataclasses.dataclass(frozen=True)
class Trace:
    """One follicle or hormone. `below` are the limits that it was under."""

    name: str
    curve: Pairs
    measured: Pairs = dataclasses.field(default_factory=no_pairs)
    below: Pairs = dataclasses.field(default_factory=no_pairs)
    band: Ribbon | None = None


@dataclasses.dataclass(frozen=True)
class Panel:
    title: str
    label: str
    traces: list[Trace]
    of_follicles: bool = False
    dashed: bool = False


@dataclasses.dataclass(frozen=True)
class FitDrawing:
    """The `events` and the detection `limit` belong to the first panel."""

    title: str
    panels: list[Panel]
    events: dict[str, Pairs]
    limit: float | None


def write_report(folder: Path, page: str, drawing: FitDrawing) -> None:
    """Draw the picture, and put it into the page. That comes last, so a report with one is whole."""
    # Only the process that paints imports Matplotlib.
    from follijax.report.fit_figure import draw_fit
    from follijax.report.style import rendered

    figure = draw_fit(drawing)
    png = rendered(figure, "png")
    write_bytes(folder / "fit.png", png)
    write_bytes(folder / "fit.svg", rendered(figure, "svg"))
    whole_page = page.replace(f'src="{PICTURE}"', f'src="{embedded(png)}"')
    write_text(folder / "report.html", whole_page)
