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
# Times the dominant diameter: for the mean of two scans, and for a single scan.
_CLEARLY = 1.05
_SURELY = 1.25
# Times the dominant diameter. It is higher, since subordinates often reach 9 mm in cattle.
_CODOMINANT = 10 / 8.5
USUAL_GROWTH = 0.16  # In dominant diameters a day.
_LONGEST_GAP = 4.0  # In days. After a longer one, a follicle that is gone may have regressed.
_EARLY_EMERGENCE = 2.5  # The days by which a subordinate may emerge before its dominant follicle.
_PLATEAU_DAYS = 4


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
    waves = list(waves_of(linked(cow)))
    if cow.wave is not None:
        return waves
    return [wave for wave in waves if wave.name != BEFORE_THE_RECORD]


def ovulations_of(cow: Cow) -> list[Ovulation]:
    """Return the marked ovulations, and those of large follicles that are gone at the next scan."""
    days = [next(iter(scan.values())).day for scan in scans(cow)]
    dominant = diameters_of(cow).dominant
    found = []
    for name, track in tracks(cow).items():
        last_day = track.days[-1]
        last_size = track.sizes[-1]
        following = bisect.bisect(days, last_day)
        if math.isfinite(track.end):
            if name not in cow.ablated:
                found.append(Ovulation(name, track.end, last_size, False, last_day))
        elif following < len(days) and days[following] - last_day <= _LONGEST_GAP:
            # It must not have been regressing, and must be too large to have become too small to record.
            is_large = last_size >= max(1.1 * dominant, 0.88 * max(track.sizes))
            if is_large and _is_dominant(track, dominant):
                found.append(Ovulation(name, days[following], last_size, True, last_day))
    return sorted(found, key=lambda ovulation: (ovulation.day, ovulation.diameter))


def waves_of(cow: Cow) -> dict[Wave, list[str]]:
    """Return each wave with all its dominant follicles. The cow's ranks must have been linked."""
    seen = tracks(cow)
    diameters = diameters_of(cow)
    if not seen:
        return {}
    ovulated = {ovulation.follicle for ovulation in ovulations_of(cow)}
    emerges = {name: _emergence(track, diameters) for name, track in seen.items()}
    cohorts = _cohorts(cow, seen, ovulated, emerges, diameters)
    largest = {name: max(track.sizes) for name, track in seen.items()}
    leaders = [max(names, key=lambda name: (name in ovulated, largest[name])) for names in cohorts]
    first_scan = min(track.days[0] for track in seen.values())
    is_old = False
    if len(cohorts) > 1:
        is_old = any(_was_dominant(seen[name], first_scan, diameters) for name in cohorts[0])
    members: list[list[str]] = [[] for _ in cohorts]
    others = seen.keys() - set().union(*cohorts)
    for name in sorted(others, key=lambda name: (-largest[name], name)):
        for k, leader in reversed(list(enumerate(leaders))):
            latest = max(_selection(seen[leader], diameters), emerges[leader] + 1.5) + 1
            emerges_with = emerges[leader] - _EARLY_EMERGENCE <= emerges[name] <= latest
            both_from_start = seen[name].days[0] == seen[leader].days[0] == first_scan
            is_with = emerges_with or (k == 0 and both_from_start)
            if (is_with or cow.wave is not None) and not _is_codominant(
                seen[name], diameters.dominant
            ):
                members[k].append(name)
                break
    starts = [seen[name].days[0] for name in leaders]
    ends = [*starts[1:], max(row.day for row in cow.measurements)]
    waves = {}
    for k, cohort in enumerate(cohorts):
        number = k if is_old else k + 1
        wave = Wave(cow.wave or str(number), leaders[k], tuple(members[k]), starts[k], ends[k])
        waves[wave] = cohort
    return waves


def _cohorts(
    cow: Cow,
    seen: dict[str, Track],
    ovulated: set[str],
    emerges: dict[str, float],
    diameters: Diameters,
) -> list[list[str]]:
    """Return the dominant follicles of each wave. One joins a wave if it emerges before that wave's selection."""
    first_scan = min(t.days[0] for t in seen.values())
    last_scan = max(t.days[-1] for t in seen.values())
    dominants = [
        name
        for name, track in seen.items()
        if name in ovulated or _is_dominant(track, diameters.dominant)
    ]
    # A large follicle that appears among the ranks and only shrinks was hidden by larger ones.
    if cow.linked:
        hidden = {
            name for name in dominants if seen[name].days[0] > first_scan and not _grows(seen[name])
        }
        dominants = [name for name in dominants if name in ovulated or name not in hidden]
    cohorts: list[list[str]] = []
    for name in sorted(dominants, key=lambda name: (emerges[name], name)):
        first = cohorts[-1][0] if cohorts else name
        selection = max(_selection(seen[first], diameters), emerges[first] + 1.5)
        if cohorts and emerges[name] <= selection:
            cohorts[-1].append(name)
        else:
            cohorts.append([name])
    for names in cohorts:
        leader = max(names, key=lambda name: max(seen[name].sizes))
        certain = {leader, *ovulated}
        names[:] = [
            name
            for name in names
            if name in certain or _is_codominant(seen[name], diameters.dominant)
        ]
    if cow.wave is not None and cohorts:

        def merit(names: list[str]) -> tuple[bool, float]:
            return max((_grows(seen[name]), max(seen[name].sizes)) for name in names)

        return [max(cohorts, key=merit)]
    # A short record may end before any follicle is dominant.
    largest = max(seen, key=lambda name: max(seen[name].sizes))
    track = seen[largest]
    is_unfinished = track.days[-1] == last_scan and track.sizes[-1] >= 0.9 * max(track.sizes)
    return cohorts or ([[largest]] if is_unfinished or cow.wave is not None else [])


def _is_dominant(track: Track, diameter: float) -> bool:
    *_, second, largest = sorted([track.sizes[0], *track.sizes])
    is_rising = track.sizes[-1] == largest and _grows(track)
    margin = _CLEARLY if is_rising else _SURELY
    return largest >= margin * diameter or (largest + second) / 2 >= _CLEARLY * diameter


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
    rate = USUAL_GROWTH * diameters.dominant
    # One that does not grow is at least as old as its growth to that size, and its plateau.
    first_size = track.sizes[0]
    age = (first_size - diameters.emergence) / rate
    if first_size >= diameters.dominant and not _grows(track):
        age += _PLATEAU_DAYS
    return track.days[0] - age


def _selection(track: Track, diameters: Diameters) -> float:
    """Return roughly when a follicle reached the dominant diameter."""
    if track.sizes[0] >= diameters.dominant:
        return _emergence(track, diameters) + (diameters.dominant - diameters.emergence) / (
            USUAL_GROWTH * diameters.dominant
        )
    return float(np.interp(diameters.dominant, np.maximum.accumulate(track.sizes), track.days))
