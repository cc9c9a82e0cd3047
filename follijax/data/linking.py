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
_NOISE, _RATE_SPREAD = 0.05, 0.04  # Of a change between two scans, and of a rate.
_NEW, _NEXT_PHASE, _OVULATION = 3.0, 1.0, 4.0  # Costs, in units of log-likelihood.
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
    rows, ablated = (
        [row for row in cow.measurements if row.follicle not in cow.ranks],
        set(cow.ablated) - set(cow.ranks),
    )
    for ovary in dict.fromkeys(cow.ranks.values()):
        ranks = [name for name, side in cow.ranks.items() if side == ovary]
        of_ovary = [
            (next(iter(scan.values())).day, [scan[name] for name in ranks if name in scan])
            for scan in scans(cow)
        ]
        measured = [
            (
                day,
                sorted((row for row in scan if row.is_measured), key=lambda row: -(row.value or 0)),
            )
            for day, scan in of_ovary
        ]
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
    beam, before, hidden = [_Linking(0.0, (), (), ())], -math.inf, math.inf
    for day, rows in scanned:
        days, sizes = day - before, [(row.value or 0) / dominant for row in rows]
        for size in sizes:
            options = [
                option for linking in beam for option in _matches(linking, size, days, hidden)
            ]
            # Of hypotheses with the same future, only the cheapest counts.
            futures = {
                tuple(f[1:] for f in (*option.waiting, *option.matched)): option
                for option in sorted(options, reverse=True)
            }
            beam = heapq.nsmallest(_BEAM, futures.values())
        # A follicle that is not among the ranks is smaller than the last of them, or too small to record.
        before, hidden = day, sizes[-1] if len(sizes) >= ranks else min([0.5, *sizes])
        beam = [
            _Linking(
                cost + sum(_cost_of_leaving(f, days, hidden) for f in waiting), matched, (), numbers
            )
            for cost, waiting, matched, numbers in beam
        ]
    return min(beam).numbers


def _matches(linking: _Linking, size: float, days: float, hidden: float) -> list[_Linking]:
    cost, waiting, matched, numbers = linking
    found = []
    for k, follicle in enumerate(waiting):
        for phase in range(follicle.phase, len(_RATES)):
            misfit = _misfit(size - follicle.size - _RATES[phase] * days, days) + _NEXT_PHASE * (
                phase - follicle.phase
            )
            moved = _Follicle(follicle.number, size, phase)
            found.append(
                _Linking(
                    cost + misfit,
                    waiting[:k] + waiting[k + 1 :],
                    (*matched, moved),
                    (*numbers, moved.number),
                )
            )
    for phase, rate in enumerate(_RATES):
        misfit = (
            0.0
            if math.isinf(days)
            else _NEW + (phase > 0) + _misfit(max(size - hidden - rate * days, 0), days)
        )
        found.append(
            _Linking(
                cost + misfit,
                waiting,
                (*matched, _Follicle(len(numbers), size, phase)),
                (*numbers, len(numbers)),
            )
        )
    return found


def _cost_of_leaving(follicle: _Follicle, days: float, hidden: float) -> float:
    slowest = _RATES[min(follicle.phase + 1, len(_RATES) - 1)]
    overtaken = _misfit(max(follicle.size + slowest * days - hidden, 0), days)
    return min(overtaken, _OVULATION) if follicle.size > 1 and follicle.phase < 2 else overtaken


def _misfit(difference: float, days: float) -> float:
    """Return the negative log density of Student's t, whose wide tails let one odd scan pass."""
    return 4 * math.log1p(difference**2 / (_NOISE**2 + (_RATE_SPREAD * days) ** 2) / 7)
