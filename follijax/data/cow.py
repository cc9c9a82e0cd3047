"""What was measured in a cow, and in a herd."""

import csv
import dataclasses
import io
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from follijax.errors import InputError, require, unknown_name

if TYPE_CHECKING:
    import pandas as pd

FORMULA_STARTS = ("=", "+", "-", "@")


class Measurement(NamedTuple):
    """A follicle's diameter in mm, or, if `follicle` is None, blood estradiol in pg/ml.

    With `below_limit`, `value` is the detection limit, or None if that is unknown.
    `ovulated` marks the end of a follicle, and has no value.
    """

    day: float
    follicle: str | None
    value: float | None
    below_limit: bool = False
    ovulated: bool = False

    @property
    def is_measured(self) -> bool:
        return self.value is not None and not self.below_limit


def _plain(row: Measurement, cow: str) -> Measurement:
    """In Python's own types, whichever array library the numbers came from."""
    day, value = float(row.day), None if row.value is None else float(row.value)
    if not (math.isfinite(day) and (value is None or 0 <= value < math.inf)):
        raise InputError(f"Cow {cow!r}: {row} needs a finite day, and a finite value of 0 or more.")
    follicle = None if row.follicle is None else str(row.follicle)
    return Measurement(day, follicle, value, bool(row.below_limit), bool(row.ovulated))


def natural_order(name: str) -> list[Any]:
    """A sort key under which F2 comes before F10."""
    parts = re.split(r"([0-9]+)", name)
    return [[(len(p.lstrip("0")), p.lstrip("0")) if i % 2 else p for i, p in enumerate(parts)], name]


@dataclasses.dataclass(frozen=True)
class Cow:
    """The measurements of one follicular wave in one cow."""

    name: str
    measurements: Sequence[Measurement]
    wave: str | None = None

    def __post_init__(self) -> None:
        rows = [_plain(Measurement(*row), self.name) for row in self.measurements]
        distinct = len({row[:2] for row in rows}) == len(rows)
        require(distinct, f"Cow {self.name!r} has two rows for one follicle, or for estradiol, at one time.")
        names = sorted({row.follicle for row in rows if row.follicle is not None}, key=natural_order)
        rank = {name: k for k, name in enumerate([*names, None])}
        rows.sort(key=lambda row: (row.follicle is None, row.day, rank[row.follicle]))
        object.__setattr__(self, "measurements", tuple(rows))

    @property
    def label(self) -> str:
        return self.name if self.wave is None else f"{self.name} wave {self.wave}"

    @property
    def follicles(self) -> tuple[str, ...]:
        """The follicles that were measured at least once. The K-th has the parameters `x0_K` and `s0_K`."""
        seen = {row.follicle for row in self.measurements if row.is_measured and row.follicle is not None}
        return tuple(sorted(seen, key=natural_order))

    def between(self, first: float | None, last: float | None) -> "Cow":
        first, last = -math.inf if first is None else first, math.inf if last is None else last
        return dataclasses.replace(self, measurements=[r for r in self.measurements if first <= r.day <= last])

    def table(self) -> "pd.DataFrame":
        return Herd([self]).table()

    def __repr__(self) -> str:
        return f"Cow({self.label!r}, follicles {', '.join(self.follicles)}, {len(self.measurements)} rows)"


class Herd(Mapping[str, Cow]):
    """Cows by name; with a wave column, by "NAME wave N". `notes` says what the reader assumed."""

    def __init__(self, cows: Iterable[Cow], notes: Iterable[str] = ()) -> None:
        self._cows: dict[str, Cow] = {}
        for cow in sorted(cows, key=lambda cow: natural_order(cow.label)):
            require(cow.label not in self._cows, f"Two cows are both called {cow.label!r}. Rename one.")
            self._cows[cow.label] = cow
        self.notes = tuple(dict.fromkeys(notes))

    def __getitem__(self, label: str) -> Cow:
        if label not in self._cows:
            raise KeyError(str(unknown_name("cow", str(label), self._cows)))
        return self._cows[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._cows)

    def __len__(self) -> int:
        return len(self._cows)

    def __repr__(self) -> str:
        return f"Herd of {len(self)}: {', '.join(list(self)[:10])}{', …' if len(self) > 10 else ''}"

    def table(self) -> "pd.DataFrame":
        """The tidy table."""
        import pandas as pd

        header, *rows = self._tidy()
        return pd.DataFrame(rows, columns=header)

    def _tidy(self) -> Iterator[list[Any]]:
        has_waves = any(cow.wave is not None for cow in self.values())
        yield ["cow", "day", "follicle", "diameter_mm", "e2_pg_ml", "below_limit"] + ["wave"] * has_waves
        for cow in self.values():
            for row in cow.measurements:
                value = "OV" if row.ovulated else row.value
                values = (None, value) if row.follicle is None else (value, None)
                yield [cow.name, row.day, row.follicle, *values, row.below_limit] + [cow.wave] * has_waves


def tidy_csv(herd: Herd) -> str:
    return csv_text(herd._tidy())


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """CSV at full precision, in which no text can become a spreadsheet formula."""

    def cell(value: Any) -> Any:
        if isinstance(value, bool):
            return str(value).lower()
        if isinstance(value, float):
            return repr(float(value)).removesuffix(".0")
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([cell(value) for value in row] for row in rows)
    return text.getvalue()
