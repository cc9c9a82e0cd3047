"""`follijax describe`."""

from typing import Annotated

from typer import Argument

from follijax.cli import options
from follijax.cli.folders import OF_FITS, STUDY_FILES, remove_ours, require_ours, set_aside, set_aside_other_page
from follijax.cli.terminal import show, tell


def run(
    inputs: Annotated[list[str], Argument(metavar="INPUT...", help="Files, or a data set's name.")],
    reference: options.Reference = None,
    species: options.Species = None,
    dominant_mm: options.DominantMm = None,
    primary: options.Primary = None,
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
    herd = options.herd_in(inputs, column, sheet, replicates, date_order, encoding, unchecked, species, dominant_mm)
    options.prepare(out)
    require_ours(out, STUDY_FILES)
    from follijax.report.study_page import write_study_page, write_tables
    from follijax.study.description import describe

    study = describe(herd, reference=reference, primary=primary or [])
    moved = set_aside(out, out, OF_FITS) + set_aside_other_page(out, for_trial=False)
    remove_ours(out, STUDY_FILES)
    write_tables(study, out)
    if not no_report:
        write_study_page(study, out, {}, {}, None)
    for note in (*herd.notes, *moved):
        tell(note)
    show(str(study), f"Results are in {out}{'' if no_report else f'; open {out}/index.html'}.")
