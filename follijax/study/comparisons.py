"""The tables of groups: each one's mean, its difference from the reference, and whole effects."""

import collections
import dataclasses
import math
import statistics
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

from follijax.study import inference
from follijax.study.definitions import is_count, is_of_hormones
from follijax.study.design import StudyDesign
from follijax.study.inference.results import Analysis, Difference, Significance, holm, sem_of
from follijax.study.units import ANIMAL, OVULATORY, Quantity, Unit


class GroupRow(NamedTuple):
    """A row of `groups.csv`. The reference group's row has no difference."""

    scope: str
    measure: str
    source: str
    group: str | None
    n: int
    mean: float
    sem: float
    difference: float
    lower: float
    upper: float
    p: float
    p_adjusted: float
    test: str
    censored: int
    median: float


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


class EffectRow(NamedTuple):
    """A row of `effects.csv`."""

    scope: str
    measure: str
    source: str
    effect: str
    statistic: float
    df1: float
    df2: float
    p: float
    test: str


@dataclasses.dataclass(frozen=True)
class Result:
    """All that the study says about one quantity.

    Attributes:
        quantity: its scope, measure and source.
        units: every animal, also those that are left out.
        analysis: the tests.
        adjusted_differences: Holm's p of each group's difference from the reference.
        adjusted_effects: the same for each effect.
    """

    quantity: Quantity
    units: list[Unit]
    analysis: Analysis
    adjusted_differences: dict[str, float]
    adjusted_effects: dict[str, float]

    def row_of(self, group: str | None) -> GroupRow | None:
        """Return None if no animal of the group has a value, not even a censored one."""
        members = [unit for unit in self.units if unit.group == group]
        values = [unit.value for unit in members if unit.counts]
        censored = sum(unit.observation.is_censored for unit in members)
        if not (values or censored):
            return None
        difference = self.analysis.differences.get(group or "", Difference(0, 0, math.nan))
        median = math.nan if censored else statistics.median(values)
        median = self.analysis.medians.get(group or "", median)
        return GroupRow(
            *self.quantity,
            group=group,
            n=len(values),
            mean=statistics.fmean(values) if values else math.nan,
            sem=sem_of(values),
            difference=difference.value,
            lower=difference.lower,
            upper=difference.upper,
            p=difference.significance.p,
            p_adjusted=self.adjusted_differences.get(group or "", math.nan),
            test=difference.significance.test,
            censored=censored,
            median=median if math.isfinite(median) else math.nan,
        )

    def comparisons(self, reference: str) -> Iterator[Comparison]:
        if self.quantity.scope in (OVULATORY, ANIMAL):
            return
        for group, difference in self.analysis.differences.items():
            yield Comparison(
                *self.quantity,
                group=group,
                reference=reference,
                n=difference.n,
                n_reference=difference.n_reference,
                difference=difference.value,
                lower=difference.lower,
                upper=difference.upper,
                p=difference.significance.p,
                p_adjusted=self.adjusted_differences.get(group, math.nan),
                test=difference.significance.test,
            )

    def effects(self) -> Iterator[EffectRow]:
        for effect, found in self.analysis.effects.items():
            yield EffectRow(
                *self.quantity,
                effect=effect,
                statistic=found.statistic,
                df1=found.df1,
                df2=found.df2,
                p=found.p,
                test=found.test,
            )


def results_of(units: Mapping[Quantity, list[Unit]], design: StudyDesign) -> list[Result]:
    analyses = {quantity: Analysis({}, {}) for quantity in units}
    if len(design.groups) > 1:
        analyses = {
            quantity: inference.choice.analyse(units[quantity], quantity.measure, design)
            for quantity in units
        }

    of_differences = _Families(design.primary)
    of_effects: dict[str, _Families] = collections.defaultdict(lambda: _Families(design.primary))
    for quantity, analysis in analyses.items():
        for group, difference in analysis.differences.items():
            of_differences.add(quantity, group, difference.significance, units[quantity])
        for effect, found in analysis.effects.items():
            of_effects[effect].add(quantity, effect, found, units[quantity])

    differences = of_differences.adjusted()
    effects = {effect: families.adjusted() for effect, families in of_effects.items()}
    results = []
    for quantity, analysis in analyses.items():
        own_effects = {name: effects[name][quantity][name] for name in analysis.effects}
        result = Result(
            quantity,
            units[quantity],
            analysis,
            adjusted_differences=differences[quantity],
            adjusted_effects=own_effects,
        )
        results.append(result)
    return results


class _Families:
    """The tests that are adjusted together.

    Within each source, the families are the primary measures, the animals' waves and ovulations,
    their hormones, the ovulatory wave, and all numbered waves.
    """

    def __init__(self, primary: Sequence[str]) -> None:
        self._primary = primary
        self._p_values: dict[Hashable, dict[Hashable, float]] = collections.defaultdict(dict)
        self._places: dict[tuple[Quantity, str], tuple[Hashable, Hashable]] = {}

    def add(self, quantity: Quantity, name: str, found: Significance, units: list[Unit]) -> None:
        if not math.isfinite(found.p):
            return
        values = tuple((unit.animal, unit.group, unit.value) for unit in units if unit.counts)
        family = self._family_of(quantity)
        # A count that is the same in every animal tests nothing, and must not weaken the others.
        if is_count(quantity.measure) and len({value for *_, value in values}) == 1:
            family = quantity, name
        # Nor must one test under two names, as where each animal's first ovulation is her last.
        test = name, found.p, values
        self._p_values[family][test] = found.p
        self._places[quantity, name] = family, test

    def adjusted(self) -> dict[Quantity, dict[str, float]]:
        by_family = {}
        for family, tests in self._p_values.items():
            adjusted = holm(list(tests.values()))
            by_family[family] = dict(zip(tests, adjusted, strict=True))
        found: dict[Quantity, dict[str, float]] = collections.defaultdict(dict)
        for (quantity, name), (family, test) in self._places.items():
            found[quantity][name] = by_family[family][test]
        return found

    def _family_of(self, quantity: Quantity) -> Hashable:
        if quantity.measure in self._primary:
            return quantity.source, "primary"
        if quantity.scope == ANIMAL:
            return quantity.source, "hormones" if is_of_hormones(quantity.measure) else ANIMAL
        return quantity.source, OVULATORY if quantity.scope == OVULATORY else "waves"
