"""The page of a trial on simulated cows, and its figures."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from follijax.conventions import ESTRADIOL, PROGESTERONE
from follijax.files import write_text
from follijax.report import style
from follijax.report.html import template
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


def write_trial_page(folder: Path, plan: TrialPlan, counts: Counts, first: Tables) -> None:
    """`first` holds the tables of the first cohort, whose cows are drawn one by one."""

    def picture(figure: Figure) -> str:
        return style.embedded(style.rendered(figure, "png"))

    is_judged = counts.cows.judged.any() and plan.start_days[1] - plan.start_days[0] >= 1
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
    axes: Axes, protocol: BreedingProtocol, last_day: int, with_labels: bool = True
) -> None:
    names: dict[float, list[str]] = {}
    for day, treatment, _, days in protocol.treatments:
        names.setdefault(day, []).append(_LABELS.get(treatment, treatment))
        if days:
            axes.axvspan(day, day + days, color="#000000", alpha=0.06, linewidth=0)
    labelled = -np.inf
    for day in sorted(day for day in names if day <= last_day):
        axes.axvline(day, color="#777777", linewidth=0.7, linestyle=":")
        # Labels of doses that follow closely would overlap.
        if with_labels and day - labelled > last_day / 30:
            labelled = day
            place = axes.get_xaxis_transform()
            axes.text(
                day,
                0.99,
                ", ".join(names[day]),
                transform=place,
                rotation=90,
                ha="right",
                va="top",
                size=7,
            )
    axes.set_xlim(-0.04 * last_day, last_day)


def _ovulation_figure(plan: TrialPlan, counts: Counts, first: Tables) -> Figure:
    with style.panels(2 * len(plan.protocols), 2, "Ovulations of simulated cows", (5.2, 2.5)) as (
        figure,
        axes,
    ):
        for k, protocol in enumerate(plan.protocols):
            raster, histogram = axes[2 * k : 2 * k + 2]
            events = first.ovulations[first.ovulations.group == protocol.name].merge(
                first.cows, on=["cow", "group"]
            )
            by_start = plan.start_days[0] < plan.start_days[1]
            raster.plot(
                events.day,
                events.start_day if by_start else events.cow,
                "o",
                color=style.colour(k),
                markersize=3,
            )
            raster.set(
                title=style.shortened(protocol.name),
                ylabel="start day" if by_start else "cow",
                xlabel="day",
            )
            share = (
                100
                * counts.ovulations.get(protocol.name, counts.ovulations[:0].droplevel(0))
                / plan.cows
            )
            histogram.bar(share.index, share, 1 / BINS_A_DAY, align="edge", color=style.colour(k))
            histogram.set(ylabel="% of cows in six hours", xlabel="day")
            histogram.sharey(axes[1])
            for panel in (raster, histogram):
                _mark_treatments(panel, protocol, plan.days, panel is histogram)
    return figure


def _start_day_figure(plan: TrialPlan, counts: Counts) -> Figure:
    with style.panels(1, 1, "Synchronisation of simulated cows by starting day", (9.0, 3.2)) as (
        figure,
        (axes,),
    ):
        for k, protocol in enumerate(plan.protocols):
            by_start = counts.cows.loc[protocol.name].drop(NOT_CYCLING, errors="ignore")
            if by_start.judged.any():
                days = by_start.index + 0.5
                colour = style.colour(k)
                label = style.shortened(protocol.name).replace("_", " ")
                axes.plot(
                    days,
                    100 * by_start.synchronised / by_start.judged,
                    marker=style.marker(k),
                    color=colour,
                    label=label,
                )
                lower, upper = share_interval(by_start.synchronised, by_start.judged)
                axes.fill_between(
                    days, 100 * lower, 100 * upper, color=colour, alpha=0.12, linewidth=0
                )
        axes.set(xlabel="days since ovulation on day 0", ylabel="% synchronised", ylim=(0, 102))
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _example_figure(plan: TrialPlan, protocol: BreedingProtocol, first: Tables) -> Figure:
    cows = first.cows[first.cows.group == protocol.name].head(_EXAMPLES)
    scans = first.scans[first.scans.group == protocol.name]
    samples = first.samples[first.samples.group == protocol.name]
    ovulations = first.ovulations[first.ovulations.group == protocol.name]
    with style.panels(
        2 * len(cows), len(cows), f"Simulated cows on {protocol.name}", (3.5, 2.3)
    ) as (figure, axes):
        for cow, follicles, hormones in zip(
            cows.itertuples(), axes, axes[len(cows) :], strict=False
        ):
            ovulated = ovulations[ovulations.cow == cow.cow]
            blood = samples[samples.cow == cow.cow]
            for number, track in scans[scans.cow == cow.cow].groupby("follicle"):
                if number in ovulated.follicle.array:
                    colour = style.colour(3)
                    width = 1.5
                else:
                    colour = "#888888"
                    width = 0.7
                follicles.plot(track.day, track.diameter_mm, color=colour, linewidth=width)
            follicles.plot(
                ovulated.day, ovulated.diameter_mm, "*", color=style.colour(3), markersize=9
            )
            follicles.set(
                title=f"{COW_PREFIX}{cow.cow}, start day {cow.start_day:.1f}",
                ylabel="follicles (mm)",
            )
            diameters = scans.diameter_mm[scans.cow.isin(cows.cow)].fillna(0)
            follicles.set_ylim(0, 1.3 * diameters.to_numpy().max(initial=10))
            labels = {
                PROGESTERONE: "progesterone (ng/ml)",
                ESTRADIOL: "estradiol (pg/ml)",
                "fsh": "FSH (ng/ml)",
            }
            for k, (name, label) in enumerate(labels.items()):
                hormones.plot(blood.day, blood[name], color=style.colour(k), label=label)
            hormones.set(xlabel="day", ylabel="level in the blood")
            hormones.sharey(axes[len(cows)])
            for panel in (follicles, hormones):
                _mark_treatments(panel, protocol, plan.days, panel is follicles)
        figure.legend(
            *axes[-1].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=min(3, len(cows) + 1),
        )
    return figure
