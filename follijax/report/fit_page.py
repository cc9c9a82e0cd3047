"""The self-contained report of one fit."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from follijax.files import write_bytes
from follijax.fitting import result as wording
from follijax.fitting.result import FitResult
from follijax.report.drawing import FitDrawing, Panel
from follijax.report.fit_contents import drawing_of
from follijax.report.fit_files import PICTURE, write_report
from follijax.report.html import Dots, embedded, template
from follijax.report.painters import Painters
from follijax.report.palette import INK, colour
from follijax.study.observed import MeasureRow, measure_table

_MODELS = {
    "CompetingFollicles": "the competition model of Christhuraj, Iuliano and Lange",
    "LifeCycle": "the life-cycle model, which is follijax's own extension of the paper's",
}
_MOST_STARTS_SHOWN = 200
_SMALLEST_RANGE = 1e-9  # Residuals that are all 0 still need an axis.


def queue_report(
    painters: Painters,
    folder: Path,
    result: FitResult,
    measures: Sequence[MeasureRow],
    command: Callable[[str], str],
    odd_values: Sequence[str],
) -> None:
    """Fill in the page, and hand it to a painter. `command` turns flags into a command to try."""
    drawing = drawing_of(result, measures)
    kind = type(result.model).__name__
    page = template("report").render(
        result=result,
        model=_MODELS.get(kind, f"the model {kind}"),
        verdicts=_verdicts(result, command),
        warnings=[*odd_values, *result.cautions()],
        picture=PICTURE,
        measures=measure_table(measures),
        parameters=wording.parameter_table(result),
        findings=wording.findings(result),
        notes=wording.notes(result),
        profiles=_write_profiles(result, folder) if result.profiles else None,
        checks=_checks(result, drawing),
    )
    painters.queue(write_report, folder, page, drawing)


def _verdicts(result: FitResult, command: Callable[[str], str]) -> list[tuple[str, str, str]]:
    """Return each series' rating, its sentence, and the command to try. Poor ones come first."""
    ratings = [verdict.rating for verdict in result.verdicts.values()]
    ratings.sort(key=lambda rating: rating != "poor")
    verdicts = []
    for rating, lines in zip(ratings, wording.verdict_lines(result, command), strict=True):
        sentence, _, attempt = lines.partition("\n")
        verdicts.append((rating, sentence, attempt))
    return verdicts


def _write_profiles(result: FitResult, folder: Path) -> str:
    """Write the picture of the profiles, and return it for the page."""
    # Without profiles, only the painters import Matplotlib.
    from follijax.report.profile_figure import plot_profiles
    from follijax.report.style import rendered

    png = rendered(plot_profiles(result), "png")
    write_bytes(folder / "profiles.png", png)
    return embedded(png)


def _checks(result: FitResult, drawing: FitDrawing) -> list[Dots]:
    """Return the residuals of each series, and the sorted losses of each stage's starts."""
    plots = []
    for panel in drawing.panels:
        points = _residuals(panel)
        if points:
            largest = max(_SMALLEST_RANGE, *(abs(residual) for _, residual, _ in points))
            series, _, _ = panel.title.partition(":")
            plots.append(Dots(f"Residuals: {series.lower()}", "day", points, (-largest, largest)))
    for stage, losses in result.start_losses.items():
        shown = sorted(losses)[:_MOST_STARTS_SHOWN]
        points = [(rank, loss, INK) for rank, loss in enumerate(shown, 1)]
        plots.append(Dots(f"Loss of each start: {stage} fit", "rank", points, (0, shown[-1])))
    return plots


def _residuals(panel: Panel) -> list[tuple[float, float, str]]:
    points = []
    for number, trace in enumerate(panel.traces):
        ink = colour(number) if panel.of_follicles else INK
        for day, value in trace.measured:
            residual = value - np.interp(day, *trace.curve.T)
            if np.isfinite(residual):
                points.append((day, residual, ink))
    return points
