"""Finding the follicular waves and the ovulations in a record."""

import bisect
import math
from typing import NamedTuple

import numpy as np

from follijax.data.cow import Cow
from follijax.data.linking import linked
from follijax.data.scans import Track, day_of, scans, tracks
from follijax.data.species import diameters_of

BEFORE_THE_RECORD = "0"
"""The name of a wave whose follicle was already dominant at the first scan."""
USUAL_GROWTH = 0.16  # In dominant diameters a day.

# Times the dominant diameter. The margins allow for the error of a scan.
_CLEARLY = 1.05  # For the mean of two scans.
_SURELY = 1.25  # For a single scan.
_CODOMINANT = 10 / 8.5  # It is higher, since subordinates often reach 9 mm in cattle.
_TOO_LARGE_TO_VANISH = 1.1  # Such a follicle cannot regress out of sight between two scans.

# Times a follicle's own diameter, again beyond the error of a scan.
_HAS_GROWN = 1.15  # Of its first.
_NOT_REGRESSING = 0.88  # Of its largest, just before an ovulation.
_STILL_AT_PEAK = 0.9  # Of its largest, at the end of a record.

# In days.
_LONGEST_GAP = 4.0  # After a longer one, a follicle that is gone may have regressed.
_EARLY_EMERGENCE = 2.5  # By which a subordinate may emerge before its dominant follicle.
_LATE_EMERGENCE = 1.0  # By which a subordinate may emerge after the selection.
_SOONEST_SELECTION = 1.5  # After emergence.
_PLATEAU_DAYS = 4  # For which a dominant follicle keeps its size.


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
        """Whether the follicle was seen shortly before, so that day and diameter are known."""
        return self.day - self.last_seen <= _LONGEST_GAP


def find_waves(cow: Cow) -> list[Wave]:
    """Return the follicular waves of one animal, in order and numbered from 1.

    A follicle is dominant if it clearly passes the dominant diameter of the animal's species, or
    ovulates. Dominant follicles that emerge together are one wave. A follicle that is already
    dominant at the first scan is left out if another wave follows. If the sheet names the wave, all
    follicles belong to that one.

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
    days = [day_of(scan) for scan in scans(cow)]
    dominant = diameters_of(cow).dominant
    found = []
    for name, track in tracks(cow).items():
        last_day = track.days[-1]
        last_size = track.sizes[-1]
        if math.isfinite(track.end):
            if name not in cow.ablated:
                found.append(Ovulation(name, track.end, last_size, False, last_day))
            continue

        following = bisect.bisect(days, last_day)
        is_gone_soon = following < len(days) and days[following] - last_day <= _LONGEST_GAP
        is_large = last_size >= _TOO_LARGE_TO_VANISH * dominant
        is_at_peak = last_size >= _NOT_REGRESSING * max(track.sizes)
        if is_gone_soon and is_large and is_at_peak and _is_dominant(track, dominant):
            found.append(Ovulation(name, days[following], last_size, True, last_day))
    return sorted(found, key=lambda ovulation: (ovulation.day, ovulation.diameter))


def waves_of(cow: Cow) -> dict[Wave, list[str]]:
    """Return each wave with all its dominant follicles. The cow's ranks must have been linked."""
    if not cow.follicles:
        return {}
    finder = _WaveFinder(cow)
    cohorts = finder.cohorts()
    leaders = [finder.leader_of(cohort) for cohort in cohorts]
    subordinates = finder.subordinates(cohorts, leaders)

    first_days = [finder.tracks[leader].days[0] for leader in leaders]
    last_days = [*first_days[1:], max(row.day for row in cow.measurements)]
    began_earlier = len(cohorts) > 1 and any(map(finder.was_dominant_at_start, cohorts[0]))
    first_number = int(BEFORE_THE_RECORD) if began_earlier else 1

    waves = {}
    for index, (cohort, leader) in enumerate(zip(cohorts, leaders, strict=True)):
        wave = Wave(
            name=cow.wave or str(first_number + index),
            dominant=leader,
            subordinates=tuple(subordinates[leader]),
            first_day=first_days[index],
            last_day=last_days[index],
        )
        waves[wave] = cohort
    return waves


class _WaveFinder:
    """A cow's follicles, to be sorted into waves. A cohort is the dominant follicles of one."""

    def __init__(self, cow: Cow) -> None:
        self.tracks = tracks(cow)
        self._is_one_wave = cow.wave is not None
        self._is_from_ranks = cow.linked
        self._diameters = diameters_of(cow)
        self._ovulated = {ovulation.follicle for ovulation in ovulations_of(cow)}
        self._first_scan = min(track.days[0] for track in self.tracks.values())

    def cohorts(self) -> list[list[str]]:
        """A dominant follicle joins a wave if it emerges before that wave's selection."""
        dominants = sorted(filter(self._can_lead, self.tracks))
        dominants.sort(key=self._emergence)
        cohorts: list[list[str]] = []
        selection = -math.inf
        for name in dominants:
            if self._emergence(name) > selection:
                cohorts.append([])
                selection = self._selection(name)
            cohorts[-1].append(name)
        cohorts = [self._without_subordinates(cohort) for cohort in cohorts]

        if not cohorts:
            return self._unfinished_cohorts()
        if self._is_one_wave:
            return [max(cohorts, key=self._merit)]
        return cohorts

    def leader_of(self, cohort: list[str]) -> str:
        return max(cohort, key=lambda name: (name in self._ovulated, self._peak(name)))

    def subordinates(self, cohorts: list[list[str]], leaders: list[str]) -> dict[str, list[str]]:
        """Return each leader's subordinates, largest first. Of two waves, the later takes one."""
        found: dict[str, list[str]] = {leader: [] for leader in leaders}
        others = self.tracks.keys() - set().union(*cohorts)
        for name in sorted(others, key=lambda name: (-self._peak(name), name)):
            if self._is_codominant(name):
                continue
            for leader in reversed(leaders):
                start_together = leader == leaders[0] and self._are_in_first_scan(name, leader)
                if self._is_one_wave or start_together or self._emerges_with(name, leader):
                    found[leader].append(name)
                    break
        return found

    def was_dominant_at_start(self, name: str) -> bool:
        first_size = self.tracks[name].sizes[0]
        return self._are_in_first_scan(name) and first_size >= self._diameters.dominant

    def _can_lead(self, name: str) -> bool:
        if name in self._ovulated:
            return True
        track = self.tracks[name]
        # A large follicle that appears among the ranks and only shrinks was hidden by larger ones.
        was_hidden = self._is_from_ranks and not self._are_in_first_scan(name) and not _grows(track)
        return _is_dominant(track, self._diameters.dominant) and not was_hidden

    def _without_subordinates(self, cohort: list[str]) -> list[str]:
        certain = {max(cohort, key=self._peak), *self._ovulated}
        return [name for name in cohort if name in certain or self._is_codominant(name)]

    def _unfinished_cohorts(self) -> list[list[str]]:
        """A short record may end before any follicle is dominant."""
        largest = max(self.tracks, key=self._peak)
        track = self.tracks[largest]
        last_scan = max(other.days[-1] for other in self.tracks.values())
        is_at_peak = track.sizes[-1] >= _STILL_AT_PEAK * self._peak(largest)
        is_unfinished = track.days[-1] == last_scan and is_at_peak
        return [[largest]] if is_unfinished or self._is_one_wave else []

    def _merit(self, cohort: list[str]) -> tuple[bool, float]:
        """A named wave is that of a follicle that grows, and not of one left from the last."""
        return max((_grows(self.tracks[name]), self._peak(name)) for name in cohort)

    def _emerges_with(self, name: str, leader: str) -> bool:
        earliest = self._emergence(leader) - _EARLY_EMERGENCE
        latest = self._selection(leader) + _LATE_EMERGENCE
        return earliest <= self._emergence(name) <= latest

    def _are_in_first_scan(self, *names: str) -> bool:
        return all(self.tracks[name].days[0] == self._first_scan for name in names)

    def _peak(self, name: str) -> float:
        return max(self.tracks[name].sizes)

    def _is_codominant(self, name: str) -> bool:
        """Return whether it is dominant, and did not stop just past the dominant diameter."""
        track = self.tracks[name]
        dominant = self._diameters.dominant
        has_stopped = track.sizes[-1] < self._peak(name)
        stopped_short = has_stopped and self._peak(name) < _CODOMINANT * dominant
        return _is_dominant(track, dominant) and not stopped_short

    def _emergence(self, name: str) -> float:
        """Return a rough day of emergence, which is enough to tell waves apart."""
        track = self.tracks[name]
        first_size = track.sizes[0]
        age = self._days_to_reach(first_size)
        # One that does not grow is at least as old as its growth to that size, and its plateau.
        if first_size >= self._diameters.dominant and not _grows(track):
            age += _PLATEAU_DAYS
        return track.days[0] - age

    def _selection(self, name: str) -> float:
        """Return roughly when a follicle reached the dominant diameter."""
        track = self.tracks[name]
        dominant = self._diameters.dominant
        emergence = self._emergence(name)
        if track.sizes[0] >= dominant:
            reached = emergence + self._days_to_reach(dominant)
        else:
            largest_so_far = np.maximum.accumulate(track.sizes)
            reached = float(np.interp(dominant, largest_so_far, track.days))
        return max(reached, emergence + _SOONEST_SELECTION)

    def _days_to_reach(self, size: float) -> float:
        """Return the days from emergence to this size, at the usual rate."""
        rate = USUAL_GROWTH * self._diameters.dominant
        return (size - self._diameters.emergence) / rate


def _is_dominant(track: Track, diameter: float) -> bool:
    """Return whether one scan, or the mean of the two largest, is clearly past the diameter."""
    # The first size counts twice, so that a follicle with one scan has two.
    *_, second, largest = sorted([track.sizes[0], *track.sizes])
    is_rising = track.sizes[-1] == largest and _grows(track)
    margin = _CLEARLY if is_rising else _SURELY
    by_one_scan = largest >= margin * diameter
    by_two_scans = (largest + second) / 2 >= _CLEARLY * diameter
    return by_one_scan or by_two_scans


def _grows(track: Track) -> bool:
    return max(track.sizes) >= _HAS_GROWN * track.sizes[0]
