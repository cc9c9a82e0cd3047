"""`follijax trial`."""

from typing import Annotated

from typer import Argument, Option

from follijax.cli import options
from follijax.cli.folders import TRIAL_FILES, remove_ours, require_ours, set_aside_other_page
from follijax.cli.terminal import progress, show, tell
from follijax.errors import require
from follijax.runtime import hosts

_PROTOCOL_HELP = "none, ovsynch, double-ovsynch, cidr-synch, two-pgf, or a CSV file."


def run(
    protocols: Annotated[list[str], Argument(metavar="PROTOCOL...", help=_PROTOCOL_HELP)],
    cows: Annotated[int, Option(metavar="N", help="How many cows receive each protocol.")] = 100,
    animals: Annotated[str, Option(metavar="heifers|lactating", help="The kind of animal.")] = "heifers",
    start_day: Annotated[
        str, Option(metavar="D|LOW:HIGH", help="Days since ovulation on day 0, or a range to draw evenly from.")
    ] = "0:21",
    days: Annotated[
        int | None, Option(metavar="N", help="The last day. By default 30, or 10 days after the last treatment.")
    ] = None,
    seed: options.Seed = 0,
    distributed: options.Distributed = False,
    no_report: options.NoReport = False,
    out: options.Out = options.RESULTS,
) -> None:
    """Try breeding protocols on the same simulated cows. This predicts no pregnancy, and is no veterinary advice."""
    require(start_day.count(":") < 2, f"--start-day takes D or LOW:HIGH, and not {start_day!r}.")
    options.prepare(out)
    require_ours(out, TRIAL_FILES)
    task = hosts.join(out, distributed)
    from follijax.trials.folder import TrialFolder
    from follijax.trials.plan import make_plan
    from follijax.trials.summary import summary_of, summary_text

    plan = make_plan(protocols, cows, animals, start_day.split(":") if ":" in start_day else start_day, days, seed)
    folder = TrialFolder(out, plan)
    if not task or task.rank == 0:
        for note in set_aside_other_page(out, for_trial=True):
            tell(note)
        remove_ours(out, TRIAL_FILES)
    with progress("Simulating cohorts of 128 cows") as update:
        folder.write_share(*((task.rank, task.size) if task else (0, 1)), update)
    if task and not task.finish():
        return
    counts, first_cohort = folder.gather()
    if not no_report:
        from follijax.report.trial_page import write_trial_page

        write_trial_page(out, plan, counts, first_cohort)
    folder.remove_parts()
    where = f"Results are in {out}{'' if no_report else f'; open {out}/index.html'}."
    show(summary_text(plan, summary_of(plan, counts)), where)
