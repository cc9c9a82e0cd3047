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
        return (
            f"'{value}"
            if isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS)
            else value
        )

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([shown(value) for value in row] for row in rows)
    return text.getvalue()
