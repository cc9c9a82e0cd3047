"""Names for follicles: with their ovary, and for those without one, their rank by size."""

import collections
import itertools

from follijax.conventions import SIZE
from follijax.data.reading.doubts import REPLICATES, Cure, Doubt
from follijax.data.reading.entries import UNNAMED, Entry, locate
from follijax.data.reading.tables import Table

_ALIKE = 0.12  # of a diameter: two measurements of one follicle differ by less


def with_follicle_names(table: Table, entries: list[Entry], averages: bool) -> list[Entry]:
    """A follicle stays `UNNAMED` if it is the only one of its table."""
    # Each scan is a list of positions in `entries`.
    by_scan = collections.defaultdict(list)
    for index, entry in enumerate(entries):
        if entry.follicle == UNNAMED:
            by_scan[entry.owner, entry.time, entry.ovary, entry.replicate].append(index)
    positions = list(by_scan.values())
    scans = [[entries[index] for index in scan] for scan in positions]

    _refuse_counts(table, scans)
    if _are_several(table, entries, scans, averages):
        table.notes.append(
            f"{table.place}: the follicles have no names, so they are ranked by size in each scan "
            "and ovary. Waves and fits link the ranks into follicles by continuity."
        )
        entries = list(entries)
        for scan in positions:
            by_size = sorted(scan, key=lambda index: _largest_first(entries[index]))
            for rank, index in enumerate(by_size, 1):
                entries[index] = _ranked(entries[index], rank)
    elif any(source.column.is_rank for source in table.sources):
        table.notes.append(
            f"{table.place}: follicles are named by their rank. "
            "Waves and fits link the ranks into follicles by continuity."
        )

    named = []
    for entry in entries:
        if entry.ovary and entry.series == SIZE:
            entry = entry._replace(follicle=_in_ovary(entry.ovary, entry.follicle))
        named.append(entry)
    return named


def _largest_first(entry: Entry) -> tuple[bool, float]:
    return entry.reading.below_limit, -entry.amount


def _ranked(entry: Entry, rank: int) -> Entry:
    name = str(rank) if entry.ovary else f"F{rank}"
    return entry._replace(follicle=name, column=entry.column._replace(is_rank=True))


def _refuse_counts(table: Table, scans: list[list[Entry]]) -> None:
    """Whole diameters beside a column of counts are classes of size, and no follicles."""
    if not scans or "count" not in table.by_role:
        return
    first_scan = scans[0]
    column = first_scan[0].column
    are_whole = all(entry.amount % 1 == 0 for scan in scans for entry in scan)
    if are_whole and len(first_scan) > 1 and not column.chosen and column.role != "list":
        raise Doubt(
            f"{table.place}: this looks like a count of follicles for each size.",
            [Cure({table.by_role["count"].key: "ignore"}, when="if it is not")],
        )


def _in_ovary(ovary: str, follicle: str | None) -> str:
    if not follicle:
        return ovary
    if follicle.isdigit() and ovary.isalpha():
        return f"{ovary}{follicle}"
    return f"{ovary} {follicle}"


def _are_several(
    table: Table, entries: list[Entry], scans: list[list[Entry]], averages: bool
) -> bool:
    """Whether a scan's values are several follicles, and not replicates or two animals' rows."""
    several = [scan for scan in scans if len(scan) > 1]
    share_a_row = any(first.row == second.row for first, second, *_ in several)
    are_lists = any(first.column.role == "list" for first, *_ in scans)
    if share_a_row or are_lists:
        return True

    # The rows of one scan stand together, and those of two animals do not.
    occasions = [(entry.owner, entry.time) for entry in entries if entry.follicle == UNNAMED]
    runs = len(list(itertools.groupby(occasions)))
    if len(several) <= _FEW * len(scans) or runs > len(scans):
        return False

    if not all(map(_are_alike, several)):
        return True
    if not averages:
        first = several[0][0]
        raise Doubt(
            f"{locate(table.place, first.row, first.column)}: each scan has nearly equal "
            "diameters, which may be replicates or follicles without names.",
            [REPLICATES, Cure({first.column.key: "list"})],
        )
    return False


def _are_alike(scan: list[Entry]) -> bool:
    largest = max(entry.amount for entry in scan)
    smallest = min(entry.amount for entry in scan)
    return smallest >= largest - _ALIKE * largest


_FEW = 0.25  # Of the scans. If no more have several rows, those are slips.
