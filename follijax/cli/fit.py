"""`follijax fit`."""

import functools
import os
import shlex
import subprocess
from typing import Annotated

from typer import Argument, Context, Option

from follijax.cli import options
from follijax.cli.folders import OF_FITS, STUDY_FILES, ResultsFolder
from follijax.data.datasets import SIMULATED
from follijax.errors import require
from follijax.fitting.settings import Settings
from follijax.report.painters import painters_for
from follijax.runtime import hosts
from follijax.runtime.early_imports import import_while_compiling

_OF_ONE_MODEL = (
    "--model",
    "--fix",
    "--free",
    "--bounds",
    "--prior",
    "--shared",
    "--by-group",
    "--covariate",
)
Names = list[str] | None


def run(
    context: Context,
    inputs: Annotated[
        Names, Argument(metavar="INPUT...", help="Files, or a data set's name.")
    ] = None,
    model: Annotated[
        str | None, Option(metavar="life-cycle|FILE.py:NAME", help="By default, the paper's model.")
    ] = None,
    fix: Annotated[Names, Option(metavar="NAME=VALUE", help="Hold a parameter at a value.")] = None,
    free: Annotated[
        Names, Option(metavar="NAME", help="Also fit this parameter, such as s0.")
    ] = None,
    bounds: Annotated[
        Names, Option(metavar="NAME=LOW:HIGH", help="Other bounds for a parameter.")
    ] = None,
    noise: Annotated[
        Names,
        Option(
            metavar="SERIES=KIND",
            help="additive, proportional or combined. By default, least squares.",
        ),
    ] = None,
    prior: Annotated[
        Names,
        Option(metavar="NAME=KIND:CENTRE:SD", help="A normal or lognormal prior, or NAME=none."),
    ] = None,
    starts: Annotated[
        int, Option(metavar="N", help="Starting points of the search.")
    ] = Settings.starts,
    seed: options.Seed = 0,
    from_day: Annotated[
        float | None, Option("--from", metavar="DAY", help="The first day to fit.")
    ] = None,
    to_day: Annotated[
        float | None, Option("--to", metavar="DAY", help="The last day to fit.")
    ] = None,
    detection_limit: Annotated[
        float | None, Option(metavar="MM", help="A follicle that a scan missed is smaller.")
    ] = None,
    joint: Annotated[bool, Option("--joint", help="Fit diameters and hormones at once.")] = False,
    gauss_newton: Annotated[
        bool, Option(help="Finish the descent with Gauss-Newton steps.")
    ] = True,
    intervals: Annotated[
        str | None, Option(metavar="profile|bootstrap", help="Add 95% intervals.")
    ] = None,
    resamples: Annotated[
        int, Option(metavar="N", help="Refits of the bootstrap.")
    ] = Settings.resamples,
    solver: options.SolverOption = None,
    reference: options.Reference = None,
    species: options.Species = None,
    dominant_mm: options.DominantMm = None,
    primary: options.Primary = None,
    block: options.BlockColumns = None,
    factor: options.Factor = None,
    window: options.WindowOption = None,
    pool: Annotated[
        bool, Option("--pool", help="Also fit one mixed-effects model to the herd.")
    ] = False,
    shared: Annotated[
        Names, Option(metavar="NAME|none", help="With --pool: the same in all cows (nu, eta).")
    ] = None,
    by_group: Annotated[
        Names, Option(metavar="NAME|none", help="With --pool: may differ by group (all that vary).")
    ] = None,
    covariate: Annotated[
        Names,
        Option(
            metavar="NAME=COLUMN",
            help="With --pool: a column, such as weight, acts on a parameter.",
        ),
    ] = None,
    effects: Annotated[
        str | None,
        Option(
            metavar="correlated|independent", help="With --pool: the random effects (correlated)."
        ),
    ] = None,
    column: options.ColumnOption = None,
    sheet: options.SheetOption = None,
    replicates: options.Replicates = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    unchecked: options.Unchecked = False,
    distributed: options.Distributed = False,
    no_report: options.NoReport = False,
    out: options.Out = options.RESULTS,
) -> int:
    """Fit each cow, and compare the groups. With no input, fit a built-in simulated cow."""
    for flags, given in {
        "--shared and --by-group": shared or by_group,
        "--covariate and --effects": covariate or effects,
    }.items():
        require(pool or not given, f"{flags} go with --pool. Add that flag, or leave them out.")
    fixed = options.values_in("--fix", fix)
    bounded = options.ranges_in("--bounds", bounds)
    herd = options.herd_in(
        inputs or [SIMULATED],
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
    # A misspelt name must not wait for the fits.
    study_design = options.design_in(herd, reference, primary, block, factor, window)
    options.prepare(out)
    folder = ResultsFolder(out)
    folder.require_free((*STUDY_FILES, *OF_FITS))
    task = hosts.join(out, distributed)
    settings = Settings.of(
        fix=fixed,
        free=free or [],
        bounds=bounded,
        noise=options.pairs_in("--noise", noise, "SERIES=KIND"),
        priors=options.priors_in(prior),
        starts=starts,
        seed=seed,
        from_day=from_day,
        to_day=to_day,
        detection_limit=detection_limit,
        joint=joint,
        gauss_newton=gauss_newton,
        intervals=intervals,
        resamples=resamples,
        solver=solver,
    )
    if not no_report:
        import_while_compiling("follijax.report.study_figures")
    if len(herd) > 1:
        import_while_compiling("scipy.special")
    if len({cow.group for cow in herd.values()}) > 1:
        import_while_compiling("follijax.study.inference.pairs")

    # The painters start first, so that they import Matplotlib while this process imports JAX.
    with painters_for(0 if no_report else len(herd)) as painters:
        from follijax.cli.herd_run import HerdRun
        from follijax.cli.models import model_named
        from follijax.cli.study_run import finish, pooling_design

        chosen = None if model is None else model_named(model).model
        design = None
        if pool:
            design = pooling_design(
                herd, chosen, settings, shared, by_group, covariate, reference, effects
            )
        command = functools.partial(_command_with, context.obj)
        fits = HerdRun(herd, chosen, settings, folder, command, None if no_report else painters)
        if task:
            # Each process fits some cows. The first then finds all fits, as after an interruption.
            fits.fit_share(task.rank, task.size)
            painters.finish()
            if not task.finish():
                return 0
        return finish(fits, study_design, design)


def _command_with(given: list[str], flags: str) -> str:
    """Return the user's command, with these flags in place of those that they replace."""
    flag, value = flags.split(" ", 1)
    replaced = _OF_ONE_MODEL if flag == "--model" else (flag,)
    words = iter(part for word in given for part in _option_and_value(word))
    kept = []
    for word in words:
        if word not in replaced:
            kept.append(word)
            continue
        old_value = next(words)
        old_name, _, _ = old_value.partition("=")
        if flag == "--bounds" and not value.startswith(f"{old_name}="):
            kept += [word, old_value]  # These are another parameter's bounds.
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["follijax", *kept, flag, value])


def _option_and_value(word: str) -> list[str]:
    return word.split("=", 1) if word.startswith("--") else [word]
