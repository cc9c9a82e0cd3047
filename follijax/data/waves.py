"""Finding the follicular waves and the ovulations in a record."""

import bisect
import math
from typing import NamedTuple

import numpy as np

from follijax.data.cow import Cow
from follijax.data.linking import linked
from follijax.data.scans import Track, scans, tracks
from follijax.data.species import Diameters, diameters_of

BEFORE_THE_RECORD = "0"
"""The name of a wave whose follicle was already dominant at the first scan."""
_CLEARLY, _SURELY = (
    1.05,
    1.25,
)  # Times the dominant diameter: for the mean of two scans, and for a single scan.
_CODOMINANT = (
    10 / 8.5
)  # Times the dominant diameter. It is higher, since subordinates often reach 9 mm in cattle.
_USUAL_GROWTH = 0.16  # In dominant diameters a day.
_LONGEST_GAP = 4.0  # In days. After a longer one, a follicle that is gone may have regressed.
_EARLY_EMERGENCE = 2.5  # The days by which a subordinate may emerge before its dominant follicle.


class Wave(NamedTuple):
    """One follicular wave.

    Attributes:
        name: its number, or its name in the sheet.
        dominant: its dominant follicle. Of several, it is one that ovulated, and else the largest.
        subordinates: the follicles that emerged with it and did not become dominant, largest first.
        first_day: the first sighting of the dominant follicle.
        last_day: that of the next wave's, or the end of the record.
    """

    name: str
    dominant: str
    subordinates: tuple[str, ...]
    first_day: float
    last_day: float


class Ovulation(NamedTuple):
    """`day` is that of the first scan without the follicle, and `diameter` is its last."""

    follicle: str
    day: float
    diameter: float
    is_inferred: bool
    last_seen: float

    @property
    def is_dated(self) -> bool:
        """Whether the follicle was seen shortly before, so that the day and the diameter mean something."""
        return self.day - self.last_seen <= _LONGEST_GAP


def find_waves(cow: Cow) -> list[Wave]:
    """Return the follicular waves of one animal, in order and numbered from 1.

    A follicle is dominant if it clearly passes the dominant diameter of the animal's species, or
    ovulates. Dominant follicles that emerge together are one wave. A follicle that is already dominant
    at the first scan is left out if another wave follows. If the sheet names the wave, all follicles
    belong to that one.

    Args:
        cow: the record. Its `species` and `dominant_mm` set the diameters.

    Examples:
        >>> [wave.dominant for wave in fj.find_waves(fj.read("simulated-study")["H01"])]
        ['F1', 'F4', 'F8']
    """
    return [
        wave
        for wave in waves_of(linked(cow))
        if wave.name != BEFORE_THE_RECORD or cow.wave is not None
    ]


def ovulations_of(cow: Cow) -> list[Ovulation]:
    """Return the marked ovulations, and those of large follicles that are gone at the next scan."""
    days, dominant, found = (
        [next(iter(scan.values())).day for scan in scans(cow)],
        diameters_of(cow).dominant,
        [],
    )
    for name, track in tracks(cow).items():
        following = bisect.bisect(days, track.days[-1])
        if math.isfinite(track.end):
            found += [Ovulation(name, track.end, track.sizes[-1], False, track.days[-1])] * (
                name not in cow.ablated
            )
        elif following < len(days) and days[following] - track.days[-1] <= _LONGEST_GAP:
            # It must not have been regressing, and must be too large to have become too small to record.
            is_large = track.sizes[-1] >= max(1.1 * dominant, 0.88 * max(track.sizes))
            found += [Ovulation(name, days[following], track.sizes[-1], True, track.days[-1])] * (
                is_large and _is_dominant(track, dominant)
            )
    return sorted(found, key=lambda ovulation: (ovulation.day, ovulation.diameter))


def waves_of(cow: Cow) -> dict[Wave, list[str]]:
    """Return each wave with all its dominant follicles. The cow's ranks must have been linked."""
    seen, diameters = tracks(cow), diameters_of(cow)
    if not seen:
        return {}
    ovulated = {ovulation.follicle for ovulation in ovulations_of(cow)}
    emerges = {name: _emergence(track, diameters) for name, track in seen.items()}
    cohorts = _cohorts(cow, seen, ovulated, emerges, diameters)
    leaders = [
        max(names, key=lambda name: (name in ovulated, max(seen[name].sizes))) for names in cohorts
    ]
    first_scan = min(track.days[0] for track in seen.values())
    is_old = len(cohorts) > 1 and any(
        _was_dominant(seen[name], first_scan, diameters) for name in cohorts[0]
    )
    members: list[list[str]] = [[] for _ in cohorts]
    for name in sorted(
        seen.keys() - set().union(*cohorts), key=lambda name: (-max(seen[name].sizes), name)
    ):
        for k, leader in reversed(list(enumerate(leaders))):
            latest = max(_selection(seen[leader], diameters), emerges[leader] + 1.5) + 1
            is_with = emerges[leader] - _EARLY_EMERGENCE <= emerges[name] <= latest or (
                k == 0 and seen[name].days[0] == first_scan and seen[leader].days[0] == first_scan
            )
            if (is_with or cow.wave is not None) and not _is_codominant(
                seen[name], diameters.dominant
            ):
                members[k].append(name)
                break
    starts = [seen[name].days[0] for name in leaders]
    ends = [*starts[1:], max(row.day for row in cow.measurements)]
    return {
        Wave(
            cow.wave or str(k + 1 - is_old), leaders[k], tuple(members[k]), starts[k], ends[k]
        ): cohort
        for k, cohort in enumerate(cohorts)
    }


def _cohorts(
    cow: Cow,
    seen: dict[str, Track],
    ovulated: set[str],
    emerges: dict[str, float],
    diameters: Diameters,
) -> list[list[str]]:
    """Return the dominant follicles of each wave. One joins a wave if it emerges before that wave's selection."""
    first_scan, last_scan = (
        min(t.days[0] for t in seen.values()),
        max(t.days[-1] for t in seen.values()),
    )
    dominants = [
        name
        for name, track in seen.items()
        if name in ovulated or _is_dominant(track, diameters.dominant)
    ]
    if (
        cow.linked
    ):  # A large follicle that appears among the ranks and only shrinks was hidden by larger ones.
        dominants = [
            n
            for n in dominants
            if seen[n].days[0] == first_scan or n in ovulated or _grows(seen[n])
        ]
    cohorts: list[list[str]] = []
    for name in sorted(dominants, key=lambda name: (emerges[name], name)):
        first = cohorts[-1][0] if cohorts else name
        if cohorts and emerges[name] <= max(
            _selection(seen[first], diameters), emerges[first] + 1.5
        ):
            cohorts[-1].append(name)
        else:
            cohorts.append([name])
    for names in cohorts:
        leader = max(names, key=lambda name: max(seen[name].sizes))
        names[:] = [
            n
            for n in names
            if n == leader or n in ovulated or _is_codominant(seen[n], diameters.dominant)
        ]
    if cow.wave is not None and cohorts:
        return [
            max(
                cohorts, key=lambda names: max((_grows(seen[n]), max(seen[n].sizes)) for n in names)
            )
        ]
    # A short record may end before any follicle is dominant.
    largest = max(seen, key=lambda name: max(seen[name].sizes))
    is_unfinished = seen[largest].days[-1] == last_scan and seen[largest].sizes[-1] >= 0.9 * max(
        seen[largest].sizes
    )
    return cohorts or ([[largest]] if is_unfinished or cow.wave is not None else [])


def _is_dominant(track: Track, diameter: float) -> bool:
    *_, second, largest = sorted([track.sizes[0], *track.sizes])
    is_rising = track.sizes[-1] == largest and _grows(track)
    return (
        largest >= (_CLEARLY if is_rising else _SURELY) * diameter
        or (largest + second) / 2 >= _CLEARLY * diameter
    )


def _is_codominant(track: Track, diameter: float) -> bool:
    """Return whether a follicle is dominant, and did not stop growing just past the dominant diameter."""
    has_stopped = track.sizes[-1] < max(track.sizes)
    return _is_dominant(track, diameter) and not (
        has_stopped and max(track.sizes) < _CODOMINANT * diameter
    )


def _was_dominant(track: Track, first_scan: float, diameters: Diameters) -> bool:
    return track.days[0] == first_scan and track.sizes[0] >= diameters.dominant


def _grows(track: Track) -> bool:
    return max(track.sizes) >= 1.15 * track.sizes[0]


def _emergence(track: Track, diameters: Diameters) -> float:
    """Return a rough day of emergence, which is enough to tell waves apart."""
    rate = _USUAL_GROWTH * diameters.dominant
    # One that does not grow is at least as old as its growth to that size, and its plateau.
    age = (track.sizes[0] - diameters.emergence) / rate + 4 * (
        not _grows(track) and track.sizes[0] >= diameters.dominant
    )
    return track.days[0] - age


def _selection(track: Track, diameters: Diameters) -> float:
    """Return roughly when a follicle reached the dominant diameter."""
    if track.sizes[0] >= diameters.dominant:
        return _emergence(track, diameters) + (diameters.dominant - diameters.emergence) / (
            _USUAL_GROWTH * diameters.dominant
        )
    return float(np.interp(diameters.dominant, np.maximum.accumulate(track.sizes), track.days))
