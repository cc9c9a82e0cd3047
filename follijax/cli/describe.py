"""`follijax describe`."""

from typing import Annotated

from typer import Argument

from follijax.cli import options
from follijax.cli.folders import OF_FITS, PAGE, STUDY_FILES, ResultsFolder
from follijax.cli.terminal import show, tell, where_results_are


def run(
    inputs: Annotated[list[str], Argument(metavar="INPUT...", help="Files, or a data set's name.")],
    reference: options.Reference = None,
    species: options.Species = None,
    dominant_mm: options.DominantMm = None,
    primary: options.Primary = None,
    block: options.BlockColumns = None,
    factor: options.Factor = None,
    window: options.WindowOption = None,
    column: options.ColumnOption = None,
    sheet: options.SheetOption = None,
    replicates: options.Replicates = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    unchecked: options.Unchecked = False,
    no_report: options.NoReport = False,
    out: options.Out = options.RESULTS,
) -> None:
    """Write the waves, ovulations, hormones and differences between groups. This fits no model."""
    from follijax.report.study_page import write_study_page, write_tables
    from follijax.study.description import Description
    from follijax.study.records import record_of

    herd = options.herd_in(
        inputs,
        column=column,
        sheet=sheet,
        replicates=replicates,
        date_order=date_order,
        encoding=encoding,
        unchecked=unchecked,
        species=species,
        dominant_mm=dominant_mm,
        blocks=[*(block or []), *(factor or [])],
    )
    design = options.design_in(herd, reference, primary, block, factor, window)
    options.prepare(out)
    folder = ResultsFolder(out)
    folder.require_free(STUDY_FILES)

    study = Description([record_of(cow) for cow in herd.values()], design, herd)
    folder.set_aside(OF_FITS)
    folder.set_aside_other_page(for_trial=False)
    folder.clear(STUDY_FILES)
    with folder.writing(STUDY_FILES):
        write_tables(study, out)
        if not no_report:
            write_study_page(study, out, {}, {}, None)
    for note in (*herd.notes, *folder.notes):
        tell(note)
    show(str(study), where_results_are("", out, None if no_report else out / PAGE))
