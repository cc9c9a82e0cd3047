"""What differs between the groups, in sentences."""

from collections.abc import Iterator, Sequence

from follijax.conventions import ESTRADIOL, SIZE
from follijax.display import listed, p_text
from follijax.study.by_day import DayTest
from follijax.study.comparisons import Result
from follijax.study.definitions import is_share, series_title
from follijax.study.design import PERIOD, StudyDesign
from follijax.study.inference.results import GROUP, TREND, Significance, caveat_of
from follijax.study.journal import SIGNIFICANT, scope_title, statistic_text, summary_text
from follijax.study.records import Record
from follijax.study.units import ANIMAL, FITTED, OBSERVED, OVULATORY


def about_fits(records: Sequence[Record], design: StudyDesign) -> Iterator[str]:
    fits = [record.fit for record in records if record.fit]
    left_out = ", and are left out of the fitted comparison" if len(design.groups) > 1 else ""
    for series, name in ((SIZE, "diameters"), (ESTRADIOL, "estradiol")):
        poor = sum(series in fit.scores and fit.is_poor(series) for fit in fits)
        if poor:
            yield f"{poor} of {len(records)} fits of {name} are poor{left_out}."


def about_groups(results: Sequence[Result], design: StudyDesign) -> Iterator[str]:
    if len(design.groups) < 2:
        return
    differing = set()
    for result in results:
        for group, adjusted in result.adjusted_differences.items():
            if adjusted < SIGNIFICANT:
                differing.add((result.quantity, group))
    yield (
        f"Against the group {design.groups[0]!r}, "
        f"{len(differing)} comparison(s) differ at 5% after Holm's adjustment."
    )
    observed = [result for result in results if result.quantity.source == OBSERVED]
    for result in _without_repeats(observed):
        yield from _about_effects(result, design)

    # A fitted difference is named only if the scans alone do not show it.

    for result in _without_repeats(results):
        for group in design.groups[1:]:
            as_observed = result.quantity._replace(source=OBSERVED), group
            is_new = result.quantity.source == OBSERVED or as_observed not in differing
            if (result.quantity, group) in differing and is_new:
                yield _about_difference(result, group, design)
    yield from _about_near_misses(observed, design)


def _about_near_misses(results: Sequence[Result], design: StudyDesign) -> Iterator[str]:
    """The study's own question may be among these, and it would need no adjustment."""
    of_animals = [result for result in results if result.quantity.scope == ANIMAL]
    missed = []
    for result in _without_repeats(of_animals):
        for group, difference in result.analysis.differences.items():
            p = difference.significance.p
            if p < SIGNIFICANT <= result.adjusted_differences[group]:
                missed.append(f"{_subject(result, design)} in {group} ({_p(p)})")
    if missed:
        yield (
            f"These differ only before the adjustment: {listed(missed)}. If you chose a measure in "
            "advance, name it with --primary."
        )


def _without_repeats(results: Sequence[Result]) -> list[Result]:
    """One value can have several names, as where an only wave ends in an only ovulation."""
    firsts: dict[tuple, Result] = {}
    for result in results:
        values = tuple(
            (unit.animal, unit.group, unit.value) for unit in result.units if unit.counts
        )
        adjusted = [*result.adjusted_differences.values(), *result.adjusted_effects.values()]
        firsts.setdefault((values, tuple(p < SIGNIFICANT for p in adjusted)), result)
    return list(firsts.values())


def about_days(
    tests: Sequence[DayTest], results: Sequence[Result], design: StudyDesign
) -> Iterator[str]:
    """The tests by day allow for no block or period, so they make no finding where those matter."""
    has_periods = any(PERIOD in result.analysis.effects for result in results)
    if design.columns or has_periods:
        return
    for test in tests:
        if test.effect != "day" and test.p < SIGNIFICANT:
            how = "overall level" if test.effect == GROUP else "course over the days"
            found = Significance("ANOVA-type", test.p, test.statistic, test.df1, test.df2)
            yield (
                f"The groups differ in the {how} of {_in_a_sentence(series_title(test.series))} "
                f"({statistic_text(found)}, {_p(test.p)}, not adjusted)."
            )


def _about_effects(result: Result, design: StudyDesign) -> Iterator[str]:
    subject = _subject(result, design)
    for effect, found in result.analysis.effects.items():
        adjusted = result.adjusted_effects[effect]
        if not adjusted < SIGNIFICANT:
            continue
        evidence = ", ".join(filter(None, [statistic_text(found), f"adjusted {_p(adjusted)}"]))
        evidence += caveat_of(found.test)
        factor = effect.removeprefix(f"{GROUP} x ")
        if effect == GROUP and len(design.groups) > 2:
            yield f"The {len(design.groups)} groups differ in {subject} ({evidence})."
        elif effect == TREND:
            yield f"There is a trend over the groups' numbers in {subject} ({evidence})."
        elif factor != effect:
            yield f"The group's effect on {subject} depends on {factor} ({evidence})."


def _about_difference(result: Result, group: str, design: StudyDesign) -> str:
    reference = design.groups[0]
    difference = result.analysis.differences[group]
    subject = _subject(result, design)
    if result.analysis.medians:  # Censored days have no difference of means.
        direction = "differs"
    elif _is_a_day(result.quantity.measure):
        direction = "is later" if difference.value > 0 else "is earlier"
    else:
        direction = "is higher" if difference.value > 0 else "is lower"
    values = f"{summary_text(result, group)} against {summary_text(result, reference)}"
    evidence = f"adjusted {_p(result.adjusted_differences[group])}"
    evidence += caveat_of(difference.significance.test)
    return f"{subject[0].upper()}{subject[1:]} {direction} in {group}: {values}; {evidence}."


def _is_a_day(measure: str) -> bool:
    return measure.endswith("_day") and not measure.endswith("per_day")


def _subject(result: Result, design: StudyDesign) -> str:
    quantity = result.quantity
    name = _in_a_sentence(design.titles[quantity.measure])
    if is_share(quantity.measure):
        return f"the share that {name}"
    name = f"the fitted {name}" if quantity.source == FITTED else f"the {name}"
    if quantity.scope == ANIMAL:
        return name
    article = "the " if quantity.scope == OVULATORY else ""
    return f"{name} of {article}{scope_title(quantity.scope).lower()}"


def _in_a_sentence(title: str) -> str:
    is_abbreviation = title[:2].isupper()
    return title if is_abbreviation else title[0].lower() + title[1:]


def _p(p: float) -> str:
    return f"p {p_text(p)}" if p < 0.001 else f"p = {p_text(p)}"
