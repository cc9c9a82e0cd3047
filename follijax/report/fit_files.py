"""Writing the files of a fit's report. A painter does this, so nothing here imports JAX."""

from pathlib import Path

from follijax.files import write_bytes, write_text
from follijax.report.drawing import FitDrawing
from follijax.report.html import embedded

PICTURE = "the-picture"
"""Stands for the picture's source in a page.

Quotes are escaped, so no user's text can imitate it.
"""


def write_report(folder: Path, page: str, drawing: FitDrawing) -> None:
    """Draw the picture, and put it into the page.

    That comes last, so a report with one is whole.
    """
    # Only the process that paints imports Matplotlib.
    from follijax.report.fit_figure import redraw_fit
    from follijax.report.style import rendered

    figure = redraw_fit(drawing)
    png = rendered(figure, "png")
    write_bytes(folder / "fit.png", png)
    write_bytes(folder / "fit.svg", rendered(figure, "svg"))
    whole_page = page.replace(f'src="{PICTURE}"', f'src="{embedded(png)}"')
    write_text(folder / "report.html", whole_page)
