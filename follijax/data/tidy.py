"""The tidy table of some records, which has a row for each measurement."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

from follijax.data.csv_text import Cell
from follijax.data.measurements import Sample

if TYPE_CHECKING:
    from follijax.data.cow import Cow


def tidy_table(cows: Collection["Cow"]) -> Iterator[list[Cell]]:
    """Yield the header of the tidy table, and then its rows."""
    labels = []
    for label in ("wave", "group", "period"):
        if any(getattr(cow, label) is not None for cow in cows):
            labels.append(label)
    units = {name: cow.units.get(name) for cow in cows for name in cow.series}

    header: list[Cell] = ["cow", "day", "follicle", "diameter_mm", "e2_pg_ml", "below_limit"]
    header += ["crossover_period" if label == "period" else label for label in labels]
    header += [f"{name} ({unit})" if unit else name for name, unit in units.items()]
    yield header
    for cow in cows:
        yield from _tidy_rows(cow, labels, list(units))


def _others_by_day(cow: "Cow", names: list[str]) -> dict[float, list[Cell]]:
    """Return the cells of the series called `names`, for each day that has a sample."""
    by_day: dict[float, list[Cell]] = {}
    for name, samples in cow.series.items():
        for sample in samples:
            cells = by_day.setdefault(sample.day, [None] * len(names))
            cells[names.index(name)] = _sample_cell(sample)
    return by_day


def _sample_cell(sample: Sample) -> Cell:
    if not sample.below_limit:
        return sample.value
    return "ND" if sample.value is None else f"<{sample.value!r}"


def _tidy_rows(cow: "Cow", labels: list[str], series: list[str]) -> Iterator[list[Cell]]:
    """Yield a cow's rows of the tidy table.

    Other hormones stand on the last row of their day, and get a row of their own only if there is
    none.
    """
    label_cells = [getattr(cow, label) for label in labels]
    no_levels: list[Cell] = [None] * len(series)
    levels_by_day = _others_by_day(cow, series)
    last_of_day = {row.day: row for row in cow.measurements}

    for row in cow.measurements:
        value: Cell = row.value
        if row.ovulated:
            value = "ABL" if row.follicle in cow.ablated else "OV"
        diameter = None if row.follicle is None else value
        estradiol = value if row.follicle is None else None

        levels = no_levels
        if last_of_day[row.day] is row:
            levels = levels_by_day.pop(row.day, no_levels)
        measured = [row.follicle, diameter, estradiol, row.below_limit]
        yield [cow.name, row.day, *measured, *label_cells, *levels]

    for day, levels in sorted(levels_by_day.items()):
        yield [cow.name, day, None, None, None, False, *label_cells, *levels]
