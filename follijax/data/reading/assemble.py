"""From the entries of all tables to cows: one time axis, one value per follicle and time, periods and waves."""

import bisect
import collections
import datetime
import functools
import itertools
import operator
import statistics
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.cow import WARNING, Cow, Measurement, Sample
from follijax.data.reading.cells import UNITS, mean_of
from follijax.data.reading.doses import one_dose
from follijax.data.reading.entries import MAIN_SERIES, Entry
from follijax.data.reading.headers import species_in
from follijax.data.reading.limits import MOST_COWS, MOST_FOLLICLES
from follijax.data.reading.plausibility import Dated, check_centimetres, check_record, check_spellings, judge_doublings
from follijax.data.reading.tables import Table
from follijax.data.reading.times import LEAP_YEAR
from follijax.data.reading.unread import Marked, changes_at_restarts
from follijax.data.reading.vocabulary import pattern, words_of
from follijax.errors import InputError, require

_LEAP_DAY = datetime.date(LEAP_YEAR, 2, 29).toordinal()
_REPLICATES_DIFFER = 0.25  # of a diameter


class Part(NamedTuple):
    """The entries of one table, and the order in which its dates are read."""

    table: Table
    entries: list[Entry]
    order: str


class Assembly(NamedTuple):
    """`groups` and `covariates` come from a sheet that lists the cows."""

    averages: bool
    checked: bool
    groups: Mapping[str, str]
    covariates: Mapping[str, Mapping[str, float | str]]
    notes: list[str]

    def cows(self, parts: list[Part], species: str | None, dominant_mm: float | None) -> list[Cow]:
        by_cow = collections.defaultdict(list)
        for table, entries, order in parts:
            day_of = operator.attrgetter(order)
            for entry in entries:
                by_cow[entry.owner.cow or ""].append(Dated(day_of(entry.time), entry, table))
        require(
            len(by_cow) <= MOST_COWS, f"There are {len(by_cow):,} cows; the limit is {MOST_COWS:,}. Split the herd."
        )
        if self.checked:
            check_spellings(by_cow)
        # Other hormones change nothing beside scans or estradiol: they add no cow, and a table of them moves no day 0.
        main = {part.table for part in parts if any(entry.series in MAIN_SERIES for entry in part.entries)}
        named = [
            table.region.title.species or species_in(table.by_role["cow"].header if "cow" in table.by_role else "")
            for table, *_ in parts
        ]
        species = species or next(filter(None, named), None)
        if self.checked and species:
            check_centimetres([row for rows in by_cow.values() for row in rows], species)
        cows, doublings = [], list[str]()
        for name, all_rows in by_cow.items():
            for period, rows in self._by_period(all_rows).items():
                for wave, wave_rows in _shared_out(self._on_one_axis(rows, main), "wave", self.notes).items():
                    if any(row.entry.series in MAIN_SERIES if main else row.entry.series for row in wave_rows):
                        cows.append(
                            self._cow(
                                name,
                                wave_rows,
                                doublings,
                                period=period,
                                wave=wave,
                                species=species,
                                dominant_mm=dominant_mm,
                            )
                        )
        judge_doublings(
            doublings, sum(row.follicle is not None for cow in cows for row in cow.measurements), self.notes
        )
        return cows

    def _by_period(self, rows: list[Dated]) -> dict[str | None, list[Dated]]:
        """By a period column; or by group, where the record starts again under another treatment."""
        if any(row.entry.owner.period for row in rows):
            return _shared_out(rows, "period", self.notes)
        groups: dict[object, set[str | None]] = collections.defaultdict(set)
        for owner in {row.entry.owner for row in rows}:
            groups[owner.wave] |= {owner.group} - {None}
        if max(map(len, groups.values())) < 2:
            return {None: rows}
        marked = [
            Marked(day + e.time.fraction, None, e.follicle, e.reading.value, e.owner.group)
            for day, e, _ in rows
            if e.series in MAIN_SERIES and e.reading.value is not None and e.owner.group
        ]
        in_groups = {(row.day, row.follicle, row.mark) for row in marked}
        overlap = len(in_groups) > len({(row.day, row.follicle) for row in marked})
        if not overlap and not changes_at_restarts(marked):
            return {None: rows}
        self.notes.append(
            "A cow that stands under several groups is one animal in a crossover, with a record for each."
        )
        return _shared_out(rows, "group", self.notes)

    def _on_one_axis(self, rows: list[Dated], main: set[Table]) -> list[Dated]:
        counting = [row for row in rows if row.table in main] or rows
        first = counting[0].entry.time
        if odd := next((row for row in counting if row.entry.time.kind != first.kind), None):
            all_dates = odd.entry.time.is_date and first.is_date
            both = "dates with and without a year" if all_dates else "both dates and day numbers"
            raise InputError(f"{odd.where}: this cow has {both}. Use one of the two throughout.")
        if len(counting) < len(rows) and (odd := next((r for r in rows if r.entry.time.kind != first.kind), None)):
            self.notes.append(f"{odd.table.place}: left out, as its times are of another kind than the scans'.")
            rows = [row for row in rows if row.entry.time.kind == first.kind]
        if not first.is_date:
            return [Dated(day + entry.time.fraction, entry, table) for day, entry, table in rows if entry.series]
        shifts = {} if first.has_year else _across_new_year(rows)
        origin = min(row.day + shifts.get(row.day, 0) for row in counting)
        self.notes.append("Day 0 begins at midnight on each cow's first date.")
        return [
            Dated(round(day + shifts.get(day, 0) - origin + entry.time.fraction, 10), entry, table)
            for day, entry, table in rows
            if entry.series
        ]

    def _cow(self, name: str, rows: list[Dated], doublings: list[str], **labels: Any) -> Cow:
        main = self._one_each(name, [row for row in rows if row.entry.series in MAIN_SERIES])
        kept = list(_alive(sorted(main, key=operator.attrgetter("day"))))
        groups = {owner.group for owner in {row.entry.owner for row in rows}} - {None} or {self.groups.get(name)}
        if len(groups) > 1:
            self.notes.append(f"Cow {name!r} has no group, as the column changes in the course of her record.")
        others = [row for row in rows if row.entry.series not in MAIN_SERIES]
        hormones = [row for row in others if not row.entry.column.is_dose]
        series, units = self._other_series(name, hormones)
        doses = self._doses(name, [row for row in others if row.entry.column.is_dose], rows)
        times = collections.Counter((row.entry.series or "", row.day) for row in hormones)
        cow = Cow(
            name,
            [_measurement(row) for row in kept],
            group=groups.pop() if len(groups) == 1 else None,
            ranks={e.follicle: e.ovary or _side_in(e.follicle) for _, e, _ in kept if e.column.is_rank and e.follicle},
            **labels,
            series=series | doses,
            doses=doses,
            averaged={hormone for (hormone, _), count in times.items() if count > 1},
            units=units,
            covariates=self._covariates(name, rows),
            ablated=[entry.follicle or "" for _, entry, _ in kept if entry.reading.ablated],
        )
        names = {row.follicle for row in cow.measurements} - {None}
        require(
            len(names) <= MOST_FOLLICLES,
            f"Cow {name!r} has {len(names)}, over the limit of {MOST_FOLLICLES} follicles.",
        )
        if unseen := names - set(cow.follicles):
            self.notes.append(
                f"Cow {cow.label!r}: never measured, and so not fitted: {', '.join(sorted(map(str, unseen)))}."
            )
        if self.checked:
            doublings += check_record(cow.label, kept, self.notes)
        return cow

    def _covariates(self, name: str, rows: list[Dated]) -> dict[str, float | str]:
        """A covariate that changes in the course of a record counts with its first value."""
        first = dict(self.covariates.get(name, {}))
        for _, entry, table in sorted((row for row in rows if row.table.covariates), key=operator.attrgetter("day")):
            for covariate, value in table.covariates[entry.row].items():
                if first.setdefault(covariate, value) != value:
                    self.notes.append(f"Where a cow's {covariate} changes, a pooled fit takes her first value.")
        return first

    def _doses(self, name: str, given: list[Dated], rows: list[Dated]) -> dict[str, list[Sample]]:
        """Return the cow's doses in each column of her tables. A column may hold none of hers."""
        columns = [column for table in {row.table for row in rows} for column in table.columns]
        doses: dict[str, list[Sample]] = {c.series or "": [] for c in columns if c.is_dose}
        at_one_time = collections.defaultdict(list)
        for row in given:
            at_one_time[row.entry.series or "", row.day].append(row)
        for (series, day), cells in at_one_time.items():
            readings = [row.entry.reading for row in cells]
            amount, assumed = one_dose([reading.value or 0 for reading in readings])
            is_limit = any(reading.below_limit for reading in readings)
            doses.setdefault(series, []).append(Sample(day, amount, is_limit))
            if assumed:
                self.notes.append(
                    f"{WARNING}{cells[0].where}: cow {name!r} has several doses on day {day:g}; {assumed}."
                )
        return doses

    def _other_series(self, name: str, rows: list[Dated]) -> tuple[dict[str, list[Sample]], dict[str, str]]:
        by_series, series, units = collections.defaultdict(list), {}, dict[str, str]()
        for row in rows:
            by_series[row.entry.series or ""].append(row)
        for hormone, samples in by_series.items():
            try:
                stated = (
                    set(itertools.islice(UNITS[hormone], 1))
                    if hormone in UNITS
                    else {row.entry.column.unit for row in samples} - {None}
                )
                require(len(stated) < 2, f"{samples[0].table.place}: it comes in several units.")
                series[hormone] = [
                    Sample(day, entry.reading.value, entry.reading.below_limit)
                    for day, entry, _ in self._one_each(name, samples)
                ]
                units |= {hormone: str(next(iter(stated)))} if stated else {}
            except InputError as error:
                self.notes.append(f"Cow {name!r}: {hormone} is left out. {error}")
        return series, units

    def _one_each(self, name: str, rows: list[Dated]) -> list[Dated]:
        """One value for each follicle or hormone at each time."""
        kept: dict[tuple[float, str | None], Dated] = {}
        repeats = collections.defaultdict(list)
        for row in rows:
            if kept.setdefault(key := (row.day, row.entry.follicle), row) is not row:
                repeats[key].append(row)
        differences = []
        for key, later in repeats.items():
            replicates = [kept[key], *later]
            readings, marks = [row.entry.reading for row in replicates], {row.entry.replicate for row in replicates}
            values = [reading.value for reading in readings if reading.value is not None]
            all_unseen = all(reading.below_limit for reading in readings) and len(set(values)) < 2
            if len(set(readings)) > 1 and not all_unseen:
                distinct = {(row.entry.replicate, row.entry.reading) for row in replicates}
                are_marked = None not in marks and len(marks) == len(distinct)
                if not (self.averages or are_marked):
                    raise _two_values(
                        name, replicates[0], next(row for row in later if row.entry.reading != readings[0])
                    )
                self.notes.append(f"{replicates[0].table.place}: replicates are taken as their mean.")
                differences += (
                    [((max(values) - min(values)) / max(values), replicates[-1])] if key[1] and values else []
                )
            kept[key] = replicates[0]._replace(entry=replicates[0].entry._replace(reading=mean_of(readings)))
        if self.checked and differences and statistics.median(share for share, _ in differences) > _REPLICATES_DIFFER:
            raise InputError(
                f"{differences[0][1].where}: the replicates of cow {name!r} differ too much to be of one follicle. "
                "If they are, give --unchecked."
            )
        return list(kept.values())


@functools.lru_cache(maxsize=256)
def _side_in(name: str) -> str:
    return next((side for side in ("left", "right") if pattern(rf"\b<{side}>\b").search(words_of(name))), "")


def _measurement(row: Dated) -> Measurement:
    reading = row.entry.reading
    return Measurement(row.day, row.entry.follicle, reading.value, reading.below_limit, reading.ended)


def _two_values(name: str, first: Dated, second: Dated) -> InputError:
    what = first.entry.series if first.entry.follicle is None else f"follicle {first.entry.follicle!r}"
    other = f"row {first.entry.row}" if first.table.place == second.table.place else first.where
    sheets = " If one sheet is a draft, choose with --sheet." * (first.table.place != second.table.place)
    return InputError(
        f"{second.where}: {what} of cow {name!r} has two different values on day {second.day:g}; the other is "
        f"in {other}. If they are of two animals, periods or times of day, add a column that says so. "
        f"If they are replicates, give --replicates mean.{sheets}"
    )


def _across_new_year(rows: list[Dated]) -> dict[float, int]:
    """Return the days to add to dates without a year after New Year. A record begins after its widest gap."""
    days = sorted({row.day for row in rows})
    gaps = [days[0] + 366 - days[-1], *(b - a for a, b in itertools.pairwise(days))]
    shifts = dict.fromkeys(days[: gaps.index(max(gaps))], 366)
    first, last = (pick(day + shifts.get(day, 0) for day in days) for pick in (min, max))
    if _LEAP_DAY not in days and any(first < day < last for day in (_LEAP_DAY, _LEAP_DAY + 366)):
        raise InputError(
            f"{rows[0].where}: the dates have no year and pass the end of February, which may have a 29th. "
            "Add the year."
        )
    return shifts


def _shared_out(rows: list[Dated], role: str, notes: list[str]) -> dict[str | None, list[Dated]]:
    """By wave, period or group. Blood samples that have none go to the latest that had begun by then."""
    parts, label_of = collections.defaultdict(list), operator.attrgetter(f"entry.owner.{role}")
    for row in rows:
        parts[label_of(row)].append(row)
    if len(parts) > 1 and None in parts:
        loose = parts.pop(None)
        if scan := next((row for row in loose if row.entry.series == SIZE), None):
            raise InputError(f"{scan.where}: this diameter has no {role}, and the cow's others do. Give it one.")
        notes.append(f"Blood samples without a {role} go to the latest one that had begun by then.")
        starts = sorted((min(row.day for row in members), label) for label, members in parts.items())
        blood = next((row for row in loose if row.entry.series == ESTRADIOL), None)
        if blood and len({day for day, _ in starts}) < len(starts):
            raise InputError(
                f"{blood.where}: this sample has no {role}, and two of the cow's begin on one day. Give it one."
            )
        for row in loose:
            latest = bisect.bisect_right(starts, row.day, key=lambda start: start[0]) - 1
            parts[starts[max(latest, 0)][1]].append(row)
    return parts


def _alive(rows: list[Dated]) -> Iterator[Dated]:
    """Return the rows up to each follicle's end. A later mark says nothing; a later diameter is a mistake."""
    ends: dict[str | None, Dated] = {}
    for row in rows:
        follicle, reading = row.entry.follicle, row.entry.reading
        if follicle not in ends:
            yield row
        elif reading.value is not None and not reading.below_limit:
            how = "was ablated" if ends[follicle].entry.reading.ablated else "ovulated"
            raise InputError(
                f"{row.where}: follicle {follicle!r} is measured after it {how} on day {ends[follicle].day:g}. "
                "Give the new follicle another name, or add a wave column."
            )
        if reading.ended:
            ends.setdefault(follicle, row)
