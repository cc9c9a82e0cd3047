"""`follijax check`."""

import sys
from typing import Annotated

from typer import Argument

from follijax.cli import options
from follijax.cli.terminal import tell
from follijax.data.cow import tidy_csv


def run(
    inputs: Annotated[list[str], Argument(metavar="INPUT...", help="Files, or a data set's name.")],
    column: options.ColumnOption = None,
    sheet: options.SheetOption = None,
    replicates: options.Replicates = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    unchecked: options.Unchecked = False,
    species: options.Species = None,
) -> None:
    """Print the measurements as a tidy table, and on standard error what became of each cell."""
    herd = options.herd_in(
        inputs,
        column=column,
        sheet=sheet,
        replicates=replicates,
        date_order=date_order,
        encoding=encoding,
        unchecked=unchecked,
        species=species,
    )
    for note in herd.notes:
        tell(note)
    sys.stdout.write(tidy_csv(herd))
