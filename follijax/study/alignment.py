"""Group means of the scans and of estradiol, with each wave aligned on its emergence or its deviation."""

import collections
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.conventions import SIZE
from follijax.data.scans import measured_estradiol, tracks
from follijax.data.waves import find_waves
from follijax.study.comparisons import ALL_WAVES, waves_are_periods
from follijax.study.records import Record

ORIGINS = ("emergence", "deviation")
KINDS = ("dominant", "subordinate", "estradiol")


class Key(NamedTuple):
    wave: str
    origin: str
    kind: str
    group: str | None


class Means(NamedTuple):
    days: Float[np.ndarray, " day"]
    mean: Float[np.ndarray, " day"]
    sem: Float[np.ndarray, " day"]


def aligned_means(records: Sequence[Record]) -> dict[Key, Means]:
    """On whole days from the origin, between each animal's own measurements.

    A day is kept if at least half of the group's animals reach it. Else the mean would drift towards the few
    whose follicles last longest.
    """
    merged = waves_are_periods(records)
    found: dict[Key, dict[int, dict[str, list[float]]]] = collections.defaultdict(lambda: collections.defaultdict(dict))
    for record in records:
        cow, seen = record.cow, tracks(record.cow)
        blood = measured_estradiol(cow)
        for wave in find_waves(cow):
            series = {
                kind: (seen[name].days, seen[name].sizes)
                for kind, name in zip(KINDS[:2], (wave.dominant, *wave.subordinates), strict=False)
            }
            if within := [(day, level) for day, level in blood if wave.first_day - 1 <= day <= wave.last_day]:
                series["estradiol"] = [day for day, _ in within], [level for _, level in within]
            for origin, zero in zip(ORIGINS, (wave.first_day, _deviation_day(record, wave.name)), strict=True):
                for kind, (days, values) in series.items() if math.isfinite(zero) else ():
                    by_day = found[Key(ALL_WAVES if merged else wave.name, origin, kind, cow.group)]
                    for day in range(math.ceil(days[0] - zero - 0.05), math.floor(days[-1] - zero + 0.05) + 1):
                        by_day[day].setdefault(cow.name, []).append(float(np.interp(zero + day, days, values)))
    return {key: _means(by_day) for key, by_day in found.items() if by_day}


def _deviation_day(record: Record, wave: str) -> float:
    """The fitted one, which is the less noisy, unless there is none or the fit is poor."""
    row = next(row for row in record.measures if (row.wave, row.measure) == (wave, "deviation_day"))
    return row.fitted if math.isfinite(row.fitted) and record.fit and not record.fit.is_poor(SIZE) else row.observed


def _means(by_day: dict[int, dict[str, list[float]]]) -> Means:
    animals = len({cow for cows in by_day.values() for cow in cows})
    kept = {
        day: [statistics.fmean(own) for own in cows.values()]
        for day, cows in sorted(by_day.items())
        if 2 * len(cows) >= animals
    }
    errors = [np.std(own, ddof=1) / math.sqrt(len(own)) if len(own) > 1 else math.nan for own in kept.values()]
    return Means(np.array(list(kept)), np.array([np.mean(own) for own in kept.values()]), np.array(errors))
