"""One table: which of its columns together hold what."""

import collections
import functools
import re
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


class Source(NamedTuple):
    """The columns that together give one value: axes or replicates, or just one."""

    columns: list[Column]
    series: str
    commas_part: bool | None = None
    """For cells that list follicles: whether a bare comma parts them."""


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
        self.reached: set[tuple[int, int]] = set()
        self.dropped: dict[tuple[int, int], str] = {}
        self.set_aside_because = ""
        self.has_groups_in_lines = False
        self.order = "dmy"
        self.series_found: dict[int, dict[str, None]] = collections.defaultdict(dict)

        self.columns, self.width = self._with_row_names(region.columns, region.width)
        self.columns = with_hyphens_settled(self.place, self.columns, self.rows, notes)
        self.columns = [self._by_content(column) for column in self._with_one_date()]
        self.by_role: dict[str, Column] = {}
        for column in self.columns:
            first = self.by_role.setdefault(column.role, column)
            if first is not column and column.role in _ONLY_ONE:
                raise self._two_alike(first, column)
            if first is not column and column.role == "group":
                self._warn_of_two_groups(first, column)
        self.time_column = next(
            (self.by_role[role] for role in TIME_ROLES if role in self.by_role), None
        )
        self.clock = self._clock_column()
        self.sources = self._sources()
        for column in (source.columns[0] for source in self.sources if self.time_column is None):
            if column.time is None:
                problem = f"{self.place}: the header {column.name!r} names no day, and those beside it do."
                raise Doubt(problem, roles_for(column.key, "ignore"))
        names_cows = "cow" in self.by_role or "cow" in region.title.labels
        size_columns = [source.columns[0] for source in self.sources if source.series == SIZE]
        has_mean_sizes = any(column.statistic == "mean" for column in size_columns)
        self.is_of_means = has_mean_sizes and "spread" in self.by_role and not names_cows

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
        """The spare columns that have one value for each record, and so may be blocks or factors."""
        return [
            column for column in self.spare_columns if column.header and self._is_constant(column)
        ]

    @functools.cached_property
    def covariates(self) -> dict[int, Covariates]:
        """By the number of the row."""
        columns = [column for column in self.columns if column.role in DESCRIBING_ROLES]
        columns += [
            column
            for column in self.constant_columns
            if not says("<comment>", words_of(column.header))
        ]
        if columns:
            return {number: covariates_in(columns, cells) for number, cells in self.rows}
        return {}

    def unread(self) -> list[Column]:
        """Return the columns that have content, and whose header was not understood."""
        unknown = [column for column in self.columns if column.role == "unknown"]
        return [
            column for column in unknown if not all(map(is_missing, set(self.cells_of(column))))
        ]

    def meanings(self) -> dict[Column, tuple[bool, str]]:
        """Return for each column whether it is used, and as what or why not."""
        labels = [self.by_role.get(role) for role in LABEL_ROLES]
        measured = [column for source in self.sources for column in source.columns]
        used = {*measured, *labels, self.time_column}
        meanings = {}
        for column in self.columns:
            if not (column.header or any(self.cells_of(column))):
                continue
            if column == self.clock:
                meanings[column] = True, "time of day"
            elif column in self.constant_columns and not says("<comment>", words_of(column.header)):
                meanings[column] = False, "ignored, unless --block or --factor names it"
            elif column not in used and column.role in (*MEASURED_ROLES, *LABEL_ROLES, *TIME_ROLES):
                meanings[column] = False, "not needed"
            elif not column.series and self.series_found[column.position].keys() - {SIZE}:
                # The rows' labels say what such a column holds.
                names = [
                    "diameters" if name == SIZE else name
                    for name in self.series_found[column.position]
                ]
                meanings[column] = (
                    True,
                    listed(names) + (f" in {column.unit}" if column.unit else ""),
                )
            else:
                meanings[column] = column.role not in _SET_ASIDE, meaning_of(column)
        return meanings

    def _is_constant(self, column: Column) -> bool:
        first_of_role = {other.role: other for other in reversed(self.columns)}
        labels = [
            first_of_role[role] for role in ("group", "period", "wave") if role in first_of_role
        ]
        values: dict[tuple[str, ...], str] = {}
        above = [""] * len(labels)
        for animal, row in zip(self.animals(), self.rows, strict=True):
            above = [
                row.cell(label.position) or last for label, last in zip(labels, above, strict=True)
            ]
            cell = folded(row.cell(column.position))
            if not is_missing(cell) and values.setdefault((animal, *above), cell) != cell:
                return False
        return bool(values)

    def _with_one_date(self) -> list[Column]:
        """Beside the date of the scans, one that never changes within an animal is of an event."""
        dates = [column for column in self.columns if column.role == "date"]
        events = [c for c in dates if len(dates) > 1 and not c.chosen and self._is_constant(c)]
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
        """Return whether a column numbers an animal's cycles, in each of which the days start again."""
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
        # Days 1, 2, 3 with a value split at its decimal comma, or with a trailing separator, look the same.
        ends = [row.cells[-1] for row in self.rows]
        doubtful = columns[0].role in TIME_ROLES and all(end.isdigit() or not end for end in ends)
        if not self.rows or not numbered or doubtful:
            return columns, width
        moved = [column._replace(position=column.position + 1) for column in columns]
        return [Column(0, "", "remark"), *moved], width + 1

    def _by_content(self, column: Column) -> Column:
        """What the header leaves open, and the title or the cells settle."""
        title = self.region.title
        if column.role in SIZE_ROLES and not column.unit:
            if title.of_counts and not column.chosen:
                raise Doubt(
                    f"{self.place}: the title speaks of counts, and {column.name!r} has no unit.",
                    [Cure({column.key: "diameter"}, when="if it holds sizes")],
                )
            column = column._replace(unit=title.size_unit)
        if column.role == "time" and not column.unit and title.in_hours:
            column = column._replace(unit="h")
        if column.role in ("day", "hours", "time") and counts_down(column, self.cells_of(column)):
            return column._replace(unit=f"{column.unit or 'd'} before")
        if column.series == CORPUS_LUTEUM and not column.unit:
            filled = [cell for cell in self.cells_of(column) if not is_missing(cell)]
            if all(len(cell) < 2 and cell < "4" for cell in filled):
                # These are counts, or say whether there is one.
                return column._replace(role="other")
        if column.role == "list" and not column.chosen:
            self._write_out_counts(column)
        if column.role == "unknown" and (series := dose_series_of(column.header)):
            has_days = any(other.role in TIME_ROLES for other in self.region.columns)
            if has_days and are_given_on_days(self.cells_of(column), self.animals()):
                return column._replace(role="hormone", series=series, is_dose=True)
        if column.role == "unknown" and (
            name := ovulation_name(column.header, self.cells_of(column))
        ):
            return column._replace(role="ovulated", series=name)
        if column.role == "unknown" and self._is_a_cycle(column):
            return column._replace(role="period")
        if column.role not in ("unknown", "follicle", "list") or column.chosen:
            return column
        values = {cell for cell in set(self.cells_of(column)) if not is_missing(cell)}
        if not 0 < len(values) <= _MOST_DISTINCT_CELLS:
            return column
        roles = {other.role for other in self.region.columns}
        return column._replace(role=role_by_cells(column, values, roles))

    def _write_out_counts(self, column: Column) -> None:
        """In a list, "2x4" is two follicles of 4 mm if such factors differ more than a follicle's two axes can."""
        product = re.compile(r"(?<![\d.,])([1-9]\d?) ?[x×] ?(\d+(?:\.\d+)?)")
        pairs = [pair for cell in self.cells_of(column) for pair in product.findall(cell)]
        lopsided = sum(float(size) >= 1.8 * int(count) for count, size in pairs)
        if 2 * lopsided > len(pairs):
            self.notes.append(
                f"{self.place}: in {column.name!r}, a cell such as 2x4 is read as two follicles of 4 mm."
            )

            def written_out(match: re.Match[str]) -> str:
                count, size = match.groups()
                return f"{size};" * int(count)

            for row in self.rows:
                if column.position < len(row.cells):
                    row.cells[column.position] = product.sub(
                        written_out, row.cells[column.position]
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

    def _sources(self) -> list[Source]:
        measured = [column for column in self.columns if column.role in MEASURED_ROLES]
        plain = [
            c
            for c in measured
            if c.role == "diameter" and not (c.follicle or c.time or c.ovary or c.statistic)
        ]
        names_follicles = len(plain) > 1 or any(column.follicle for column in measured)
        is_wide = names_follicles and "follicle" not in self.by_role
        if is_wide and len(plain) == 1 and not plain[0].chosen:
            if not pattern(r"\b<mean>\b").search(words_of(name := plain[0].name)):
                raise Doubt(
                    f"{self.place}: {name!r} names no follicle, and other columns do.",
                    roles_for(plain[0].key, "diameter", "ignore"),
                )
            measured.remove(plain[0])
        together = collections.defaultdict(list)
        for column in measured:
            if is_wide and column in plain:
                column = column._replace(follicle=column.header)
                positions = [other.position for other in self.columns]
                self.columns[positions.index(column.position)] = column
            series = column.series or ("" if column.role == "level" else SIZE)
            follicle = column.follicle and folded(column.follicle)
            together[series, column.ovary, follicle, column.time].append(column)
        sources = []
        for (series, _, follicle, time), columns in together.items():
            # A stated mean or diameter outranks the replicates or axes that it was worked out from.
            means = [column for column in columns if column.statistic == "mean"]
            diameters = [
                column for column in columns if column.role != "axis" and not column.statistic
            ]
            whole = means or diameters or columns
            headers = [folded(column.header) for column in whole]
            are_repeats = all(
                column.role == "axis" or column.statistic == "replicate" for column in whole
            )
            are_unnamed = series == SIZE and not (follicle or time)
            parts = are_repeats or are_unnamed
            is_header_repeated = len(set(headers)) < len(headers)
            if len(whole) > 1 and series not in (SIZE, ESTRADIOL) and not parts:
                self.notes.append(
                    f"{WARNING}{self.place}: {series} is left out, as it has two columns. Drop one, "
                    f"as with --column '{whole[1].name}=ignore'."
                )
            elif len(whole) > 1 and (is_header_repeated or not parts):
                raise self._two_alike(*whole[:2])
            else:
                commas_part = self._commas_part(whole[0]) if len(whole) == 1 else None
                sources.append(Source(whole, series, commas_part))
        return sources

    def _commas_part(self, column: Column) -> bool | None:
        """None unless the column may list several follicles in a cell."""
        unnamed = (
            column.role in ("diameter", "list")
            and not column.follicle
            and "follicle" not in self.by_role
        )
        if not unnamed or (column.chosen and column.role == "diameter"):
            return None
        cells = set(self.cells_of(column))
        are_whole_numbers = all(cell.isdigit() or is_missing(cell) for cell in cells)
        if are_whole_numbers and column.role == "list" and not (column.chosen or column.unit):
            raise Doubt(
                f"{self.place}: {column.name!r} holds single whole numbers, which may be counts or diameters.",
                roles_for(column.key, "list", "ignore"),
            )
        if any(re.search(r"\d,[\d.]+,\d|\d\.\d+,\d|\d,\d+\.\d", cell) for cell in cells):
            return True
        doubtful = min(
            (cell for cell in cells if re.fullmatch(r"\d+,\d+", cell)),
            key=self.cells_of(column).index,
            default=None,
        )
        several = column.role == "list" or pattern(r"\b<several_follicles>\b").search(
            words_of(column.header)
        )
        decimals = self.sheet.separator not in (",", None) or any(
            re.search(r"\d,\d+ ?[; /] ?\d", cell) for cell in cells
        )
        if doubtful and (several or any(", " in cell for cell in cells)) and not decimals:
            if not column.chosen:
                raise Doubt(
                    f"{self.place}, column {column.name!r}: {doubtful!r} may be one diameter with a "
                    "decimal comma, or two follicles.",
                    roles_for(column.key, "diameter", "list"),
                )
            return True
        return False

    def _two_alike(self, first: Column, second: Column) -> InputError:
        if folded(first.header) == folded(second.header):
            return InputError(
                f"{self.place}: two columns are both headed {first.name!r}. If they are of two cows or ovaries, "
                "write those in a row above, as in 'Cow 7101' or 'Left ovary'. If they are replicates, "
                f"head them '{first.name} rep 1' and so on."
            )
        advice = ""
        if first.role in MEASURED_ROLES:
            advice = " If a row above names animals, write them as in 'Cow: NAME'."
        return Doubt(
            f"{self.place}: the columns {first.name!r} and {second.name!r} both look like the "
            f"{first.follicle or first.role}.{advice}",
            [*roles_for(second.key, "ignore"), *roles_for(first.key, "ignore")],
        )
