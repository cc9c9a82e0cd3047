"""What follows the single fits: the study's tables, the pooled fit, and the study's page."""

from typing import TYPE_CHECKING

from follijax.cli.herd_run import HerdRun
from follijax.cli.terminal import progress
from follijax.data.csv_text import csv_text
from follijax.files import write_text
from follijax.report.study_page import write_study_page, write_tables
from follijax.study.description import Description
from follijax.study.design import StudyDesign

if TYPE_CHECKING:
    from follijax.study.pooling.population import Design
    from follijax.study.pooling.result import PoolResult


def run_study(
    run: HerdRun, study_design: StudyDesign, design: "Design | None", report: bool
) -> tuple[Description, "PoolResult | None"]:
    study = Description(list(run.records.values()), study_design, run.herd)
    write_tables(study, run.out)
    pooled = _pooled(run, design) if design else None
    if report:
        links = {label: folder.name for label, folder in run.folders.items() if label not in run.errors}
        write_study_page(study, run.out, links, run.errors, pooled)
    return study, pooled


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
    names = list(dict.fromkeys(name for parameters in result.cows.values() for name in parameters))
    rows = ([label, run.herd[label].group, *map(parameters.get, names)] for label, parameters in result.cows.items())
    write_text(run.out / "population-cows.csv", csv_text([["cow", "group", *names], *rows]))
    return result
