"""Reading a table's rows from top to bottom, into entries."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from follijax.conventions import CORPUS_LUTEUM, ESTRADIOL, SIZE
from follijax.data.cow import WARNING
from follijax.data.reading.cells import (
    UNITS,
    CellError,
    Reading,
    flag_in,
    folded,
    is_missing,
    items_in,
    label_in,
    mean_of,
    name_in,
    reading_in,
)
from follijax.data.reading.doubts import Doubt, roles_for
from follijax.data.reading.headers import Chosen, Column, column_for
from follijax.data.reading.tables import Table
from follijax.data.reading.times import Time, clock_in, time_in
from follijax.data.reading.value_columns import Source
from follijax.data.reading.vocabulary import MARKS, says, words_of
from follijax.errors import InputError

Parsed = TypeVar("Parsed")
UNNAMED = ""
"""A follicle without a name. Its rank in the scan names it, or its file or sheet."""
MAIN_SERIES = (SIZE, ESTRADIOL)
_OWNER_ROLES = ("cow", "group", "period", "wave")
_INHERITED = (*_OWNER_ROLES, "ovary")
_NO_FOLLICLE = ("other", "count", "logarithm", "ignore")  # The roles of rows that are left out.
_OFTEN_BLANK = 0.25  # Of the rows. Merged cells leave half or more blank, and slips far fewer.


class Owner(NamedTuple):
    cow: str | None
    group: str | None
    period: str | None
    wave: str | None


class Entry(NamedTuple):
    """One reading.

    A row that has a time and nothing else gives one with no `series`, since it can be day 0.
    """

    owner: Owner
    time: Time
    series: str | None
    follicle: str | None
    reading: Reading
    row: int
    column: Column
    ovary: str | None = None
    replicate: str | None = None

    @property
    def amount(self) -> float:
        """The value, or 0 for a mark that has none."""
        return self.reading.value or 0


class _Found(NamedTuple):
    """What one source gives in one row."""

    series: str
    follicle: str | None
    reading: Reading
    column: Column


class _RowLabels(NamedTuple):
    """What the labels in a row say that its values are.

    Attributes:
        follicle: the label in the column of follicles.
        analyte: the label in the column of analytes.
        kind: what those labels would mean as a header.
        is_left_out: whether the row is of something that is not read.
        is_flagged: whether the row is marked as below a limit.
    """

    follicle: str | None
    analyte: str | None
    kind: Column
    is_left_out: bool
    is_flagged: bool

    def series(self) -> str | None:
        """Return the hormone that the row holds, if it holds one."""
        if self.kind.series:
            return self.kind.series
        if self.analyte and self.kind.role == "unknown":
            return words_of(self.analyte).replace(" ", "_")
        return None

    def flags(self, series: str) -> bool:
        """A row's flag is about its follicle if it names one, and else about its hormone."""
        names_follicle = self.follicle is not None and not self.kind.series
        return self.is_flagged and (series == SIZE) == names_follicle

    def follicle_of(self, column: Column) -> str:
        named_as_analyte = self.analyte and self.kind.follicle
        return column.follicle or self.follicle or named_as_analyte or UNNAMED


def _as_labelled(source: Source, labels: _RowLabels) -> Source:
    """Return a column of diameters or levels as what the row's labels say that it holds."""
    series = labels.series()
    if series is None:
        return source if source.series == SIZE else source._replace(series=SIZE)
    column = source.column
    is_unit_unfit = column.unit in UNITS[SIZE] and series != CORPUS_LUTEUM
    header_unit = None if is_unit_unfit else column.unit
    column = column._replace(unit=labels.kind.unit or header_unit)
    return source._replace(columns=[column], series=series)


def spoilt_reason(series: str) -> str:
    return f"left out, as a cell of {series} cannot be read"


def locate(place: str, row: int, column: Column) -> str:
    return f"{place}, row {row}, column {column.name!r}"


class RowReader:
    """Remembers the labels of the rows above, which blank cells inherit."""

    def __init__(self, table: Table, chosen: Chosen) -> None:
        self.table = table
        self._chosen = chosen
        self.spoilt: dict[str, str] = {}
        """Other hormones that cannot be read, and why.

        They stop nothing, since a model need not use them.
        """

        # The cow comes first, since a new one clears the others.
        roles = [role for role in sorted(_INHERITED) if role in table.by_role]
        self._label_columns = {role: table.by_role[role] for role in roles}
        self._fills_time = self._time_is_given_once()
        self._groups_head_blocks = self._groups_are_given_once()
        self._kinds: dict[str | None, Column] = {}
        self._noted: set[str] = set()

        # The current row, and what it inherits.
        self._number = 0
        self._cells = [""]
        in_title = table.region.title.labels
        self._above: dict[str, str | None] = {role: in_title.get(role) for role in _INHERITED}
        self._owner = self._owner_above()
        self._last_time: Time | None = None

    def _owner_above(self) -> Owner:
        above = self._above
        return Owner(above["cow"], above["group"], above["period"], above["wave"])

    def _groups_are_given_once(self) -> bool:
        """Return whether each group stands only above its animals, as merged cells leave it."""
        column = self.table.by_role.get("group")
        written = [cell for cell in self.table.cells_of(column) if cell] if column else []
        return len(set(written)) == len(written)

    def entries(self) -> Iterator[Entry]:
        width = self.table.width
        positions = [column.position for column in self.table.columns]
        for row in self.table.rows:
            self._number = row.number
            cells = row.cells
            if len(cells) > width and any(cells[width:]):
                raise InputError(
                    f"{self.table.place}, row {self._number}: {len(cells)} cells under {width} "
                    "headers. Put quotation marks around decimal commas, and around text that "
                    "holds the separator."
                )
            self._cells = cells + [""] * (width - len(cells))
            is_whole_row = len(positions) == width
            if is_whole_row or any(self._cells[position] for position in positions):
                yield from self._row_entries()
        self._refuse_strange_rows()

    def _time_is_given_once(self) -> bool:
        """Return whether a scan's time is on its first row only, as merged cells leave it."""
        table = self.table
        has_labels = table.by_role.keys() & {"follicle", "ovary", "analyte", "replicate"}
        has_lists = any(source.commas_part is not None for source in table.sources)
        has_rows_per_scan = table.clock or has_labels or has_lists
        if table.time_column is None or not has_rows_per_scan:
            return False
        times = table.cells_of(table.time_column)
        is_often_blank = times.count("") > _OFTEN_BLANK * len(times)
        is_repeated = any(above and above == below for above, below in itertools.pairwise(times))
        return is_often_blank and not is_repeated

    def _note_once(self, kind: str, text: str) -> None:
        if kind not in self._noted:
            self._noted.add(kind)
            self.table.notes.append(f"{self.table.place}: {text}")

    def _located(self, column: Column, problem: object) -> InputError:
        text = f"{locate(self.table.place, self._number, column)}: {problem}"
        is_dispensable = column == self.table.clock
        return Doubt(text, roles_for(column.key, "ignore")) if is_dispensable else InputError(text)

    def _parse(self, column: Column, parse: Callable[..., Parsed], *arguments: object) -> Parsed:
        try:
            return parse(self._cells[column.position], *arguments)
        except CellError as error:
            raise self._located(column, error) from None

    def _label(self, role: str) -> str | None:
        column = self.table.by_role.get(role)
        return self._parse(column, label_in) if column else None

    def _carry_labels(self) -> None:
        """Each is the row's own, or the one above it if the cell is empty."""
        for role, column in self._label_columns.items():
            label = self._parse(column, name_in if role == "cow" else label_in)
            if label is None:
                if self._above[role]:
                    text = (
                        f"where the {role} is blank, as in row {self._number}, it is the one above."
                    )
                    self._note_once(role, text)
            elif label != self._above[role]:
                if role == "cow":
                    self._forget_last_cow()
                self._above[role] = label
                self._owner = self._owner_above()

    def _forget_last_cow(self) -> None:
        if "group" in self._label_columns and not self._continues_group():
            self._above["group"] = self.table.region.title.labels.get("group")
        for role in ("wave", "period", "ovary"):
            if role in self._label_columns:
                self._above[role] = None
        self._last_time = None

    def _continues_group(self) -> bool:
        """Whether a new cow's cell says that her group is the one above.

        A dash or NA says that she has none.
        """
        cell = self._cells[self._label_columns["group"].position]
        is_ditto = cell.lower() in MARKS["ditto"]
        return is_ditto or (not cell and self._groups_head_blocks)

    def _row_entries(self) -> list[Entry]:
        self._carry_labels()
        time_column = self.table.time_column
        readings = self._readings()
        is_needed = any(found.series in MAIN_SERIES for found in readings)
        time = self._time(time_column, is_needed) if time_column else None

        if self._owner.cow is None and "cow" in self.table.by_role:
            if is_needed:
                raise self._located(self.table.by_role["cow"], "no cow is named. Add one.")
            self._warn_of_lost(readings, "cow")
            return []
        if time_column is not None:
            if time is None:
                self._warn_of_lost(readings, "time")
                return []
            if not readings:
                return [
                    Entry(self._owner, time, None, None, Reading(None), self._number, time_column)
                ]

        replicate = self._label("replicate")
        entries = []
        for found in readings:
            entry = Entry(
                owner=self._owner,
                # With no column of times, each header names its day.
                time=time or time_in(found.column.time or "", None, True),
                series=found.series,
                follicle=found.follicle,
                reading=found.reading,
                row=self._number,
                column=found.column,
                ovary=found.column.ovary or self._above["ovary"],
                replicate=replicate,
            )
            entries.append(entry)
        return entries

    def _warn_of_lost(self, readings: list[_Found], missing: str) -> None:
        for found in readings:
            self._drop(found.column, f"left out, as it has no {missing}")
            where = locate(self.table.place, self._number, found.column)
            kind = "dose" if found.column.is_dose else "value"
            self.table.notes.append(
                f"{WARNING}{where}: this {kind} has no {missing}, and is left out."
            )

    def _drop(self, column: Column, reason: str) -> None:
        self.table.dropped[self._number, column.position] = reason

    def _time(self, column: Column, is_needed: bool) -> Time | None:
        if not is_missing(self._cells[column.position]):
            time = self._parse(column, time_in, column.unit, column.role == "date")
        elif self._fills_time and self._last_time:
            text = f"where the time is blank, as in row {self._number}, it is the one above."
            self._note_once("time", text)
            time = self._last_time
        elif is_needed:
            raise self._located(column, "the time is missing. Fill it in.")
        else:
            return None
        self._last_time = self._with_time_of_day(time)
        return self._last_time

    def _with_time_of_day(self, time: Time) -> Time:
        clock = self.table.clock
        if clock is None or is_missing(self._cells[clock.position]):
            return time
        if (time.dmy or 0) % 1 != 0:  # A day number such as 2.5 holds its time of day already.
            return time

        if clock.role == "date":
            fraction = self._parse(clock, time_in).fraction
        else:
            fraction = self._parse(clock, clock_in, clock.role == "hours")
        if not any(map(str.isdigit, self._cells[clock.position])):
            text = "a morning counts as the start of its day, and an afternoon as half a day later."
            self._note_once("half", text)
        return time._replace(fraction=fraction)

    def _kind(self, label: str | None) -> Column:
        """What a row's label says that the row holds."""
        if label not in self._kinds:
            # The role that the user gave to all unknown headers is not meant for labels.
            chosen = {} if "*" in self._chosen else self._chosen
            self._kinds[label] = column_for(label or "", -1, chosen)
        return self._kinds[label]

    def _row_labels(self) -> _RowLabels:
        by_role = self.table.by_role
        follicle = self._label("follicle")
        analyte = self._label("analyte")
        kind = self._kind(analyte or follicle)

        is_other_structure = False
        if "structure" in by_role:
            structure = self._kind(self._label("structure"))
            is_other_structure = structure.role == "other"
            if structure.series == CORPUS_LUTEUM:
                kind = structure
        is_left_out = is_other_structure or kind.role in _NO_FOLLICLE
        is_flagged = "below_limit" in by_role and self._parse(by_role["below_limit"], flag_in)
        return _RowLabels(follicle, analyte, kind, is_left_out, is_flagged)

    def _readings(self) -> list[_Found]:
        labels = self._row_labels()
        found: list[_Found] = []
        for source in self.table.sources:
            is_named_by_row = source.series in (SIZE, "") and not source.column.follicle
            if is_named_by_row and labels.is_left_out:
                name = self._label("structure") or labels.kind.header
                self._drop(source.column, f"left out, as rows of {name!r}")
                continue
            if is_named_by_row:
                source = _as_labelled(source, labels)

            series = source.series
            column = source.column
            follicle = labels.follicle_of(column) if series == SIZE else None
            for reading in self._values(source, labels.flags(series)):
                if follicle == UNNAMED and "follicle" in self.table.by_role:
                    problem = "a diameter has no follicle. Name the follicle."
                    raise self._located(self.table.by_role["follicle"], problem)
                if series not in UNITS:  # Its values are not converted, so the unit must be kept.
                    column = source.column._replace(unit=self._unit(source.column, series))
                found.append(_Found(series, follicle, reading, column))
        return found

    def _unit(self, column: Column, series: str) -> str | None:
        """Return the unit in the row's own cell if that can be meant, and else the header's."""
        unit = self._label("unit")
        if unit is None or (column.role == "hormone" and column.unit):
            return column.unit
        is_length = folded(unit) in UNITS[SIZE]
        needs_length = series in (SIZE, CORPUS_LUTEUM)
        return unit if is_length == needs_length else column.unit

    def _values(self, source: Source, is_flagged: bool) -> list[Reading]:
        """Return the readings of one source: those in a list, or the mean of its columns."""
        series = source.series
        readings = []
        for column in source.columns:
            cell = self._cells[column.position]
            unit = self._unit(column, series) if "unit" in self.table.by_role else column.unit
            try:
                items = [cell] if source.commas_part is None else items_in(cell, source.commas_part)
                for item in items:
                    reading = reading_in(item, series, unit)
                    if reading:
                        readings.append(reading)
            except CellError as error:
                if series in MAIN_SERIES:
                    raise self._located(column, error) from None
                self.spoilt.setdefault(series, str(self._located(column, error)))
                self._drop(source.column, spoilt_reason(series))

        if is_flagged and series in MAIN_SERIES:
            limit = mean_of(readings).value if readings else None
            return [Reading(limit, below_limit=True)]
        if len(source.columns) == 1 or not readings:
            return readings
        if len(readings) < len(source.columns) and source.column.role == "axis":
            text = (
                f"where only one axis was measured, as in row {self._number}, it is the diameter."
            )
            self._note_once("axis", text)
        return [mean_of(readings)]

    def _refuse_strange_rows(self) -> None:
        """Among F1 and F2, a row named by a word that is not known may be any other structure."""
        if "analyte" in self.table.by_role:
            return
        kinds = [kind for label, kind in self._kinds.items() if label]
        if not any(kind.follicle for kind in kinds):
            return
        for kind in kinds:
            # A shorter label, such as "L2" or "Big", is a follicle's name.
            is_word = says(r"[^\W\d]{4,}(?: \w+)*", words_of(kind.header))
            if is_word and kind.role in ("unknown", "remark", "covariate"):
                raise Doubt(
                    f"{self.table.place}: "
                    f"the rows of {kind.header!r} stand among follicles, and may not be of one.",
                    roles_for(kind.header, "diameter", "ignore"),
                )
