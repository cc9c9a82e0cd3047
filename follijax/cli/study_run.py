"""What follows the single fits: comparing groups, pooling the herd, and the study's page."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from follijax.cli.herd_run import HerdRun
from follijax.cli.terminal import progress
from follijax.data.csv_text import csv_text
from follijax.display import aligned
from follijax.files import write_text
from follijax.study.comparisons import Comparison, comparisons
from follijax.study.overview import Study, comparison_table, study_findings

if TYPE_CHECKING:
    from follijax.study.pooling.population import Design
    from follijax.study.pooling.result import PoolResult

_STUDY_FILES = ("index.html", "comparisons.csv", "means-emergence.svg", "means-deviation.svg")
_POOL_FILES = ("population.csv", "population.json", "population-cows.csv", "population-correlations.csv")


def run_study(run: HerdRun, groups: Sequence[str], design: "Design | None", report: bool) -> Study:
    for name in (*_STUDY_FILES, *_POOL_FILES):  # they are of an earlier run, whose cows or settings may differ
        (run.out / name).unlink(missing_ok=True)
    compared = comparisons(list(run.records.values()), groups) if len(groups) > 1 else []
    if len(groups) > 1:
        write_text(run.out / "comparisons.csv", csv_text([Comparison._fields, *compared]))
    study = Study(
        records=run.records,
        links={label: folder.name for label, folder in run.folders.items() if label not in run.errors},
        errors={label: str(error) for label, error in run.errors.items()},
        groups=groups,
        comparisons=compared,
        pooled=_pooled(run, design) if design else None,
        notes=[note for note in run.herd.notes if note.startswith("simulated-")],
    )
    if report:
        from follijax.report.study_page import write_study_page

        write_study_page(study, run.out)
    return study


def study_lines(study: Study) -> list[str]:
    lines = study_findings(study) if len(study.records) > 1 else []
    for wave in dict.fromkeys(row.wave for row in study.comparisons if row.p_adjusted < 0.05):
        rows = [row for row in study.comparisons if row.wave == wave and row.p_adjusted < 0.05]
        lines += [f"Wave {wave}:", *aligned(comparison_table(rows))]
    return [*lines, *([str(study.pooled)] if study.pooled else [])]


def _pooled(run: HerdRun, design: "Design") -> "PoolResult":
    from follijax.study.pooling.inference import Correlation, PopulationRow
    from follijax.study.pooling.pool import pool_from
    from follijax.study.pooling.result import save_pool

    fits = {label: record.fit for label, record in run.records.items() if record.fit}
    with progress("Pooling the herd") as update:
        result = pool_from(run.herd, fits, run.model, run.settings, design, update)
    save_pool(result, run.out / "population.json")
    write_text(run.out / "population.csv", csv_text([PopulationRow._fields, *result.rows]))
    if result.correlations:
        write_text(run.out / "population-correlations.csv", csv_text([Correlation._fields, *result.correlations]))
    names = list(dict.fromkeys(name for own in result.cows.values() for name in own))
    rows = ([label, run.herd[label].group, *map(own.get, names)] for label, own in result.cows.items())
    write_text(run.out / "population-cows.csv", csv_text([["cow", "group", *names], *rows]))
    return result
