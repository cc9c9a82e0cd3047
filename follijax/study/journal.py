"""The study's tables as a journal prints them.

Each is a list of rows of text, under its heading.
"""

import collections
import math
from collections.abc import Sequence

from follijax.display import listed, p_text
from follijax.study.comparisons import GroupRow, Result
from follijax.study.definitions import is_count, is_share
from follijax.study.design import StudyDesign
from follijax.study.inference.results import GROUP, Significance
from follijax.study.units import ANIMAL, OVULATORY

PrintedCells = list[list[str]]

SIGNIFICANT = 0.05
LEGEND = (
    "Values are mean ± SEM (n), or animals out of those observed. "
    "Where days are censored, they are the median, with the animals in whom the event was seen."
)


def scope_title(scope: str) -> str:
    return {ANIMAL: "Each animal", OVULATORY: "Last ovulatory wave"}.get(scope, f"Wave {scope}")


def title_of(result: Result, design: StudyDesign) -> str:
    measure = result.quantity.measure
    return design.titles[measure] + (" (primary)" if measure in design.primary else "")


def group_table(results: Sequence[Result], design: StudyDesign) -> PrintedCells:
    """Return a row for each measure and a column for each group, with the test of all groups."""
    if not results:
        return []
    groups = [name for name in (*design.groups, None) if any(each.row_of(name) for each in results)]
    is_tested = len(design.groups) > 1
    unnamed = "no group" if design.groups else "all"
    heading = ["measure", *(group or unnamed for group in groups)]
    if is_tested:
        heading += ["p", "adjusted p", "test"]

    table = [heading]
    for result in results:
        row = [title_of(result, design)]
        for group in groups:
            differs = result.adjusted_differences.get(group or "", 1) < SIGNIFICANT
            row.append(summary_text(result, group) + (" *" if differs else ""))
        if is_tested:
            overall, adjusted = _overall_test(result, design)
            row += [p_text(overall.p), p_text(adjusted), test_text(overall)]
        table.append(row)
    return table


def _overall_test(result: Result, design: StudyDesign) -> tuple[Significance, float]:
    """Return the test of all groups, and its adjusted p.

    Of two, the difference is the whole effect.
    """
    if len(design.groups) == 2:
        _, other = design.groups
        found = result.analysis.differences[other].significance
        return found, result.adjusted_differences.get(other, math.nan)
    found = result.analysis.effects.get(GROUP, Significance())
    return found, result.adjusted_effects.get(GROUP, math.nan)


def in_brief(table: PrintedCells, design: StudyDesign) -> PrintedCells:
    """Return a table of groups with both p in one column, and without the names of the tests."""
    if len(design.groups) < 2:
        return table
    (*heading, _, _, _), *body = table
    rows = [[*heading, "p (adj.)"]]
    for *cells, p, adjusted, _ in body:
        rows.append([*cells, f"{p} ({adjusted})".replace("< ", "<") if p else ""])
    return rows


def difference_table(results: Sequence[Result], design: StudyDesign) -> PrintedCells:
    rows = []
    for result in results:
        for group, difference in result.analysis.differences.items():
            row = result.row_of(group)
            if row and row.test:
                cells = [_difference_text(result, row), p_text(row.p), p_text(row.p_adjusted)]
                rows.append(
                    [title_of(result, design), group, *cells, test_text(difference.significance)]
                )
    heading = ["measure", "group", "difference (95% interval)", "p", "adjusted p", "test"]
    return [heading, *rows] if rows else []


def effect_table(results: Sequence[Result], design: StudyDesign) -> PrintedCells:
    """Return the tests of blocks, factors, periods and trends, beside that of the group."""
    rows = []
    for result in results:
        effects = result.analysis.effects
        if effects.keys() <= {GROUP}:  # The table of groups has that one.
            continue
        for effect, found in effects.items():
            p_values = p_text(found.p), p_text(result.adjusted_effects[effect])
            name = effect.replace(f"{GROUP} x ", f"{GROUP} × ")
            rows.append([title_of(result, design), name, *p_values, test_text(found)])
    return [["measure", "effect", "p", "adjusted p", "test"], *rows] if rows else []


def left_out_table(results: Sequence[Result], design: StudyDesign) -> PrintedCells:
    """Return who does not count in each n, and why.

    Measures that lack the same animals share a row.
    """
    measures = collections.defaultdict(list)
    for result in results:
        animals = collections.defaultdict(list)
        for unit in result.units:
            if not unit.counts:
                name = unit.animal if unit.group is None else f"{unit.animal} ({unit.group})"
                animals[unit.observation.left_out].append(name)
        for reason, names in animals.items():
            measures[reason, tuple(names)].append(design.titles[result.quantity.measure])
    rows = []
    for (reason, lacking), titles in measures.items():
        is_every_measure = len(titles) == len(results) > 1
        which = "all" if is_every_measure else "; ".join(titles)
        rows.append([which, reason, listed(lacking, len(lacking))])
    return [["measures", "reason", "animals"], *rows] if rows else []


def summary_text(result: Result, group: str | None) -> str:
    row = result.row_of(group)
    if row is None:
        return ""
    values = [unit.value for unit in result.units if unit.group == group and unit.counts]
    if is_share(row.measure) and set(values) <= {0, 1}:
        return f"{sum(values):.0f}/{row.n} ({row.mean:.0%})"
    digits = _digits(result)
    if group in result.analysis.medians:
        if math.isfinite(row.median):
            median = f"median {row.median:.{digits}f}"
        else:
            median = "median not reached"
        return f"{median} ({row.n}/{row.n + row.censored})"
    if not row.n:
        return f"not reached (0/{row.censored})"
    error = f" ± {row.sem:.{digits}f}" if math.isfinite(row.sem) else ""
    seen = f"{row.n}/{row.n + row.censored}" if row.censored else row.n
    return f"{row.mean:.{digits}f}{error} ({seen})"


def test_text(found: Significance) -> str:
    statistic = statistic_text(found)
    return f"{found.test}: {statistic}" if statistic else found.test


def statistic_text(found: Significance) -> str:
    if not math.isfinite(found.statistic):
        return ""
    if math.isnan(found.df2):
        return f"χ²({found.df1:.0f}) = {found.statistic:.2f}"
    df1, df2 = (f"{freedom:.1f}".removesuffix(".0") for freedom in (found.df1, found.df2))
    # Welch's and the paired test are t tests, and F is then the square of t.
    name, _, _ = found.test.partition(",")
    if "t" in name.split():
        return f"|t|({df2}) = {math.sqrt(found.statistic):.2f}"
    return f"F({df1}, {df2}) = {found.statistic:.2f}"


def _difference_text(result: Result, row: GroupRow) -> str:
    if result.analysis.medians or math.isnan(row.difference):
        return ""
    in_points = is_share(row.measure)
    scale = 100 if in_points else 1
    digits = 0 if in_points else _digits(result)
    unit = " points" if in_points else ""
    text = f"{scale * row.difference:+.{digits}f}{unit}"
    if math.isnan(row.lower):
        return text
    return f"{text} ({scale * row.lower:.{digits}f} to {scale * row.upper:.{digits}f})"


def _digits(result: Result) -> int:
    measure = result.quantity.measure
    if is_count(measure) or measure.endswith("_per_day"):
        return 2
    if measure.endswith(("_day", "_days", "_mm")):
        return 1
    # A hormone's unit can be anything, so its largest value gets three digits.
    largest = max(abs(unit.value) for unit in result.units if unit.counts)
    return max(0, 2 - math.floor(math.log10(largest))) if largest else 1
