"""What was measured in a cow, and in a herd."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from follijax.conventions import SPECIES, series_name
from follijax.data.csv_text import Cell, csv_text
from follijax.data.ledger import Ledger
from follijax.data.measurements import (
    Histogram,
    Measurement,
    Sample,
    as_samples,
    checked_histogram,
    checked_row,
    checked_series,
    in_order,
    natural_order,
)
from follijax.display import printable
from follijax.errors import real_number, require, unknown_name

if TYPE_CHECKING:
    import pandas as pd

WARNING = "Warning: "
_NAMES_IN_REPR = 10


def _checked_covariates(given: Mapping[str, float | str], cow: str) -> dict[str, float | str]:
    """Numbers become floats, and text stays text. A value that is None or NaN is missing."""
    values: dict[str, float | str] = {}
    for name, value in given.items():
        if isinstance(value, str):
            values[str(name).lower()] = value
        elif value is not None:
            number = real_number(f"The {name} of cow {cow!r}", value)
            if math.isfinite(number):
                values[str(name).lower()] = number
    return values


def _checked_dominant_mm(given: float | None) -> float | None:
    if given is None:
        return None
    diameter = real_number("dominant_mm", given)
    require(0 < diameter < math.inf, "The dominant diameter must be a positive number of mm.")
    return diameter


@dataclasses.dataclass(frozen=True, init=False)
class Cow:
    """The record of one animal: a wave, or a whole cycle.

    Args:
        name: her name.
        measurements: rows such as `(day, follicle, mm)`. A row with the follicle None is estradiol,
            in pg/ml.
        wave: the name of the wave, if the record holds just one.
        group: her treatment.
        period: tells her records in a crossover apart.
        series: other hormones, as `{name: [(day, value), …]}`. A third entry True marks a detection
            limit.
        units: the units of those series.
        ablated: the follicles that ended by ablation, and not by ovulation.
        covariates: what describes her, as in `{"parity": 2, "breed": "Jersey"}`.
        outside: the samples that `between` has cut off. A model's inputs still interpolate between
            them.
        histograms: each a `Histogram` of the maturities of a follicle's cells.
        species: "cattle", "mare", "ewe", "woman", "goat", "buffalo" or "zebu". It sets the
            diameters of emergence and dominance.
        dominant_mm: another diameter from which a follicle is dominant.
        ranks: the follicles' names that are only ranks by size, each with its ovary or "".
        linked: whether ranks have been linked into follicles.
        doses: which of the `series` are amounts that were given, and not levels.
        averaged: the series in which several values at one time were taken as their mean.

    Raises:
        InputError: if a value is not a finite number, or a follicle or hormone has two values at
            one time.

    Examples:
        >>> scans = [(0, "F1", 4.2), (1, "F1", 5.6)]
        >>> cow = fj.Cow("A1", scans, series={"progesterone": [(0, 0.3)]})
        >>> cow.follicles
        ('F1',)
    """

    name: str
    measurements: Sequence[Measurement]
    wave: str | None
    group: str | None
    period: str | None
    series: Mapping[str, Sequence[Sample]] = dataclasses.field(hash=False)
    units: Mapping[str, str] = dataclasses.field(hash=False)
    ablated: Sequence[str]
    covariates: Mapping[str, float | str] = dataclasses.field(compare=False)
    outside: Mapping[str, Sequence[Sample]] = dataclasses.field(hash=False)
    histograms: Sequence[Histogram]
    species: str | None
    dominant_mm: float | None
    ranks: Mapping[str, str] = dataclasses.field(hash=False)
    linked: bool
    doses: Sequence[str] = dataclasses.field(compare=False)
    averaged: Sequence[str] = dataclasses.field(compare=False)

    def __init__(
        self,
        name: str,
        measurements: Iterable[Sequence[object]] = (),
        wave: str | None = None,
        *,
        group: str | None = None,
        period: str | None = None,
        series: Mapping[str, Iterable[Sequence[object]]] | None = None,
        units: Mapping[str, str] | None = None,
        ablated: Iterable[str] = (),
        covariates: Mapping[str, float | str] | None = None,
        outside: Mapping[str, Iterable[Sequence[object]]] | None = None,
        histograms: Iterable[Sequence[Any]] = (),
        species: str | None = None,
        dominant_mm: float | None = None,
        ranks: Mapping[str, str] | None = None,
        linked: bool = False,
        doses: Iterable[str] = (),
        averaged: Iterable[str] = (),
    ) -> None:
        if species is not None and species not in SPECIES:
            raise unknown_name("species", str(species), SPECIES)
        dominant_mm = _checked_dominant_mm(dominant_mm)
        rows = [checked_row(row, name) for row in measurements]
        estradiol, other_series = checked_series(series or {}, name)
        ordered = in_order(rows + estradiol, name)
        checked_histograms = [checked_histogram(histogram, name) for histogram in histograms]

        # The class is frozen, so its fields cannot be assigned one by one.
        vars(self).update(
            name=name,
            measurements=ordered,
            wave=wave,
            group=group,
            period=period,
            series=other_series,
            units={series_name(key): unit for key, unit in (units or {}).items()},
            ablated=tuple(sorted(ablated)),
            histograms=tuple(sorted(checked_histograms)),
            species=species,
            dominant_mm=dominant_mm,
            ranks=dict(ranks or {}),
            linked=linked,
            doses=tuple(sorted(map(series_name, doses))),
            averaged=tuple(sorted(map(series_name, averaged))),
            covariates=_checked_covariates(covariates or {}, name),
            outside=as_samples(outside or {}),
        )

    @property
    def label(self) -> str:
        label = self.name
        if self.period is not None:
            label += f" period {self.period}"
        if self.wave is not None:
            label += f" wave {self.wave}"
        return label

    @property
    def follicles(self) -> tuple[str, ...]:
        """The follicles that were measured at least once.

        The K-th has the parameters `x0_K` and `s0_K`.
        """
        seen = {
            row.follicle
            for row in self.measurements
            if row.is_measured and row.follicle is not None
        }
        return tuple(sorted(seen, key=natural_order))

    def between(self, first: float | None, last: float | None) -> "Cow":
        """Return the record from day `first` to day `last`, both included. None sets no limit."""
        first = -math.inf if first is None else first
        last = math.inf if last is None else last
        within = {}
        outside = dict(self.outside)
        for name, samples in self.series.items():
            within[name] = [row for row in samples if first <= row.day <= last]
            cut_now = [row for row in samples if not first <= row.day <= last]
            cut_before = outside.get(name, ())
            outside[name] = sorted([*cut_before, *cut_now], key=lambda row: row.day)
        measurements = [row for row in self.measurements if first <= row.day <= last]
        histograms = [row for row in self.histograms if first <= row.day <= last]
        return dataclasses.replace(
            self, measurements=measurements, series=within, outside=outside, histograms=histograms
        )

    def table(self) -> "pd.DataFrame":
        return Herd([self]).table()

    def __repr__(self) -> str:
        follicles = ", ".join(self.follicles)
        rows = len(self.measurements)
        return printable(f"Cow({self.label!r}, follicles {follicles}, {rows} rows)")

    def _repr_html_(self) -> str:
        return Herd([self])._repr_html_()


class Herd(Mapping[str, Cow]):
    """The records of a study, as a mapping from each animal's name to her `Cow`.

    If the sheet has a column of waves, each wave is a record of its own, called "NAME wave N".

    Args:
        cows: the records.
        notes: sentences that say what the reader assumed. They are kept as `notes`.
        ledger: what became of each sheet, column and row. The reader gives it.

    Raises:
        InputError: if two records have the same name.

    Examples:
        >>> herd = fj.read("simulated-study")
        >>> len(fj.Herd(cow for cow in herd.values() if cow.group == "Control"))
        8
    """

    def __init__(
        self, cows: Iterable[Cow], notes: Iterable[str] = (), *, ledger: Ledger | None = None
    ) -> None:
        self._cows: dict[str, Cow] = {}
        for cow in sorted(cows, key=lambda cow: natural_order(cow.label)):
            require(
                cow.label not in self._cows, f"Two cows are both called {cow.label!r}. Rename one."
            )
            self._cows[cow.label] = cow
        self.notes = tuple(dict.fromkeys(notes))
        self.ledger = ledger or Ledger()

    @property
    def warnings(self) -> list[str]:
        """The notes on what could change the result, such as an odd or a lost value."""
        return [note.removeprefix(WARNING) for note in self.notes if note.startswith(WARNING)]

    def __getitem__(self, label: str) -> Cow:
        if label not in self._cows:
            raise KeyError(str(unknown_name("cow", str(label), self._cows)))
        return self._cows[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._cows)

    def __len__(self) -> int:
        return len(self._cows)

    def __repr__(self) -> str:
        names = list(self)[:_NAMES_IN_REPR]
        if len(self) > _NAMES_IN_REPR:
            names.append("…")
        return printable(f"Herd of {len(self)}: {', '.join(names)}")

    def _repr_html_(self) -> str:
        return self.table().to_html(index=False, max_rows=12, na_rep="")

    def table(self) -> "pd.DataFrame":
        """Return the tidy table, as `follijax check` prints it."""
        import pandas as pd

        header, *rows = _tidy_table(self.values())
        return pd.DataFrame(rows, columns=header)


def _tidy_table(cows: Collection[Cow]) -> Iterator[list[Cell]]:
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


def _others_by_day(cow: Cow, names: list[str]) -> dict[float, list[Cell]]:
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


def _tidy_rows(cow: Cow, labels: list[str], series: list[str]) -> Iterator[list[Cell]]:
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


def tidy_csv(herd: Herd) -> str:
    return csv_text(_tidy_table(herd.values()))
