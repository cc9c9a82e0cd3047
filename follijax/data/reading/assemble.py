"""From the entries of all tables to cows, with their series, groups and covariates."""

import collections
import functools
import operator
from collections.abc import Iterator
from typing import NamedTuple

from follijax.conventions import covariate_name
from follijax.data.cow import WARNING, Cow
from follijax.data.measurements import Measurement, Sample
from follijax.data.reading.allocation import Allocation, Listed
from follijax.data.reading.cells import UNITS
from follijax.data.reading.covariates import Covariates
from follijax.data.reading.doses import one_dose
from follijax.data.reading.entries import MAIN_SERIES, Entry
from follijax.data.reading.headers import species_in
from follijax.data.reading.limits import MOST_COWS, MOST_FOLLICLES
from follijax.data.reading.occasions import Occasion, by_occasion
from follijax.data.reading.plausibility import (
    Dated,
    check_centimetres,
    check_record,
    check_spellings,
    judge_doublings,
)
from follijax.data.reading.replicates import one_value_each
from follijax.data.reading.tables import Table
from follijax.data.reading.time_axis import drop
from follijax.data.reading.vocabulary import pattern, words_of
from follijax.errors import InputError, require

_MOST_IN_CONFLICT = 0.25  # Of the cows. With more, little would be left of a study of hormones.


class Part(NamedTuple):
    """The entries of one table."""

    table: Table
    entries: list[Entry]

    @property
    def has_main_series(self) -> bool:
        return any(entry.series in MAIN_SERIES for entry in self.entries)

    @property
    def is_nameless(self) -> bool:
        """Whether the table names no cow."""
        return self.entries[0].owner.cow is None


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
        by_cow = _rows_by_cow(parts)
        require(
            len(by_cow) <= MOST_COWS,
            f"There are {len(by_cow):,} cows; the limit is {MOST_COWS:,}. Split the herd.",
        )
        if self.checked:
            check_spellings(by_cow, self.notes)
        self._listed = self._allocation.matched_to(by_cow)
        species = species or _species_of(parts)
        if self.checked and species:
            all_rows = [row for rows in by_cow.values() for row in rows]
            check_centimetres(all_rows, species)

        # Beside scans or estradiol, a table of other hormones moves no day 0.
        main_tables = {part.table for part in parts if part.has_main_series}
        cows = []
        for name, rows in by_cow.items():
            records = by_occasion(name, rows, main_tables, self.notes)
            for record_rows, occasion in records:
                cow = self._cow(
                    name, record_rows, occasion, species=species, dominant_mm=dominant_mm
                )
                cows.append(cow)
            if not records:
                self.notes.append(f"{WARNING}Cow {name!r} has no measurements, and is left out.")

        if not main_tables and len(self._conflicts) > _MOST_IN_CONFLICT * len(cows):
            raise self._conflicts[0]
        diameters = sum(row.follicle is not None for cow in cows for row in cow.measurements)
        judge_doublings(self._doublings, diameters, self.notes)
        return cows

    def _cow(
        self,
        name: str,
        rows: list[Dated],
        occasion: Occasion,
        *,
        species: str | None,
        dominant_mm: float | None,
    ) -> Cow:
        main_rows = [row for row in rows if row.entry.series in MAIN_SERIES]
        other_rows = [row for row in rows if row.entry.series not in MAIN_SERIES]
        hormone_rows = [row for row in other_rows if not row.entry.column.is_dose]
        dose_rows = [row for row in other_rows if row.entry.column.is_dose]

        main_rows = self._one_each(name, main_rows)
        main_rows.sort(key=lambda row: row.day)
        main_rows = list(_alive(main_rows))
        series, units = self._other_series(name, hormone_rows)
        doses = self._doses(name, dose_rows, rows)
        group = self._group(name, rows)
        covariates = self._covariates(name, rows)
        if occasion.turn and occasion.period == group:
            covariates.setdefault("period", occasion.turn)

        cow = Cow(
            name,
            [_measurement(row) for row in main_rows],
            occasion.wave,
            group=group,
            period=occasion.period,
            ranks=_ranks_in(main_rows),
            species=species,
            dominant_mm=dominant_mm,
            series=series | doses,
            doses=doses,
            averaged=_series_with_repeats(hormone_rows),
            units=units,
            covariates=covariates,
            ablated=[row.entry.follicle or "" for row in main_rows if row.entry.reading.ablated],
        )
        _post_as_reached(rows)
        self._check(cow, main_rows)
        return cow

    def _one_each(self, name: str, rows: list[Dated]) -> list[Dated]:
        return one_value_each(name, rows, self.notes, averages=self.averages, checked=self.checked)

    def _check(self, cow: Cow, rows: list[Dated]) -> None:
        names = {row.follicle for row in cow.measurements if row.follicle is not None}
        require(
            len(names) <= MOST_FOLLICLES,
            f"Cow {cow.name!r} has {len(names)}, over the limit of {MOST_FOLLICLES} follicles.",
        )
        unseen = ", ".join(sorted(names - set(cow.follicles)))
        if unseen:
            self.notes.append(f"Cow {cow.label!r}: never measured, and so not fitted: {unseen}.")
        if self.checked:
            self._doublings += check_record(cow.label, rows, self.notes)

    def _group(self, name: str, rows: list[Dated]) -> str | None:
        """Return the group in the cow's own rows, or else that in a list of the animals."""
        groups = {row.entry.owner.group for row in rows} - {None}
        if len(groups) > 1:
            self.notes.append(
                f"{WARNING}Cow {name!r} has no group, "
                "as the column changes in the course of her record."
            )
            return None
        listed = self._listed[name].group if name in self._listed else None
        group = groups.pop() if groups else listed
        if listed and group and listed.casefold() != group.casefold():
            self.notes.append(
                f"{WARNING}Cow {name!r} is in {group!r} by her own rows, which count, "
                f"but in {listed!r} by {self._listed[name].place}."
            )
        return group

    def _covariates(self, name: str, rows: list[Dated]) -> Covariates:
        """A covariate that changes in the course of a record counts with its first value."""
        found = dict(self._listed[name].covariates) if name in self._listed else {}
        described = [row for row in rows if row.table.covariates]
        described.sort(key=lambda row: row.day)
        for row in described:
            for covariate, value in row.table.covariates[row.entry.row].items():
                first = found.setdefault(covariate, value)
                if first == value or str(first).casefold() == str(value).casefold():
                    continue
                roles = _roles_of_covariate(row.table, covariate)
                require(
                    "block" not in roles,
                    f"{row.table.place}, row {row.entry.row}: cow {name!r} has two values of "
                    f"{covariate}, and a block or a factor takes one for each animal. If these are "
                    "two animals, give each her own name.",
                )
                if "ovulated" in roles:  # One yes among her rows is enough.
                    found[covariate] = "yes"
                else:
                    self.notes.append(f"Where a cow's {covariate} changes, her first value counts.")
        return found

    def _doses(self, name: str, given: list[Dated], rows: list[Dated]) -> dict[str, list[Sample]]:
        """Return the cow's doses in each column of her tables. A column may hold none of hers."""
        tables = {row.table for row in rows}
        columns = [column for table in tables for column in table.columns if column.is_dose]
        doses: dict[str, list[Sample]] = {column.series or "": [] for column in columns}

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
                    f"{WARNING}{cells[0].where}: "
                    f"cow {name!r} has several doses on day {day:g}; {assumed}."
                )
        return doses

    def _other_series(
        self, name: str, rows: list[Dated]
    ) -> tuple[dict[str, list[Sample]], dict[str, str]]:
        """Return the samples of each further hormone, and its unit. One in conflict is left out."""
        by_series = collections.defaultdict(list)
        for row in rows:
            by_series[row.entry.series or ""].append(row)

        series = {}
        units = {}
        for hormone, samples in by_series.items():
            try:
                unit = _unit_of(hormone, samples)
                series[hormone] = [_sample(row) for row in self._one_each(name, samples)]
            except InputError as error:
                self.notes.append(f"{WARNING}Cow {name!r}: {hormone} is left out. {error}")
                self._conflicts.append(error)
                drop(samples, f"left out, as a cow's values of {hormone} are in conflict")
                continue
            if unit is not None:
                units[hormone] = unit
        return series, units


@functools.lru_cache(maxsize=256)
def _side_in(name: str) -> str:
    for side in ("left", "right"):
        if pattern(rf"\b<{side}>\b").search(words_of(name)):
            return side
    return ""


def _measurement(row: Dated) -> Measurement:
    reading = row.entry.reading
    return Measurement(
        day=row.day,
        follicle=row.entry.follicle,
        value=reading.value,
        below_limit=reading.below_limit,
        ovulated=reading.ended,
    )


def _sample(row: Dated) -> Sample:
    return Sample(row.day, row.entry.reading.value, row.entry.reading.below_limit)


def _rows_by_cow(parts: list[Part]) -> dict[str, list[Dated]]:
    by_cow = collections.defaultdict(list)
    for part in parts:
        day_of = operator.attrgetter(part.table.order)
        for entry in part.entries:
            by_cow[entry.owner.cow or ""].append(Dated(day_of(entry.time), entry, part.table))
    return by_cow


def _ranks_in(rows: list[Dated]) -> dict[str, str]:
    """Return the follicles' names that are only ranks, each with its ovary."""
    ranks = {}
    for row in rows:
        entry = row.entry
        if entry.column.is_rank and entry.follicle:
            ranks[entry.follicle] = entry.ovary or _side_in(entry.follicle)
    return ranks


def _series_with_repeats(rows: list[Dated]) -> set[str]:
    counts = collections.Counter((row.entry.series or "", row.day) for row in rows)
    return {series for (series, _), count in counts.items() if count > 1}


def _post_as_reached(rows: list[Dated]) -> None:
    """Tell each table which of its cells an animal has got, for the ledger."""
    for row in rows:
        position = row.entry.column.position
        row.table.reached.add((row.entry.row, position))
        row.table.series_found[position][row.entry.series or ""] = None


def _roles_of_covariate(table: Table, covariate: str) -> set[str]:
    return {
        column.role
        for column in table.columns
        if covariate in (column.series, covariate_name(column.name))
    }


def _unit_of(hormone: str, samples: list[Dated]) -> str | None:
    if hormone in UNITS:  # Its values were converted to the first of these.
        return next(iter(UNITS[hormone]))
    stated = {row.entry.column.unit for row in samples} - {None}
    require(len(stated) < 2, f"{samples[0].table.place}: it comes in several units.")
    return stated.pop() if stated else None


def _species_of(parts: list[Part]) -> str | None:
    """Return the first species that a title or a header of animals names."""
    for part in parts:
        table = part.table
        header = table.by_role["cow"].header if "cow" in table.by_role else ""
        species = table.region.title.species or species_in(header)
        if species:
            return species
    return None


def _alive(rows: list[Dated]) -> Iterator[Dated]:
    """Return the rows up to each follicle's end.

    A later mark says nothing; a later diameter is a mistake.
    """
    ends: dict[str | None, Dated] = {}
    for row in rows:
        follicle = row.entry.follicle
        reading = row.entry.reading
        if follicle not in ends:
            yield row
        elif reading.value is not None and not reading.below_limit:
            how = "was ablated" if ends[follicle].entry.reading.ablated else "ovulated"
            raise InputError(
                f"{row.where}: follicle {follicle!r} is measured after it {how} on day "
                f"{ends[follicle].day:g}. Give the new follicle another name, or add a wave "
                "column."
            )
        if reading.ended:
            ends.setdefault(follicle, row)
