"""The page of a trial on simulated cows, and its figures."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from follijax.conventions import ESTRADIOL, PROGESTERONE
from follijax.files import write_text
from follijax.report.html import embedded, template
from follijax.report.palette import colour, marker
from follijax.report.style import panels, rendered, shortened
from follijax.trials.evidence import SCORE
from follijax.trials.folder import COW_PREFIX
from follijax.trials.plan import NOTICE, Tables, TrialPlan
from follijax.trials.protocols import BreedingProtocol
from follijax.trials.summary import (
    BINS_A_DAY,
    NOT_CYCLING,
    Counts,
    remarks_on,
    share_interval,
    summary_cells,
    summary_of,
    title_of,
)

_EXAMPLES = 3
_LABELS = {"gnrh": "GnRH", "pgf": "PGF2α", "fsh": "FSH"}
_HORMONES = {
    PROGESTERONE: "progesterone (ng/ml)",
    ESTRADIOL: "estradiol (pg/ml)",
    "fsh": "FSH (ng/ml)",
}
_OVULATED = colour(3)
_MOST_LABELS = 30  # Along an axis. Those of doses that follow more closely would overlap.


def write_trial_page(folder: Path, plan: TrialPlan, counts: Counts, first: Tables) -> None:
    """`first` holds the tables of the first cohort, whose cows are drawn one by one."""

    def picture(figure: Figure) -> str:
        return embedded(rendered(figure, "png"))

    earliest, latest = plan.start_days
    is_judged = counts.cows.judged.any() and latest - earliest >= 1
    summary = summary_of(plan, counts)
    page = template("trial").render(
        title=title_of(plan),
        notice=NOTICE,
        score=SCORE,
        plan=plan,
        cells=summary_cells(summary),
        remarks=remarks_on(plan, summary),
        ovulations=picture(_ovulation_figure(plan, counts, first)),
        shown=first.cows.cow.nunique(),
        by_start=picture(_start_day_figure(plan, counts)) if is_judged else None,
        examples=[picture(_example_figure(plan, protocol, first)) for protocol in plan.protocols],
    )
    write_text(folder / "index.html", page)


def _mark_treatments(
    axis: Axes, protocol: BreedingProtocol, last_day: int, *, with_labels: bool
) -> None:
    names: dict[float, list[str]] = {}
    for row in protocol.treatments:
        names.setdefault(row.day, []).append(_LABELS.get(row.treatment, row.treatment))
        if row.days:
            axis.axvspan(row.day, row.day + row.days, color="#000000", alpha=0.06, linewidth=0)
    last_labelled = -np.inf
    for day in sorted(day for day in names if day <= last_day):
        axis.axvline(day, color="#777777", linewidth=0.7, linestyle=":")
        if with_labels and day - last_labelled > last_day / _MOST_LABELS:
            last_labelled = day
            label = ", ".join(names[day])
            by_day = axis.get_xaxis_transform()
            axis.text(day, 0.99, label, transform=by_day, rotation=90, ha="right", va="top", size=7)
    axis.set_xlim(-0.04 * last_day, last_day)


def _ovulation_figure(plan: TrialPlan, counts: Counts, first: Tables) -> Figure:
    """Draw a row for each protocol: single ovulations, and the histogram of all."""
    earliest, latest = plan.start_days
    by_start = earliest < latest
    title = "Ovulations of simulated cows"
    with panels(2 * len(plan.protocols), 2, title, (5.2, 2.5)) as (figure, axes):
        for number, protocol in enumerate(plan.protocols):
            raster, histogram = axes[2 * number : 2 * number + 2]
            own = first.of_group(protocol.name)
            events = own.ovulations.merge(own.cows, on=["cow", "group"])
            height = events.start_day if by_start else events.cow
            raster.plot(events.day, height, "o", color=colour(number), markersize=3)
            raster.set(title=shortened(protocol.name), xlabel="day")
            raster.set_ylabel("start day" if by_start else "cow")

            nobody = counts.ovulations[:0].droplevel(0)
            share = 100 * counts.ovulations.get(protocol.name, nobody) / plan.cows
            histogram.bar(share.index, share, 1 / BINS_A_DAY, align="edge", color=colour(number))
            histogram.set(ylabel="% of cows in six hours", xlabel="day")
            histogram.sharey(axes[1])
            _mark_treatments(raster, protocol, plan.days, with_labels=False)
            _mark_treatments(histogram, protocol, plan.days, with_labels=True)
    return figure


def _start_day_figure(plan: TrialPlan, counts: Counts) -> Figure:
    title = "Synchronisation of simulated cows by starting day"
    with panels(1, 1, title, (9.0, 3.2)) as (figure, (axis,)):
        for number, protocol in enumerate(plan.protocols):
            by_start = counts.cows.loc[protocol.name].drop(NOT_CYCLING, errors="ignore")
            if not by_start.judged.any():
                continue
            days = by_start.index + 0.5
            ink = colour(number)
            # A legend leaves out a label that begins with an underscore.
            label = shortened(protocol.name).replace("_", " ")
            percent = 100 * by_start.synchronised / by_start.judged
            axis.plot(days, percent, marker=marker(number), color=ink, label=label)
            lower, upper = share_interval(by_start.synchronised, by_start.judged)
            axis.fill_between(days, 100 * lower, 100 * upper, color=ink, alpha=0.12, linewidth=0)
        axis.set(xlabel="days since ovulation on day 0", ylabel="% synchronised", ylim=(0, 102))
        axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _example_figure(plan: TrialPlan, protocol: BreedingProtocol, first: Tables) -> Figure:
    """Draw a column for each of a few cows, with her follicles above her hormones."""
    own = first.of_group(protocol.name)
    cows = own.cows.head(_EXAMPLES)
    diameters = own.scans.diameter_mm[own.scans.cow.isin(cows.cow)].fillna(0)
    top = 1.3 * diameters.to_numpy().max(initial=10)  # It leaves room for the labels.
    title = f"Simulated cows on {protocol.name}"
    with panels(2 * len(cows), len(cows), title, (3.5, 2.3)) as (figure, axes):
        upper_row = axes[: len(cows)]
        lower_row = axes[len(cows) :]
        for cow, follicles, hormones in zip(cows.itertuples(), upper_row, lower_row, strict=True):
            scans = own.scans[own.scans.cow == cow.cow]
            _draw_follicles(follicles, scans, own.ovulations[own.ovulations.cow == cow.cow])
            follicles.set_title(f"{COW_PREFIX}{cow.cow}, start day {cow.start_day:.1f}")
            follicles.set(ylabel="follicles (mm)", ylim=(0, top))
            _draw_hormones(hormones, own.samples[own.samples.cow == cow.cow])
            hormones.sharey(lower_row[0])
            _mark_treatments(follicles, protocol, plan.days, with_labels=True)
            _mark_treatments(hormones, protocol, plan.days, with_labels=False)
        handles, labels = lower_row[-1].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=min(3, len(cows) + 1))
    return figure


def _draw_follicles(axis: Axes, scans: pd.DataFrame, ovulations: pd.DataFrame) -> None:
    for number, track in scans.groupby("follicle"):
        if number in ovulations.follicle.array:
            axis.plot(track.day, track.diameter_mm, color=_OVULATED, linewidth=1.5)
        else:
            axis.plot(track.day, track.diameter_mm, color="#888888", linewidth=0.7)
    axis.plot(ovulations.day, ovulations.diameter_mm, "*", color=_OVULATED, markersize=9)


def _draw_hormones(axis: Axes, blood: pd.DataFrame) -> None:
    for number, (name, label) in enumerate(_HORMONES.items()):
        axis.plot(blood.day, blood[name], color=colour(number), label=label)
    axis.set(xlabel="day", ylabel="level in the blood")
