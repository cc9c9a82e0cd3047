"""`follijax fit` after the single fits: the study's tables, the pooled fit and the page."""

from typing import TYPE_CHECKING

from follijax.cli.folders import OF_FITS, PAGE, POOL_FILES, STUDY_FILES
from follijax.cli.herd_run import HerdRun
from follijax.cli.terminal import progress, show, tell, where_results_are
from follijax.data.cow import Herd
from follijax.data.csv_text import csv_text
from follijax.data.scans import has_only_other_hormones
from follijax.errors import InputError, require
from follijax.files import write_text
from follijax.fitting.settings import Settings
from follijax.models.base import Model
from follijax.report.study_page import write_study_page, write_tables
from follijax.study.description import Description
from follijax.study.design import StudyDesign

# Pooling is imported only where it is asked for, since it needs SciPy.
if TYPE_CHECKING:
    from follijax.study.pooling.population import Design
    from follijax.study.pooling.result import PoolResult


def pooling_design(
    herd: Herd,
    model: Model | None,
    settings: Settings,
    shared: list[str] | None,
    by_group: list[str] | None,
    covariate: list[str] | None,
    reference: str | None,
    effects: str | None,
) -> "Design":
    """A herd that cannot be pooled is refused here, before its cows are fitted."""
    from follijax.study.pooling.pool import check_herd, population_of
    from follijax.study.pooling.population import Design

    def names_in(given: list[str] | None) -> list[str] | None:
        return [name for name in given if name != "none"] if given else None

    check_herd(herd, reference)
    covariates: dict[str, list[str]] = {}
    for text in covariate or ():
        parameter, _, column = text.partition("=")
        require(parameter and column, "--covariate takes NAME=COLUMN, as in xi=weight.")
        covariates.setdefault(parameter.strip(), []).append(column.strip())
    design = Design(
        names_in(shared), names_in(by_group), reference, covariates, effects or Design.effects
    )
    population_of(herd, model, settings, design)
    return design


def finish(run: HerdRun, study_design: StudyDesign, pooling: "Design | None") -> int:
    """Fit the cows, write and print all results, and return the exit status."""
    folder = run.results
    had_summary = (run.out / "summary.csv").exists()
    folder.set_aside(POOL_FILES)
    folder.set_aside_other_page(for_trial=False)
    folder.clear((*STUDY_FILES, "summary.csv"))
    with folder.writing((*STUDY_FILES, *OF_FITS, *run.files())):
        run.fit_all(always_summarises=had_summary)
        if not (pooling or run.has_anything_to_describe()):
            raise next(iter(run.errors.values()))
        study = Description(list(run.records.values()), study_design, run.herd)
        write_tables(study, run.out)
        pooled = _pooled(run, pooling) if pooling else None
        if run.painters:
            links = {
                label: path.name for label, path in run.folders.items() if label not in run.errors
            }
            write_study_page(study, run.out, links, run.errors, pooled)
            run.painters.finish()
    if len(run.errors) == len(run.herd) and not pooled:
        first_error = next(iter(run.errors.values()))
        raise InputError(
            f"{first_error} No cow could be fitted, but the study's tables are in {run.out}."
        )
    _print_results(run, study, pooled)

    # It is no failure that a cow who was only bled has no fit.
    expected = {
        label for label, cow in run.herd.items() if not has_only_other_hormones(cow, run.herd)
    }
    if pooled:  # Animals with too few samples for a fit of their own still count in it.
        return int(not pooled.converged or not expected <= pooled.cows.keys())
    return int(bool(expected & run.errors.keys()))


def _print_results(run: HerdRun, study: Description, pooled: "PoolResult | None") -> None:
    is_a_herd = len(run.herd) > 1
    for note in (*run.herd.notes, *run.results.notes):  # Only now, so that an error stands alone.
        tell(note)
    if pooled and study.design.columns:
        tell(
            "Warning: The pooled fit does not use --block and --factor. "
            "Give it --covariate NAME=COLUMN."
        )
    show(*run.lines())
    if is_a_herd:
        show(str(study))
    if pooled:
        show(str(pooled))
    if is_a_herd:
        page = run.out / PAGE
    else:
        (folder,) = run.folders.values()
        page = folder / "report.html"
    opening = f"Fitted {len(run.herd) - len(run.errors)} of {len(run.herd)}. "
    show(where_results_are(opening, run.out, page if run.painters else None))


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
        write_text(
            run.out / "population-correlations.csv",
            csv_text([Correlation._fields, *result.correlations]),
        )
    names: dict[str, float] = {}
    for parameters in result.cows.values():
        names |= parameters
    rows = (
        [label, run.herd[label].group, *map(parameters.get, names)]
        for label, parameters in result.cows.items()
    )
    write_text(run.out / "population-cows.csv", csv_text([["cow", "group", *names], *rows]))
    return result
