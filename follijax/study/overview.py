"""A whole study in words and rounded numbers, for the terminal and the page alike."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from follijax.conventions import ESTRADIOL, SIZE
from follijax.display import number, p_text
from follijax.study.comparisons import Comparison
from follijax.study.definitions import MEANINGS
from follijax.study.records import Record

if TYPE_CHECKING:
    from follijax.study.pooling.result import PoolResult


class Study(NamedTuple):
    """By each cow's label. `links` are the folders of the reports, and `errors` say why a cow has none."""

    records: Mapping[str, Record]
    links: Mapping[str, str]
    errors: Mapping[str, str]
    groups: Sequence[str]
    comparisons: Sequence[Comparison]
    pooled: "PoolResult | None"
    notes: Sequence[str]


def study_findings(study: Study) -> list[str]:
    records, lines = study.records.values(), []
    for series, name in ((SIZE, "diameters"), (ESTRADIOL, "estradiol")):
        if poor := sum(series in fit.scores and fit.is_poor(series) for _, fit, _ in records if fit):
            left_out = ", and are left out of the fitted comparison" if study.comparisons else ""
            lines.append(f"{poor} of {len(records)} fits of {name} are poor{left_out}.")
    if len(study.groups) > 1:
        differing = [row for row in study.comparisons if row.p_adjusted < 0.05]
        lines.append(f"Against {study.groups[0]}, {len(differing)} comparison(s) differ at 5% after Holm's adjustment.")
        if ungrouped := sum(record.cow.group is None for record in records):
            lines.append(f"{ungrouped} cow(s) have no group, and are in no comparison.")
    return lines


def comparison_table(rows: Sequence[Comparison]) -> list[list[str]]:
    table = [["measure", "source", "group", "n, n ref.", "difference", "95% interval", "p", "adjusted p"]]
    for row in rows:
        interval = f"{number(row.lower, 2)} to {number(row.upper, 2)}" if math.isfinite(row.lower) else ""
        adjusted = p_text(row.p_adjusted) + (" *" if row.p_adjusted < 0.05 else "")
        labels = [MEANINGS[row.measure], row.source, row.group, f"{row.n}, {row.n_reference}"]
        table.append([*labels, number(row.difference, 2), interval, p_text(row.p), adjusted])
    return table
