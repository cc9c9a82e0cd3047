"""Writing CSV that a spreadsheet can open safely."""

import csv
import io
import math
from collections.abc import Iterable

Cell = str | float | bool | None
FORMULA_STARTS = ("=", "+", "-", "@")


def csv_text(rows: Iterable[Iterable[Cell]]) -> str:
    """At full precision, and with no text that could become a formula. NaN is blank."""

    def shown(value: Cell) -> Cell:
        if isinstance(value, bool):
            return str(value).lower()
        if isinstance(value, float):
            return None if math.isnan(value) else repr(float(value)).removesuffix(".0")
        if isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS):
            return f"'{value}"
        return value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow(map(shown, row))
    return text.getvalue()
