"""The rows of a cow that enter a fit, and the same on a grid of days, as a loss reads them."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.cow import Cow
from follijax.data.scans import scans
from follijax.fitting.space import Either

Predicted = dict[str, Float[np.ndarray, "*lane day column"]]
"""By series. Sizes have a column per follicle, and every other series has one."""


class Observation(NamedTuple):
    """With `below_limit`, `value` is the limit."""

    day: float
    series: str
    follicle: str | None
    value: float
    below_limit: bool


class Readings(NamedTuple):
    """One series. `value` is the measurement, or where `unseen` the limit that the model should stay under."""

    value: Float[np.ndarray, "*lane day column"]
    measured: Bool[np.ndarray, "*lane day column"]
    unseen: Bool[np.ndarray, "*lane day column"]

    def counting(self, predicted: Either) -> Either:
        """A value below its limit counts only where the model lies above that limit, or is undefined."""
        return ~(predicted <= self.value) & self.unseen | self.measured

    def residuals(self, predicted: Array) -> Float[Array, "*lane day column"]:
        return jnp.where(self.counting(predicted), predicted - self.value, 0)


class Grid(NamedTuple):
    """`days` count from the model's day 0."""

    days: Float[np.ndarray, " day"]
    series: dict[str, Readings]

    def count(self, series: str) -> int:
        return int(self.series[series].measured.sum()) if series in self.series else 0

    def only(self, series: Iterable[str]) -> "Grid":
        return Grid(self.days, {name: self.series[name] for name in series})


def observations_of(cow: Cow, series: Collection[str], detection_limit: float | None) -> list[Observation]:
    """With a limit, a follicle that is missing from a scan lies below it."""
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


def grid_of(rows: list[Observation], follicles: tuple[str, ...], start_day: float) -> Grid:
    days, index = np.unique([row.day - start_day for row in rows], return_inverse=True)
    widths = {row.series: len(follicles) if row.series == SIZE else 1 for row in rows}
    series = {
        name: Readings(*(np.zeros((len(days), n), kind) for kind in (float, bool, bool))) for name, n in widths.items()
    }
    column_of = {None: 0} | {name: k for k, name in enumerate(follicles)}
    for at, row in zip(index, rows, strict=True):
        cell, readings = (at, column_of[row.follicle]), series[row.series]
        readings.value[cell] = row.value
        readings.measured[cell], readings.unseen[cell] = not row.below_limit, row.below_limit
    return Grid(days, series)


def padded(grid: Grid, days: int, follicles: int) -> Grid:
    """With repeats of the last day, and with empty follicles, on which nothing was observed."""

    def pad(name: str, array: np.ndarray) -> np.ndarray:
        return np.pad(array, ((0, days - len(array)), (0, follicles - array.shape[1] if name == SIZE else 0)))

    series = {name: Readings(*(pad(name, array) for array in own)) for name, own in grid.series.items()}
    return Grid(np.pad(grid.days, (0, days - len(grid.days)), mode="edge"), series)
