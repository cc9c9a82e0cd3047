"""From the entries of all tables to cows: one value per follicle and time, periods and waves."""

import bisect
import collections
import functools
import operator
import statistics
from collections.abc import Iterator
from typing import NamedTuple

from follijax.conventions import ESTRADIOL, SIMULATED_PREFIX, SIZE, covariate_name
from follijax.data.cow import WARNING, Cow, Measurement, Sample
from follijax.data.reading.allocation import Allocation, Listed
from follijax.data.reading.cells import UNITS, mean_of
from follijax.data.reading.covariates import Covariates
from follijax.data.reading.doses import one_dose
from follijax.data.reading.doubts import REPLICATES, UNCHECKED, Cure, Doubt
from follijax.data.reading.entries import MAIN_SERIES, Entry
from follijax.data.reading.headers import species_in
from follijax.data.reading.limits import MOST_COWS, MOST_FOLLICLES
from follijax.data.reading.plausibility import (
    Dated,
    check_centimetres,
    check_record,
    check_spellings,
    judge_doublings,
)
from follijax.data.reading.tables import Table
from follijax.data.reading.time_axis import drop, on_one_axis
from follijax.data.reading.unread import Marked, changes_at_restarts
from follijax.data.reading.vocabulary import pattern, words_of
from follijax.errors import InputError, require

_REPLICATES_DIFFER = 0.25  # of a diameter


class Part(NamedTuple):
    """The entries of one table."""

    table: Table
    entries: list[Entry]


class _Occasion(NamedTuple):
    """Which of an animal's records this is. `turn` numbers her periods, if their dates tell."""

    period: str | None
    wave: str | None
    turn: int | None


class Assembly:
    """Makes the cows.

    Args:
        allocation: the sheets that list the animals.
        averages: whether several values at one time are replicates.
        checked: whether to refuse a record that looks impossible.
        notes: gets what was assumed.
    """

    def __init__(
        self, allocation: Allocation, *, averages: bool, checked: bool, notes: list[str]
    ) -> None:
        self.averages = averages
        self.checked = checked
        self.notes = notes
        self._allocation = allocation
        self._listed: dict[str, Listed] = {}
        self._doublings: list[str] = []
        self._conflicts: list[InputError] = []

    def cows(self, parts: list[Part], species: str | None, dominant_mm: float | None) -> list[Cow]:
        by_cow = collections.defaultdict(list)
        for table, entries in parts:
            day_of = operator.attrgetter(table.order)
            for entry in entries:
                by_cow[entry.owner.cow or ""].append(Dated(day_of(entry.time), entry, table))
        require(
            len(by_cow) <= MOST_COWS,
            f"There are {len(by_cow):,} cows; the limit is {MOST_COWS:,}. Split the herd.",
        )
        if self.checked:
            check_spellings(by_cow, self.notes)
        self._listed = self._allocation.matched_to(by_cow)
        species = species or next(filter(None, (_species_of(part.table) for part in parts)), None)
        if self.checked and species:
            check_centimetres([row for rows in by_cow.values() for row in rows], species)

        # Beside scans or estradiol, a table of other hormones moves no day 0.
        main = {
            part.table
            for part in parts
            if any(entry.series in MAIN_SERIES for entry in part.entries)
        }
        cows = []
        for name, rows in by_cow.items():
            records = self._records(name, rows, main)
            cows += [
                self._cow(name, *record, species=species, dominant_mm=dominant_mm)
                for record in records
            ]
            if not records:
                self.notes.append(f"{WARNING}Cow {name!r} has no measurements, and is left out.")

        if not main and len(self._conflicts) > len(cows) / 4:  # Little would be left of the study.
            raise self._conflicts[0]
        diameters = sum(row.follicle is not None for cow in cows for row in cow.measurements)
        judge_doublings(self._doublings, diameters, self.notes)
        return cows

    def _records(
        self, name: str, rows: list[Dated], main: set[Table]
    ) -> list[tuple[list[Dated], _Occasion]]:
        periods = self._by_period(rows)
        starts = sorted(set(map(_first_day, periods.values())))
        are_in_turn = len(starts) == len(periods) > 1 and rows[0].entry.time.is_date
        records = []
        for period, of_period in periods.items():
            turn = starts.index(_first_day(of_period)) + 1 if are_in_turn else None
            waves = _shared_out(on_one_axis(name, of_period, main, self.notes), "wave", self.notes)
            for wave, of_wave in waves.items():
                if any(not row.entry.column.is_dose for row in of_wave) or not main:
                    records.append((of_wave, _Occasion(period, wave, turn)))
        return records

    def _by_period(self, rows: list[Dated]) -> dict[str | None, list[Dated]]:
        """By a period column; or by group, where the record starts again under another treatment."""
        if any(row.entry.owner.period for row in rows):
            return _shared_out(rows, "period", self.notes)
        groups: dict[object, set[str | None]] = collections.defaultdict(set)
        for owner in {row.entry.owner for row in rows}:
            groups[owner.wave] |= {owner.group} - {None}
        if max(map(len, groups.values())) < 2:
            return {None: rows}
        marked = []
        for row in rows:
            entry = row.entry
            value = entry.reading.value
            if entry.series in MAIN_SERIES and value is not None and entry.owner.group:
                day = row.day + entry.time.fraction
                marked.append(Marked(day, None, entry.follicle, value, entry.owner.group))
        in_groups = {(row.day, row.follicle, row.mark) for row in marked}
        overlap = len(in_groups) > len({(row.day, row.follicle) for row in marked})
        if not overlap and not changes_at_restarts(marked):
            return {None: rows}
        text = "A cow that stands under several groups is one animal in a crossover, with a record for each."
        headers = [covariate_name(column.header) for column in rows[0].table.columns]
        is_from_a_trial = (rows[0].entry.owner.cow or "").startswith(SIMULATED_PREFIX)
        if overlap and "period" not in headers and not is_from_a_trial:
            text = f"{WARNING}{text} If the animals are only numbered within their groups, give each her own name."
        self.notes.append(text)
        return _shared_out(rows, "group", self.notes)

    def _cow(
        self,
        name: str,
        rows: list[Dated],
        occasion: _Occasion,
        *,
        species: str | None,
        dominant_mm: float | None,
    ) -> Cow:
        main = self._one_each(name, [row for row in rows if row.entry.series in MAIN_SERIES])
        kept = list(_alive(sorted(main, key=operator.attrgetter("day"))))
        others = [row for row in rows if row.entry.series not in MAIN_SERIES]
        hormones = [row for row in others if not row.entry.column.is_dose]
        series, units = self._other_series(name, hormones)
        doses = self._doses(name, [row for row in others if row.entry.column.is_dose], rows)
        times = collections.Counter((row.entry.series or "", row.day) for row in hormones)
        group = self._group(name, rows)
        covariates = self._covariates(name, rows)
        if occasion.turn and occasion.period == group:
            covariates.setdefault("period", occasion.turn)
        entries = [row.entry for row in kept]
        ranks = {}
        for entry in entries:
            if entry.column.is_rank and entry.follicle:
                ranks[entry.follicle] = entry.ovary or _side_in(entry.follicle)
        cow = Cow(
            name,
            [_measurement(row) for row in kept],
            occasion.wave,
            group=group,
            period=occasion.period,
            ranks=ranks,
            species=species,
            dominant_mm=dominant_mm,
            series=series | doses,
            doses=doses,
            averaged={hormone for (hormone, _), count in times.items() if count > 1},
            units=units,
            covariates=covariates,
            ablated=[entry.follicle or "" for entry in entries if entry.reading.ablated],
        )
        for _, entry, table in rows:
            table.reached.add((entry.row, entry.column.position))
            table.series_found[entry.column.position][entry.series or ""] = None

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
            self._doublings += check_record(cow.label, kept, self.notes)
        return cow

    def _group(self, name: str, rows: list[Dated]) -> str | None:
        listed = self._listed[name].group if name in self._listed else None
        groups = {owner.group for owner in {row.entry.owner for row in rows}} - {None}
        if len(groups) > 1:
            self.notes.append(
                f"{WARNING}Cow {name!r} has no group, as the column changes in the course of her record."
            )
            return None
        group = groups.pop() if groups else listed
        if listed and group and listed.casefold() != group.casefold():
            self.notes.append(
                f"{WARNING}Cow {name!r} is in {group!r} by her own rows, which count, but in {listed!r} "
                f"by {self._listed[name].place}."
            )
        return group

    def _covariates(self, name: str, rows: list[Dated]) -> Covariates:
        """A covariate that changes in the course of a record counts with its first value."""
        found = dict(self._listed[name].covariates) if name in self._listed else {}
        for row in sorted(
            (row for row in rows if row.table.covariates), key=operator.attrgetter("day")
        ):
            for covariate, value in row.table.covariates[row.entry.row].items():
                first = found.setdefault(covariate, value)
                if first == value or str(first).casefold() == str(value).casefold():
                    continue
                roles = {
                    c.role
                    for c in row.table.columns
                    if covariate in (c.series, covariate_name(c.name))
                }
                require(
                    "block" not in roles,
                    f"{row.table.place}, row {row.entry.row}: cow {name!r} has two values of {covariate}, "
                    "and a block or a factor takes one for each animal. If these are two animals, give "
                    "each her own name.",
                )
                if "ovulated" in roles:  # One yes among her rows is enough.
                    found[covariate] = "yes"
                else:
                    self.notes.append(f"Where a cow's {covariate} changes, her first value counts.")
        return found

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

    def _other_series(
        self, name: str, rows: list[Dated]
    ) -> tuple[dict[str, list[Sample]], dict[str, str]]:
        by_series = collections.defaultdict(list)
        series = {}
        units = dict[str, str]()
        for row in rows:
            by_series[row.entry.series or ""].append(row)
        for hormone, samples in by_series.items():
            try:
                if hormone in UNITS:  # Its values were converted to the first of these.
                    stated: set[str | None] = {next(iter(UNITS[hormone]))}
                else:
                    stated = {row.entry.column.unit for row in samples} - {None}
                require(len(stated) < 2, f"{samples[0].table.place}: it comes in several units.")
                series[hormone] = [
                    Sample(day, entry.reading.value, entry.reading.below_limit)
                    for day, entry, _ in self._one_each(name, samples)
                ]
                units |= {hormone: str(next(iter(stated)))} if stated else {}
            except InputError as error:
                self.notes.append(f"{WARNING}Cow {name!r}: {hormone} is left out. {error}")
                self._conflicts.append(error)
                drop(samples, f"left out, as a cow's values of {hormone} are in conflict")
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
            readings = [row.entry.reading for row in replicates]
            marks = {row.entry.replicate for row in replicates}
            values = [reading.value for reading in readings if reading.value is not None]
            are_below = all(reading.below_limit for reading in readings)
            all_unseen = are_below and len(set(values)) < 2
            if len(set(readings)) > 1 and not all_unseen:
                distinct = {(row.entry.replicate, row.entry.reading) for row in replicates}
                are_marked = None not in marks and len(marks) == len(distinct)
                if not (self.averages or are_marked):
                    other = next(row for row in later if row.entry.reading != readings[0])
                    raise _two_values(name, replicates[0], other)
                self.notes.append(
                    f"{replicates[0].table.place}: replicates are taken as their mean."
                )
                _, follicle = key
                if follicle and values:
                    share = (max(values) - min(values)) / max(values)
                    differences.append((share, replicates[-1]))
            kept[key] = replicates[0]._replace(
                entry=replicates[0].entry._replace(reading=mean_of(readings))
            )
        shares = [share for share, _ in differences]
        if self.checked and shares and statistics.median(shares) > _REPLICATES_DIFFER:
            raise Doubt(
                f"{differences[0][1].where}: the replicates of cow {name!r} differ too much to be of one follicle.",
                [UNCHECKED],
            )
        return list(kept.values())


@functools.lru_cache(maxsize=256)
def _side_in(name: str) -> str:
    for side in ("left", "right"):
        if pattern(rf"\b<{side}>\b").search(words_of(name)):
            return side
    return ""


def _measurement(row: Dated) -> Measurement:
    reading = row.entry.reading
    return Measurement(
        row.day, row.entry.follicle, reading.value, reading.below_limit, reading.ended
    )


def _two_values(name: str, first: Dated, second: Dated) -> InputError:
    if first.entry.follicle is None:
        what = first.entry.series
    else:
        what = f"follicle {first.entry.follicle!r}"
    other = f"row {first.entry.row}" if first.table.place == second.table.place else first.where
    cures = [
        Cure({column.key: "period"}, when="if that tells two records of hers apart", is_guess=True)
        for column in second.table.unread()
    ]
    cures.append(REPLICATES)
    if first.table.sheet.name and first.table.place != second.table.place:
        cures += [
            Cure(options={"sheets": [name]}, when="if the other is a draft")
            for name in filter(None, (first.table.sheet.name, second.table.sheet.name))
        ]
    return Doubt(
        f"{second.where}: {what} of cow {name!r} has two different values on day {second.day:g}; the other is "
        f"in {other}. If they are of two animals, periods or times of day, add a column that says so.",
        cures,
    )


def _species_of(table: Table) -> str | None:
    header = table.by_role["cow"].header if "cow" in table.by_role else ""
    return table.region.title.species or species_in(header)


def _first_day(rows: list[Dated]) -> float:
    return min(row.day for row in rows)


def _shared_out(rows: list[Dated], role: str, notes: list[str]) -> dict[str | None, list[Dated]]:
    """By wave, period or group. Blood samples that have none go to the latest that had begun by then."""
    parts = collections.defaultdict(list)
    label_of = operator.attrgetter(f"entry.owner.{role}")
    for row in rows:
        parts[label_of(row)].append(row)
    if len(parts) > 1 and None in parts:
        loose = parts.pop(None)
        if scan := next((row for row in loose if row.entry.series == SIZE), None):
            raise InputError(
                f"{scan.where}: this diameter has no {role}, and the cow's others do. Give it one."
            )
        notes.append(f"Blood samples without a {role} go to the latest one that had begun by then.")
        starts = sorted((_first_day(members), label) for label, members in parts.items())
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
        follicle = row.entry.follicle
        reading = row.entry.reading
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
