"""Finding the follicular waves in a record."""

from typing import NamedTuple

import numpy as np

from follijax.data.cow import Cow
from follijax.data.scans import Track, tracks

_DOMINANT_SHARE = 0.65  # of the record's largest diameter; in cattle, mares and women subordinates stay under 0.6
_REAL_GROWTH = 0.2  # of a follicle's own maximum
_EARLY_SIGHTING = 2.0  # days by which a subordinate may be seen before its dominant follicle


class Wave(NamedTuple):
    """`subordinates` come largest first. The wave lasts from its dominant follicle's first sighting to the next's."""

    name: str
    dominant: str
    subordinates: tuple[str, ...]
    first_day: float
    last_day: float


def find_waves(cow: Cow) -> list[Wave]:
    """The waves of a cow, in order, numbered from 1. If her sheet names the wave, all her follicles are of that one.

    Each wave has a follicle that grows to dominant size, ovulates, or is still growing when the record ends. A large
    follicle that only shrinks is left from a wave before the record, and belongs to none.
    """
    seen = tracks(cow)
    if not seen:
        return []
    largest = max(max(track.sizes) for track in seen.values())
    large = {name for name, track in seen.items() if max(track.sizes) >= _DOMINANT_SHARE * largest}
    large |= {name for name, track in seen.items() if np.isfinite(track.end) and name not in cow.ablated}
    dominants = _dominants({name: track for name, track in seen.items() if _grows(track)}, large)
    if cow.wave is not None or not dominants:
        dominants = [max(dominants or seen, key=lambda name: max(seen[name].sizes))]
    starts = [seen[name].days[0] for name in dominants]
    members: list[list[str]] = [[] for _ in dominants]
    for name in sorted(seen, key=lambda name: -max(seen[name].sizes)):
        wave = int(np.searchsorted(starts, seen[name].days[0] + _EARLY_SIGHTING, side="right")) - 1
        track, first = seen[name], seen[dominants[0]]
        left_over = not _grows(track) and track.days[0] <= starts[0] and track.sizes[0] > 1.5 * first.sizes[0]
        if name not in dominants and not left_over and (wave >= 0 or cow.wave is not None):
            members[max(wave, 0)].append(name)
    ends = [*starts[1:], max(row.day for row in cow.measurements)]
    return [
        Wave(cow.wave or str(k + 1), dominant, tuple(members[k]), starts[k], ends[k])
        for k, dominant in enumerate(dominants)
    ]


def _grows(track: Track) -> bool:
    return max(track.sizes) - track.sizes[0] >= _REAL_GROWTH * max(track.sizes)


def _halfway(track: Track) -> float:
    """The day on which a follicle has made half of its growth. By then its wave takes no new members."""
    middle = (track.sizes[0] + max(track.sizes)) / 2
    return next(day for day, size in zip(track.days, track.sizes, strict=True) if size >= middle)


def _dominants(growing: dict[str, Track], large: set[str]) -> list[str]:
    dominants: list[str] = []
    for name in sorted(growing.keys() & large, key=lambda name: (growing[name].days[0], name)):
        if not dominants or growing[name].days[0] > _halfway(growing[dominants[-1]]):
            dominants.append(name)
        elif max(growing[name].sizes) > max(growing[dominants[-1]].sizes):  # of two in one wave, the larger
            dominants[-1] = name
    if dominants:  # the record may end before the last wave has a large follicle
        last, end = growing[dominants[-1]], max(track.days[-1] for track in growing.values())
        grown = next(day for day, size in zip(last.days, last.sizes, strict=True) if size >= 0.9 * max(last.sizes))
        rising = [
            name
            for name, track in growing.items()
            if track.days[0] > grown and track.days[-1] == end and track.sizes[-1] == max(track.sizes)
        ]
        dominants += sorted(rising, key=lambda name: -growing[name].sizes[-1])[:1]
    return dominants
