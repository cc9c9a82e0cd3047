"""The look that all figures share."""

import base64
import contextlib
import io
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from follijax.files import write_bytes

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#0072B2", "#009E73", "#E69F00", "#D55E00", "#CC79A7", "#56B4E9", "#555555")
_MARKERS = "osD^vPX<>"
INK = "#222222"
MOST_IN_LEGEND = 10
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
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


def colour(k: int) -> str:
    return _COLOURS[k % len(_COLOURS)]


def marker(k: int) -> str:
    return _MARKERS[k % len(_MARKERS)]


def shortened(name: str, most: int = 40) -> str:
    name = "".join(c if c.isprintable() else " " for c in name)  # SVG cannot hold control characters
    return name if len(name) <= most else name[: most - 1] + "…"


@contextlib.contextmanager
def panels(
    count: int, columns: int, title: str, size: tuple[float, float] = (3.7, 2.8)
) -> Iterator[tuple[Figure, list[Axes]]]:
    """Yield a figure with `count` axes of `size` inches each. It is not registered with pyplot."""
    columns = min(columns, count)
    rows = -(-count // columns)
    with styled():
        figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.3), layout="constrained")
        figure.suptitle(
            textwrap.fill(shortened(title, 200), int(10 * size[0] * columns)),
            x=0.01,
            ha="left",
            fontweight="bold",
            fontsize=11,
        )
        yield figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def styled() -> contextlib.AbstractContextManager[None]:
    return mpl.rc_context(_STYLE)  # type: ignore[arg-type]


def rendered(figure: Figure, kind: Literal["png", "svg"]) -> bytes:
    """The same figure always gives the same bytes. In SVG, text stays text, for editing."""
    buffer = io.BytesIO()
    with warnings.catch_warnings(), styled():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        if kind == "svg":
            figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
        else:
            figure.savefig(buffer, format="png", dpi=160, pil_kwargs={"compress_level": 2})
    return buffer.getvalue()


def embedded(png: bytes) -> str:
    """Return a picture as the source of an image in a page."""
    return "data:image/png;base64," + base64.b64encode(png).decode()


def write_png(path: Path, figure: Figure) -> None:
    write_bytes(path, rendered(figure, "png"))
