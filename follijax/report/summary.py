"""`summary.csv`: a row per cow."""

from pathlib import Path

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.csv_text import Cell, csv_text
from follijax.files import write_text
from follijax.fitting.estimates import Score
from follijax.fitting.result import FitResult
from follijax.study.records import Record

_LAST = (
    "poorly_determined",
    "warnings",
    "error",
    "group",
    "period",
    "waves",
    "size_verdict",
    "estradiol_verdict",
)


def summary_row(record: Record, folder: str, outcome: FitResult | Exception) -> dict[str, Cell]:
    cow = record.cow
    row: dict[str, Cell] = {
        "cow": cow.name,
        "wave": cow.wave,
        "group": cow.group,
        "period": cow.period,
    }
    row["waves"] = record.scanned.wave_count if record.scanned.seen else None
    if isinstance(outcome, Exception):
        verdicts: dict[str, Cell] = dict.fromkeys(("size_verdict", "estradiol_verdict"), "unknown")
        return row | {"status": "failed", "error": str(outcome)} | verdicts
    row |= {"status": "ok", "folder": folder, "start_day": outcome.start_day}
    for series in dict.fromkeys((SIZE, ESTRADIOL, *outcome.scores)):
        score = outcome.scores.get(series)
        for field in Score._fields:
            row[f"{series}_{field}"] = getattr(score, field) if score else None
        row[f"{series}_verdict"] = outcome.rating(series)
    row |= {"aicc": outcome.aicc, "dominant_follicles": outcome.dominant_follicles}
    # A user's parameter may be called like one of the table's own columns.
    taken = {*row, *_LAST}
    for name, value in outcome.parameters.items():
        row[f"parameter_{name}" if name in taken else name] = value
    for name, interval in outcome.intervals.items():
        for side, end in interval._asdict().items():
            row[f"{name}_{side}"] = "open" if end is None else end
    return row | {
        "poorly_determined": " ".join(outcome.poorly_determined),
        "warnings": " ".join(outcome.warnings),
    }


def write_summary(rows: list[dict[str, Cell]], path: Path) -> None:
    header = [*dict.fromkeys(name for row in rows for name in row if name not in _LAST), *_LAST]
    cells = [[row.get(name) for name in header] for row in rows]
    write_text(path, csv_text([header, *cells]))
