"""For how long each animal was examined, beside the others. Not observed is not the same as 0."""

import collections
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from follijax.conventions import SIZE
from follijax.data.cow import Cow
from follijax.data.scans import levels_of, scans

# The study lasts as long as this share of its animals were examined, and at least two of them. One
# animal who was followed for longer must not turn all others into dropouts.
_SHARE_AT_THE_END = 0.1
# The times of day vary, so a gap may fall a little short of the usual one.
_NEARLY_A_GAP = 0.8


@dataclasses.dataclass(frozen=True)
class Observed:
    """One animal's value of a measure.

    Attributes:
        value: NaN if there is none. If it is censored, it is the last day without the event.
        left_out: why the animal does not count in the group's mean. It is empty if she does.
        is_censored: whether the measure is the day of an event that had not yet come.
    """

    value: float = math.nan
    left_out: str = ""
    is_censored: bool = False

    @property
    def seen(self) -> float:
        return math.nan if self.is_censored else self.value


def examination_days(cow: Cow, series: str) -> list[float]:
    if series == SIZE:
        return [min(row.day for row in scan.values()) for scan in scans(cow)]
    return [day for day, _ in levels_of(cow, series)]


class FollowUp:
    """The day on which the study ended, for each series."""

    def __init__(self, cows: Sequence[Cow]) -> None:
        self._cows = collections.defaultdict(list)
        for cow in cows:
            self._cows[_time_axis(cow)].append(cow)
        self._ends: dict[tuple, float] = {}

    def end(self, cow: Cow, series: str) -> float:
        """Return the end of the study, on this cow's axis of time."""
        key = _time_axis(cow), series
        if key not in self._ends:
            last_days = [_last_measured(other, series) for other in self._cows[_time_axis(cow)]]
            latest = sorted((day for day in last_days if day is not None), reverse=True)
            rank = math.ceil(_SHARE_AT_THE_END * len(latest))
            rank = max(rank, 2) if len(latest) > 2 else 1
            self._ends[key] = latest[rank - 1] if latest else -math.inf
        return self._ends[key]

    def ended_early(self, cow: Cow, series: str) -> bool:
        """Return whether another examination of hers would have been due before the end."""
        days = examination_days(cow, series)
        if not days:
            return False
        # The upper quartile allows for a schedule with longer gaps, as over weekends.
        usual_gap = np.quantile(np.diff(days), 0.75) if len(days) > 1 else 1.0
        return bool(self.end(cow, series) - days[-1] > _NEARLY_A_GAP * usual_gap)


def _time_axis(cow: Cow) -> tuple[str | None, str | None]:
    """Each wave or period may have days of its own, but groups share theirs."""
    return cow.wave, None if cow.period == cow.group else cow.period


def _last_measured(cow: Cow, series: str) -> float | None:
    if series != SIZE:
        return max(examination_days(cow, series), default=None)
    days = [row.day for row in cow.measurements if row.follicle is not None and not row.ovulated]
    return max(days, default=None)
