"""The rows of a record, and the checks that they must pass."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from follijax.conventions import ESTRADIOL, SIZE, in_days, series_name
from follijax.errors import InputError, real_number, require


class Measurement(NamedTuple):
    """One follicle's diameter, or one sample of estradiol.

    Args:
        day: the day of the scan or the blood sample.
        follicle: the follicle's name, or None for estradiol.
        value: the diameter in mm, or estradiol in pg/ml.
        below_limit: whether the true value lies below a detection limit. `value` is then that
            limit, or None if it is unknown.
        ovulated: whether this row marks the end of the follicle. It then has no value.

    Examples:
        >>> fj.Measurement(3, "F2", 5.0, below_limit=True).is_measured
        False
    """

    day: float
    follicle: str | None
    value: float | None
    below_limit: bool = False
    ovulated: bool = False

    @property
    def is_measured(self) -> bool:
        return self.value is not None and not self.below_limit


class Sample(NamedTuple):
    """One value of a named series, such as progesterone. `below_limit` is as in `Measurement`."""

    day: float
    value: float | None
    below_limit: bool = False


class Histogram(NamedTuple):
    """How many of a follicle's cells were found in each range of maturity, on one day.

    Args:
        day: the day of the sample.
        follicle: the follicle's name.
        edges: the ends of the ranges, which rise from 0 or more to 1 or less. Cells outside them
            are taken not to have been counted.
        counts: the number of cells between each two edges.

    Examples:
        >>> cells = fj.Histogram(6.0, "F1", edges=[0, 0.5, 1], counts=[70, 30])
        >>> len(fj.Cow("A", [(0, "F1", 4.0), (6, "F1", 11.0)], histograms=[cells]).histograms)
        1
    """

    day: float
    follicle: str
    edges: Sequence[float]
    counts: Sequence[float]


def checked_histogram(given: Sequence[Any], cow: str) -> Histogram:
    day, follicle, edges, counts = given
    edges = tuple(real_number("A histogram's entry", edge) for edge in edges)
    counts = tuple(real_number("A histogram's entry", count) for count in counts)
    bins = len(counts)
    has_bins = bins > 1 and len(edges) == bins + 1
    are_rising = list(edges) == sorted(set(edges))
    are_maturities = all(0 <= edge <= 1 for edge in edges)
    require(
        has_bins and are_rising and are_maturities,
        f"Cow {cow!r}: "
        "a histogram needs edges that rise within [0, 1], and one count fewer than edges.",
    )
    are_counts = all(count >= 0 and count.is_integer() for count in counts)
    whole = are_counts and sum(counts) > 0
    require(whole, f"Cow {cow!r}: a histogram takes numbers of cells, and not shares or densities.")
    return Histogram(real_number("A histogram's day", in_days(day)), str(follicle), edges, counts)


def checked_row(row: Sequence[Any], cow: str, lowest: float = 0.0) -> Measurement:
    """Return the value in Python's own types, whichever array library it came from."""
    try:
        given = Measurement(*row)
        day = float(in_days(given.day))
        value = None if given.value is None else float(given.value)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"Cow {cow!r}: {row} is not a day, a follicle's name or None, and a number."
        ) from None
    is_value_usable = value is None or (math.isfinite(value) and value >= lowest)
    if not (math.isfinite(day) and is_value_usable):
        limit = " of 0 or more" if lowest == 0 else ""
        raise InputError(f"Cow {cow!r}: {given} needs a finite day, and a finite value{limit}.")
    follicle = None if given.follicle is None else str(given.follicle)
    return Measurement(day, follicle, value, bool(given.below_limit), bool(given.ovulated))


def as_samples(by_series: Mapping[str, Iterable[Sequence[Any]]]) -> dict[str, tuple[Sample, ...]]:
    return {name: tuple(Sample(*row) for row in rows) for name, rows in by_series.items() if rows}


def checked_series(
    given: Mapping[str, Iterable[Sequence[Any]]], cow: str
) -> tuple[list[Measurement], dict[str, tuple[Sample, ...]]]:
    """Return the rows of estradiol, which are measurements, and the samples of other series."""
    estradiol: list[Measurement] = []
    others: dict[str, tuple[Sample, ...]] = {}
    for given_name, samples in given.items():
        name = series_name(given_name)
        as_rows = [(day, None, *rest) for day, *rest in samples]
        is_free = name != SIZE and name not in others
        require(is_free, f"Cow {cow!r} cannot have a further series called {given_name!r}.")
        if name == ESTRADIOL:
            estradiol += [checked_row(row, cow) for row in as_rows]
            continue

        # Other series may be negative, as a score or a difference is.
        rows = [checked_row(row, cow, lowest=-math.inf) for row in as_rows]
        rows.sort(key=lambda row: row.day)
        days = {row.day for row in rows}
        require(len(days) == len(rows), f"Cow {cow!r} has two values of {name} at one time.")
        others[name] = tuple(Sample(row.day, row.value, row.below_limit) for row in rows)
    return estradiol, dict(sorted(others.items()))


def in_order(rows: list[Measurement], cow: str) -> tuple[Measurement, ...]:
    """Return the diameters by day and follicle, and then estradiol by day."""
    keys = {(row.day, row.follicle) for row in rows}
    require(
        len(keys) == len(rows),
        f"Cow {cow!r} has two rows for one follicle, or for estradiol, at one time.",
    )
    diameters = [row for row in rows if row.follicle is not None]
    diameters.sort(key=lambda row: (row.day, natural_order(row.follicle or "")))
    estradiol = [row for row in rows if row.follicle is None]
    estradiol.sort(key=lambda row: row.day)
    return (*diameters, *estradiol)


def natural_order(name: str) -> tuple[list[tuple[int, str] | str], str]:
    """Return a sort key under which F2 comes before F10."""
    key: list[tuple[int, str] | str] = []
    for part in re.split(r"([0-9]+)", name):
        if part.isascii() and part.isdigit():
            digits = part.lstrip("0")  # A name can hold more digits than `int` accepts.
            key.append((len(digits), digits))
        else:
            key.append(part)
    return key, name
