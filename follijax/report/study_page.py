"""A study's tables, and `index.html`, its one page."""

import math
import urllib.parse
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from follijax.conventions import ESTRADIOL, SIMULATED_PREFIX, SIZE
from follijax.data.cow import WARNING
from follijax.data.csv_text import csv_text
from follijax.display import significant
from follijax.files import write_bytes, write_text
from follijax.report.html import embedded, template
from follijax.report.workbook import write_workbook
from follijax.study import journal
from follijax.study.alignment import ORIGINS, aligned_means
from follijax.study.animals import ByMeasure
from follijax.study.description import Description
from follijax.study.records import Record

if TYPE_CHECKING:
    from follijax.study.pooling.result import PoolResult


def write_tables(study: Description, folder: Path) -> None:
    for name, (header, rows) in study.tables().items():
        if name != "comparisons" or len(study.design.groups) > 1:
            write_text(folder / f"{name}.csv", csv_text([header, *rows]))
    write_workbook(study, folder / "table.xlsx")


def write_study_page(
    study: Description,
    folder: Path,
    links: Mapping[str, str],
    errors: Mapping[str, object],
    pooled: "PoolResult | None",
) -> None:
    """`links` are the folders of the animals' own reports, and `errors` say why one has none."""
    from follijax.report.strip_plots import strip_plots  # Tables alone need no Matplotlib.

    pictures = _pictures(study, pooled, folder)
    ledger_lines = set(study.ledger.lines())
    assumptions = []
    odd_values = []
    for note in study.notes:
        if note.startswith(WARNING):
            odd_values.append(note)
        elif note not in ledger_lines:
            assumptions.append(note)
    cows = []
    for record, measures in zip(study.records, study.of_animals, strict=True):
        label = record.cow.label
        cows.append(_cow_row(record, measures, links.get(label), errors.get(label)))

    page = template("study").render(
        study=study,
        journal=journal,
        animals=len({record.cow.name for record in study.records}),
        credits=[note for note in study.notes if note.startswith(SIMULATED_PREFIX)],
        assumptions=assumptions,
        odd_values=odd_values,
        by_day=pictures.get("by-day"),
        profiles={origin: pictures.get(f"means-{origin}") for origin in ORIGINS},
        points=strip_plots(study),
        pooled=pooled,
        check=pictures.get("check"),
        has_fits=bool(links or errors),
        cows=cows,
    )
    write_text(folder / "index.html", page)


def _pictures(study: Description, pooled: "PoolResult | None", folder: Path) -> dict[str, str]:
    """Return the page's pictures by name, and write those that also have a file for editing."""
    from follijax.report.study_figures import by_day_figure, profile_figure
    from follijax.report.style import rendered

    figures = {"by-day": by_day_figure(study)}
    means = aligned_means(study.records)
    for origin in ORIGINS:
        figures[f"means-{origin}"] = profile_figure(means, origin, study.design.groups)
    pictures = {}
    for name, figure in figures.items():
        if figure:
            svg = rendered(figure, "svg")
            write_bytes(folder / f"{name}.svg", svg)
            pictures[name] = embedded(svg, "svg+xml")

    if pooled and pooled.predictive_check:
        from follijax.report.pool_figure import plot_predictive_check  # It needs JAX.

        pictures["check"] = embedded(rendered(plot_predictive_check(pooled), "png"))
    return pictures


def _cow_row(
    record: Record, measures: ByMeasure, link: str | None, error: object
) -> dict[str, object]:
    cow = record.cow
    fit = record.fit
    counts = [measures[name].value for name in ("waves", "ovulations")]
    warnings = len(fit.cautions()) if fit else 0
    ratings = []
    for series in (SIZE, ESTRADIOL):
        ratings.append(fit.rating(series) if fit and series in fit.scores else "")
    rmsd = significant(fit.size.rmsd, 2) if fit and fit.size else ""
    remark = f"{warnings} warning(s)" if warnings else ""
    return {
        "label": cow.label,
        "link": link and f"{urllib.parse.quote(link)}/report.html",
        "group": cow.group or "",
        "counts": ["" if math.isnan(count) else f"{count:.0f}" for count in counts],
        "ratings": ratings,
        "rmsd": rmsd,
        "remark": error or remark,
    }
