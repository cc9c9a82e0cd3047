"""`index.html`: one page for a whole study."""

import urllib.parse
from pathlib import Path

from matplotlib.figure import Figure

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.waves import find_waves
from follijax.display import significant
from follijax.files import write_bytes, write_text
from follijax.fitting.result import real_warnings
from follijax.report.html import template
from follijax.report.pool_figure import plot_predictive_check
from follijax.report.study_figures import MOST_WAVES, measure_figures, profile_figure
from follijax.report.style import embedded, rendered
from follijax.study.alignment import ORIGINS, aligned_means
from follijax.study.overview import Study, comparison_table, study_findings


def write_study_page(study: Study, folder: Path) -> None:
    records, profiles = list(study.records.values()), {}
    means = aligned_means(records)
    for origin in ORIGINS:
        if figure := profile_figure(means, origin, study.groups):
            write_bytes(folder / f"means-{origin}.svg", rendered(figure, "svg"))
            profiles[origin] = _picture(figure)
    waves = dict.fromkeys(row.wave for row in study.comparisons)
    pooled = study.pooled
    page = template("study").render(
        study=study,
        findings=study_findings(study),
        animals=len({record.cow.name for record in records}),
        profiles=profiles,
        points=[_picture(figure) for figure in measure_figures(records, study.groups).values()],
        most_waves=MOST_WAVES if len({key.wave for key in means}) > MOST_WAVES else None,
        comparisons={wave: comparison_table([row for row in study.comparisons if row.wave == wave]) for wave in waves},
        check=_picture(plot_predictive_check(pooled)) if pooled and pooled.predictive_check else None,
        cows=[_cow_row(study, label) for label in study.records],
    )
    write_text(folder / "index.html", page)


def _picture(figure: Figure) -> str:
    return embedded(rendered(figure, "png"))


def _cow_row(study: Study, label: str) -> dict[str, object]:
    cow, fit, _ = study.records[label]
    warnings = len(real_warnings(fit)) if fit else 0
    return {
        "label": label,
        "link": label in study.links and f"{urllib.parse.quote(study.links[label])}/report.html",
        "group": cow.group or "",
        "waves": len(find_waves(cow)),
        "ratings": [fit.rating(series) if fit and series in fit.scores else "" for series in (SIZE, ESTRADIOL)],
        "rmsd": significant(fit.size.rmsd, 2) if fit and fit.size else "",
        "remark": study.errors.get(label) or (f"{warnings} warning(s)" if warnings else ""),
    }
