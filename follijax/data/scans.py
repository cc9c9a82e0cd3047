"""A cow's rows by examination, by follicle and by hormone."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from follijax.conventions import ESTRADIOL
from follijax.data.cow import Cow
from follijax.data.measurements import Measurement, Sample

_SAME_SCAN = 0.1  # days; times digitised from a plot, or stamped per follicle, differ a little


class Track(NamedTuple):
    """A follicle's diameters, and the day of its ovulation or ablation, or else infinity."""

    days: list[float]
    sizes: list[float]
    end: float


def samples_of(cow: Cow, series: str) -> Sequence[Sample]:
    """Return the samples of any hormone.

    Estradiol is kept among the `measurements`, and the others as `series`.
    """
    if series == ESTRADIOL:
        rows = [row for row in cow.measurements if row.follicle is None]
        return [Sample(row.day, row.value, row.below_limit) for row in rows]
    return cow.series.get(series, ())


def measured_estradiol(cow: Cow) -> list[tuple[float, float]]:
    """Days and values, without those below a limit."""
    return [
        (sample.day, sample.value)
        for sample in samples_of(cow, ESTRADIOL)
        if sample.value is not None and not sample.below_limit
    ]


def levels_of(cow: Cow, series: str) -> list[tuple[float, float]]:
    """Return days and values.

    One below its limit counts as half of that limit, or as 0 if the limit is not known.
    """
    levels = []
    for sample in samples_of(cow, series):
        if sample.below_limit:
            levels.append((sample.day, (sample.value or 0) / 2))
        elif sample.value is not None:
            levels.append((sample.day, sample.value))
    return levels


def has_only_other_hormones(cow: Cow, herd: Mapping[str, Cow]) -> bool:
    """Return whether a cow has neither scans nor estradiol, though others of her herd have."""
    return not cow.measurements and any(other.measurements for other in herd.values())


def scans(cow: Cow) -> list[dict[str, Measurement]]:
    """Return the rows of each examination, by follicle."""
    found: list[dict[str, Measurement]] = []
    began = -math.inf
    for row in cow.measurements:
        if row.follicle is None:
            continue
        if row.day - began > _SAME_SCAN or row.follicle in found[-1]:
            began = row.day
            found.append({})
        found[-1][row.follicle] = row
    return found


def day_of(scan: dict[str, Measurement]) -> float:
    """Return the time of an examination's first row."""
    first_row = next(iter(scan.values()))
    return first_row.day


def tracks(cow: Cow) -> dict[str, Track]:
    """Return the track of each follicle that was measured."""
    found = {name: Track([], [], math.inf) for name in cow.follicles}
    for row in cow.measurements:
        if row.follicle not in found:
            continue
        track = found[row.follicle]
        if row.ovulated:
            found[row.follicle] = track._replace(end=min(row.day, track.end))
        elif row.value is not None and not row.below_limit:
            track.days.append(row.day)
            track.sizes.append(row.value)
    return found
