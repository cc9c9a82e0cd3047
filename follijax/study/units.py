"""The values that are compared.

The animal is the unit, so she has one value in each of her groups.
"""

import collections
import dataclasses
import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from follijax.conventions import SIZE
from follijax.data.cow import Cow
from follijax.data.measurements import natural_order
from follijax.study.animals import ByMeasure
from follijax.study.design import PERIOD, StudyDesign, level_of, period_of
from follijax.study.follow_up import FollowUp, Observed
from follijax.study.observed import MeasureRow
from follijax.study.ovulations import LEFT_EARLY, NOT_SCANNED
from follijax.study.records import Record

OBSERVED = "observed"
FITTED = "fitted"
ALL_WAVES = "all"
OVULATORY = "ovulatory"
ANIMAL = "animal"


class Quantity(NamedTuple):
    """What is compared. `scope` is a wave's name, `OVULATORY` or `ANIMAL`."""

    scope: str
    measure: str
    source: str


@dataclasses.dataclass(frozen=True)
class Unit:
    """One animal in one group.

    Attributes:
        animal: her name.
        group: None if she has none.
        observation: the mean of her records.
        levels: her category in each block and factor, and her period, as far as she has them.
    """

    animal: str
    group: str | None
    observation: Observed
    levels: Mapping[str, str]

    @property
    def value(self) -> float:
        return self.observation.value

    @property
    def counts(self) -> bool:
        """Whether she counts in the group's n and mean."""
        return not self.observation.left_out


def units_by_quantity(
    records: Sequence[Record],
    of_animals: Sequence[ByMeasure],
    design: StudyDesign,
    follow_up: FollowUp,
) -> dict[Quantity, list[Unit]]:
    """Return every animal's unit for each quantity that any has, in the order of the tables."""
    merged = waves_are_periods(records)
    by_animal: dict[tuple[str, str | None], list[int]] = collections.defaultdict(list)
    observations: list[dict[Quantity, list[Observed]]] = []
    for index, (record, measures) in enumerate(zip(records, of_animals, strict=True)):
        by_animal[record.cow.name, record.cow.group].append(index)
        found = collections.defaultdict(list)
        for name, observation in measures.items():
            found[Quantity(ANIMAL, name, OBSERVED)].append(observation)
        for quantity, observation in _of_waves(record, merged, follow_up):
            found[quantity].append(observation)
        observations.append(found)

    quantities = set()
    for of_record in observations:
        for quantity, of_waves in of_record.items():
            if not all(observation.left_out for observation in of_waves):
                quantities.add(quantity)
    measures_in_order = list(design.titles)

    def order(quantity: Quantity) -> tuple:
        scope = quantity.scope != ANIMAL, quantity.scope == OVULATORY, natural_order(quantity.scope)
        return scope, measures_in_order.index(quantity.measure), quantity.source == FITTED

    units: dict[Quantity, list[Unit]] = {quantity: [] for quantity in sorted(quantities, key=order)}
    for (animal, group), indices in by_animal.items():
        own_records = [records[index] for index in indices]
        levels = _levels([record.cow for record in own_records], design, merged)
        for quantity, of_quantity in units.items():
            own = [each for index in indices for each in observations[index].get(quantity, [])]
            observation = _combined(own) if own else _absent(quantity, own_records)
            of_quantity.append(Unit(animal, group, observation, levels))
    return units


def waves_are_periods(records: Sequence[Record]) -> bool:
    """Return whether most animals change group from one of the sheet's waves to the next."""
    cows = [record.cow for record in records if record.cow.group is not None]
    waves = {(cow.name, cow.wave) for cow in cows}
    waves_in_groups = {(cow.name, cow.wave, cow.group) for cow in cows}
    return len(waves) == len(waves_in_groups) and is_crossover(cows)


def is_crossover(cows: Sequence[Cow]) -> bool:
    """Return whether most animals are in more than one group."""
    memberships = {(cow.name, cow.group) for cow in cows if cow.group is not None}
    groups = collections.Counter(name for name, _ in memberships)
    in_several = sum(count > 1 for count in groups.values())
    return 2 * in_several > len(groups)


def _of_waves(
    record: Record, merged: bool, follow_up: FollowUp
) -> Iterator[tuple[Quantity, Observed]]:
    ovulatory = record.scanned.ovulatory
    cut_off = record.scanned.still_growing() if follow_up.ended_early(record.cow, SIZE) else []
    for row in record.measures:
        scopes = [ALL_WAVES if merged else row.wave]
        if ovulatory and row.wave == ovulatory.name:
            scopes.append(OVULATORY)
        for source in (OBSERVED, FITTED):
            observation = _of_wave(record, row, source, is_cut_off=row.wave in cut_off)
            for scope in scopes:
                yield Quantity(scope, row.measure, source), observation


def _of_wave(record: Record, row: MeasureRow, source: str, *, is_cut_off: bool) -> Observed:
    value = row.observed if source == OBSERVED else row.fitted
    if source == FITTED and record.fit is None:
        return Observed(left_out="not fitted")
    if source == FITTED and record.is_poor(row.measure):
        return Observed(left_out="poor fit")
    if not math.isfinite(value):
        return Observed(left_out="the record does not show it")
    if is_cut_off and row.measure == "max_diameter_mm":
        return Observed(left_out=f"{LEFT_EARLY}, while the follicle was still growing")
    return Observed(value)


def _combined(observations: list[Observed]) -> Observed:
    """Return the mean of what was seen. Failing that, return the longest wait, or the reason."""
    seen = [observation.value for observation in observations if not observation.left_out]
    if seen:
        return Observed(statistics.fmean(seen))
    censored = [observation for observation in observations if observation.is_censored]
    return max(censored, key=lambda observation: observation.value, default=observations[0])


def _absent(quantity: Quantity, records: list[Record]) -> Observed:
    if quantity.scope == ANIMAL:
        return Observed(left_out="not stated on the sheet")
    if not any(record.scanned.seen for record in records):
        return Observed(left_out=NOT_SCANNED)
    return Observed(left_out="no such wave was seen")


def _levels(cows: list[Cow], design: StudyDesign, waves_are_periods: bool) -> dict[str, str]:
    """Several records of one animal in one group have their categories joined."""
    found = {column: {level_of(cow, column) for cow in cows} for column in design.columns}
    if PERIOD not in map(str.lower, found):
        periods = {period_of(cow) or (cow.wave if waves_are_periods else None) for cow in cows}
        found[PERIOD] = periods
    known = {column: sorted(filter(None, levels)) for column, levels in found.items()}
    return {column: " and ".join(levels) for column, levels in known.items() if levels}
