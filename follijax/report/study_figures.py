"""The figures of a study: mean profiles by group, and each measure as points."""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from follijax.data.cow import Cow, natural_order
from follijax.errors import InputError, unknown_name
from follijax.fitting.result import FitResult
from follijax.report.style import INK, colour, marker, panels, shortened
from follijax.study.alignment import ORIGINS, Key, Means, aligned_means
from follijax.study.comparisons import values_by_animal
from follijax.study.definitions import MEANINGS
from follijax.study.records import Record, groups_of, record_of

MOST_WAVES = 4


def plot_study(results: Iterable[FitResult | Cow], *, align: str = "emergence", reference: str | None = None) -> Figure:
    """Mean ± SEM of each wave's dominant and largest subordinate follicle, and of estradiol, by group.

    It takes fits or cows. `align` is "emergence" or "deviation".
    """
    if align not in ORIGINS:
        raise unknown_name("alignment", str(align), ORIGINS)
    records = [record_of(own) for own in results]
    figure = profile_figure(aligned_means(records), align, groups_of((record.cow for record in records), reference))
    if figure is None:
        raise InputError(f"No wave of these cows has a day of {align}.")
    return figure


def profile_figure(means: dict[Key, Means], origin: str, groups: Sequence[str]) -> Figure | None:
    own = {key: curve for key, curve in means.items() if key.origin == origin}
    waves = sorted({key.wave for key in own}, key=natural_order)[:MOST_WAVES]
    if not waves:
        return None
    rows, order = 1 + any(key.kind == "estradiol" for key in own), [*groups, None]
    size = (max(7.4 / len(waves), 2.9), 2.9)
    with panels(rows * len(waves), len(waves), f"Mean ± SEM, aligned on {origin}", size) as (figure, axes):
        for key, (days, mean, sem) in own.items():
            if key.wave in waves:
                k, axis = order.index(key.group), axes[waves.index(key.wave) + len(waves) * (key.kind == "estradiol")]
                face = "white" if key.kind == "subordinate" else colour(k)
                axis.errorbar(
                    days, mean, sem, marker=marker(k), color=colour(k), markerfacecolor=face, linewidth=1.1, capsize=2
                )
        for place, axis in enumerate(axes):
            label = "diameter (mm)" if place < len(waves) else "estradiol (pg/ml)"
            axis.set(
                title=f"Wave {shortened(waves[place % len(waves)], 20)}",
                xlabel=f"days from {origin}",
                ylabel=label,
                ylim=(0, None),
            )
            axis.xaxis.set_major_locator(MaxNLocator(7, integer=True))
        entries = {
            Line2D([], [], marker=marker(k), color=colour(k)): shortened(group, 24)
            for k, group in enumerate(groups[:12])
        }
        for name, face in (("dominant follicle", INK), ("largest subordinate", "white")):
            entries[Line2D([], [], marker="o", color=INK, markerfacecolor=face, linestyle="none")] = name
        figure.legend(list(entries), list(entries.values()), loc="outside lower center", ncols=5)
    return figure


def measure_figures(records: Sequence[Record], groups: Sequence[str]) -> dict[str, Figure]:
    """For each wave: a point per animal, observed and fitted side by side, with the group's mean."""
    values, figures = values_by_animal(records), {}
    order = [*groups, *[None] * any(record.cow.group is None for record in records)]
    for wave in list(dict.fromkeys(key.wave for key in values))[:MOST_WAVES]:
        shown = list(dict.fromkeys(key.measure for key in values if key.wave == wave))
        title = f"Wave {wave}: observed (open) and fitted (filled), with means"
        with panels(len(shown), 4, title, (max(2.1, 0.5 * len(order)), 1.9)) as (figures[wave], axes):
            for key, by_group in ((key, by_group) for key, by_group in values.items() if key.wave == wave):
                axis, fitted = axes[shown.index(key.measure)], key.source == "fitted"
                for group, animals in by_group.items():
                    k, own = order.index(group), list(animals.values())
                    centre = k + (0.2 if fitted else -0.2)
                    beside = centre + np.linspace(-0.11, 0.11, len(own) + 2)[1:-1]
                    style = {
                        "markersize": 3.5 if len(own) < 60 else 1.5,
                        "markerfacecolor": colour(k) if fitted else "none",
                    }
                    axis.plot(beside, own, "o", color=colour(k), markeredgewidth=0.7, **style)  # type: ignore[arg-type]
                    axis.plot([centre - 0.16, centre + 0.16], [np.mean(own)] * 2, color=INK, linewidth=1.2)
            for axis, measure in zip(axes, shown, strict=True):
                axis.set_title(MEANINGS[measure], fontsize=8.5)
                axis.set_xticks(
                    range(len(order)),
                    [shortened(g or ("no group" if groups else "all"), 12) for g in order],
                    rotation=30 * (len(order) > 2),
                )
                axis.yaxis.set_major_locator(MaxNLocator(4))
    return figures
