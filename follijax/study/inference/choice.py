"""Choosing the tests for one quantity, by the kind of its values and by the design.

Censored days get the log-rank test, and values that are all one of two get exact tests. All else
gets t tests, or a linear model if there is more to allow for than the group.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence

from follijax.display import listed
from follijax.study import inference
from follijax.study.definitions import is_count
from follijax.study.design import PERIOD, StudyDesign
from follijax.study.inference.pairs import Pair
from follijax.study.inference.results import (
    GROUP,
    NOT_ALLOWING,
    TREND,
    Analysis,
    Difference,
    Significance,
)
from follijax.study.units import Unit


def analyse(units: Sequence[Unit], measure: str, design: StudyDesign) -> Analysis:
    known = [unit for unit in units if unit.counts or unit.observation.is_censored]
    comparison = _Question([unit for unit in known if unit.group is not None], design)
    if any(unit.observation.is_censored for unit in comparison.units):
        analysis = comparison.of_censored_days()
    elif is_count(measure) and len({unit.value for unit in comparison.units}) <= 2:
        analysis = comparison.of_shares()
    else:
        analysis = comparison.of_means(is_count(measure))

    effects = analysis.effects
    if len(design.groups) == 2 and GROUP not in effects:
        effects = {GROUP: analysis.differences[design.groups[1]].significance} | effects
    tested = {name: test for name, test in effects.items() if math.isfinite(test.p)}
    return dataclasses.replace(analysis, effects=tested)


class _Question:
    """The units that have a group and a value.

    Attributes:
        units: all of them.
        terms: the blocks, factors and periods in which they differ.
    """

    def __init__(self, units: list[Unit], design: StudyDesign) -> None:
        self.units = units
        self._design = design
        self._reference, *self._compared = design.groups
        self._has_several = len(design.groups) > 2

        groups_of_animal = collections.Counter(unit.animal for unit in units)
        in_several = sum(count > 1 for count in groups_of_animal.values())
        self._is_crossover = in_several > 1 and 2 * in_several >= len(groups_of_animal)
        has_periods = all(PERIOD in unit.levels for unit in units)
        names = dict.fromkeys([*design.columns, *([PERIOD] if has_periods else [])])
        self.terms = []
        for name in names:
            levels = {unit.levels.get(name) for unit in units}
            if len(levels) > 1:
                self.terms.append(name)

        self._modelled = [unit for unit in units if all(name in unit.levels for name in self.terms)]
        if not self._is_crossover:
            self._modelled = _each_animal_once(self._modelled)

    def of_means(self, is_a_count: bool) -> Analysis:
        model = self._linear_model() if self.terms or self._has_several else None
        differences = {}
        for group in self._compared:
            pair = self._pair(group)
            if self.terms:
                found = model.difference(group) if model else None
                differences[group] = found or self._beyond_the_model(pair)
            elif is_a_count and len({*pair.group, *pair.reference}) <= 2:
                differences[group] = pair.by_exact_test()
            else:
                differences[group] = pair.by_t_test()
        effects = model.effects(self._design.factors, self._design.doses) if model else {}
        return Analysis(differences, effects)

    def of_shares(self) -> Analysis:
        differences = {}
        for group in self._compared:
            found = self._pair(group).by_exact_test()
            significance = _not_allowing(self.terms, found.significance)
            differences[group] = dataclasses.replace(found, significance=significance)
        effects = {}
        if self._has_several and self._is_crossover:
            effects[GROUP] = inference.shares.overall_in_a_crossover(self.units)
        elif self._has_several:
            independent = _each_animal_once(self.units)
            effects[GROUP] = inference.shares.overall(independent)
            if doses := self._design.doses:
                effects[TREND] = inference.shares.trend(independent, doses)
        marked = {name: _not_allowing(self.terms, test) for name, test in effects.items()}
        return Analysis(differences, marked)

    def of_censored_days(self) -> Analysis:
        differences = {}
        for group in self._compared:
            both = [unit for unit in self._modelled if unit.group in (group, self._reference)]
            # The difference is between those in whom the event was seen, so it gets no interval.
            untested = self._pair(group).untested()
            differences[group] = dataclasses.replace(untested, significance=self._log_rank(both))
        effects = {}
        if self._has_several:
            effects[GROUP] = self._log_rank(self._modelled)
            doses = self._design.doses
            if doses and math.isfinite(effects[GROUP].p):
                trend = inference.survival.log_rank_trend(
                    self._modelled, self._strata(self._modelled), doses
                )
                effects[TREND] = self._stratified(trend)
        medians = {
            group: inference.survival.median_day(
                [unit for unit in self.units if unit.group == group]
            )
            for group in self._design.groups
        }
        return Analysis(differences, effects, medians)

    def _pair(self, group: str) -> Pair:
        def values_in(name: str) -> dict[str, float]:
            members = [unit for unit in self.units if unit.group == name and unit.counts]
            return {unit.animal: unit.value for unit in members}

        return Pair.of(values_in(group), values_in(self._reference))

    def _linear_model(self) -> "inference.linear_model.LinearModel | None":
        units = self._modelled
        if len({unit.group for unit in units}) < 2:
            return None
        others = {name: [unit.levels[name] for unit in units] for name in self.terms}
        animals = [unit.animal for unit in units] if self._is_crossover else None
        return inference.linear_model.LinearModel(
            values=[unit.value for unit in units],
            groups=[str(unit.group) for unit in units],
            reference=self._reference,
            others=others,
            animals=animals,
        )

    def _beyond_the_model(self, pair: Pair) -> Difference:
        """The terms hide the group's effect, or leave too few animals for the error."""
        if self.terms == [PERIOD]:  # As where all animals had their treatments in one order.
            found = pair.by_t_test()
            return dataclasses.replace(
                found, significance=_not_allowing(self.terms, found.significance)
            )
        reason = f"none, as these animals cannot tell the group from {listed(self.terms)}"
        return dataclasses.replace(
            pair.untested(), value=math.nan, significance=Significance(reason)
        )

    def _log_rank(self, units: list[Unit]) -> Significance:
        sizes = collections.Counter(unit.group for unit in units)
        if len(sizes) < 2 or min(sizes.values()) < 2:
            return Significance()
        return self._stratified(inference.survival.log_rank(units, self._strata(units)))

    def _strata(self, units: list[Unit]) -> list[str]:
        if self._is_crossover:
            return [unit.animal for unit in units]
        return [repr([unit.levels[name] for name in self.terms]) for unit in units]

    def _stratified(self, found: Significance) -> Significance:
        within = ["animal"] if self._is_crossover else self.terms
        if not (found.test and within):
            return found
        found = dataclasses.replace(found, test=f"{found.test}, stratified by {listed(within)}")
        return _not_allowing(self.terms, found) if self._is_crossover else found


def _not_allowing(terms: list[str], found: Significance) -> Significance:
    if not (terms and found.test):
        return found
    return dataclasses.replace(found, test=found.test + NOT_ALLOWING + listed(terms))


def _each_animal_once(units: list[Unit]) -> list[Unit]:
    """An animal in several groups would not be independent, so she counts only in the smallest."""
    sizes = collections.Counter(unit.group for unit in units)
    largest_first = sorted(units, key=lambda unit: -sizes[unit.group])
    return list({unit.animal: unit for unit in largest_first}.values())
