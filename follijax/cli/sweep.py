"""`follijax sweep`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from follijax.cli import options
from follijax.cli.terminal import progress
from follijax.errors import InputError, require
from follijax.runtime import hosts
from follijax.runtime.early_imports import import_while_compiling

if TYPE_CHECKING:
    import pandas as pd

    from follijax.models.base import Model
    from follijax.sweeps.folder import SweepFolder

_FAN_MEMBERS = 150
_SCATTER_MEMBERS = 4000
_FAN_STEPS = 120


def run(
    model: options.ModelArgument = None,
    model_file: options.ModelOption = None,
    vary: Annotated[
        list[str] | None, Option(metavar="NAME=LOW:HIGH", help="A parameter and its range.")
    ] = None,
    samples: Annotated[
        int | None, Option(metavar="N", help="Members to draw by Sobol sampling (4096).")
    ] = None,
    grid: Annotated[
        int | None, Option(metavar="N", help="Instead, a grid of N values per parameter.")
    ] = None,
    table: Annotated[
        Path | None, Option(metavar="FILE", help="Instead, your members: CSV or Parquet.")
    ] = None,
    seed: options.Seed = 0,
    changes: options.Set = None,
    days: Annotated[float, Option(metavar="T", help="The last day.")] = 12.0,
    step: Annotated[
        float | None, Option(metavar="DT", help="Also keep trajectories, at this spacing.")
    ] = None,
    float32: Annotated[bool, Option("--float32", help="Solve in single precision.")] = False,
    solver: options.SolverOption = None,
    distributed: options.Distributed = False,
    coordinator: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Without those: process 0's address.")
    ] = None,
    processes: Annotated[
        int | None, Option(metavar="N", help="How many processes share the work.")
    ] = None,
    process_id: Annotated[
        int | None, Option(metavar="K", help="Which of them this is, from 0.")
    ] = None,
    no_report: options.NoReport = False,
    out: options.Out = options.RESULTS,
    batch_size: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Members that a device solves at once. By default it suits the device.",
        ),
    ] = None,
) -> None:
    """Solve many members of a model into members/*.parquet.

    Run it again to carry on after an interruption.
    """
    require(not (vary and table), "Choose --vary or --table, not both.")
    varied = _members_in(table) if table else options.ranges_in("--vary", vary)
    options.prepare(out)
    task = hosts.join(out, distributed, coordinator, processes, process_id)
    from follijax.cli.models import model_in
    from follijax.sweeps.folder import SweepFolder
    from follijax.sweeps.sweep import SweepOptions, write_share

    chosen = model_in(model, model_file, changes)
    how = SweepOptions(
        samples=samples,
        grid=grid,
        seed=seed,
        days=days,
        step=step,
        float32=float32,
        solver=solver,
        batch_size=batch_size,
    )
    if not (table or grid):
        import_while_compiling("scipy.stats")
    if not no_report:
        import_while_compiling("follijax.report.model_figures")
    rank, size = (task.rank, task.size) if task else (0, 1)
    with progress("Solving members") as update:
        failed = write_share(out, chosen.model, varied, how, rank, size, update)
    if not task or task.finish():
        folder = SweepFolder(out)
        failed = folder.failures() if task else failed
        members = folder.settings()["members"]
        if not no_report and failed < members:
            _draw(folder, chosen.model, f"{chosen.title}: {members:,} simulated members", days)
        print(
            f"Solved {members:,} members, of which {failed:,} are invalid or failed. "
            f"Results are in {out}."
        )


def _members_in(path: Path) -> "pd.DataFrame":
    import pandas as pd

    try:
        if path.suffix == ".parquet":
            return pd.read_parquet(path)
        with path.open(encoding="utf-8-sig") as file:
            header = file.readline()
        separator = max(",;\t", key=header.count)
        decimal = "," if separator == ";" else "."
        return pd.read_csv(path, sep=separator, decimal=decimal, index_col=False)
    except ValueError as error:
        cause, *_ = str(error).splitlines()
        raise InputError(f"{path} is not a table with a column per parameter: {cause}") from error


def _draw(folder: "SweepFolder", model: "Model", title: str, days: float) -> None:
    from follijax.report import model_figures, style
    from follijax.sweeps.sweep import sweep

    sample = folder.sample(_SCATTER_MEMBERS).to_pandas()
    varied = [name for name in sample if name in folder.settings()["parameters"]]
    usable = sample.loc[sample["ok"], varied]
    if not len(usable):
        return

    # The folder need not hold trajectories, so a few members are solved again.
    shown = usable.sample(min(len(usable), _FAN_MEMBERS), random_state=0)
    curves = sweep(model, shown, days=days, step=days / _FAN_STEPS)
    figure = model_figures.plot_sweep(curves, sample, varied, title)
    style.write_png(folder.path / "sweep.png", figure)
