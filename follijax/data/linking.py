"""Linking ranks, such as the largest and the second largest follicle of each scan, into follicles.

A follicle grows, stays level and regresses, in that order and at roughly known rates. A beam search
finds the assignment of diameters to follicles that fits this best. A follicle can also enter the
ranks from below, drop out of them, or ovulate.
"""

import dataclasses
import heapq
import math
from typing import NamedTuple

from follijax.data.cow import Cow
from follijax.data.measurements import Measurement
from follijax.data.scans import day_of, scans
from follijax.data.species import diameters_of

# Sizes are in dominant diameters, and times in days.
_GROWING, _LEVEL, _REGRESSING = range(3)
_RATES = (0.16, 0.0, -0.13)  # In each of those phases.
_NOISE = 0.05  # The standard deviation of a change between two scans.
_RATE_SPREAD = 0.04  # The standard deviation of a rate, between follicles.
_DEGREES_OF_FREEDOM = 7
_UNRECORDED = 0.5  # Where a scan leaves a rank empty, no larger follicle was left out.

# Costs, in units of log-likelihood.
_NEW = 3.0
_NEXT_PHASE = 1.0
_OVULATION = 4.0

_BEAM = 60  # How many hypotheses are kept.


class _Follicle(NamedTuple):
    number: int
    size: float
    phase: int


class _Linking(NamedTuple):
    """One hypothesis.

    Attributes:
        cost: its negative log-likelihood. It comes first, since hypotheses are sorted by it.
        waiting: the last scan's follicles that have no diameter in this scan yet.
        matched: this scan's follicles.
        numbers: the follicle of each diameter so far.
    """

    cost: float
    waiting: tuple[_Follicle, ...]
    matched: tuple[_Follicle, ...]
    numbers: tuple[int, ...]

    def with_match(self, follicle: _Follicle, misfit: float) -> "_Linking":
        matched = (*self.matched, follicle)
        numbers = (*self.numbers, follicle.number)
        return _Linking(self.cost + misfit, self.waiting, matched, numbers)


def linked(cow: Cow) -> Cow:
    """Return the cow with her ranks linked into follicles, each named after its first rank."""
    if not cow.ranks:
        return cow
    rows = [row for row in cow.measurements if row.follicle not in cow.ranks]
    ablated = set(cow.ablated) - set(cow.ranks)
    for ovary in dict.fromkeys(cow.ranks.values()):
        ranks = [name for name, side in cow.ranks.items() if side == ovary]
        rows_of_ovary, ablated_in_ovary = _linked_in_ovary(cow, ranks)
        rows += rows_of_ovary
        ablated |= ablated_in_ovary
    return dataclasses.replace(
        cow, measurements=rows, ablated=tuple(ablated), ranks={}, linked=True
    )


class _RankedScan(NamedTuple):
    """One ovary's ranks at one scan: the diameters, largest first, and marks such as OV."""

    day: float
    measured: list[Measurement]
    marks: list[Measurement]


def _ranked_scans(cow: Cow, ranks: list[str]) -> list[_RankedScan]:
    found = []
    for scan in scans(cow):
        rows = [scan[name] for name in ranks if name in scan]
        measured = [row for row in rows if row.is_measured]
        measured.sort(key=lambda row: row.value or 0, reverse=True)
        marks = [row for row in rows if not row.is_measured]
        found.append(_RankedScan(day_of(scan), measured, marks))
    return found


def _linked_in_ovary(cow: Cow, ranks: list[str]) -> tuple[list[Measurement], set[str]]:
    """Return the rows of these ranks under their follicles' names, and the ablated follicles."""
    ranked_scans = _ranked_scans(cow, ranks)
    numbers = iter(_best_links(ranked_scans, len(ranks), diameters_of(cow).dominant))

    rows = []
    ablated = set()
    names: dict[int, str] = {}
    holder_of_rank: dict[str | None, str] = {}
    for scan in ranked_scans:
        # A mark in a rank is about the follicle that held this rank at the scan before.
        marks = []
        for mark in scan.marks:
            if mark.follicle not in holder_of_rank:
                continue
            holder = holder_of_rank.pop(mark.follicle)
            marks.append(mark._replace(follicle=holder))
            if mark.ovulated and mark.follicle in cow.ablated:
                ablated.add(holder)

        measured = set()
        for row in scan.measured:
            number = next(numbers)
            if number not in names:
                names[number] = _new_name(str(row.follicle), list(names.values()))
            holder_of_rank[row.follicle] = names[number]
            measured.add(names[number])
            rows.append(row._replace(follicle=names[number]))

        # A follicle that has only moved to another rank has not ended.
        rows += [mark for mark in marks if mark.follicle not in measured]
    return rows, ablated


def _new_name(rank: str, taken: list[str]) -> str:
    """Return "F1" for the first follicle to appear in that rank, and then "F1 #2" and so on."""
    earlier = sum(name.partition(" #")[0] == rank for name in taken)
    return f"{rank} #{earlier + 1}" if earlier else rank


def _best_links(ranked_scans: list[_RankedScan], ranks: int, dominant: float) -> tuple[int, ...]:
    """Return a follicle's number for each diameter."""
    beam = [_Linking(cost=0.0, waiting=(), matched=(), numbers=())]
    day_before = -math.inf
    hidden = math.inf  # The largest size that a follicle outside the ranks can have.
    for scan in ranked_scans:
        days = scan.day - day_before
        sizes = [(row.value or 0) / dominant for row in scan.measured]
        for size in sizes:
            options = []
            for linking in beam:
                options += _as_known_follicle(linking, size, days)
                options += _as_new_follicle(linking, size, days, hidden)
            beam = _cheapest(options)

        # A follicle outside the ranks is smaller than the last of them, or too small to record.
        are_ranks_full = len(sizes) >= ranks
        hidden = min(sizes) if are_ranks_full else min([_UNRECORDED, *sizes])
        beam = [_after_scan(linking, days, hidden) for linking in beam]
        day_before = scan.day
    return min(beam).numbers


def _cheapest(options: list[_Linking]) -> list[_Linking]:
    """Return the next beam. Of hypotheses with the same future, only the cheapest counts."""
    by_future = {}
    for option in sorted(options, reverse=True):
        follicles = (*option.waiting, *option.matched)
        future = tuple((follicle.size, follicle.phase) for follicle in follicles)
        by_future[future] = option
    return heapq.nsmallest(_BEAM, by_future.values())


def _as_known_follicle(linking: _Linking, size: float, days: float) -> list[_Linking]:
    """Return the hypotheses in which this diameter is of a follicle of the last scan."""
    found = []
    for follicle in linking.waiting:
        others = tuple(other for other in linking.waiting if other is not follicle)
        for phase in range(follicle.phase, len(_RATES)):
            expected_gain = _RATES[phase] * days
            misfit = _misfit(size - follicle.size - expected_gain, days)
            misfit += _NEXT_PHASE * (phase - follicle.phase)
            moved = _Follicle(follicle.number, size, phase)
            found.append(linking._replace(waiting=others).with_match(moved, misfit))
    return found


def _as_new_follicle(linking: _Linking, size: float, days: float, hidden: float) -> list[_Linking]:
    """Return the hypotheses in which this diameter is of a follicle that enters the ranks."""
    found = []
    for phase, rate in enumerate(_RATES):
        misfit = 0.0  # At the first scan, every follicle is new.
        if math.isfinite(days):
            too_large_by = max(size - hidden - rate * days, 0)
            past_growth = _NEXT_PHASE if phase != _GROWING else 0.0
            misfit = _NEW + past_growth + _misfit(too_large_by, days)
        new = _Follicle(len(linking.numbers), size, phase)
        found.append(linking.with_match(new, misfit))
    return found


def _after_scan(linking: _Linking, days: float, hidden: float) -> _Linking:
    """The follicles that found no diameter leave, and the others wait for the next scan."""
    leaving = sum(_cost_of_leaving(follicle, days, hidden) for follicle in linking.waiting)
    return _Linking(linking.cost + leaving, linking.matched, (), linking.numbers)


def _cost_of_leaving(follicle: _Follicle, days: float, hidden: float) -> float:
    """Return the cost of being overtaken by others or, if that is less, of ovulating."""
    next_phase = min(follicle.phase + 1, _REGRESSING)
    smallest = follicle.size + _RATES[next_phase] * days
    overtaken = _misfit(max(smallest - hidden, 0), days)
    can_ovulate = follicle.size > 1 and follicle.phase != _REGRESSING
    return min(overtaken, _OVULATION) if can_ovulate else overtaken


def _misfit(difference: float, days: float) -> float:
    """Return the negative log density of Student's t, whose wide tails let one odd scan pass."""
    variance = _NOISE**2 + (_RATE_SPREAD * days) ** 2
    squared = difference**2 / variance
    return (_DEGREES_OF_FREEDOM + 1) / 2 * math.log1p(squared / _DEGREES_OF_FREEDOM)
