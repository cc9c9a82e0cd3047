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
    scans = collections.defaultdict(list)
    for k, entry in enumerate(entries):
        if entry.follicle == UNNAMED:
            scans[entry.owner, entry.time, entry.ovary, entry.replicate].append(k)
    if _are_several(table, entries, list(scans.values()), averages):
        table.notes.append(
            f"{table.place}: the follicles have no names, so they are ranked by size in each scan and ovary. "
            "Waves and fits link the ranks into follicles by continuity."
        )
        for scan in scans.values():
            by_size = sorted(
                scan,
                key=lambda k: (entries[k].reading.below_limit, -(entries[k].reading.value or 0)),
            )
            for rank, k in enumerate(by_size, 1):
                entry = entries[k]
                name = str(rank) if entry.ovary else f"F{rank}"
                entries[k] = entry._replace(
                    follicle=name, column=entry.column._replace(is_rank=True)
                )
    elif any(source.columns[0].is_rank for source in table.sources):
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


def _in_ovary(ovary: str, follicle: str | None) -> str:
    if not follicle:
        return ovary
    if follicle.isdigit() and ovary.isalpha():
        return f"{ovary}{follicle}"
    return f"{ovary} {follicle}"


def _are_several(
    table: Table, entries: list[Entry], scans: list[list[int]], averages: bool
) -> bool:
    """Whether the values of one scan are several follicles, and not repeats of one or the rows of two animals."""
    if scans and "count" in table.by_role:
        column = entries[scans[0][0]].column
        numbers = [entries[k].reading.value or 0 for scan in scans for k in scan]
        whole = [number % 1 == 0 for number in numbers]
        if not column.chosen and column.role != "list" and len(scans[0]) > 1 and all(whole):
            raise Doubt(
                f"{table.place}: this looks like a count of follicles for each size.",
                [Cure({table.by_role["count"].key: "ignore"}, when="if it is not")],
            )
    several = [scan for scan in scans if len(scan) > 1]
    share_a_row = any(entries[a].row == entries[b].row for a, b, *_ in several)
    are_lists = any(entries[first].column.role == "list" for first, *_ in scans)
    if share_a_row or are_lists:
        return True
    occasions = [(entry.owner, entry.time) for entry in entries if entry.follicle == UNNAMED]
    runs = len(list(itertools.groupby(occasions)))
    if len(several) <= len(scans) / 4 or runs > len(scans):  # the rows of a scan stand together
        return False
    values = [[entries[k].reading.value or 0 for k in scan] for scan in several]
    are_alike = all(min(pair) >= max(pair) - _ALIKE * max(pair) for pair in values)
    if are_alike and not averages:
        first = entries[several[0][0]]
        raise Doubt(
            f"{locate(table.place, first.row, first.column)}: each scan has nearly equal diameters, "
            "which may be replicates or follicles without names.",
            [REPLICATES, Cure({first.column.key: "list"})],
        )
    return not are_alike
