"""The table of groups: each one's mean, and whether it differs from the reference. The animal is the unit."""

import collections
import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from follijax.data.cow import Cow, natural_order
from follijax.errors import require, unknown_name
from follijax.study.definitions import MEANINGS, OF_ANIMALS
from follijax.study.records import Record, groups_of, record_of
from follijax.study.significance import ByAnimal, Tested, holm, tested

if TYPE_CHECKING:
    import pandas as pd

    from follijax.fitting.result import FitResult

SOURCES = ("observed", "fitted")
ALL_WAVES, OVULATORY, ANIMAL = "all", "ovulatory", "animal"
_COUNTS = ("ovulated", "waves", "ovulations", "dominant_follicles")


class Quantity(NamedTuple):
    """What is compared. `scope` is a wave's name, `OVULATORY` or `ANIMAL`."""

    scope: str
    measure: str
    source: str


class GroupRow(NamedTuple):
    """A row of `groups.csv`. The reference group's row has no difference."""

    scope: str
    measure: str
    source: str
    group: str | None
    n: int
    mean: float
    sem: float
    difference: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    p: float = math.nan
    p_adjusted: float = math.nan
    test: str = ""


class Comparison(NamedTuple):
    """A row of `comparisons.csv`. What too few animals leave open is NaN."""

    wave: str
    measure: str
    source: str
    group: str
    reference: str
    n: int
    n_reference: int
    difference: float
    lower: float
    upper: float
    p: float
    p_adjusted: float
    test: str


def compare(
    results: "Iterable[FitResult | Cow]", *, reference: str | None = None, primary: Sequence[str] = ()
) -> "pd.DataFrame":
    """Return each group's difference from the reference in every measure of every wave.

    The test is Welch's, or the paired one where most animals are in both groups. Poor fits are left out
    of the `fitted` rows. `describe` gives the groups' means and the ovulations too.

    Args:
        results: fits, or cows for the observed measures alone.
        reference: the group with which the others are compared. By default it is the control.
        primary: the measures that were chosen in advance. They are adjusted among themselves only.

    Returns:
        The table of `comparisons.csv`. `p_adjusted` is Holm's, within each source.

    Raises:
        InputError: if there are fewer than two groups.

    Examples:
        >>> table = fj.compare(fj.read("simulated-study").values(), primary=["growth_mm_per_day"])
        >>> bool(table.query("wave == '1' and measure == 'growth_mm_per_day'").p_adjusted.iloc[0] < 0.05)
        True
    """
    import pandas as pd

    records = [record_of(result) for result in results]
    groups = groups_of((record.cow for record in records), reference)
    require(len(groups) > 1, "A comparison needs cows of at least two groups.")
    return pd.DataFrame(group_tables(records, groups, checked_primary(primary))[1], columns=Comparison._fields)


def checked_primary(primary: Sequence[str]) -> list[str]:
    names = [primary] if isinstance(primary, str) else list(primary)
    for name in names:
        if name not in MEANINGS | OF_ANIMALS:
            raise unknown_name("measure", name, MEANINGS | OF_ANIMALS)
    return names


def group_tables(
    records: Sequence[Record], groups: Sequence[str], primary: Sequence[str]
) -> tuple[list[GroupRow], list[Comparison]]:
    """Return the rows of `groups.csv` and of `comparisons.csv`. `groups` begin with the reference."""
    values = values_by_animal(records)
    tests = {
        (quantity, group): tested(by_group.get(group, {}), by_group.get(groups[0], {}), quantity.measure in _COUNTS)
        for quantity, by_group in values.items()
        for group in groups[1:]
    }
    adjusted, rows, comparisons = _adjusted(tests, primary), [], []
    for quantity, by_group in values.items():
        for group in [name for name in (*groups, None) if name in by_group]:
            group_values = list(by_group[group].values())
            sem = statistics.stdev(group_values) / math.sqrt(len(group_values)) if len(group_values) > 1 else math.nan
            rows.append(GroupRow(*quantity, group, len(group_values), statistics.fmean(group_values), sem))
            if test := tests.get((quantity, group)):  # type: ignore[arg-type]
                rows[-1] = GroupRow(*rows[-1][:7], *test[2:6], adjusted.get((quantity, group), math.nan), test.test)  # type: ignore[arg-type, call-arg]
    for (quantity, group), test in tests.items():
        if quantity.scope not in (OVULATORY, ANIMAL):
            row = *quantity, group, groups[0], *test[:6], adjusted.get((quantity, group), math.nan), test.test
            comparisons.append(Comparison._make(row))
    return rows, comparisons


def _adjusted(tests: dict[tuple[Quantity, str], Tested], primary: Sequence[str]) -> dict[tuple[Quantity, str], float]:
    """Within each source, the families are the primary measures, the animals, the ovulatory wave and the waves."""
    families = collections.defaultdict(list)
    for key, test in tests.items():
        scope, measure, source = key[0]
        # A count that is the same in every animal tests nothing, and must not weaken the other tests.
        if math.isfinite(test.p) and not (test.p == 1 and test.difference == 0 and measure in _COUNTS):
            families[source, measure in primary or (scope if scope in (OVULATORY, ANIMAL) else "")].append(key)
    same = {key: 1.0 for key, test in tests.items() if test.p == 1}
    return same | {
        key: p for keys in families.values() for key, p in zip(keys, holm([tests[k].p for k in keys]), strict=True)
    }


def values_by_animal(records: Sequence[Record]) -> dict[Quantity, dict[str | None, ByAnimal]]:
    """Return one value for each animal in each group: the mean, if she has several."""
    merged = waves_are_periods(records)
    found: dict[Quantity, dict[str | None, dict[str, list[float]]]] = collections.defaultdict(dict)
    for record in records:
        for quantity, value in _values_of(record, merged):
            if value is not None and math.isfinite(value):
                found[quantity].setdefault(record.cow.group, {}).setdefault(record.cow.name, []).append(value)

    def order(quantity: Quantity) -> tuple:
        scope = (quantity.scope != ANIMAL, quantity.scope == OVULATORY, natural_order(quantity.scope))
        return scope, list(OF_ANIMALS | MEANINGS).index(quantity.measure), SOURCES.index(quantity.source)

    return {
        quantity: {
            group: {cow: float(np.mean(values)) for cow, values in cows.items()}
            for group, cows in found[quantity].items()
        }
        for quantity in sorted(found, key=order)
    }


def _values_of(record: Record, merged: bool) -> Iterator[tuple[Quantity, float | None]]:
    animal, ovulatory = record.scanned.animal_row(), record.scanned.ovulatory
    for name in OF_ANIMALS:
        ovulated = None if animal.ovulations is None else float(animal.ovulations > 0)
        yield Quantity(ANIMAL, name, SOURCES[0]), ovulated if name == "ovulated" else getattr(animal, name)
    for row in record.measures:
        for source in SOURCES[: 1 if record.is_poor(row.measure) else 2]:
            yield Quantity(ALL_WAVES if merged else row.wave, row.measure, source), getattr(row, source)
            if ovulatory and row.wave == ovulatory.name:
                yield Quantity(OVULATORY, row.measure, source), getattr(row, source)


def waves_are_periods(records: Sequence[Record]) -> bool:
    """Return whether most animals change group from one of the sheet's waves to the next, as in a crossover."""
    cows = [record.cow for record in records if record.cow.group is not None]
    groups = collections.Counter(name for name, _ in {(cow.name, cow.group) for cow in cows})
    one_group_a_wave = len({(cow.name, cow.wave) for cow in cows}) == len({(c.name, c.wave, c.group) for c in cows})
    return one_group_a_wave and 2 * sum(count > 1 for count in groups.values()) > len(groups)
