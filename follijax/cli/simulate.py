"""`follijax simulate`."""

import math
from typing import TYPE_CHECKING, Annotated

from typer import Option

from follijax.cli import options
from follijax.cli.folders import SIMULATION_FILES, remove_ours, require_ours
from follijax.cli.terminal import show, tell
from follijax.files import atomic, write_text

if TYPE_CHECKING:
    from follijax.models.base import Model
    from follijax.solvers.trajectory import Trajectory


def run(
    model: options.ModelArgument = None,
    model_file: options.ModelOption = None,
    changes: options.Set = None,
    days: options.DaysOption = None,
    step: options.StepOption = 0.1,
    method: Annotated[
        str | None, Option(metavar="moments|exact|muscl|upwind", help="By default moments; with --cells, exact.")
    ] = None,
    cells: Annotated[int | None, Option(metavar="N", help="Cells of the maturity grid (500).")] = None,
    solver: options.SolverOption = None,
    no_report: options.NoReport = False,
    out: options.Out = options.RESULTS,
) -> None:
    """Solve a model, and write trajectory.csv; with a density method, density.npz too."""
    options.prepare(out)
    require_ours(out, SIMULATION_FILES)
    import jax
    import numpy as np

    from follijax.cli.models import model_in
    from follijax.display import listed
    from follijax.solvers.odes.undeclared import about_values, warn_of
    from follijax.solvers.request import days_until
    from follijax.solvers.simulate import quietly_simulate
    from follijax.solvers.trajectory import Trajectory

    chosen, title, last = model_in(model, model_file, changes)
    saved = days_until(last if days is None else days, step)
    wave = quietly_simulate(chosen, saved, method=method, cells=cells, solver=solver)
    warn_of(about_values(chosen, saved[-1]))
    remove_ours(out, SIMULATION_FILES)  # They may be of another model.
    write_text(out / "trajectory.csv", wave.table().to_csv(index=False))
    has_density = vars(wave)["density"] is not None  # A plain ODE may have a variable of that name.
    if has_density:
        with atomic(out / "density.npz") as partial, partial.open("wb") as file:
            np.savez(file, day=saved, edges=np.asarray(wave.edges), density=np.asarray(wave.density))
    if not no_report:
        from follijax.report import model_figures, style

        style.write_png(out / "trajectory.png", model_figures.plot_trajectory(wave, f"{title}, simulated"))
        if has_density:
            style.write_png(
                out / "density.png", model_figures.plot_density(wave, f"{title}, simulated by {wave.method}")
            )
    if isinstance(wave, Trajectory):
        if chosen.structured_by:
            _tell_limits(chosen, wave)
        fired = {name: np.sort(log[np.isfinite(log)]) for name, log in jax.device_get(wave.trigger_days).items()}
        show(
            repr(wave),
            *(
                f"{name} fired on day(s): {listed(f'{day:.4g}' for day in log) or 'none'}."
                for name, log in fired.items()
            ),
        )
    else:
        day = float(wave.ovulation_day)
        end = (
            f"passes the ovulation threshold on day {day:.3f}"
            if day < math.inf
            else "stays under the ovulation threshold"
        )
        show(repr(wave), f"The integral of the summed maturity {end}.")
    show(f"Results are in {out}.")


def _tell_limits(model: "Model", wave: "Trajectory") -> None:
    from follijax.solvers.simulate import describe_exit, quietly_simulate

    if wave.closure:
        tell(f"Note: {wave.closure}")
    if wave.exit_day is not None and math.isfinite(wave.exit_day):
        # The moment ODEs cannot say how much left.
        with_loss = wave if wave.lost is not None else quietly_simulate(model, wave.days[-1:], cells=500)
        tell(f"Warning: {describe_exit(with_loss)}")  # type: ignore[arg-type]
