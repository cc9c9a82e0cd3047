"""One table: which of its columns together hold what."""

import collections
import functools
import re
from collections.abc import Collection
from typing import NamedTuple

from follijax.conventions import CORPUS_LUTEUM, ESTRADIOL, SIZE
from follijax.data.cow import WARNING
from follijax.data.reading.cells import folded, is_missing
from follijax.data.reading.contents import counts_down, meaning_of, role_by_cells
from follijax.data.reading.covariates import (
    DESCRIBING_ROLES,
    Covariates,
    covariates_in,
    ovulation_name,
)
from follijax.data.reading.doses import are_given_on_days, dose_series_of
from follijax.data.reading.doubts import Cure, Doubt, roles_for
from follijax.data.reading.headers import (
    LABEL_ROLES,
    MEASURED_ROLES,
    SIZE_ROLES,
    TIME_ROLES,
    Column,
)
from follijax.data.reading.hyphens import with_hyphens_settled
from follijax.data.reading.layout import Region
from follijax.data.reading.sheets import Sheet
from follijax.data.reading.vocabulary import pattern, says, words_of
from follijax.display import listed
from follijax.errors import InputError

_ONLY_ONE = ("cow", "wave", "period", "follicle", "analyte", "level", *TIME_ROLES)
_SET_ASIDE = ("other", "count", "spread", "logarithm", "remark", "ignore", "unknown")
_MOST_CYCLES = 12
_MOST_DISTINCT_CELLS = 5000  # With more, looking at each would slow the reading.
_MOST_CORPORA = "3"  # A single digit up to this is a count of corpora lutea, and not a diameter.
_MOST_OVAL = 1.8  # No follicle's long axis is this many times its short one.
_PRODUCT = re.compile(r"(?<![\d.,])(?P<count>[1-9]\d?) ?[x×] ?(?P<size>\d+(?:\.\d+)?)")


class Source(NamedTuple):
    """The columns that together give one value: axes or replicates, or just one."""

    columns: list[Column]
    series: str
    commas_part: bool | None = None
    """For cells that list follicles: whether a bare comma parts them."""

    @property
    def column(self) -> Column:
        """The first, which stands for all in messages and in the ledger."""
        return self.columns[0]


def _written_out(product: re.Match[str]) -> str:
    return f"{product['size']};" * int(product["count"])


def _outranking(columns: list[Column]) -> list[Column]:
    """A stated mean or diameter outranks the replicates or axes that it was worked out from."""
    means = [column for column in columns if column.statistic == "mean"]
    diameters = [column for column in columns if column.role != "axis" and not column.statistic]
    return means or diameters or columns


def _is_plain_diameter(column: Column) -> bool:
    is_qualified = column.follicle or column.time or column.ovary or column.statistic
    return column.role == "diameter" and not is_qualified


class Table:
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
        self.sheet = sheet
        self.place = sheet.place
        self.region = region
        self.rows = region.rows
        self.notes = notes

        # The later steps of the reading fill these in.
        self.reached: set[tuple[int, int]] = set()
        self.dropped: dict[tuple[int, int], str] = {}
        self.set_aside_because = ""
        self.has_groups_in_lines = False
        self.order = "dmy"
        self.series_found: dict[int, dict[str, None]] = collections.defaultdict(dict)

        self.columns, self.width = self._with_row_names(region.columns, region.width)
        self.columns = with_hyphens_settled(self.place, self.columns, self.rows, notes)
        self.columns = [self._by_content(column) for column in self._with_one_date()]
        self.by_role = self._first_of_each_role()
        times = [self.by_role[role] for role in TIME_ROLES if role in self.by_role]
        self.time_column = times[0] if times else None
        self.clock = self._clock_column()
        self.sources = self._sources()
        if self.time_column is None:
            self._require_days_in_headers()

    @property
    def is_of_means(self) -> bool:
        """Whether it holds mean diameters with their spread, and no animals."""
        names_cows = "cow" in self.by_role or "cow" in self.region.title.labels
        sizes = [source.column for source in self.sources if source.series == SIZE]
        has_mean_sizes = any(column.statistic == "mean" for column in sizes)
        return has_mean_sizes and "spread" in self.by_role and not names_cows

    def cells_of(self, column: Column) -> list[str]:
        return [row.cell(column.position) for row in self.rows]

    def animals(self) -> list[str]:
        """Return the animal of each row, as it is written there or above."""
        column = next((column for column in self.columns if column.role == "cow"), None)
        if column is None:
            return [self.region.title.labels.get("cow", self.sheet.title)] * len(self.rows)
        names: list[str] = []
        above = ""
        for name in self.cells_of(column):
            above = name or above
            names.append(above)
        return names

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
        return [column for column in named if self._is_constant(column)]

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
        return [column for column in unknown if self._values_in(column)]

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

    def _values_in(self, column: Column) -> set[str]:
        return {cell for cell in set(self.cells_of(column)) if not is_missing(cell)}

    def _first_of_each_role(self) -> dict[str, Column]:
        by_role: dict[str, Column] = {}
        for column in self.columns:
            first = by_role.get(column.role)
            if first is None:
                by_role[column.role] = column
            elif column.role in _ONLY_ONE:
                raise self._two_alike(first, column)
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

    def _is_constant(self, column: Column) -> bool:
        """Return whether a column has values, and never two for one record."""
        first_of_role = {other.role: other for other in reversed(self.columns)}
        roles = [role for role in ("group", "period", "wave") if role in first_of_role]
        labels = dict.fromkeys(roles, "")
        values: dict[tuple[str, ...], str] = {}
        for animal, row in zip(self.animals(), self.rows, strict=True):
            for role in roles:
                labels[role] = row.cell(first_of_role[role].position) or labels[role]
            cell = folded(row.cell(column.position))
            if is_missing(cell):
                continue
            first_value = values.setdefault((animal, *labels.values()), cell)
            if cell != first_value:
                return False
        return bool(values)

    def _with_one_date(self) -> list[Column]:
        """Beside the date of the scans, one that never changes within an animal is of an event."""
        dates = [column for column in self.columns if column.role == "date"]
        if len(dates) < 2:
            return self.columns
        events = [date for date in dates if not date.chosen and self._is_constant(date)]
        if len(dates) - len(events) != 1:
            return self.columns
        return [c._replace(role="unknown") if c in events else c for c in self.columns]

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

    def _is_a_cycle(self, column: Column) -> bool:
        """Return whether a column numbers an animal's cycles, which each count days afresh."""
        day = next((other for other in self.columns if other.role == "day"), None)
        has_periods = any(other.role in ("period", "wave") for other in self.columns)
        if not day or has_periods or not says("<cycle>(?: <identifier>)?", words_of(column.header)):
            return False
        cycles = self.cells_of(column)
        visits = set(zip(self.animals(), self.cells_of(day), cycles, strict=True))
        days = {(animal, day) for animal, day, _ in visits}
        days_start_again = len(days) < len(visits)
        return days_start_again and all(cycles) and len(set(cycles)) <= _MOST_CYCLES

    def _with_row_names(self, columns: list[Column], width: int) -> tuple[list[Column], int]:
        """R's write.table gives the row numbers no header, not even an empty one."""
        first_cells = [row.cells[0] for row in self.rows if len(row.cells) == width + 1]
        numbered = first_cells == [str(k + 1) for k in range(len(self.rows))]
        # Days 1, 2, 3 with a value split at its decimal comma, or with a trailing separator, look
        # the same.
        ends = [row.cells[-1] for row in self.rows]
        doubtful = columns[0].role in TIME_ROLES and all(end.isdigit() or not end for end in ends)
        if not self.rows or not numbered or doubtful:
            return columns, width
        moved = [column._replace(position=column.position + 1) for column in columns]
        return [Column(0, "", "remark"), *moved], width + 1

    def _by_content(self, column: Column) -> Column:
        """Settle what the header leaves open, by the title or the cells."""
        column = self._with_unit_of_title(column)
        if column.role in ("day", "hours", "time") and counts_down(column, self.cells_of(column)):
            return column._replace(unit=f"{column.unit or 'd'} before")
        if column.series == CORPUS_LUTEUM and not column.unit:
            # Counts, or signs of whether there is one, are no diameters.
            cells = self._values_in(column)
            if all(len(cell) == 1 and cell <= _MOST_CORPORA for cell in cells):
                return column._replace(role="other")
        if column.role == "list" and not column.chosen:
            self._write_out_counts(column)
        if column.role == "unknown":
            known = self._as_dose_or_label(column)
            if known:
                return known

        if column.role not in ("unknown", "follicle", "list") or column.chosen:
            return column
        values = self._values_in(column)
        if not 0 < len(values) <= _MOST_DISTINCT_CELLS:
            return column
        roles = {other.role for other in self.region.columns}
        return column._replace(role=role_by_cells(column, values, roles))

    def _with_unit_of_title(self, column: Column) -> Column:
        title = self.region.title
        if column.unit:
            return column
        if column.role in SIZE_ROLES:
            if title.of_counts and not column.chosen:
                raise Doubt(
                    f"{self.place}: the title speaks of counts, and {column.name!r} has no unit.",
                    [Cure({column.key: "diameter"}, when="if it holds sizes")],
                )
            return column._replace(unit=title.size_unit)
        if column.role == "time" and title.in_hours:
            return column._replace(unit="h")
        return column

    def _as_dose_or_label(self, column: Column) -> Column | None:
        """Return an unknown column as doses, as whether she ovulated, or as her cycles."""
        cells = self.cells_of(column)
        dose_series = dose_series_of(column.header)
        has_days = any(other.role in TIME_ROLES for other in self.region.columns)
        if dose_series and has_days and are_given_on_days(cells, self.animals()):
            return column._replace(role="hormone", series=dose_series, is_dose=True)
        outcome = ovulation_name(column.header, cells)
        if outcome:
            return column._replace(role="ovulated", series=outcome)
        if self._is_a_cycle(column):
            return column._replace(role="period")
        return None

    def _write_out_counts(self, column: Column) -> None:
        """In a list, "2x4" is two follicles of 4 mm if most such factors cannot be two axes."""
        pairs = [pair for cell in self.cells_of(column) for pair in _PRODUCT.findall(cell)]
        lopsided = sum(float(size) >= _MOST_OVAL * int(count) for count, size in pairs)
        if lopsided <= len(pairs) / 2:
            return
        self.notes.append(
            f"{self.place}: "
            f"in {column.name!r}, a cell such as 2x4 is read as two follicles of 4 mm."
        )
        for row in self.rows:
            if column.position < len(row.cells):
                row.cells[column.position] = _PRODUCT.sub(_written_out, row.cells[column.position])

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

    def _sources(self) -> list[Source]:
        together = collections.defaultdict(list)
        for column in self._measured_columns():
            series = column.series or ("" if column.role == "level" else SIZE)
            follicle = column.follicle and folded(column.follicle)
            together[series, column.ovary, follicle, column.time].append(column)

        sources = []
        for (series, *_), columns in together.items():
            source = self._source(_outranking(columns), series)
            if source:
                sources.append(source)
        return sources

    def _measured_columns(self) -> list[Column]:
        """Return them. In a table with a column for each follicle, a plain header is its name."""
        measured = [column for column in self.columns if column.role in MEASURED_ROLES]
        plain = [column for column in measured if _is_plain_diameter(column)]
        names_follicles = len(plain) > 1 or any(column.follicle for column in measured)
        if not names_follicles or "follicle" in self.by_role:
            return measured

        if len(plain) == 1 and not plain[0].chosen:
            (odd,) = plain
            if not pattern(r"\b<mean>\b").search(words_of(odd.name)):
                raise Doubt(
                    f"{self.place}: {odd.name!r} names no follicle, and other columns do.",
                    roles_for(odd.key, "diameter", "ignore"),
                )
            return [column for column in measured if column != odd]

        named = {column: column._replace(follicle=column.header) for column in plain}
        self.columns = [named.get(column, column) for column in self.columns]
        return [named.get(column, column) for column in measured]

    def _source(self, columns: list[Column], series: str) -> Source | None:
        """Return columns that say the same as one source. None leaves a further hormone out."""
        first, *others = columns
        if not others:
            return Source(columns, series, self._commas_part(first))

        are_repeats = all(c.role == "axis" or c.statistic == "replicate" for c in columns)
        are_unnamed = series == SIZE and not (first.follicle or first.time)
        belong_together = are_repeats or are_unnamed
        if series not in (SIZE, ESTRADIOL) and not belong_together:
            self.notes.append(
                f"{WARNING}{self.place}: {series} is left out, as it has two columns. Drop one, "
                f"as with --column '{others[0].name}=ignore'."
            )
            return None
        headers = {folded(column.header) for column in columns}
        if len(headers) < len(columns) or not belong_together:
            raise self._two_alike(first, others[0])
        return Source(columns, series)

    def _commas_part(self, column: Column) -> bool | None:
        """Return whether a bare comma parts follicles, or None if a cell cannot list several."""
        is_named = column.follicle or "follicle" in self.by_role
        is_one_diameter = column.chosen and column.role == "diameter"
        if column.role not in ("diameter", "list") or is_named or is_one_diameter:
            return None

        cells = dict.fromkeys(self.cells_of(column))
        are_whole_numbers = all(cell.isdigit() or is_missing(cell) for cell in cells)
        if are_whole_numbers and column.role == "list" and not (column.chosen or column.unit):
            raise Doubt(
                f"{self.place}: "
                f"{column.name!r} holds single whole numbers, which may be counts or diameters.",
                roles_for(column.key, "list", "ignore"),
            )

        # Two commas, or a comma beside a decimal point, cannot be a decimal comma.
        if any(re.search(r"\d,[\d.]+,\d|\d\.\d+,\d|\d,\d+\.\d", cell) for cell in cells):
            return True
        doubtful = next((cell for cell in cells if re.fullmatch(r"\d+,\d+", cell)), None)
        if doubtful is None or not self._may_list_with_commas(column, cells):
            return False
        if not column.chosen:
            raise Doubt(
                f"{self.place}, column {column.name!r}: {doubtful!r} may be one diameter with a "
                "decimal comma, or two follicles.",
                roles_for(column.key, "diameter", "list"),
            )
        return True

    def _may_list_with_commas(self, column: Column, cells: Collection[str]) -> bool:
        is_plural = pattern(r"\b<several_follicles>\b").search(words_of(column.header))
        has_lists = column.role == "list" or is_plural or any(", " in cell for cell in cells)
        # A file that avoids commas as its separator, or a list that does, has decimal commas.
        file_avoids_commas = self.sheet.separator not in (",", None)
        lists_avoid_commas = any(re.search(r"\d,\d+ ?[; /] ?\d", cell) for cell in cells)
        return bool(has_lists) and not (file_avoids_commas or lists_avoid_commas)

    def _two_alike(self, first: Column, second: Column) -> InputError:
        if folded(first.header) == folded(second.header):
            return InputError(
                f"{self.place}: two columns are both headed {first.name!r}. If they are of two "
                "cows or ovaries, write those in a row above, as in 'Cow 7101' or 'Left ovary'. If "
                f"they are replicates, head them '{first.name} rep 1' and so on."
            )
        advice = ""
        if first.role in MEASURED_ROLES:
            advice = " If a row above names animals, write them as in 'Cow: NAME'."
        return Doubt(
            f"{self.place}: the columns {first.name!r} and {second.name!r} both look like the "
            f"{first.follicle or first.role}.{advice}",
            [*roles_for(second.key, "ignore"), *roles_for(first.key, "ignore")],
        )
