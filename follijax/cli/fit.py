"""`follijax fit`."""

from typing import Annotated

from typer import Argument, Option

from follijax.cli import options
from follijax.data.datasets import SIMULATED


def run(
    inputs: Annotated[list[str] | None, Argument(metavar="INPUT...", help="Files, or a data set's name.")] = None,
    model: Annotated[
        str | None, Option(metavar="life-cycle|FILE.py:NAME", help="By default, the paper's model.")
    ] = None,
    fix: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter at a value.")] = None,
    free: Annotated[list[str] | None, Option(metavar="NAME", help="Also fit this parameter, such as s0.")] = None,
    bounds: Annotated[list[str] | None, Option(metavar="NAME=LOW:HIGH", help="Other bounds for a parameter.")] = None,
    starts: Annotated[int, Option(metavar="N", help="Starting points of the search.")] = 32,
    seed: options.Seed = 0,
    from_day: Annotated[float | None, Option("--from", metavar="DAY", help="The wave's first day.")] = None,
    to_day: Annotated[float | None, Option("--to", metavar="DAY", help="The wave's last day.")] = None,
    detection_limit: Annotated[
        float | None, Option(metavar="MM", help="A follicle that a scan missed is smaller.")
    ] = None,
    joint: Annotated[bool, Option("--joint", help="Fit diameters and estradiol at once.")] = False,
    gauss_newton: Annotated[bool, Option(help="Finish the descent with Gauss-Newton steps.")] = True,
    intervals: Annotated[str | None, Option(metavar="profile|bootstrap", help="Add 95% intervals.")] = None,
    resamples: Annotated[int, Option(metavar="N", help="Refits of the bootstrap.")] = 1000,
    column: options.ColumnOption = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    no_report: options.NoReport = False,
    out: options.Out = options.RESULTS,
) -> int:
    """Fit each cow in the input; with no input, a built-in simulated cow."""
    fixed, bounded = options.values_in("--fix", fix), options.ranges_in("--bounds", bounds)
    herd = options.herd_in(inputs or [SIMULATED], column, date_order, encoding)
    options.prepare(out)
    from follijax.cli.herd_run import HerdRun
    from follijax.cli.models import model_named
    from follijax.fitting.settings import settings_of

    settings = settings_of(
        fix=fixed,
        free=free or [],
        bounds=bounded,
        starts=starts,
        seed=seed,
        from_day=from_day,
        to_day=to_day,
        detection_limit=detection_limit,
        joint=joint,
        gauss_newton=gauss_newton,
        intervals=intervals,
        resamples=resamples,
    )
    return HerdRun(herd, None if model is None else model_named(model).model, settings, out, report=not no_report).run()
