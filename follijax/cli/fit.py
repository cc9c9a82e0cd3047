"""`follijax fit`."""

import os
import shlex
import subprocess
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from follijax.cli import options
from follijax.cli.folders import OF_FITS, STUDY_FILES, require_ours
from follijax.cli.terminal import show, tell, where_results_are
from follijax.data.scans import has_only_other_hormones
from follijax.data.datasets import SIMULATED
from follijax.errors import InputError, require
from follijax.fitting.settings import Settings
from follijax.runtime import hosts

if TYPE_CHECKING:
    from follijax.data.cow import Herd
    from follijax.models.base import Model
    from follijax.study.pooling.population import Design

_OF_ONE_MODEL = ("--model", "--fix", "--free", "--bounds", "--prior", "--shared", "--by-group", "--covariate")
Names = list[str] | None


def run(
    context: Context,
    inputs: Annotated[Names, Argument(metavar="INPUT...", help="Files, or a data set's name.")] = None,
    model: Annotated[
        str | None, Option(metavar="life-cycle|FILE.py:NAME", help="By default, the paper's model.")
    ] = None,
    fix: Annotated[Names, Option(metavar="NAME=VALUE", help="Hold a parameter at a value.")] = None,
    free: Annotated[Names, Option(metavar="NAME", help="Also fit this parameter, such as s0.")] = None,
    bounds: Annotated[Names, Option(metavar="NAME=LOW:HIGH", help="Other bounds for a parameter.")] = None,
    noise: Annotated[
        Names, Option(metavar="SERIES=KIND", help="additive, proportional or combined. By default, least squares.")
    ] = None,
    prior: Annotated[
        Names, Option(metavar="NAME=KIND:CENTRE:SD", help="A normal or lognormal prior, or NAME=none.")
    ] = None,
    starts: Annotated[int, Option(metavar="N", help="Starting points of the search.")] = Settings.starts,
    seed: options.Seed = 0,
    from_day: Annotated[float | None, Option("--from", metavar="DAY", help="The first day to fit.")] = None,
    to_day: Annotated[float | None, Option("--to", metavar="DAY", help="The last day to fit.")] = None,
    detection_limit: Annotated[
        float | None, Option(metavar="MM", help="A follicle that a scan missed is smaller.")
    ] = None,
    joint: Annotated[bool, Option("--joint", help="Fit diameters and hormones at once.")] = False,
    gauss_newton: Annotated[bool, Option(help="Finish the descent with Gauss-Newton steps.")] = True,
    intervals: Annotated[str | None, Option(metavar="profile|bootstrap", help="Add 95% intervals.")] = None,
    resamples: Annotated[int, Option(metavar="N", help="Refits of the bootstrap.")] = Settings.resamples,
    solver: options.SolverOption = None,
    reference: options.Reference = None,
    species: options.Species = None,
    dominant_mm: options.DominantMm = None,
    primary: options.Primary = None,
    block: options.Block = None,
    factor: options.Factor = None,
    window: options.WindowOption = None,
    pool: Annotated[bool, Option("--pool", help="Also fit one mixed-effects model to the herd.")] = False,
    shared: Annotated[Names, Option(metavar="NAME|none", help="With --pool: the same in all cows (nu, eta).")] = None,
    by_group: Annotated[
        Names, Option(metavar="NAME|none", help="With --pool: may differ by group (all that vary).")
    ] = None,
    covariate: Annotated[
        Names, Option(metavar="NAME=COLUMN", help="With --pool: a column, such as weight, acts on a parameter.")
    ] = None,
    effects: Annotated[
        str | None, Option(metavar="correlated|independent", help="With --pool: the random effects (correlated).")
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
    """Fit each cow in the input, and compare the groups; with no input, fit a built-in simulated cow."""
    fixed, bounded = options.values_in("--fix", fix), options.ranges_in("--bounds", bounds)
    require(
        pool or not (shared or by_group), "--shared and --by-group go with --pool. Add that flag, or leave them out."
    )
    require(
        pool or not (covariate or effects),
        "--covariate and --effects go with --pool. Add that flag, or leave them out.",
    )
    blocks = [*(block or []), *(factor or [])]
    herd = options.herd_in(
        inputs or [SIMULATED], column, sheet, replicates, date_order, encoding, unchecked, species, dominant_mm, blocks
    )
    # A misspelt name must not wait for the fits.
    study_design = options.design_in(herd, reference, primary, block, factor, window)
    options.prepare(out)
    require_ours(out, (*STUDY_FILES, *OF_FITS))
    task = hosts.join(out, distributed)
    from follijax.cli.herd_run import HerdRun
    from follijax.cli.models import model_named
    from follijax.cli.study_run import run_study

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
    chosen = None if model is None else model_named(model).model
    design = _design(herd, chosen, settings, (shared, by_group, covariate), reference, effects) if pool else None
    fits = HerdRun(herd, chosen, settings, out, lambda flags: _command_with(context.obj, flags))
    if (
        task
    ):  # Each process fits some cows. The first then finds all their fits in the folder, as after an interruption.
        fits.fit_share(task.rank, task.size, report=not no_report)
        if not task.finish():
            return 0
    fits.run(report=not no_report)
    if not (pool or fits.has_anything_to_describe()):
        raise next(iter(fits.errors.values()))
    study, pooled = run_study(fits, study_design, design, report=not no_report)
    if len(fits.errors) == len(herd) and not pooled:
        raise InputError(
            f"{next(iter(fits.errors.values()))} No cow could be fitted, but the study's tables are in {out}."
        )
    for note in (*herd.notes, *fits.notes):  # Only now, so that an error stands alone.
        tell(note)
    if pooled and blocks:
        tell("Warning: The pooled fit does not use --block and --factor. Give it --covariate NAME=COLUMN.")
    show(*fits.lines(), *([str(study)] if len(herd) > 1 else []), *([str(pooled)] if pooled else []))
    first_page = out / "index.html" if len(herd) > 1 else next(iter(fits.folders.values())) / "report.html"
    opening = f"Fitted {len(herd) - len(fits.errors)} of {len(herd)}. "
    show(where_results_are(opening, out, None if no_report else first_page))
    # It is no failure that a cow who was only bled has no fit.
    expected = {label for label, cow in herd.items() if not has_only_other_hormones(cow, herd)}
    if pooled:  # Animals with too few samples for a fit of their own still count in it.
        return int(not pooled.converged or not expected <= pooled.cows.keys())
    return int(bool(expected & fits.errors.keys()))


def _design(
    herd: "Herd",
    model: "Model | None",
    settings: Settings,
    names: tuple[Names, ...],
    reference: str | None,
    effects: str | None,
) -> "Design":
    """A herd that cannot be pooled is refused here, before its cows are fitted."""
    from follijax.study.pooling.pool import check_herd, population_of
    from follijax.study.pooling.population import Design

    check_herd(herd, reference)
    shared, by_group = ([name for name in given if name != "none"] if given else None for given in names[:2])
    covariates: dict[str, list[str]] = {}
    for parameter, _, column in (text.partition("=") for text in names[2] or ()):
        require(parameter and column, "--covariate takes NAME=COLUMN, as in xi=weight.")
        covariates.setdefault(parameter.strip(), []).append(column.strip())
    design = Design(shared, by_group, reference, covariates, effects or Design.effects)
    population_of(herd, model, settings, design)
    return design


def _command_with(given: list[str], flags: str) -> str:
    """Return the user's command, with these flags in place of those that they replace."""
    flag, value = flags.split(" ", 1)
    replaced, kept = _OF_ONE_MODEL if flag == "--model" else (flag,), []
    words = iter(part for word in given for part in (word.split("=", 1) if word.startswith("--") else [word]))
    for word in words:
        option = [word, next(words)] if word in replaced else [word]
        is_another_bound = flag == "--bounds" and option[-1].partition("=")[0] != value.partition("=")[0]
        kept += option if len(option) == 1 or is_another_bound else []
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)(["follijax", *kept, flag, value])
