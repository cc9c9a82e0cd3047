"""One table, and what each of its columns is used for."""

import collections
import functools

from follijax.conventions import SIZE
from follijax.data.cow import WARNING
from follijax.data.reading.contents import meaning_of
from follijax.data.reading.covariates import DESCRIBING_ROLES, Covariates, covariates_in
from follijax.data.reading.doubts import Doubt, roles_for
from follijax.data.reading.headers import LABEL_ROLES, MEASURED_ROLES, TIME_ROLES, Column
from follijax.data.reading.layout import Region
from follijax.data.reading.settling import settled_columns
from follijax.data.reading.sheets import Sheet
from follijax.data.reading.table_cells import TableCells
from follijax.data.reading.value_columns import SourceFinder, two_alike
from follijax.data.reading.vocabulary import says, words_of
from follijax.display import listed

_ONLY_ONE = ("cow", "wave", "period", "follicle", "analyte", "level", *TIME_ROLES)
_SET_ASIDE = ("other", "count", "spread", "logarithm", "remark", "ignore", "unknown")


class Table(TableCells):
    """The rows under a header, in any layout: long, a column per follicle or a column per day.

    Attributes:
        reached: the row and the position of each measurement that an animal has got.
        dropped: why a measurement was left out, by the same.
        set_aside_because: why the whole table was, if it was.
        has_groups_in_lines: whether the lines of text among its rows name groups.
        order: that of day and month in its dates.
        series_found: what each column of measurements turned out to hold, by its position.
    """

    def __init__(self, sheet: Sheet, region: Region, notes: list[str]) -> None:
        columns, self.width = settled_columns(sheet, region, notes)
        super().__init__(sheet, region, columns)
        self.notes = notes

        # The later steps of the reading fill these in.
        self.reached: set[tuple[int, int]] = set()
        self.dropped: dict[tuple[int, int], str] = {}
        self.set_aside_because = ""
        self.has_groups_in_lines = False
        self.order = "dmy"
        self.series_found: dict[int, dict[str, None]] = collections.defaultdict(dict)

        self.by_role = self._first_of_each_role()
        times = [self.by_role[role] for role in TIME_ROLES if role in self.by_role]
        self.time_column = times[0] if times else None
        self.clock = self._clock_column()
        self.sources = SourceFinder(self, notes).find()
        if self.time_column is None:
            self._require_days_in_headers()

    @property
    def is_of_means(self) -> bool:
        """Whether it holds mean diameters with their spread, and no animals."""
        names_cows = "cow" in self.by_role or "cow" in self.region.title.labels
        sizes = [source.column for source in self.sources if source.series == SIZE]
        has_mean_sizes = any(column.statistic == "mean" for column in sizes)
        return has_mean_sizes and "spread" in self.by_role and not names_cows

    @functools.cached_property
    def spare_columns(self) -> list[Column]:
        """Those that are not understood, or that nothing needs."""
        spare = []
        for column in self.columns:
            is_second_group = column.role == "group" and column != self.by_role["group"]
            if is_second_group or column.role in ("unknown", "remark"):
                spare.append(column)
        return spare

    @functools.cached_property
    def constant_columns(self) -> list[Column]:
        """The spare columns with one value for each record, which may be blocks or factors."""
        named = [column for column in self.spare_columns if column.header]
        return [column for column in named if self.is_constant(column)]

    @functools.cached_property
    def covariates(self) -> dict[int, Covariates]:
        """By the number of the row."""
        columns = [column for column in self.columns if column.role in DESCRIBING_ROLES]
        columns += filter(self._may_be_factor, self.columns)
        if not columns:
            return {}
        return {row.number: covariates_in(columns, row.cells) for row in self.rows}

    def unread(self) -> list[Column]:
        """Return the columns that have content, and whose header was not understood."""
        unknown = [column for column in self.columns if column.role == "unknown"]
        return [column for column in unknown if self.values_in(column)]

    def meanings(self) -> dict[Column, tuple[bool, str]]:
        """Return for each column whether it is used, and as what or why not."""
        labels = [self.by_role.get(role) for role in LABEL_ROLES]
        measured = [column for source in self.sources for column in source.columns]
        used = {*measured, *labels, self.time_column}
        meanings = {}
        for column in self.columns:
            if column.header or any(self.cells_of(column)):
                meanings[column] = self._meaning(column, is_used=column in used)
        return meanings

    def _meaning(self, column: Column, *, is_used: bool) -> tuple[bool, str]:
        if column == self.clock:
            return True, "time of day"
        if self._may_be_factor(column):
            return False, "ignored, unless --block or --factor names it"
        if not is_used and column.role in (*MEASURED_ROLES, *LABEL_ROLES, *TIME_ROLES):
            return False, "not needed"

        found = self.series_found[column.position]
        if not column.series and found.keys() - {SIZE}:
            # The rows' labels say what such a column holds.
            names = ["diameters" if name == SIZE else name for name in found]
            in_unit = f" in {column.unit}" if column.unit else ""
            return True, listed(names) + in_unit
        return column.role not in _SET_ASIDE, meaning_of(column)

    def _may_be_factor(self, column: Column) -> bool:
        return column in self.constant_columns and not says("<comment>", words_of(column.header))

    def _first_of_each_role(self) -> dict[str, Column]:
        by_role: dict[str, Column] = {}
        for column in self.columns:
            first = by_role.get(column.role)
            if first is None:
                by_role[column.role] = column
            elif column.role in _ONLY_ONE:
                raise two_alike(self.place, first, column)
            elif column.role == "group":
                self._warn_of_two_groups(first, column)
        return by_role

    def _require_days_in_headers(self) -> None:
        for source in self.sources:
            column = source.column
            if column.time is None:
                problem = (
                    f"{self.place}: "
                    f"the header {column.name!r} names no day, and those beside it do."
                )
                raise Doubt(problem, roles_for(column.key, "ignore"))

    def _warn_of_two_groups(self, first: Column, second: Column) -> None:
        pairs = set(zip(self.cells_of(first), self.cells_of(second), strict=True))
        firsts = {one for one, _ in pairs}
        seconds = {other for _, other in pairs}
        are_the_same = len(pairs) == len(firsts) == len(seconds)
        if not are_the_same:
            self.notes.append(
                f"{WARNING}{self.place}: {first.name!r} is taken as the group, but {second.name!r} "
                f"could be. For that one, give --column '{second.name}=group'."
            )

    def _clock_column(self) -> Column | None:
        """The time of day stands in a column of its own, or in a date beside the day number."""
        for role in ("time", "hours"):
            if role in self.by_role and self.by_role[role] != self.time_column:
                return self.by_role[role]
        date = self.by_role.get("date")
        if date is None or date == self.time_column:
            return None
        has_clock = any(":" in cell for cell in self.cells_of(date))
        return date if has_clock else None
