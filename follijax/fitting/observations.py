"""The rows of a cow's record that enter a fit, and the same rows on a grid of days."""

import collections
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.conventions import ESTRADIOL, MATURITY, SIZE
from follijax.data.cow import Cow, natural_order
from follijax.data.scans import scans
from follijax.errors import require
from follijax.fitting.likelihood import Readings
from follijax.solvers.curves import Binning, stabilised

Predicted = dict[str, Float[np.ndarray, "*member day column"]]
"""Predictions by series. Sizes have a column for each follicle, and every other series has one."""


class Observation(NamedTuple):
    """One measurement. With `below_limit`, `value` is the detection limit."""

    day: float
    series: str
    follicle: str | None
    value: float
    below_limit: bool


def observations_of(
    cow: Cow, series: Collection[str], detection_limit: float | None
) -> list[Observation]:
    """Return the cow's rows of these series. With a limit, a follicle that a scan missed lies below it."""
    follicles = cow.follicles
    rows = []
    for row in cow.measurements:
        if row.below_limit and row.follicle and row.value is None:
            value = detection_limit
        else:
            value = row.value
        if value is not None and row.follicle in (None, *follicles):
            rows.append(
                Observation(
                    row.day,
                    SIZE if row.follicle else ESTRADIOL,
                    row.follicle,
                    value,
                    row.below_limit,
                )
            )
    ended: set[str] = set()
    for scan in scans(cow) if detection_limit is not None else ():
        ended |= {name for name, row in scan.items() if row.ovulated}
        day = next(iter(scan.values())).day
        missing = (name for name in follicles if name not in scan and name not in ended)
        if not all(row.ovulated for row in scan.values()):
            rows += [Observation(day, SIZE, name, detection_limit or 0, True) for name in missing]
    for name, samples in cow.series.items():
        rows += [
            Observation(day, name, None, value, below)
            for day, value, below in samples
            if value is not None
        ]
    for day, follicle, _, counts in sorted(
        cow.histograms, key=lambda histogram: (histogram.day, natural_order(histogram.follicle))
    ):
        rows += [
            Observation(day, MATURITY, follicle, value, False)
            for value in stabilised(np.array(counts)).tolist()
        ]
    return [row for row in rows if row.series in series]


def binning_of(cow: Cow, days: Float[np.ndarray, " day"], follicles: tuple[str, ...]) -> Binning:
    """Return the bins of a cow's histograms, and their totals on the sorted `days`."""
    totals = np.zeros((len(days), len(follicles)))
    for day, follicle, edges, counts in cow.histograms:
        require(
            follicle in follicles,
            f"Cow {cow.label!r} has a histogram of {follicle!r}, which is none of {', '.join(follicles)}.",
        )
        require(
            edges == cow.histograms[0].edges,
            f"All histograms of cow {cow.label!r} must have the same edges.",
        )
        cell = np.searchsorted(days, day), follicles.index(follicle)
        require(
            not totals[cell],
            f"Cow {cow.label!r} has two histograms of {follicle} on day {day:g}. Add them up.",
        )
        totals[cell] = sum(counts)
    return Binning(np.array(cow.histograms[0].edges), totals)


def on_grid(
    rows: list[Observation],
    days: Float[np.ndarray, " day"],
    follicles: tuple[str, ...],
    columns: int,
    bins: int,
) -> dict[str, Readings]:
    """Return each series on the sorted `days`. Sizes get as many `columns`, the first for the `follicles`."""
    widths = {
        row.series: {SIZE: columns, MATURITY: columns * bins}.get(row.series, 1) for row in rows
    }
    filled = collections.Counter[tuple[float, str | None]]()
    series = {}
    for name, width in widths.items():
        shape = (len(days), width)
        series[name] = Readings(np.zeros(shape), np.zeros(shape, bool), np.zeros(shape, bool))
    column_of = {None: 0} | {name: k for k, name in enumerate(follicles)}
    for at, row in zip(np.searchsorted(days, [row.day for row in rows]), rows, strict=True):
        cell = (at, column_of[row.follicle])
        readings = series[row.series]
        if row.series == MATURITY:
            cell = at, cell[1] * bins + filled[row.day, row.follicle]
            filled[row.day, row.follicle] += 1
        readings.value[cell] = row.value
        readings.measured[cell] = not row.below_limit
        readings.censored[cell] = row.below_limit
    return series
