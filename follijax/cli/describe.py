"""`follijax describe`."""

from typing import Annotated

from typer import Argument

from follijax.cli import options
from follijax.cli.folders import OF_FITS, STUDY_FILES, remove_ours, require_ours, set_aside, set_aside_other_page
from follijax.cli.terminal import show, tell, where_results_are


def run(
    inputs: Annotated[list[str], Argument(metavar="INPUT...", help="Files, or a data set's name.")],
    reference: options.Reference = None,
    species: options.Species = None,
    dominant_mm: options.DominantMm = None,
    primary: options.Primary = None,
    block: options.Block = None,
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
    """Write the waves, ovulations, means by day and differences between groups. This fits no model."""
    blocks = [*(block or []), *(factor or [])]
    herd = options.herd_in(inputs, column, sheet, replicates, date_order, encoding, unchecked, species, dominant_mm, blocks)
    design = options.design_in(herd, reference, primary, block, factor, window)
    options.prepare(out)
    require_ours(out, STUDY_FILES)
    from follijax.report.study_page import write_study_page, write_tables
    from follijax.study.description import Description
    from follijax.study.records import record_of

    study = Description([record_of(cow) for cow in herd.values()], design, herd)
    moved = set_aside(out, out, OF_FITS) + set_aside_other_page(out, for_trial=False)
    remove_ours(out, STUDY_FILES)
    write_tables(study, out)
    if not no_report:
        write_study_page(study, out, {}, {}, None)
    for note in (*herd.notes, *moved):
        tell(note)
    show(str(study), where_results_are("", out, None if no_report else out / "index.html"))
