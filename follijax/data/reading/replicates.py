"""Several values of one follicle or hormone at one time: replicates, or a sign of a mistake."""

import collections
import statistics

from follijax.data.reading.cells import mean_of
from follijax.data.reading.doubts import REPLICATES, UNCHECKED, Cure, Doubt
from follijax.data.reading.plausibility import (
    Dated,
)
from follijax.errors import InputError

_REPLICATES_DIFFER = 0.25  # Of a diameter. Measurements of one follicle agree better than this.


def one_value_each(
    name: str, rows: list[Dated], notes: list[str], *, averages: bool, checked: bool
) -> list[Dated]:
    """Return the mean of the replicates of each follicle or hormone at each time."""
    kept: dict[tuple[float, str | None], Dated] = {}
    repeats = collections.defaultdict(list)
    for row in rows:
        key = (row.day, row.entry.follicle)
        if key in kept:
            repeats[key].append(row)
        else:
            kept[key] = row

    averaged = []
    for key, later in repeats.items():
        first = kept[key]
        replicates = [first, *later]
        if _are_different(replicates):
            _accept_as_replicates(name, replicates, notes, averages=averages)
            averaged.append(replicates)
        mean = mean_of([row.entry.reading for row in replicates])
        kept[key] = first._replace(entry=first.entry._replace(reading=mean))
    if checked:
        _check_agreement(name, averaged)
    return list(kept.values())


def _accept_as_replicates(
    name: str, rows: list[Dated], notes: list[str], *, averages: bool
) -> None:
    """Different values at one time need the user's word, or a mark for each replicate."""
    marks = {row.entry.replicate for row in rows}
    marked_values = {(row.entry.replicate, row.entry.reading) for row in rows}
    are_marked = None not in marks and len(marks) == len(marked_values)
    first = rows[0]
    if not (averages or are_marked):
        other = next(row for row in rows if row.entry.reading != first.entry.reading)
        raise _two_values(name, first, other)
    notes.append(f"{first.table.place}: replicates are taken as their mean.")


def _are_different(rows: list[Dated]) -> bool:
    """Return whether rows of one time disagree. "ND" and "<5" say the same."""
    readings = {row.entry.reading for row in rows}
    values = {reading.value for reading in readings} - {None}
    are_all_unseen = all(reading.below_limit for reading in readings) and len(values) < 2
    return len(readings) > 1 and not are_all_unseen


def _check_agreement(name: str, averaged: list[list[Dated]]) -> None:
    """Refuse replicates of diameters that mostly differ too much to be of one follicle."""
    differences = []
    places = []
    for replicates in averaged:
        readings = [row.entry.reading for row in replicates]
        values = [reading.value for reading in readings if reading.value is not None]
        if replicates[0].entry.follicle and values:
            differences.append((max(values) - min(values)) / max(values))
            places.append(replicates[-1].where)
    if differences and statistics.median(differences) > _REPLICATES_DIFFER:
        raise Doubt(
            f"{places[0]}: the replicates of cow {name!r} differ too much to be of one follicle.",
            [UNCHECKED],
        )


def _two_values(name: str, first: Dated, second: Dated) -> InputError:
    follicle = first.entry.follicle
    what = first.entry.series if follicle is None else f"follicle {follicle!r}"
    is_one_table = first.table.place == second.table.place
    other = f"row {first.entry.row}" if is_one_table else first.where

    cures = []
    for column in second.table.unread():
        when = "if that tells two records of hers apart"
        cures.append(Cure({column.key: "period"}, when=when, is_guess=True))
    cures.append(REPLICATES)
    if first.table.sheet.name and not is_one_table:
        for sheet in filter(None, (first.table.sheet.name, second.table.sheet.name)):
            cures.append(Cure(options={"sheets": [sheet]}, when="if the other is a draft"))
    return Doubt(
        f"{second.where}: {what} of cow {name!r} has two different values on day {second.day:g}; "
        f"the other is in {other}. If they are of two animals, periods or times of day, add a "
        "column that says so.",
        cures,
    )
