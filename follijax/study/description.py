"""`describe`: all that a study's scans and blood samples say without a model."""

import collections
import html
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.cow import Cow
from follijax.data.waves import BEFORE_THE_RECORD
from follijax.display import aligned, html_table, listed, number, p_text, printable, wrapped
from follijax.errors import require
from follijax.study.by_day import DayRow, DayTest, by_day_tables
from follijax.study.comparisons import ANIMAL, OVULATORY, Comparison, GroupRow, checked_primary, group_tables
from follijax.study.definitions import MEANINGS, OF_ANIMALS
from follijax.study.observed import AnimalRow, MeasureRow
from follijax.study.records import Record, groups_of, record_of

if TYPE_CHECKING:
    import pandas as pd

    from follijax.fitting.result import FitResult

SIGNIFICANT = 0.05


class Description:
    """The result of `describe`. Print it to see the findings and the table of groups.

    Each table is a DataFrame with the columns of the file that has the same name.

    Attributes:
        measures: the measures of each wave of each animal.
        animals: each animal's waves and ovulations.
        groups: each group's n, mean and SEM, with its difference from the reference.
        comparisons: the differences alone, for the numbered waves.
        by_day: the group means on each day.
        by_day_tests: the tests of group, day, and group × day.

    Examples:
        >>> study = fj.describe(fj.read("simulated-study"))
        >>> len(study.animals)
        16
    """

    def __init__(
        self, records: Sequence[Record], reference: str | None, primary: Sequence[str], notes: Sequence[str]
    ) -> None:
        self.records, self.primary, self.notes = records, checked_primary(primary), notes
        cows = [record.cow for record in records]
        self.group_names = groups_of(cows, reference)
        self.group_rows, self.comparison_rows = group_tables(records, self.group_names, self.primary)
        self.day_rows, self.day_tests = by_day_tables(cows, self.group_names)

    def tables(self) -> dict[str, tuple[type[NamedTuple], Sequence[tuple]]]:
        """Return each table's type of row and its rows, by the name of its file."""
        return {
            "measures": (MeasureRow, [row for record in self.records for row in record.measures]),
            "animals": (AnimalRow, [record.scanned.animal_row() for record in self.records]),
            "groups": (GroupRow, self.group_rows),
            "comparisons": (Comparison, self.comparison_rows),
            "by-day": (DayRow, self.day_rows),
            "by-day-tests": (DayTest, self.day_tests),
        }  # type: ignore[return-value]

    def _frame(self, name: str) -> "pd.DataFrame":
        import pandas as pd

        kind, rows = self.tables()[name]
        return pd.DataFrame(rows, columns=kind._fields)

    measures = property(lambda self: self._frame("measures"), doc="A row for each animal, wave and measure.")
    animals = property(lambda self: self._frame("animals"), doc="Each animal's waves and ovulations.")
    groups = property(lambda self: self._frame("groups"), doc="Each group's n, mean, SEM and difference.")
    comparisons = property(lambda self: self._frame("comparisons"), doc="The differences, by wave number.")
    by_day = property(lambda self: self._frame("by-day"), doc="Each group's mean on each day.")
    by_day_tests = property(lambda self: self._frame("by-day-tests"), doc="The tests of group, day and both.")

    def findings(self) -> list[str]:
        """Return what differs between the groups, in sentences."""
        lines, differing = list(self._about_fits()), [row for row in self.group_rows if row.p_adjusted < SIGNIFICANT]
        if len(self.group_names) > 1:
            lines.append(
                f"Against {self.group_names[0]}, {len(differing)} comparison(s) differ at 5% after Holm's adjustment."
            )
            observed = {(*row[:2], row.group) for row in differing if row.source == "observed"}
            lines += [
                self._in_words(row)
                for row in differing
                if row.source == "observed" or (*row[:2], row.group) not in observed
            ]
        for test in self.day_tests:
            if test.effect != "day" and test.p < SIGNIFICANT:
                how = "overall level" if test.effect == "group" else "course over the days"
                lines.append(
                    f"The groups differ in the {how} of {series_title(test.series).lower()} "
                    f"({_p(test.p)}, not adjusted)."
                )
        return lines

    def methods(self) -> list[str]:
        """Return what was assumed in reading the waves off the scans."""
        scanned, lines = [record.scanned for record in self.records if record.scanned.seen], []
        bases = collections.defaultdict(list)
        for animal in scanned:
            bases[animal.diameters.basis].append(animal.diameters)
        for basis, sizes in bases.items():
            emergence, dominant = (
                " to ".join(dict.fromkeys(f"{pick(s[k] for s in sizes):.3g}" for pick in (min, max))) for k in (0, 1)
            )
            lines.append(f"A follicle emerges at {emergence} mm and is dominant from {dominant} mm. These are {basis}.")
        remarks = {
            "No follicle became dominant in {}. For a species with smaller follicles, give --species.": lambda animal: (
                not animal.waves
            ),
            "An ovulation was inferred in {}, since a large follicle was gone at the next scan.": lambda animal: any(
                o.is_inferred for o in animal.ovulations
            ),
            "Ranks were linked into follicles by continuity in {}. Where an older follicle could hide the largest "
            "subordinate, its measures are blank.": lambda animal: animal.cow.linked,
            "Wave 0 was already dominant at the first scan in {}. It is not counted among the waves.": lambda animal: (
                any(wave.name == BEFORE_THE_RECORD != animal.cow.wave for wave in animal.waves)
            ),
        }
        for text, applies in remarks.items():
            if labels := [animal.cow.label for animal in scanned if applies(animal)]:
                lines.append(text.format("every animal" if len(labels) == len(scanned) > 1 else listed(labels, 6)))
        for name in dict.fromkeys(wave.name for animal in scanned for wave in animal.ovulating):
            ovulates = [wave in animal.ovulating for animal in scanned for wave in animal.waves if wave.name == name]
            if not all(ovulates):
                lines.append(
                    f"Wave {name} ovulated in {sum(ovulates)} of {len(ovulates)} records, "
                    "and its table mixes both kinds."
                )
        if self.group_names and (
            ungrouped := [record.cow.label for record in self.records if record.cow.group is None]
        ):
            lines.append(f"{len(ungrouped)} cow(s) have no group, and are in no comparison: {listed(ungrouped, 6)}.")
        return lines + [f"Adjusted only among themselves, as primary measures: {listed(self.primary)}."] * bool(
            self.primary
        )

    def cells(self, scope: str, source: str = "observed") -> list[list[str]]:
        """Return one scope's table as a paper prints it: a row for each measure, and the groups side by side."""
        by_measure: dict[str, dict[str | None, GroupRow]] = collections.defaultdict(dict)
        for row in self.group_rows:
            if (row.scope, row.source) == (scope, source):
                by_measure[row.measure][row.group] = row
        names = [group for group in (*self.group_names, None) if any(group in rows for rows in by_measure.values())]
        table = [["measure"]]
        for name in names:
            compared = ["difference (95% interval)", "adjusted p", "test"] * (name in self.group_names[1:])
            table[0] += [f"{name or ('no group' if self.group_names else 'all')}: mean ± SEM (n)", *compared]
        for measure, rows in by_measure.items():
            table.append([(MEANINGS | OF_ANIMALS)[measure] + " (primary)" * (measure in self.primary)])
            for name in names:
                table[-1] += _group_cells(rows.get(name))[: 4 if name in self.group_names[1:] else 1]
        return table if by_measure else []

    def scopes(self) -> dict[str, str]:
        """Return the title of each scope."""
        return {row.scope: scope_title(row.scope) for row in self.group_rows}

    def __repr__(self) -> str:
        lines = wrapped(self.findings())
        for scope in [name for name in self.scopes() if name in (ANIMAL, OVULATORY, "1")]:
            lines += [
                f"{scope_title(scope)}:",
                *aligned([[cell.removesuffix(": mean ± SEM (n)") for cell in row] for row in self.cells(scope)]),
            ]
        return printable("\n".join([*lines, *wrapped([f"Note: {text}" for text in self.methods()])]))

    def _repr_html_(self) -> str:
        tables = (
            f"<h4>{html.escape(title)}</h4>{html_table(self.cells(scope))}"
            for scope, title in self.scopes().items()
            if self.cells(scope)
        )
        return "".join([*(f"<p>{html.escape(text)}</p>" for text in self.findings() + self.methods()), *tables])

    def _about_fits(self) -> Iterator[str]:
        for series, name in ((SIZE, "diameters"), (ESTRADIOL, "estradiol")):
            if poor := sum(series in fit.scores and fit.is_poor(series) for _, fit, *_ in self.records if fit):
                left_out = ", and are left out of the fitted comparison" if self.comparison_rows else ""
                yield f"{poor} of {len(self.records)} fits of {name} are poor{left_out}."

    def _in_words(self, row: GroupRow) -> str:
        reference = next(other for other in self.group_rows if other[:4] == (*row[:3], self.group_names[0]))
        measure = ("fitted " if row.source == "fitted" else "") + (MEANINGS | OF_ANIMALS)[row.measure].lower()
        where = (
            "" if row.scope == ANIMAL else f" of {scope_title(row.scope).lower().replace('ovulatory', 'the ovulatory')}"
        )
        direction = "higher" if row.difference > 0 else "lower"
        means = f"{number(row.mean)} against {number(reference.mean)}"
        return f"The {measure}{where} is {direction} in {row.group}: {means} ({_p(row.p_adjusted)})."


def describe(
    animals: "Mapping[str, Cow] | Iterable[FitResult | Cow]",
    *,
    reference: str | None = None,
    primary: Sequence[str] = (),
) -> Description:
    """Return the tables that a paper prints: waves, ovulations, means by day, and the groups' differences.

    It fits nothing, and does not import JAX. The species comes from the animals, as `read` sets it.

    Args:
        animals: a herd, or a list of cows. Fits add their fitted measures.
        reference: the group with which the others are compared. By default it is the control.
        primary: the measures that were chosen in advance. They are adjusted among themselves only.

    Returns:
        A `Description`.

    Raises:
        InputError: if the reference or a primary measure is not known.

    Examples:
        >>> study = fj.describe(fj.read("simulated-study"), primary=["growth_mm_per_day"])
        >>> study.groups.query("measure == 'ovulated'")["mean"].tolist()
        [1.0, 1.0]
    """
    given = animals.values() if isinstance(animals, Mapping) else [animals] if isinstance(animals, Cow) else animals
    require(records := [record_of(result) for result in given], "There are no animals to describe.")
    return Description(records, reference, primary, getattr(animals, "notes", ()))


def scope_title(scope: str) -> str:
    return {ANIMAL: "Each animal", OVULATORY: "Ovulatory wave"}.get(scope, f"Wave {scope}")


def series_title(series: str) -> str:
    return series.upper() if len(series) <= 3 else series.replace("_", " ").capitalize()


def _group_cells(row: GroupRow | None) -> list[str]:
    if row is None:
        return [""] * 4
    digits = 2 if row.measure.endswith(("_per_day", "ovulated", "waves", "ovulations", "follicles")) else 1
    mean = f"{row.mean:.{digits}f}" + (f" ± {row.sem:.{digits}f}" if math.isfinite(row.sem) else "")
    difference = f"{row.difference:+.{digits}f}" if math.isfinite(row.difference) else ""
    interval = f" ({row.lower:.{digits}f} to {row.upper:.{digits}f})" if math.isfinite(row.lower) else ""
    return [
        f"{mean} ({row.n})",
        difference + interval,
        p_text(row.p_adjusted) + " *" * (row.p_adjusted < SIGNIFICANT),
        row.test,
    ]


def _p(p: float) -> str:
    return f"p {p_text(p)}" if p < 0.001 else f"p = {p_text(p)}"
