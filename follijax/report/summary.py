"""`summary.csv`: a row per cow."""

from pathlib import Path
from typing import Any

from follijax.data.cow import Cow
from follijax.data.csv_text import csv_text
from follijax.files import write_text
from follijax.fitting.estimates import Score
from follijax.fitting.result import FitResult

_LAST = ("poorly_determined", "warnings", "error")


def summary_row(cow: Cow, folder: str, outcome: FitResult | Exception) -> dict[str, Any]:
    row: dict[str, Any] = {"cow": cow.name, "wave": cow.wave}
    if isinstance(outcome, Exception):
        return row | {"status": "failed", "error": str(outcome)}
    row |= {"status": "ok", "folder": folder, "start_day": outcome.start_day}
    for series, score in (("size", outcome.size), ("estradiol", outcome.estradiol)):
        row |= {f"{series}_{field}": score and getattr(score, field) for field in Score._fields}
    row |= {"aicc": outcome.aicc, "dominant_follicles": outcome.dominant_follicles, **outcome.parameters}
    for name, interval in outcome.intervals.items():
        row |= {f"{name}_{side}": "open" if end is None else end for side, end in interval._asdict().items()}
    return row | {"poorly_determined": " ".join(outcome.poorly_determined), "warnings": " ".join(outcome.warnings)}


def write_summary(rows: list[dict[str, Any]], path: Path) -> None:
    header = [*dict.fromkeys(name for row in rows for name in row if name not in _LAST), *_LAST]
    write_text(path, csv_text([header, *([row.get(name) for name in header] for row in rows)]))
