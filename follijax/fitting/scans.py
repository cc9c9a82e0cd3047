"""A cow's observations on a grid of days × (follicles, then estradiol), as the loss reads them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from follijax.data.cow import Cow, Measurement

COLUMNS = {"size": slice(0, -1), "estradiol": slice(-1, None)}
_SAME_SCAN = 0.1  # days; times digitised from a plot, or stamped per follicle, differ a little
_FEWEST_DAYS = 32


class Grid(NamedTuple):
    """`value` is the measurement, or where `unseen` the limit that the model should stay under."""

    days: Float[np.ndarray, " day"]
    value: Float[np.ndarray, "*lane day column"]
    measured: Bool[np.ndarray, "*lane day column"]
    unseen: Bool[np.ndarray, "*lane day column"]

    def count(self, series: str) -> int:
        return int(self.measured[..., COLUMNS[series]].sum())


def scans(cow: Cow) -> list[dict[str, Measurement]]:
    """The follicles' rows, grouped by examination."""
    groups: list[dict[str, Measurement]] = []
    began = -math.inf
    for row in cow.measurements:
        if row.follicle is not None:
            if row.day - began > _SAME_SCAN or row.follicle in groups[-1]:
                began = row.day
                groups.append({})
            groups[-1][row.follicle] = row
    return groups


def usable_rows(cow: Cow, detection_limit: float | None) -> list[Measurement]:
    """The rows that enter a fit. With a limit, a follicle that is missing from a scan lies below it."""
    follicles, rows = cow.follicles, list(cow.measurements)
    if detection_limit is not None:
        rows = [
            r._replace(value=detection_limit) if r.below_limit and r.follicle and r.value is None else r for r in rows
        ]
        ended: set[str] = set()
        for scan in scans(cow):
            ended |= {name for name, row in scan.items() if row.ovulated}
            day = next(iter(scan.values())).day
            missing = (name for name in follicles if name not in scan and name not in ended)
            if not all(row.ovulated for row in scan.values()):
                rows += [Measurement(day, name, detection_limit, below_limit=True) for name in missing]
    return [row for row in rows if row.value is not None and row.follicle in (None, *follicles)]


def grid_of(rows: list[Measurement], follicles: tuple[str, ...], columns: int, start_day: float) -> Grid:
    """Padded by repeats of the last day to one of a few lengths, so that cows share compiled programs."""
    days, index = np.unique([row.day - start_day for row in rows], return_inverse=True)
    length = max(_FEWEST_DAYS, 1 << (len(days) - 1).bit_length())
    value, measured, unseen = (np.zeros((length, columns + 1), kind) for kind in (float, bool, bool))
    column_of = {None: columns} | {name: k for k, name in enumerate(follicles)}
    for at, row in zip(index, rows, strict=True):
        cell = at, column_of[row.follicle]
        value[cell], measured[cell], unseen[cell] = row.value, not row.below_limit, row.below_limit
    return Grid(np.pad(days, (0, length - len(days)), mode="edge"), value, measured, unseen)
