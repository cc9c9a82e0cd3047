"""`follijax simulate`."""

from typing import Annotated

from typer import Option

from follijax.cli import options
from follijax.cli.folders import SIMULATION_FILES, ResultsFolder
from follijax.cli.terminal import show, tell

Method = Annotated[
    str | None,
    Option(metavar="moments|exact|muscl|upwind", help="By default moments; with --cells, exact."),
]


def run(
    model: options.ModelArgument = None,
    model_file: options.ModelOption = None,
    changes: options.Set = None,
    days: options.DaysOption = None,
    step: options.StepOption = 0.1,
    method: Method = None,
    cells: Annotated[
        int | None, Option(metavar="N", help="Cells of the maturity grid (500).")
    ] = None,
    solver: options.SolverOption = None,
    no_report: options.NoReport = False,
    out: options.Out = options.RESULTS,
) -> None:
    """Solve a model, and write trajectory.csv; with a density method, density.npz too."""
    options.prepare(out)
    folder = ResultsFolder(out)
    folder.require_free(SIMULATION_FILES)
    from follijax.cli.models import model_in
    from follijax.cli.simulation_run import SimulationRun

    simulation = SimulationRun(
        model_in(model, model_file, changes), days, step, method, cells, solver
    )
    folder.clear(SIMULATION_FILES)  # They may be of another model.
    with folder.writing(SIMULATION_FILES):
        simulation.write_numbers(out)
        if not no_report:
            simulation.write_pictures(out)
    for text in (*simulation.limits(), *folder.notes):
        tell(text)
    show(*simulation.lines(), f"Results are in {out}.")
