"""`follijax trial`."""

from typing import Annotated

from typer import Argument, Option

from follijax.cli import options
from follijax.cli.folders import PAGE, TRIAL_FILES, ResultsFolder
from follijax.cli.terminal import progress, show, tell, where_results_are
from follijax.errors import require
from follijax.runtime import hosts
from follijax.runtime.early_imports import import_while_compiling

_PROTOCOL_HELP = "none, ovsynch, double-ovsynch, cidr-synch, two-pgf, or a CSV file."


def run(
    protocols: Annotated[list[str], Argument(metavar="PROTOCOL...", help=_PROTOCOL_HELP)],
    cows: Annotated[int, Option(metavar="N", help="How many cows receive each protocol.")] = 100,
    animals: Annotated[
        str, Option(metavar="heifers|lactating", help="The kind of animal.")
    ] = "heifers",
    start_day: Annotated[
        str,
        Option(
            metavar="D|LOW:HIGH",
            help="Days since ovulation on day 0, or a range to draw evenly from.",
        ),
    ] = "0:21",
    days: Annotated[
        int | None,
        Option(
            metavar="N", help="The last day. By default 30, or 10 days after the last treatment."
        ),
    ] = None,
    seed: options.Seed = 0,
    distributed: options.Distributed = False,
    no_report: options.NoReport = False,
    out: options.Out = options.RESULTS,
) -> None:
    """Experimental: try breeding protocols on the same simulated cows.

    The model misses published results. It predicts no pregnancy, and is no veterinary advice.
    """
    require(start_day.count(":") < 2, f"--start-day takes D or LOW:HIGH, and not {start_day!r}.")
    options.prepare(out)
    results = ResultsFolder(out)
    results.require_free(TRIAL_FILES)
    task = hosts.join(out, distributed)
    from follijax.trials.folder import TrialFolder
    from follijax.trials.plan import make_plan
    from follijax.trials.summary import summary_of, summary_text

    start_days = start_day.split(":") if ":" in start_day else start_day
    plan = make_plan(protocols, cows, animals, start_days, days, seed)
    folder = TrialFolder(out, plan)
    rank, size = (task.rank, task.size) if task else (0, 1)
    if rank == 0:
        results.set_aside_other_page(for_trial=True)
        results.clear(TRIAL_FILES)
    for module in ("scipy.special", "pyarrow.dataset", "pyarrow.parquet"):
        import_while_compiling(module)
    if not no_report:
        import_while_compiling("follijax.report.trial_page")
    with progress("Simulating cohorts of 128 cows") as update:
        folder.write_share(rank, size, update)
    if task and not task.finish():
        return

    with results.writing(TRIAL_FILES):
        counts, first_cohort = folder.gather()
        if not no_report:
            from follijax.report.trial_page import write_trial_page

            write_trial_page(out, plan, counts, first_cohort)
    folder.remove_parts()
    for note in results.notes:
        tell(note)
    page = None if no_report else out / PAGE
    show(summary_text(plan, summary_of(plan, counts)), where_results_are("", out, page))
