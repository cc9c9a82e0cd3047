"""The look that all figures share."""

import contextlib
import dataclasses
import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, cast

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from follijax.files import write_bytes

Kind = Literal["png", "svg"]

MOST_IN_LEGEND = 10
ROUND_STEPS = [1, 2, 5, 10]
"""Between the ticks of an axis."""
_HEADING = 0.3  # inches
_LETTERS_PER_INCH = 10
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # a given height spares a search for one
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
    "text.parse_math": False,  # names are the user's text, and may hold dollar signs
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "follijax",
}
MOST_FOLLICLES = 6
"""Of a figure with a row for each."""
_SNAPSHOTS = 4


def shortened(name: str, most: int = 40) -> str:
    # SVG cannot hold control characters
    name = "".join(c if c.isprintable() else " " for c in name)
    return name if len(name) <= most else name[: most - 1] + "…"


@dataclasses.dataclass(frozen=True)
class Margins:
    """The inches around each panel for its labels, and those below all panels for a legend."""

    left: float = 0.7
    right: float = 0.1
    top: float = 0.3
    bottom: float = 0.5
    legend: float = 0.0


@contextlib.contextmanager
def panels(
    count: int,
    columns: int,
    title: str,
    size: tuple[float, float] = (3.7, 2.8),
    margins: Margins | None = None,
) -> Iterator[tuple[Figure, list[Axes]]]:
    """Yield a figure with `count` axes of `size` inches each. It is not registered with pyplot.

    Without `margins`, Matplotlib solves for the layout, which takes longer than the drawing.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    panel_width, panel_height = size
    width = panel_width * columns
    height = panel_height * rows + _HEADING + (margins.legend if margins else 0)
    heading = textwrap.fill(shortened(title, 200), int(_LETTERS_PER_INCH * width))
    with styled():
        figure = Figure(figsize=(width, height), layout=None if margins else "constrained")
        text = figure.suptitle(heading, x=0.01, ha="left", fontweight="bold", fontsize=11)
        if margins is None:
            yield figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
            return

        text.set_y(1 - 0.05 / height)
        inner_width = panel_width - margins.left - margins.right
        inner_height = panel_height - margins.top - margins.bottom
        for row, column in (divmod(k, columns) for k in range(count)):
            left = column * panel_width + margins.left
            bottom = margins.legend + (rows - 1 - row) * panel_height + margins.bottom
            box = (left / width, bottom / height, inner_width / width, inner_height / height)
            figure.add_axes(box)
        yield figure, list(figure.axes)


def snapshots_of(days: np.ndarray) -> np.ndarray:
    """Return the places of a few days, from the first to the last."""
    evenly = np.linspace(0, len(days) - 1, _SNAPSHOTS)
    return np.unique(evenly.round().astype(int))


def density_colours() -> dict[str, Any]:
    """The square root keeps the thin parts of a density visible beside its peak."""
    return {"cmap": "Blues", "norm": PowerNorm(0.5, 0)}


def styled() -> contextlib.AbstractContextManager[None]:
    return mpl.rc_context(cast(Any, _STYLE))


def rendered(figure: Figure, kind: Kind) -> bytes:
    """The same figure always gives the same bytes. In SVG, text stays text, for editing."""
    buffer = io.BytesIO()
    with warnings.catch_warnings(), styled():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        if kind == "svg":
            figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
        else:
            figure.savefig(buffer, format="png", dpi=160, pil_kwargs={"compress_level": 2})
    return buffer.getvalue()


def write_png(path: Path, figure: Figure) -> None:
    write_bytes(path, rendered(figure, "png"))
