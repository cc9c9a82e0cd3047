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
from follijax.report.workbook import write_workbook
from follijax.study import journal
from follijax.study.animals import ByMeasure
from follijax.study.description import Description
from follijax.study.records import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
    """`links` are the folders of the animals' own reports, and `errors` say why an animal has none."""
    from follijax.report.html import template
    from follijax.report.study_figures import by_day_figure, measure_figures, profile_figure
    from follijax.report.style import embedded, rendered
    from follijax.study.alignment import ORIGINS, aligned_means

    def picture(figure: "Figure | None", file: str | None = None) -> str | None:
        if figure and file:
            write_bytes(folder / file, rendered(figure, "svg"))
        return embedded(rendered(figure, "png")) if figure else None

    check = None
    means = aligned_means(study.records)
    groups = study.design.groups
    if pooled and pooled.predictive_check:
        from follijax.report.pool_figure import plot_predictive_check

        check = picture(plot_predictive_check(pooled))
    ledger_lines = set(study.ledger.lines())
    assumptions = []
    odd_values = []
    for note in study.notes:
        if note.startswith(WARNING):
            odd_values.append(note)
        elif note not in ledger_lines:
            assumptions.append(note)
    by_day = picture(by_day_figure(study), "by-day.svg")
    profiles = {}
    for origin in ORIGINS:
        profiles[origin] = picture(profile_figure(means, origin, groups), f"means-{origin}.svg")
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
        by_day=by_day,
        profiles=profiles,
        points=[picture(figure) for figure in measure_figures(study)],
        pooled=pooled,
        check=check,
        has_fits=bool(links or errors),
        cows=cows,
    )
    write_text(folder / "index.html", page)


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
