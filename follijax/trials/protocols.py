"""Breeding protocols: the built-in ones, and the user's CSV files."""

import codecs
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
_SMALLEST_AMOUNT = 0.01
_DAYS_AFTER_GNRH = 2
_DAYS_AFTER_OTHERS = 7
_DIGITS = 9  # Days that agree to so many decimals are one day.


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
        """When a synchronised cow ovulates.

        That is within two days of a final GnRH, or else within a week of the last treatment.
        """
        last = [row.treatment for row in self.treatments if row.day == self.last_day]
        length = _DAYS_AFTER_GNRH if "gnrh" in last else _DAYS_AFTER_OTHERS
        return self.last_day, self.last_day + length

    def doses(self) -> dict[float, dict[str, float]]:
        """Return the amounts by day, in order. An insert is taken out by a negative dose."""
        found: dict[float, dict[str, float]] = collections.defaultdict(dict)

        def add(day: float, name: str, amount: float) -> None:
            amounts = found[round(day, _DIGITS)]
            if name == "ablate":  # Of two limits on one day, the lower removes more.
                amounts[name] = min(amounts.get(name, amount), amount)
            else:
                amounts[name] = amounts.get(name, 0.0) + amount

        for row in self.treatments:
            if not row.amount:  # The control of a trial of doses.
                continue
            name = row.treatment.replace("-", "_")
            add(row.day, name, row.amount)
            if row.days:
                add(row.day + row.days, name, -row.amount)
        return dict(sorted(found.items()))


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
    separator, rows = _filled_rows(path)
    first_number = min(rows, default=1)
    header = [name.lower() for name in rows.pop(first_number, [])]
    named = [name for name in header if name]
    are_known = {"day", "treatment"} <= set(named) <= {*_COLUMNS, "note", "notes"}
    require(
        are_known and len(set(named)) == len(named),
        f"{path}, row 1: "
        f"the header must be {','.join(_COLUMNS)}, and it is {','.join(header)!r:.80}.",
    )
    require(rows, f"{path} has no treatments. For untreated cows, use the protocol none.")
    for number, row in rows.items():
        where = f"{path}, row {number}"
        for name, cell in itertools.zip_longest(header, row):
            require(name or not cell, f"{where}: {cell!r} is in no column. Is it a decimal comma?")
        values = row if separator == "," else [cell.replace(",", ".") for cell in row]
        yield _checked(dict(zip(header, values, strict=False)), where)


def _filled_rows(path: Path) -> tuple[str, dict[int, list[str]]]:
    """Return a CSV file's separator, and its rows that are not blank, by their numbers."""
    content = path.read_bytes()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
    require("\0" not in text, f"{path} is not a CSV file. Save it as one.")
    first_line, _, _ = text.strip().partition("\n")
    separator = max(",;\t", key=first_line.count)
    rows = {}
    for number, row in enumerate(csv.reader(text.splitlines(), delimiter=separator), 1):
        cells = [cell.strip() for cell in row]
        if any(cells):
            rows[number] = cells
    return separator, rows


def _checked(cells: dict[str, str], where: str) -> Treatment:
    written = cells.get("treatment", "")
    name = re.sub(r"[ _]", "-", written.lower())
    if re.fullmatch(r"pgf2?(a|α|alpha)?", name):
        name = "pgf"
    if name not in _AMOUNTS:
        raise InputError(f"{where}: {unknown_name('treatment', written, _AMOUNTS)}")

    day = _number_in(cells, "day", where)
    amount = _number_in(cells, "amount", where)
    days = _number_in(cells, "days", where)
    if day is None or not 0 <= day <= LAST_DAY:
        raise InputError(f"{where}: the day must lie between 0 and {LAST_DAY}.")
    amount = _checked_amount(name, amount, where)
    if name in _LASTING:
        require(
            days and 0 < days <= LAST_DAY,
            f"{where}: {name} needs the number of days for which it stays.",
        )
    else:
        require(
            not days,
            f"{where}: {name} is given once, so leave its days blank. "
            "Add a row for each further dose.",
        )
    return Treatment(day, name, amount, days or 0.0)


def _number_in(cells: dict[str, str], column: str, where: str) -> float | None:
    text = cells.get(column)
    if not text:
        return None
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    require(math.isfinite(value), f"{where}: the {column} {text!r} is not a number.")
    return value


def _checked_amount(name: str, given: float | None, where: str) -> float:
    usual, most = _AMOUNTS[name]
    amount = usual if given is None else given
    if amount is None or not (amount == 0 or _SMALLEST_AMOUNT <= amount <= most):
        unit = _UNITS.get(name, "usual doses")
        raise InputError(
            f"{where}: the amount of {name} is in {unit}, "
            f"and must lie between {_SMALLEST_AMOUNT} and {most}, or be 0."
        )
    require(
        name not in _COUNTED or amount.is_integer(),
        f"{where}: the amount of {name} must be a whole number.",
    )
    return amount
