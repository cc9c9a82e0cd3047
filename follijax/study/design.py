"""What the study asks: its groups, blocks, factors, windows and primary measures."""

import collections
import dataclasses
import math
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

from follijax.conventions import OVULATED, covariate_name, in_days
from follijax.data.cow import Cow
from follijax.errors import InputError, real_number, require, unknown_name
from follijax.study.definitions import MEANINGS, animal_titles
from follijax.study.ovulations import Window, stated_ovulations
from follijax.study.records import groups_of

PERIOD = "period"
_NAMES_OF_THE_PERIOD = (PERIOD, "crossover period")
_NUMBER_WITH_UNIT = re.compile(r"([-+]?\d+(?:[.,]\d+)?) ?([^\d]*)")
_UNBALANCED = 0.2  # A difference between two groups in the share of their animals at one level.


@dataclasses.dataclass(frozen=True)
class StudyDesign:
    """The choices behind an analysis.

    Attributes:
        groups: their names, with the reference first.
        blocks: the columns that the comparisons allow for, as the user wrote them.
        factors: those whose interaction with the group is tested too.
        windows: the days between which an ovulation counts, by name.
        primary: the measures that were chosen in advance.
        titles: the title of every measure that this study can have.
    """

    groups: list[str]
    blocks: list[str]
    factors: list[str]
    windows: dict[str, Window]
    primary: list[str]
    titles: dict[str, str]

    @classmethod
    def of(
        cls,
        cows: Sequence[Cow],
        *,
        reference: str | None = None,
        primary: Sequence[str] = (),
        blocks: Sequence[str] = (),
        factors: Sequence[str] = (),
        windows: Mapping[str, Sequence[float]] | None = None,
    ) -> Self:
        """Check the user's choices against the animals."""
        groups = groups_of(cows, reference)
        factors = _checked_columns(factors, cows, "factor")
        named = set(map(covariate_name, factors))
        blocks = _checked_columns(blocks, cows, "block")
        blocks = [name for name in blocks if covariate_name(name) not in named]
        require(
            len(groups) > 1 or not (blocks or factors),
            "A block or a factor needs groups to compare. "
            "Name their column with --column HEADER=group.",
        )
        checked_windows = _checked_windows(windows or {})
        titles = animal_titles(cows, checked_windows) | MEANINGS
        for name in _as_list(primary):
            if name not in titles:
                raise unknown_name("measure", name, titles)
        return cls(groups, blocks, factors, checked_windows, _as_list(primary), titles)

    @property
    def columns(self) -> list[str]:
        return [*self.blocks, *self.factors]

    @property
    def doses(self) -> dict[str, float] | None:
        """The groups as numbers, if there are three or more and all are numbers of one unit."""
        doses = {}
        units = set()
        for group in self.groups:
            match = _NUMBER_WITH_UNIT.fullmatch(group.strip())
            if not match:
                return None
            number, unit = match.groups()
            doses[group] = float(number.replace(",", "."))
            if doses[group]:  # A control of 0 needs no unit.
                units.add(unit.lower())
        are_distinct = len(set(doses.values())) == len(doses)
        return doses if are_distinct and len(doses) >= 3 and len(units) <= 1 else None


def level_of(cow: Cow, column: str) -> str | None:
    """Return the cow's category in a column. Numbers are categories too."""
    value = cow.covariates.get(covariate_name(column))
    return f"{value:.15g}" if isinstance(value, float) else value


def period_of(cow: Cow) -> str | None:
    """Without a column of periods, the reader names an animal's records after their groups."""
    return level_of(cow, PERIOD) if cow.period in (None, cow.group) else cow.period


def _as_list(names: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([names] if isinstance(names, str) else map(str, names)))


def _checked_columns(names: Sequence[str], cows: Sequence[Cow], kind: str) -> list[str]:
    known = sorted({name for cow in cows for name in cow.covariates})
    has_periods = all(period_of(cow) for cow in cows)
    columns = {}
    for name in _as_list(names):
        if kind == "block" and has_periods and covariate_name(name) in _NAMES_OF_THE_PERIOD:
            continue  # The periods are allowed for anyway.
        if covariate_name(name) not in known:
            raise InputError(
                f"{unknown_name(kind, name, known)} A {kind} is a column that has one value for "
                "each animal, and is not the group."
            )
        columns[covariate_name(name)] = name
    return list(columns.values())


def _checked_windows(windows: Mapping[str, Sequence[float]]) -> dict[str, Window]:
    require(hasattr(windows, "items"), "windows must be a dict, as in windows={'first': (0, 2)}.")
    checked = {}
    for name, days in windows.items():
        is_pair = hasattr(days, "__len__") and len(days) == 2
        require(is_pair, f"The window {name} takes its first and its last day.")
        first, last = (real_number(f"A day of the window {name}", in_days(day)) for day in days)
        require(
            -math.inf < first <= last < math.inf,
            f"The window {name} needs two finite days, the earlier first.",
        )
        checked[str(name)] = first, last
    return checked


@dataclasses.dataclass(frozen=True)
class Hint:
    """A column that the analysis did not use, though it looks like a block or a factor."""

    text: str
    is_urgent: bool


def hints_for(cows: Sequence[Cow], design: StudyDesign, headers: Sequence[str]) -> Iterator[Hint]:
    """`headers` are the sheet's own spellings of the columns."""
    grouped = [cow for cow in cows if cow.group is not None]
    if len(design.groups) < 2:
        return
    as_written = {covariate_name(header): header for header in headers}
    used = {*map(covariate_name, design.columns), PERIOD, OVULATED}
    used |= {name for cow in grouped for name in stated_ovulations(cow.covariates)}
    names = dict.fromkeys(name for cow in grouped for name in cow.covariates)
    for name in (name for name in names if name not in used):
        animals = {(cow.name, cow.group, level_of(cow, name)) for cow in grouped}
        counts = collections.Counter((group, level) for _, group, level in animals if level)
        levels = {level for _, level in counts}
        is_filled_in = counts.total() > len(animals) / 2
        if is_filled_in and 2 <= len(levels) <= counts.total() / 2:
            yield _hint(as_written.get(name, name), counts, sorted(levels), design.groups)


def _hint(header: str, counts: collections.Counter, levels: list[str], groups: list[str]) -> Hint:
    sizes = {group: sum(counts[group, level] for level in levels) for group in groups}
    groups = [group for group in groups if sizes[group]]

    def imbalance(level: str) -> float:
        shares = [counts[group, level] / sizes[group] for group in groups]
        return max(shares) - min(shares)

    flags = (
        f"--block {shlex.quote(header)}, or --factor {shlex.quote(header)} if it is a treatment too"
    )

    def groups_with(level: str) -> int:
        return sum(counts[group, level] > 0 for group in groups)

    if all(groups_with(level) == 1 for level in levels):
        return Hint(
            f"The column {header!r} is unbalanced: no two groups share a value of it. A difference "
            f"between the groups may be due to it, and even --block {shlex.quote(header)} cannot "
            "tell the two apart.",
            is_urgent=True,
        )
    worst = max(levels, key=imbalance)
    # Groups of odd sizes cannot help differing by one animal.
    one_animal = 1 / min(sizes[group] for group in groups)
    if imbalance(worst) > max(_UNBALANCED, one_animal):
        shares = ", ".join(
            f"{counts[group, worst]} of {sizes[group]} in {group}" for group in groups
        )
        return Hint(
            f"The column {header!r} is unbalanced over the groups: {worst} has {shares}. The "
            f"comparisons do not allow for it, and may be misled by it. Give {flags}.",
            is_urgent=True,
        )
    return Hint(
        f"The column {header!r} looks like a block or a factor, and was not used. Give {flags}.",
        is_urgent=False,
    )
