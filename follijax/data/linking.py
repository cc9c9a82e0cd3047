"""Linking ranks, such as the largest and the second largest follicle of each scan, into follicles.

A follicle grows, stays level and regresses, in that order and at roughly known rates. A beam search
finds the assignment of diameters to follicles that fits this best. A follicle can also enter the ranks
from below, drop out of them, or ovulate.
"""

import dataclasses
import heapq
import math
from typing import NamedTuple

from follijax.data.cow import Cow, Measurement
from follijax.data.scans import scans
from follijax.data.species import diameters_of

_RATES = (0.16, 0.0, -0.13)  # While growing, level and regressing, in dominant diameters a day.
# Of a change between two scans, and of a rate.
_NOISE = 0.05
_RATE_SPREAD = 0.04
# Costs, in units of log-likelihood.
_NEW = 3.0
_NEXT_PHASE = 1.0
_OVULATION = 4.0
_BEAM = 60


class _Follicle(NamedTuple):
    number: int
    size: float
    phase: int


class _Linking(NamedTuple):
    """One hypothesis: its cost, the last scan's follicles that are still unmatched, this scan's, and all links."""

    cost: float
    waiting: tuple[_Follicle, ...]
    matched: tuple[_Follicle, ...]
    numbers: tuple[int, ...]


def linked(cow: Cow) -> Cow:
    """Return the cow with her ranks linked into follicles, each named after the rank in which it first appears."""
    if not cow.ranks:
        return cow
    rows = [row for row in cow.measurements if row.follicle not in cow.ranks]
    ablated = set(cow.ablated) - set(cow.ranks)
    for ovary in dict.fromkeys(cow.ranks.values()):
        ranks = [name for name, side in cow.ranks.items() if side == ovary]
        of_ovary = []
        measured = []
        for scan in scans(cow):
            day = next(iter(scan.values())).day
            in_ranks = [scan[name] for name in ranks if name in scan]
            largest_first = [row for row in in_ranks if row.is_measured]
            largest_first.sort(key=lambda row: row.value or 0, reverse=True)
            of_ovary.append((day, in_ranks))
            measured.append((day, largest_first))
        numbers = iter(_best_links(measured, len(ranks), diameters_of(cow).dominant))
        names: dict[int, str] = {}
        holder: dict[str | None, str] = {}
        for (_, all_rows), (_, measured_rows) in zip(of_ovary, measured, strict=True):
            # A mark in a rank is about the follicle that held this rank at the scan before.
            marks = [row for row in all_rows if not row.is_measured and row.follicle in holder]
            ablated |= {
                holder[row.follicle]
                for row in marks
                if row.ovulated and row.follicle in cow.ablated
            }
            marked = [row._replace(follicle=holder.pop(row.follicle)) for row in marks]
            for row in measured_rows:
                if (number := next(numbers)) not in names:
                    count = sum(name.partition(" #")[0] == row.follicle for name in names.values())
                    names[number] = f"{row.follicle} #{count + 1}" if count else str(row.follicle)
                holder[row.follicle] = names[number]
                rows.append(row._replace(follicle=names[number]))
            rows += [
                row
                for row in marked
                if row.follicle not in {holder[other.follicle] for other in measured_rows}
            ]
    return dataclasses.replace(
        cow, measurements=rows, ablated=tuple(ablated), ranks={}, linked=True
    )


def _best_links(
    scanned: list[tuple[float, list[Measurement]]], ranks: int, dominant: float
) -> tuple[int, ...]:
    """Return a follicle's number for each diameter. Sizes are in dominant diameters from here on."""
    beam = [_Linking(0.0, (), (), ())]
    before = -math.inf
    hidden = math.inf
    for day, rows in scanned:
        days = day - before
        sizes = [(row.value or 0) / dominant for row in rows]
        for size in sizes:
            options = [
                option for linking in beam for option in _matches(linking, size, days, hidden)
            ]
            # Of hypotheses with the same future, only the cheapest counts.
            futures = {}
            for option in sorted(options, reverse=True):
                follicles = (*option.waiting, *option.matched)
                futures[tuple((follicle.size, follicle.phase) for follicle in follicles)] = option
            beam = heapq.nsmallest(_BEAM, futures.values())
        # A follicle that is not among the ranks is smaller than the last of them, or too small to record.
        before = day
        hidden = sizes[-1] if len(sizes) >= ranks else min([0.5, *sizes])
        beam = [_after_scan(linking, days, hidden) for linking in beam]
    return min(beam).numbers


def _after_scan(linking: _Linking, days: float, hidden: float) -> _Linking:
    """The follicles that found no diameter leave, and the others wait for the next scan."""
    leaving = sum(_cost_of_leaving(follicle, days, hidden) for follicle in linking.waiting)
    return _Linking(linking.cost + leaving, linking.matched, (), linking.numbers)


def _matches(linking: _Linking, size: float, days: float, hidden: float) -> list[_Linking]:
    cost, waiting, matched, numbers = linking
    found = []
    for k, follicle in enumerate(waiting):
        for phase in range(follicle.phase, len(_RATES)):
            expected_gain = _RATES[phase] * days
            misfit = _misfit(size - follicle.size - expected_gain, days)
            misfit += _NEXT_PHASE * (phase - follicle.phase)
            moved = _Follicle(follicle.number, size, phase)
            others = waiting[:k] + waiting[k + 1 :]
            found.append(
                _Linking(cost + misfit, others, (*matched, moved), (*numbers, moved.number))
            )
    for phase, rate in enumerate(_RATES):
        misfit = 0.0  # At the first scan, every follicle is new.
        if math.isfinite(days):
            too_large_by = max(size - hidden - rate * days, 0)
            misfit = _NEW + (phase > 0) + _misfit(too_large_by, days)
        new = _Follicle(len(numbers), size, phase)
        found.append(_Linking(cost + misfit, waiting, (*matched, new), (*numbers, new.number)))
    return found


def _cost_of_leaving(follicle: _Follicle, days: float, hidden: float) -> float:
    slowest = _RATES[min(follicle.phase + 1, len(_RATES) - 1)]
    overtaken = _misfit(max(follicle.size + slowest * days - hidden, 0), days)
    return min(overtaken, _OVULATION) if follicle.size > 1 and follicle.phase < 2 else overtaken


def _misfit(difference: float, days: float) -> float:
    """Return the negative log density of Student's t, whose wide tails let one odd scan pass."""
    freedom = 7
    variance = _NOISE**2 + (_RATE_SPREAD * days) ** 2
    return (freedom + 1) / 2 * math.log1p(difference**2 / variance / freedom)
