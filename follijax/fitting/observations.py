"""The rows of a cow's record that enter a fit, and the same rows on a grid of days."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.cow import Cow
from follijax.data.scans import scans
from follijax.fitting.likelihood import Readings

Predicted = dict[str, Float[np.ndarray, "*member day column"]]
"""Predictions by series. Sizes have a column for each follicle, and every other series has one."""


class Observation(NamedTuple):
    """One measurement. With `below_limit`, `value` is the detection limit."""

    day: float
    series: str
    follicle: str | None
    value: float
    below_limit: bool


def observations_of(cow: Cow, series: Collection[str], detection_limit: float | None) -> list[Observation]:
    """Return the cow's rows of these series. With a limit, a follicle that a scan missed lies below it."""
    follicles, rows = cow.follicles, []
    for row in cow.measurements:
        value = detection_limit if row.below_limit and row.follicle and row.value is None else row.value
        if value is not None and row.follicle in (None, *follicles):
            rows.append(Observation(row.day, SIZE if row.follicle else ESTRADIOL, row.follicle, value, row.below_limit))
    ended: set[str] = set()
    for scan in scans(cow) if detection_limit is not None else ():
        ended |= {name for name, row in scan.items() if row.ovulated}
        day = next(iter(scan.values())).day
        missing = (name for name in follicles if name not in scan and name not in ended)
        if not all(row.ovulated for row in scan.values()):
            rows += [Observation(day, SIZE, name, detection_limit or 0, True) for name in missing]
    for name, samples in cow.series.items():
        rows += [Observation(day, name, None, value, below) for day, value, below in samples if value is not None]
    return [row for row in rows if row.series in series]


def on_grid(
    rows: list[Observation], days: Float[np.ndarray, " day"], follicles: tuple[str, ...], columns: int
) -> dict[str, Readings]:
    """Return each series on the sorted `days`. Sizes get as many `columns`, the first for the `follicles`."""
    widths = {row.series: columns if row.series == SIZE else 1 for row in rows}
    series = {
        name: Readings(*(np.zeros((len(days), n), kind) for kind in (float, bool, bool))) for name, n in widths.items()
    }
    column_of = {None: 0} | {name: k for k, name in enumerate(follicles)}
    for at, row in zip(np.searchsorted(days, [row.day for row in rows]), rows, strict=True):
        cell, readings = (at, column_of[row.follicle]), series[row.series]
        readings.value[cell] = row.value
        readings.measured[cell], readings.censored[cell] = not row.below_limit, row.below_limit
    return series
