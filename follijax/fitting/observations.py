"""The rows of a cow's record that enter a fit, and the same rows on a grid of days."""

import collections
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.conventions import ESTRADIOL, MATURITY, SIZE
from follijax.data.cow import Cow
from follijax.data.measurements import natural_order
from follijax.data.scans import day_of, scans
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
    """Return the cow's rows of these series.

    With a limit, a follicle that a scan missed lies below it.
    """
    rows = list(_of_measurements(cow, detection_limit))
    if detection_limit is not None:
        rows += _of_missed_follicles(cow, detection_limit)
    for name, samples in cow.series.items():
        for sample in samples:
            if sample.value is not None:
                rows.append(Observation(sample.day, name, None, sample.value, sample.below_limit))
    rows += _of_histograms(cow)
    return [row for row in rows if row.series in series]


def _of_measurements(cow: Cow, detection_limit: float | None) -> Iterator[Observation]:
    follicles = (None, *cow.follicles)
    for row in cow.measurements:
        lacks_its_limit = row.below_limit and row.follicle and row.value is None
        value = detection_limit if lacks_its_limit else row.value
        if value is not None and row.follicle in follicles:
            series = SIZE if row.follicle else ESTRADIOL
            yield Observation(row.day, series, row.follicle, value, row.below_limit)


def _of_missed_follicles(cow: Cow, detection_limit: float) -> Iterator[Observation]:
    follicles = cow.follicles
    ended: set[str] = set()
    for scan in scans(cow):
        ended |= {name for name, row in scan.items() if row.ovulated}
        if all(row.ovulated for row in scan.values()):  # Nothing was measured on that day.
            continue
        day = day_of(scan)
        for name in follicles:
            if name not in scan and name not in ended:
                yield Observation(day, SIZE, name, detection_limit, below_limit=True)


def _of_histograms(cow: Cow) -> Iterator[Observation]:
    in_order = sorted(cow.histograms, key=lambda each: (each.day, natural_order(each.follicle)))
    for histogram in in_order:
        for value in stabilised(np.array(histogram.counts)).tolist():
            yield Observation(histogram.day, MATURITY, histogram.follicle, value, below_limit=False)


def binning_of(cow: Cow, days: Float[np.ndarray, " day"], follicles: tuple[str, ...]) -> Binning:
    """Return the bins of a cow's histograms, and their totals on the sorted `days`."""
    totals = np.zeros((len(days), len(follicles)))
    for day, follicle, edges, counts in cow.histograms:
        require(
            follicle in follicles,
            f"Cow {cow.label!r} has a histogram of {follicle!r}, "
            f"which is none of {', '.join(follicles)}.",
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
    """Return each series on the sorted `days`.

    Sizes get as many `columns`, the first for the `follicles`.
    """
    widths = {SIZE: columns, MATURITY: columns * bins}
    series = {}
    for name in dict.fromkeys(row.series for row in rows):
        shape = (len(days), widths.get(name, 1))
        series[name] = Readings(np.zeros(shape), np.zeros(shape, bool), np.zeros(shape, bool))

    column_of = {None: 0} | {name: column for column, name in enumerate(follicles)}
    bins_filled = collections.Counter[tuple[float, str | None]]()
    places = np.searchsorted(days, [row.day for row in rows])
    for place, row in zip(places, rows, strict=True):
        column = column_of[row.follicle]
        if row.series == MATURITY:  # A histogram's rows come in the order of its bins.
            column = column * bins + bins_filled[row.day, row.follicle]
            bins_filled[row.day, row.follicle] += 1
        readings = series[row.series]
        readings.value[place, column] = row.value
        readings.measured[place, column] = not row.below_limit
        readings.censored[place, column] = row.below_limit
    return series
