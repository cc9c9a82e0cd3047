"""`describe`: all that a study's scans and blood samples say without a model."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from follijax.data.cow import Cow, Herd
from follijax.data.csv_text import Cell
from follijax.data.ledger import Ledger
from follijax.display import (
    TERMINAL_WIDTH,
    folded_table,
    html_paragraphs,
    html_table,
    printable,
    wrapped,
)
from follijax.errors import require
from follijax.study import findings, journal, procedure
from follijax.study.animals import animal_measures, animal_table
from follijax.study.by_day import DayRow, DayTest, by_day_tables
from follijax.study.comparisons import Comparison, EffectRow, GroupRow, Result, results_of
from follijax.study.design import StudyDesign, hints_for
from follijax.study.follow_up import FollowUp
from follijax.study.observed import MeasureRow
from follijax.study.records import Record, record_of
from follijax.study.units import ANIMAL, OBSERVED, OVULATORY, units_by_quantity

if TYPE_CHECKING:
    import pandas as pd

    from follijax.fitting.result import FitResult

HeadedRows = tuple[Sequence[str], Sequence[Sequence[Cell]]]

MAIN_SCOPES = (ANIMAL, OVULATORY, "1")


class Description:
    """The result of `describe`. Print it to see the findings and the table of groups.

    Each table is a DataFrame with the columns of the file that has the same name.

    Attributes:
        measures: the measures of each wave of each animal.
        animals: each animal's waves, ovulations and hormones.
        groups: each group's n, mean and SEM, with its difference from the reference.
        comparisons: the differences alone, for the numbered waves.
        effects: the tests of all groups at once, and of blocks, factors, periods and trends.
        left_out: each animal that does not count in a figure, with the reason.
        by_day: the group means on each day.
        by_day_tests: the tests of group, day, and group × day.

    Examples:
        >>> study = fj.describe(fj.read("simulated-study"))
        >>> len(study.animals)
        16
    """

    def __init__(
        self, records: Sequence[Record], design: StudyDesign, herd: Herd | None = None
    ) -> None:
        cows = [record.cow for record in records]
        self.records = records
        self.design = design
        self.notes = herd.notes if herd else ()
        self.ledger = herd.ledger if herd else Ledger()
        self._follow_up = FollowUp(cows)
        self.of_animals = animal_measures(records, design, self._follow_up)
        units = units_by_quantity(records, self.of_animals, design, self._follow_up)
        self.results = results_of(units, design)
        self.day_rows, self.day_tests = by_day_tables(cows, design.groups)
        self._hints = list(hints_for(cows, design, self.ledger.headers()))
        self._missed_waves = list(procedure.about_missed_waves(records))

    def tables(self) -> dict[str, HeadedRows]:
        """Return each table's header and rows, by the name of its file."""
        groups = self.design.groups
        group_rows = [result.row_of(group) for result in self.results for group in (*groups, None)]
        reference = groups[0] if groups else ""
        comparisons = [row for result in self.results for row in result.comparisons(reference)]
        measures = [row for record in self.records for row in record.measures]
        effects = [row for result in self.results for row in result.effects()]
        return {
            "measures": (MeasureRow._fields, measures),
            "animals": animal_table(self.records, self.of_animals, self.design),
            "groups": (GroupRow._fields, list(filter(None, group_rows))),
            "comparisons": (Comparison._fields, comparisons),
            "effects": (EffectRow._fields, effects),
            "by-day": (DayRow._fields, self.day_rows),
            "by-day-tests": (DayTest._fields, self.day_tests),
        }

    @property
    def measures(self) -> "pd.DataFrame":
        return _frame(*self.tables()["measures"])

    @property
    def animals(self) -> "pd.DataFrame":
        return _frame(*self.tables()["animals"])

    @property
    def groups(self) -> "pd.DataFrame":
        return _frame(*self.tables()["groups"])

    @property
    def comparisons(self) -> "pd.DataFrame":
        return _frame(*self.tables()["comparisons"])

    @property
    def effects(self) -> "pd.DataFrame":
        return _frame(*self.tables()["effects"])

    @property
    def by_day(self) -> "pd.DataFrame":
        return _frame(*self.tables()["by-day"])

    @property
    def by_day_tests(self) -> "pd.DataFrame":
        return _frame(*self.tables()["by-day-tests"])

    @property
    def left_out(self) -> "pd.DataFrame":
        rows = [
            (*result.quantity, unit.animal, unit.group, unit.observation.left_out)
            for result in self.results
            for unit in result.units
            if not unit.counts
        ]
        return _frame(("scope", "measure", "source", "cow", "group", "reason"), rows)

    def cautions(self) -> list[str]:
        """Return what may make the findings wrong, with the flag that settles it."""
        return [*(hint.text for hint in self._hints if hint.is_urgent), *self._missed_waves]

    def findings(self) -> list[str]:
        """Return what differs between the groups, in sentences."""
        return [
            *findings.about_fits(self.records, self.design),
            *findings.about_groups(self.results, self.design),
            *findings.about_days(self.day_tests, self.results, self.design),
        ]

    def methods(self) -> list[str]:
        """Return a paragraph on what was done, and then the notes on columns and single animals."""
        return [
            procedure.methods_paragraph(self.records, self.results, self.design),
            *(hint.text for hint in self._hints if not hint.is_urgent),
            *procedure.notes_on_animals(self.records, self.design, self._follow_up),
        ]

    def scopes(self) -> dict[str, str]:
        """Return the title of each scope."""
        scopes = (result.quantity.scope for result in self.results)
        return {scope: journal.scope_title(scope) for scope in scopes}

    def results_in(self, scope: str, source: str = OBSERVED) -> list[Result]:
        return [
            result
            for result in self.results
            if result.quantity.scope == scope and result.quantity.source == source
        ]

    def cells(self, scope: str, source: str = OBSERVED) -> journal.PrintedCells:
        """Return one scope's table as a paper prints it, with the groups side by side."""
        return journal.group_table(self.results_in(scope, source), self.design)

    def __repr__(self) -> str:
        opening = [*(f"Warning: {text}" for text in self.cautions()), *self.findings()]
        lines = wrapped(opening, TERMINAL_WIDTH)
        shown = []
        for scope, title in self.scopes().items():
            # In a study of one wave, the ovulatory wave's table would be the same again.
            if scope in MAIN_SCOPES and (cells := self.cells(scope)) and cells not in shown:
                shown.append(cells)
                lines += ["", f"{title}:", *folded_table(journal.in_brief(cells, self.design))]
        paragraph, *notes = self.methods()
        closing = [journal.LEGEND, f"Methods: {paragraph}", *(f"Note: {text}" for text in notes)]
        return printable("\n".join([*lines, "", *wrapped(closing, TERMINAL_WIDTH)]).lstrip("\n"))

    def _repr_html_(self) -> str:
        tables = []
        for scope, title in self.scopes().items():
            if cells := self.cells(scope):
                tables.append(f"<h4>{html.escape(title)}</h4>{html_table(cells)}")
        opening = html_paragraphs([*self.cautions(), *self.findings()])
        return opening + "".join(tables) + html_paragraphs([journal.LEGEND, *self.methods()])


def describe(
    animals: "Mapping[str, Cow] | Iterable[FitResult | Cow]",
    *,
    reference: str | None = None,
    primary: Sequence[str] = (),
    blocks: Sequence[str] = (),
    factors: Sequence[str] = (),
    windows: Mapping[str, Sequence[float]] | None = None,
) -> Description:
    """Return the tables that a paper prints: waves, ovulations, hormones and groups.

    It fits nothing, and does not import JAX. The species comes from the animals, as `read` sets it.

    Args:
        animals: a herd, or a list of cows. Fits add their fitted measures.
        reference: the group with which the others are compared. By default it is the control.
        primary: the measures that were chosen in advance. They are adjusted among themselves only.
        blocks: the columns, such as the farm, that the comparisons allow for. They are among the
            cows' `covariates`, and count as categories.
        factors: the columns of further treatments. Their interaction with the group is tested too.
        windows: the days between which to ask who ovulated, as in `{"first": (0, 2)}`.

    Returns:
        A `Description`.

    Raises:
        InputError: if the reference, a primary measure, a block or a factor is not known.

    Examples:
        >>> study = fj.describe(fj.read("simulated-study"), windows={"early": (0, 10)})
        >>> study.groups.query("measure == 'ovulated_early'")["mean"].tolist()
        [0.0, 0.0]
    """
    if isinstance(animals, Mapping):
        records = [record_of(cow) for cow in animals.values()]
    elif isinstance(animals, Cow):
        records = [record_of(animals)]
    else:
        records = [record_of(given) for given in animals]
    require(records, "There are no animals to describe.")
    design = StudyDesign.of(
        [record.cow for record in records],
        reference=reference,
        primary=primary,
        blocks=blocks,
        factors=factors,
        windows=windows,
    )
    return Description(records, design, animals if isinstance(animals, Herd) else None)


def compare(
    results: "Iterable[FitResult | Cow]",
    *,
    reference: str | None = None,
    primary: Sequence[str] = (),
    blocks: Sequence[str] = (),
    factors: Sequence[str] = (),
) -> "pd.DataFrame":
    """Return each group's difference from the reference in every measure of every wave.

    Each row names its test. Poor fits are left out of the `fitted` rows. `describe` gives the
    groups' means and the ovulations too.

    Args:
        results: fits, or cows for the observed measures alone.
        reference: the group with which the others are compared. By default it is the control.
        primary: the measures that were chosen in advance. They are adjusted among themselves only.
        blocks: the columns that the comparisons allow for, as in `describe`.
        factors: the columns of further treatments, as in `describe`.

    Returns:
        The table of `comparisons.csv`. `p_adjusted` is Holm's, within each source.

    Raises:
        InputError: if there are fewer than two groups.

    Examples:
        >>> table = fj.compare(fj.read("simulated-study").values(), primary=["growth_mm_per_day"])
        >>> growth = table.query("wave == '1' and measure == 'growth_mm_per_day'")
        >>> bool(growth.p_adjusted.iloc[0] < 0.05)
        True
    """
    study = describe(results, reference=reference, primary=primary, blocks=blocks, factors=factors)
    require(len(study.design.groups) > 1, "A comparison needs cows of at least two groups.")
    return study.comparisons


def _frame(header: Sequence[str], rows: Sequence[Sequence[Cell]]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=header)
