"""Sharing an animal's rows out among her periods and waves."""

import bisect
import collections
import operator
from typing import NamedTuple

from follijax.conventions import ESTRADIOL, SIMULATED_PREFIX, SIZE, covariate_name
from follijax.data.cow import WARNING
from follijax.data.reading.entries import MAIN_SERIES
from follijax.data.reading.plausibility import (
    Dated,
)
from follijax.data.reading.tables import Table
from follijax.data.reading.time_axis import on_one_axis
from follijax.data.reading.unread import Marked, changes_at_restarts
from follijax.errors import InputError


class Occasion(NamedTuple):
    """Which of an animal's records this is. `turn` numbers her periods, if their dates tell."""

    period: str | None
    wave: str | None
    turn: int | None


def by_occasion(
    name: str, rows: list[Dated], main_tables: set[Table], notes: list[str]
) -> list[tuple[list[Dated], Occasion]]:
    """Share an animal's rows out among her periods, and each period's among its waves."""
    periods = _by_period(rows, notes)
    starts = sorted(set(map(_first_day, periods.values())))
    are_dated = rows[0].entry.time.is_date
    are_in_turn = are_dated and len(starts) == len(periods) > 1

    records = []
    for period, of_period in periods.items():
        turn = starts.index(_first_day(of_period)) + 1 if are_in_turn else None
        on_axis = on_one_axis(name, of_period, main_tables, notes)
        for wave, of_wave in _shared_out(on_axis, "wave", notes).items():
            has_only_doses = all(row.entry.column.is_dose for row in of_wave)
            if not (has_only_doses and main_tables):
                records.append((of_wave, Occasion(period, wave, turn)))
    return records


def _by_period(rows: list[Dated], notes: list[str]) -> dict[str | None, list[Dated]]:
    """By a column of periods, or by group where another treatment starts the record again."""
    if any(row.entry.owner.period for row in rows):
        return _shared_out(rows, "period", notes)
    if not _has_several_groups(rows):
        return {None: rows}

    marked = _marked_by_group(rows)
    scans = {(row.day, row.follicle) for row in marked}
    scans_in_groups = {(row.day, row.follicle, row.mark) for row in marked}
    groups_overlap = len(scans_in_groups) > len(scans)
    if not groups_overlap and not changes_at_restarts(marked):
        return {None: rows}

    text = (
        "A cow that stands under several groups is one animal in a crossover, "
        "with a record for each."
    )
    headers = [covariate_name(column.header) for column in rows[0].table.columns]
    is_from_a_trial = (rows[0].entry.owner.cow or "").startswith(SIMULATED_PREFIX)
    if groups_overlap and "period" not in headers and not is_from_a_trial:
        text = (
            f"{WARNING}{text} If the animals are only numbered within their groups, "
            "give each her own name."
        )
    notes.append(text)
    return _shared_out(rows, "group", notes)


def _has_several_groups(rows: list[Dated]) -> bool:
    """Return whether a cow stands under several groups within one wave."""
    groups_by_wave = collections.defaultdict(set)
    for owner in {row.entry.owner for row in rows}:
        if owner.group is not None:
            groups_by_wave[owner.wave].add(owner.group)
    return any(len(groups) > 1 for groups in groups_by_wave.values())


def _marked_by_group(rows: list[Dated]) -> list[Marked]:
    marked = []
    for row in rows:
        entry = row.entry
        value = entry.reading.value
        if entry.series in MAIN_SERIES and value is not None and entry.owner.group:
            day = row.day + entry.time.fraction
            marked.append(Marked(day, None, entry.follicle, value, entry.owner.group))
    return marked


def _first_day(rows: list[Dated]) -> float:
    return min(row.day for row in rows)


def _shared_out(rows: list[Dated], role: str, notes: list[str]) -> dict[str | None, list[Dated]]:
    """By wave, period or group.

    Blood samples that have none go to the latest that had begun by then.
    """
    parts = collections.defaultdict(list)
    label_of = operator.attrgetter(f"entry.owner.{role}")
    for row in rows:
        parts[label_of(row)].append(row)
    if len(parts) < 2 or None not in parts:
        return parts

    loose = parts.pop(None)
    scan = next((row for row in loose if row.entry.series == SIZE), None)
    if scan:
        raise InputError(
            f"{scan.where}: this diameter has no {role}, and the cow's others do. Give it one."
        )
    notes.append(f"Blood samples without a {role} go to the latest one that had begun by then.")

    labels = sorted(parts, key=lambda label: (_first_day(parts[label]), label))
    starts = [_first_day(parts[label]) for label in labels]
    estradiol = next((row for row in loose if row.entry.series == ESTRADIOL), None)
    if estradiol and len(set(starts)) < len(starts):
        raise InputError(
            f"{estradiol.where}: this sample has no {role}, and two of the cow's begin on one day. "
            "Give it one."
        )
    for row in loose:
        begun = bisect.bisect_right(starts, row.day)
        label = labels[max(begun - 1, 0)]
        parts[label].append(row)
    return parts
