"""The measures of whole animals, and `animals.csv`."""

import math
from collections.abc import Sequence

from follijax.conventions import OVULATED, SIZE
from follijax.data.csv_text import Cell
from follijax.study.design import StudyDesign
from follijax.study.follow_up import FollowUp, Observed, examination_days
from follijax.study.hormones import hormone_measures, series_in
from follijax.study.ovulations import OvulationRecord
from follijax.study.records import Record

ByMeasure = dict[str, Observed]

_LAST_SCAN = "last_scan_day"
_COUNTS = ("waves", "ovulations")
_FIRST_COLUMNS = (
    *_COUNTS,
    "ovulation_day",
    "ovulatory_diameter_mm",
    "interovulatory_days",
    "first_ovulation_day",
    "first_ovulatory_diameter_mm",
    _LAST_SCAN,
)
_LUTEAL_COLUMNS = ("luteolysis_day", "cl_max_mm", "p4_peak", "p4_auc")


def animal_measures(
    records: Sequence[Record], design: StudyDesign, follow_up: FollowUp
) -> list[ByMeasure]:
    """Return the measures of each record."""
    all_series = series_in([record.cow for record in records])
    found = []
    for record in records:
        measures = OvulationRecord(record.scanned, follow_up).measures(design.windows)
        for series in all_series:
            measures |= hormone_measures(record.cow, series, follow_up)
        found.append(measures)
    return found


def animal_table(
    records: Sequence[Record], measures: Sequence[ByMeasure], design: StudyDesign
) -> tuple[list[str], list[list[Cell]]]:
    """Return the header and the rows of `animals.csv`."""
    windows = [f"{OVULATED}_{name}" for name in design.windows]
    others = (name for of_record in measures for name in of_record)
    names = list(dict.fromkeys([*_FIRST_COLUMNS, *windows, *_LUTEAL_COLUMNS, *others]))
    rows = []
    for record, of_record in zip(records, measures, strict=True):
        cow = record.cow
        cells: dict[str, Cell] = {name: float(found.seen) for name, found in of_record.items()}
        cells[_LAST_SCAN] = max(examination_days(cow, SIZE), default=math.nan)
        for name in _COUNTS:
            count = of_record[name].value
            cells[name] = int(count) if math.isfinite(count) else math.nan
        rows.append(
            [cow.name, cow.group, cow.period, *(cells.get(name, math.nan) for name in names)]
        )
    return ["cow", "group", "period", *names], rows
