"""From the entries of all tables to cows: one time axis, one value per follicle and time, and waves."""

import bisect
import collections
from collections.abc import Iterator
from typing import NamedTuple

from follijax.data.cow import Cow, Measurement
from follijax.data.reading.entries import Entry, locate
from follijax.data.reading.limits import MOST_COWS, MOST_FOLLICLES
from follijax.errors import InputError, require


class Part(NamedTuple):
    """The entries of one table, and the order in which its dates are read."""

    place: str
    title: str
    entries: list[Entry]
    order: str


class _Dated(NamedTuple):
    day: float
    entry: Entry
    place: str

    @property
    def where(self) -> str:
        return locate(self.place, self.entry.row, self.entry.header)


def assemble(parts: list[Part], notes: list[str]) -> list[Cow]:
    by_cow = collections.defaultdict(list)
    for part in parts:
        for entry in part.entries:
            by_cow[entry.cow or ""].append(_Dated(getattr(entry.time, part.order), entry, part.place))
    require(len(by_cow) <= MOST_COWS, f"There are {len(by_cow):,} cows; the limit is {MOST_COWS:,}. Split the herd.")
    return [
        _cow(name, wave, rows, notes)
        for name, all_rows in by_cow.items()
        for wave, rows in _by_wave(list(_on_one_axis(all_rows, notes)), notes).items()
    ]


def _on_one_axis(rows: list[_Dated], notes: list[str]) -> Iterator[_Dated]:
    is_date = rows[0].entry.time.is_date
    if odd := next((row for row in rows if row.entry.time.is_date != is_date), None):
        raise InputError(f"{odd.where}: this cow has both dates and day numbers. Use one of the two throughout.")
    origin = min(row.day for row in rows) if is_date else 0
    if is_date:
        notes.append("Day 0 begins at midnight on each cow's first date.")
    for day, entry, place in rows:
        yield _Dated(
            round(day - origin + entry.time.fraction, 10) if is_date else day + entry.time.fraction, entry, place
        )


def _by_wave(rows: list[_Dated], notes: list[str]) -> dict[str | None, list[_Dated]]:
    waves = collections.defaultdict(list)
    for row in rows:
        waves[row.entry.wave].append(row)
    if len(waves) > 1 and None in waves:
        loose = waves.pop(None)
        if scan := next((row for row in loose if row.entry.follicle is not None), None):
            raise InputError(f"{scan.where}: this diameter has no wave, and the cow's others do. Give it one.")
        notes.append("Estradiol without a wave goes to the latest wave that had begun by then.")
        starts = sorted((min(row.day for row in members), wave) for wave, members in waves.items())
        for row in loose:
            latest = bisect.bisect_right(starts, row.day, key=lambda start: start[0]) - 1
            waves[starts[max(latest, 0)][1]].append(row)
    return waves


def _cow(name: str, wave: str | None, rows: list[_Dated], notes: list[str]) -> Cow:
    kept: dict[tuple[float, str | None], _Dated] = {}
    for row in rows:
        first = kept.setdefault((row.day, row.entry.follicle), row)
        old, new = first.entry.reading, row.entry.reading
        if old.below_limit and new.below_limit and None in (old.value, new.value):
            kept[row.day, row.entry.follicle] = first if new.value is None else row
        elif old != new:
            what = "estradiol" if row.entry.follicle is None else f"follicle {row.entry.follicle!r}"
            other = f"row {first.entry.row}" if first.place == row.place else first.where
            raise InputError(
                f"{row.where}: {what} of cow {name!r} has two different values on day {row.day:g}; "
                f"the other is in {other}. Keep one, or give each its time of day."
            )
    cow = Cow(name, [Measurement(day, follicle, *row.entry.reading) for (day, follicle), row in _alive(kept)], wave)
    names = {row.follicle for row in cow.measurements} - {None}
    require(len(names) <= MOST_FOLLICLES, f"Cow {name!r} has {len(names)} follicles; the limit is {MOST_FOLLICLES}.")
    if unseen := names - set(cow.follicles):
        notes.append(f"Cow {cow.label!r}: never measured, and so not fitted: {', '.join(sorted(map(str, unseen)))}.")
    return cow


def _alive(kept: dict[tuple[float, str | None], _Dated]) -> Iterator[tuple[tuple[float, str | None], _Dated]]:
    """The rows up to each follicle's ovulation. A later mark says nothing; a later diameter is a mistake."""
    ends: dict[str | None, float] = {}
    for (day, follicle), row in sorted(kept.items(), key=lambda item: item[0][0]):
        reading = row.entry.reading
        if follicle not in ends:
            yield (day, follicle), row
        elif reading.value is not None and not reading.below_limit:
            raise InputError(
                f"{row.where}: follicle {follicle!r} is measured after it ovulated on day {ends[follicle]:g}. "
                "Give the new follicle another name, or add a wave column."
            )
        if reading.ovulated:
            ends.setdefault(follicle, day)
