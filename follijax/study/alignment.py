"""Group means of the scans and of estradiol, with waves aligned on emergence or deviation."""

import collections
import dataclasses
import math
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.scans import levels_of
from follijax.data.waves import Wave
from follijax.study.inference.results import sem_of
from follijax.study.records import Record
from follijax.study.units import ALL_WAVES, OVULATORY, waves_are_periods

ORIGINS = ("emergence", "deviation")
_MARGIN = 0.05  # In days. It keeps a day that a scan misses by an hour.
DaysAndValues = tuple[Sequence[float], Sequence[float]]
"""Days and values."""


class Key(NamedTuple):
    """`wave` is `OVULATORY` for all waves that ovulated, which are never averaged with others."""

    wave: str
    origin: str
    kind: str
    group: str | None


@dataclasses.dataclass(frozen=True)
class Means:
    days: Float[np.ndarray, " day"]
    mean: Float[np.ndarray, " day"]
    sem: Float[np.ndarray, " day"]
    animals: int


def aligned_means(records: Sequence[Record]) -> dict[Key, Means]:
    """Return means on whole days from the origin, interpolated within each animal's record.

    A day is kept if at least half of the group's animals reach it, and two or more. Otherwise the
    mean would drift towards the few whose follicles last longest.
    """
    merged = waves_are_periods(records)
    found: dict[Key, dict[int, dict[str, list[float]]]] = collections.defaultdict(dict)
    for record in records:
        for key, day, value in _aligned_values(record, merged):
            by_animal = found[key].setdefault(day, {})
            by_animal.setdefault(record.cow.name, []).append(value)
    return {key: _means(by_day) for key, by_day in found.items()}


def _aligned_values(record: Record, merged: bool) -> Iterator[tuple[Key, int, float]]:
    for wave in record.scanned.waves:
        label = ALL_WAVES if merged else wave.name
        if wave in record.scanned.ovulating:
            label = OVULATORY
        for origin in ORIGINS:
            zero = _day_of(record, wave, origin)
            if not math.isfinite(zero):
                continue
            for kind, (days, values) in _series_of(record, wave).items():
                key = Key(label, origin, kind, record.cow.group)
                first = math.ceil(days[0] - zero - _MARGIN)
                last = math.floor(days[-1] - zero + _MARGIN)
                for day in range(first, last + 1):
                    yield key, day, float(np.interp(zero + day, days, values))


def _series_of(record: Record, wave: Wave) -> dict[str, DaysAndValues]:
    scanned = record.scanned
    series: dict[str, DaysAndValues] = {}
    names = {"dominant": wave.dominant, "subordinate": scanned.subordinate_of(wave)}
    for kind, name in names.items():
        if name:
            series[kind] = scanned.seen[name].days, scanned.seen[name].sizes
    blood = levels_of(record.cow, ESTRADIOL)
    within = [(day, level) for day, level in blood if wave.first_day - 1 <= day <= wave.last_day]
    if within:
        series[ESTRADIOL] = [day for day, _ in within], [level for _, level in within]
    return series


def _day_of(record: Record, wave: Wave, origin: str) -> float:
    """Emergence is put whole days from the first sighting, so daily scans need no interpolation."""
    row = next(
        row for row in record.measures if (row.wave, row.measure) == (wave.name, f"{origin}_day")
    )
    if origin == "emergence":
        if math.isfinite(row.observed):
            return wave.first_day - round(wave.first_day - row.observed)
        return math.nan
    if math.isfinite(row.fitted) and record.fit and not record.fit.is_poor(SIZE):
        return row.fitted
    return row.observed


def _means(by_day: dict[int, dict[str, list[float]]]) -> Means:
    animals = len({cow for cows in by_day.values() for cow in cows})
    kept = {}
    for day, cows in sorted(by_day.items()):
        if len(cows) >= max(animals / 2, min(animals, 2)):
            kept[day] = [statistics.fmean(values) for values in cows.values()]
    means = [np.mean(values) for values in kept.values()]
    errors = [sem_of(values) for values in kept.values()]
    return Means(np.array(list(kept)), np.array(means), np.array(errors), animals)
