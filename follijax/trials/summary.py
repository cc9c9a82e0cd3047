"""A trial's counts, which can be added up cohort by cohort in bounded memory."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from follijax.display import aligned, wrapped
from follijax.trials.evidence import known_faults
from follijax.trials.plan import NOTICE, Tables, TrialPlan

BINS_A_DAY = 4
NOT_CYCLING = -1
"""Stands for the start day of a cow who had not ovulated before the trial."""
_SUMMED = (
    "cows",
    "ovulated",
    "judged",
    "synchronised",
    "events",
    "multiple",
    "first_ovulation_day",
)


class Counts(NamedTuple):
    """`cows` is by group and whole start day.

    `ovulations` counts cows by group and quarter of a day.
    """

    cows: pd.DataFrame
    ovulations: pd.Series

    @classmethod
    def of(cls, tables: Tables) -> "Counts":
        # An event is one cow's ovulation of one or more follicles at once.
        follicles = tables.ovulations.groupby(["group", "cow", "day"]).size()
        events = follicles.rename("follicles").reset_index()
        events = events.assign(events=1, multiple=events.follicles > 1)
        by_cow = events.groupby(["group", "cow"])[["events", "multiple"]].sum()

        cows = tables.cows.join(by_cow, on=["group", "cow"])
        cows = cows.assign(
            cows=1,
            ovulated=cows.ovulations > 0,
            start_day=np.floor(cows.start_day).fillna(NOT_CYCLING),
            judged=cows.synchronised.notna(),
        )
        by_start_day = cows.groupby(["group", "start_day"])[list(_SUMMED)].sum()
        when = np.floor(events.day * BINS_A_DAY) / BINS_A_DAY
        return cls(by_start_day.astype(float), events.groupby(["group", when]).size())

    def plus(self, other: "Counts") -> "Counts":
        return Counts(
            self.cows.add(other.cows, fill_value=0),
            self.ovulations.add(other.ovulations, fill_value=0),
        )


def share_interval(count: pd.Series, total: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return the exact 95% interval of Clopper and Pearson."""
    from scipy import special  # The command imports it while it compiles.

    lower = special.betaincinv(count, total - count + 1, 0.025)
    upper = special.betaincinv(count + 1, total - count, 0.975)
    lower = lower.where(count > 0, 0)
    upper = upper.where(count < total, 1)
    return lower.where(total > 0), upper.where(total > 0)


def summary_of(plan: TrialPlan, counts: Counts) -> pd.DataFrame:
    """Return a row for each protocol."""
    names = [protocol.name for protocol in plan.protocols]
    total = counts.cows.groupby("group").sum().loc[names]
    lower, upper = share_interval(total.synchronised, total.judged)
    no_window = np.nan, np.nan
    windows = np.array([each.window if each.treatments else no_window for each in plan.protocols])
    has_no_start_day = counts.cows.index.get_level_values("start_day") == NOT_CYCLING
    not_cycling = counts.cows.cows.where(has_no_start_day, 0).groupby("group").sum()
    opens, closes = windows.T
    columns = {
        "simulated_cows": total.cows.astype(int),
        "not_cycling": not_cycling.astype(int),
        "ovulated": total.ovulated / total.cows,
        "mean_first_ovulation_day": total.first_ovulation_day / total.ovulated,
        "multiple_ovulation": total.multiple / total.events,
        "window_from_day": opens,
        "window_to_day": closes,
        "synchronised": total.synchronised / total.judged,
        "synchronised_lower": lower,
        "synchronised_upper": upper,
        "note": NOTICE,
    }
    return pd.DataFrame(columns, index=total.index).reset_index()


def summary_cells(summary: pd.DataFrame) -> list[list[str]]:
    def shown(form: str, *values: float) -> str:
        return "" if np.isnan(values).any() else form.format(*values)

    heading = [
        "protocol",
        "ovulated",
        "mean day of the first",
        "multiple",
        "window, days",
        "synchronised (95% interval)",
    ]
    rows = [
        [
            row.group,
            shown("{:.1%}", row.ovulated),
            shown("{:.1f}", row.mean_first_ovulation_day),
            shown("{:.1%}", row.multiple_ovulation),
            shown("{:g} to {:g}", row.window_from_day, row.window_to_day),
            shown(
                "{:.1%} ({:.1%} to {:.1%})",
                row.synchronised,
                row.synchronised_lower,
                row.synchronised_upper,
            ),
        ]
        for row in summary.itertuples()
    ]
    return [heading, *rows]


def title_of(plan: TrialPlan) -> str:
    earliest, latest = plan.start_days
    start = f"{earliest:g}" if earliest == latest else f"{earliest:g} to {latest:g}"
    return (
        f"{plan.cows:,} simulated {plan.animals} for {plan.days} days, "
        f"starting {start} days after ovulation"
    )


def remarks_on(plan: TrialPlan, summary: pd.DataFrame) -> list[str]:
    remarks = plan.cautions()
    count = summary.not_cycling.iloc[0]
    if count:
        remarks.append(
            f"{count:,} of the cows had not ovulated before day 0, and have no start day."
        )
    return [*remarks, *known_faults(plan.protocols)]


def summary_text(plan: TrialPlan, summary: pd.DataFrame) -> str:
    table = aligned(summary_cells(summary))
    remarks = wrapped(remarks_on(plan, summary))
    return "\n".join([f"{title_of(plan)}:", *table, *remarks, NOTICE])
