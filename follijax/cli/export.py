"""`follijax export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from follijax.cli import options
from follijax.cli.terminal import tell


def run(
    fit: options.Fit,
    petab: Annotated[Path, Option(metavar="DIR", help="The folder for the PEtab problem.")],
    model_file: options.ModelOption = None,
) -> None:
    """Write a fit as PEtab v1 with SBML, for pyPESTO, COPASI or Data2Dynamics."""
    options.prepare(petab)
    from follijax.cli.models import stored_fit
    from follijax.report.petab import export_petab

    for left_out in export_petab(stored_fit(fit, model_file), petab):
        tell(left_out)
    print(f"Wrote {petab / 'problem.yaml'}.")
