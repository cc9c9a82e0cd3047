"""Breeding protocols: the built-in ones, and the user's CSV files."""

import collections
import csv
import itertools
import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from follijax.errors import InputError, require, unknown_name

_COLUMNS = ("day", "treatment", "amount", "days")
# Each treatment's usual amount, and the most that is plausible. Progesterone has no usual amount.
_AMOUNTS = {
    "gnrh": (1.0, 10),
    "pgf": (1.0, 10),
    "fsh": (1.0, 10),
    "estradiol": (2.0, 20),
    "insert": (1.0, 5),
    "progesterone": (None, 50),
    "ablate": (5.0, 30),
    "ablate-largest": (1.0, 50),
}
_UNITS = {
    "estradiol": "mg",
    "insert": "inserts",
    "progesterone": "ng/ml",
    "ablate": "mm",
    "ablate-largest": "follicles",
}
_LASTING = ("insert", "progesterone")
_COUNTED = ("ablate-largest",)
LAST_DAY = 1000


class Treatment(NamedTuple):
    """One row of a protocol. `days` is how long an insert, or added progesterone, stays."""

    day: float
    treatment: str
    amount: float
    days: float = 0.0


class BreedingProtocol(NamedTuple):
    name: str
    treatments: tuple[Treatment, ...]

    @property
    def last_day(self) -> float:
        return max((row.day + row.days for row in self.treatments), default=0.0)

    @property
    def window(self) -> tuple[float, float]:
        """When a synchronised cow ovulates: within two days of a final GnRH, or else a week of the last treatment."""
        ends_with_gnrh = any(
            row.treatment == "gnrh" and row.day == self.last_day for row in self.treatments
        )
        return self.last_day, self.last_day + (2 if ends_with_gnrh else 7)

    def doses(self) -> dict[float, dict[str, float]]:
        """Return the amounts by day, in order. An insert is taken out by a negative dose."""
        found: dict[float, dict[str, float]] = collections.defaultdict(
            lambda: collections.defaultdict(float)
        )
        for day, treatment, amount, days in self.treatments:
            if not amount:  # The control of a trial of doses.
                continue
            name = treatment.replace("-", "_")
            amounts = found[round(day, 9)]
            if name == "ablate":  # Of two limits on one day, the lower removes more.
                amounts[name] = min(amounts[name] or amount, amount)
            else:
                amounts[name] += amount
            if days:
                found[round(day + days, 9)][name] -= amount
        return {day: dict(found[day]) for day in sorted(found)}


_OVSYNCH = [(0, "gnrh"), (7, "pgf"), (9, "gnrh")]
BUILT_IN: dict[str, list[tuple]] = {
    "none": [],
    "ovsynch": _OVSYNCH,
    "double-ovsynch": [
        (0, "gnrh"),
        (7, "pgf"),
        (10, "gnrh"),
        *((day + 17, name) for day, name in _OVSYNCH),
    ],
    "cidr-synch": [(0, "insert", 1, 7), *_OVSYNCH],
    "two-pgf": [(0, "pgf"), (14, "pgf")],
}


def protocol_named(source: "str | os.PathLike[str]") -> BreedingProtocol:
    """Return a built-in protocol, or the one in a CSV file."""
    if isinstance(source, str) and source in BUILT_IN:
        return protocol_of(source, BUILT_IN[source])
    if not (path := Path(source)).is_file():
        require(not path.suffix, f"There is no file {str(path)!r}.")
        raise unknown_name("protocol", str(source), BUILT_IN)
    return BreedingProtocol(path.stem, tuple(_rows_in(path)))


def protocol_of(name: str, rows: Iterable[Sequence[object]]) -> BreedingProtocol:
    """Return the protocol with these rows of day, treatment, and perhaps amount and days."""
    checked = []
    for number, row in enumerate(rows, 1):
        where = f"Protocol {name!r}, row {number}"
        is_row = (
            isinstance(row, Sequence)
            and not isinstance(row, str)
            and 2 <= len(row) <= len(_COLUMNS)
        )
        require(
            is_row, f"{where}: give (day, treatment), and perhaps an amount and a number of days."
        )
        texts = ["" if cell is None else str(cell) for cell in row]
        cells = dict(zip(_COLUMNS, texts, strict=False))
        checked.append(_checked(cells, where))
    return BreedingProtocol(name, tuple(checked))


def _rows_in(path: Path) -> Iterable[Treatment]:
    content = path.read_bytes()
    is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
    require("\0" not in text, f"{path} is not a CSV file. Save it as one.")
    separator = max(",;\t", key=text.strip().partition("\n")[0].count)
    rows = []
    for number, row in enumerate(csv.reader(text.splitlines(), delimiter=separator), 1):
        cells = [cell.strip() for cell in row]
        if any(cells):
            rows.append((number, cells))
    _, header = rows.pop(0) if rows else (1, [])
    header = [name.lower() for name in header]
    named = [name for name in header if name]
    are_known = {"day", "treatment"} <= set(named) <= {*_COLUMNS, "note", "notes"}
    is_header = are_known and len(set(named)) == len(named)
    require(
        is_header,
        f"{path}, row 1: the header must be {','.join(_COLUMNS)}, and it is {','.join(header)!r:.80}.",
    )
    require(rows, f"{path} has no treatments. For untreated cows, use the protocol none.")
    for number, row in rows:
        under_headers = itertools.zip_longest(header, row)
        stray = [cell for name, cell in under_headers if cell and not name]
        require(
            not stray,
            f"{path}, row {number}: {''.join(stray[:1])!r} is in no column. Is it a decimal comma?",
        )
        values = (cell if separator == "," else cell.replace(",", ".") for cell in row)
        yield _checked(dict(zip(header, values, strict=False)), f"{path}, row {number}")


def _checked(cells: dict[str, str], where: str) -> Treatment:
    def number(column: str) -> float | None:
        try:
            value = float(cells[column]) if cells.get(column) else None
        except ValueError:
            value = math.nan
        require(
            value is None or math.isfinite(value),
            f"{where}: the {column} {cells.get(column)!r} is not a number.",
        )
        return value

    name = re.sub(
        r"^pgf2?(a|α|alpha)?$", "pgf", re.sub(r"[ _]", "-", cells.get("treatment", "").lower())
    )
    if name not in _AMOUNTS:
        raise InputError(
            f"{where}: {unknown_name('treatment', cells.get('treatment', ''), _AMOUNTS)}"
        )
    (usual, most) = _AMOUNTS[name]
    day = number("day")
    amount = number("amount")
    days = number("days")
    amount = usual if amount is None else amount
    unit = _UNITS.get(name, "usual doses")
    if day is None or not 0 <= day <= LAST_DAY:
        raise InputError(f"{where}: the day must lie between 0 and {LAST_DAY}.")
    if amount is None or not (amount == 0 or 0.01 <= amount <= most):
        raise InputError(
            f"{where}: the amount of {name} is in {unit}, and must lie between 0.01 and {most}, or be 0."
        )
    require(
        name not in _COUNTED or amount.is_integer(),
        f"{where}: the amount of {name} must be a whole number.",
    )
    if name in _LASTING:
        require(
            days and 0 < days <= LAST_DAY,
            f"{where}: {name} needs the number of days for which it stays.",
        )
    else:
        require(
            not days,
            f"{where}: {name} is given once, so leave its days blank. Add a row for each further dose.",
        )
    return Treatment(day, name, amount, days or 0.0)
