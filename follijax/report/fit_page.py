"""The self-contained report of one fit."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from follijax.files import write_bytes
from follijax.fitting import result as wording
from follijax.fitting.result import FitResult
from follijax.report.fit_drawing import FitDrawing
from follijax.report.fit_figures import drawing_of
from follijax.report.html import Dots, template
from follijax.report.painters import PICTURE, Unpainted
from follijax.report.profile_figure import plot_profiles
from follijax.report.style import INK, colour, embedded, rendered
from follijax.study.observed import MeasureRow, measure_table

_MODELS = {
    "CompetingFollicles": "the competition model of Christhuraj, Iuliano and Lange",
    "LifeCycle": "the life-cycle model, which is follijax's own extension of the paper's",
}


def report_of(
    result: FitResult,
    measures: Sequence[MeasureRow],
    command: Callable[[str], str],
    folder: Path,
    odd_values: Sequence[str],
) -> Unpainted:
    """Return the page, with its main picture still to be drawn. `command` turns flags into the command to try."""
    drawing = drawing_of(result, measures)
    profiles = None
    kind = type(result.model).__name__
    if result.profiles:
        write_bytes(folder / "profiles.png", png := rendered(plot_profiles(result), "png"))
        profiles = embedded(png)
    ratings = [verdict.rating for verdict in result.verdicts.values()]
    ratings.sort(key=lambda rating: rating != "poor")
    lines = (line.partition("\n") for line in wording.verdict_lines(result, command))
    page = template("report").render(
        result=result,
        model=_MODELS.get(kind, f"the model {kind}"),
        verdicts=[
            (rating, text, attempt)
            for rating, (text, _, attempt) in zip(ratings, lines, strict=True)
        ],
        warnings=[*odd_values, *result.cautions()],
        picture=PICTURE,
        measures=measure_table(measures),
        parameters=wording.parameter_table(result),
        findings=wording.findings(result),
        notes=wording.notes(result),
        profiles=profiles,
        checks=_checks(result, drawing),
    )
    return Unpainted(folder, page, drawing)


def _checks(result: FitResult, drawing: FitDrawing) -> list[Dots]:
    """Residuals of each series, and the sorted losses of each stage's starts."""
    plots = []
    for panel in drawing.panels:
        points = []
        for k, trace in enumerate(panel.traces):
            ink = colour(k) if panel.of_follicles else INK
            for day, value in trace.measured:
                fitted = np.interp(day, *trace.curve.T)
                points.append((day, value - fitted, ink))
        if points := [point for point in points if np.isfinite(point[1])]:
            most = max(1e-9, *(abs(residual) for _, residual, _ in points))
            plots.append(
                Dots(
                    f"Residuals: {panel.title.partition(':')[0].lower()}",
                    "day",
                    points,
                    (-most, most),
                )
            )
    for stage, losses in result.start_losses.items():
        points = [(rank, loss, INK) for rank, loss in enumerate(sorted(losses)[:200], 1)]
        plots.append(Dots(f"Loss of each start: {stage} fit", "rank", points, (0, points[-1][1])))
    return plots
