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
from follijax.data.reading.tables import Source, Table
from follijax.data.reading.times import Time, clock_in, time_in
from follijax.data.reading.vocabulary import MARKS, says, words_of
from follijax.errors import InputError

Parsed = TypeVar("Parsed")
UNNAMED = ""
"""A follicle without a name. Its rank in the scan names it, or its file or sheet."""
MAIN_SERIES = (SIZE, ESTRADIOL)
_OWNER_ROLES = ("cow", "group", "period", "wave")
_INHERITED = (*_OWNER_ROLES, "ovary")


class Owner(NamedTuple):
    cow: str | None
    group: str | None
    period: str | None
    wave: str | None


class Entry(NamedTuple):
    """One reading. A row that has a time and nothing else gives one with no `series`, since it can be day 0."""

    owner: Owner
    time: Time
    series: str | None
    follicle: str | None
    reading: Reading
    row: int
    column: Column
    ovary: str | None = None
    replicate: str | None = None


class _Found(NamedTuple):
    """What one source gives in one row."""

    series: str
    follicle: str | None
    reading: Reading
    column: Column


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
        """Other hormones that cannot be read, and why. They stop nothing, since a model need not use them."""
        # The cow comes first, since a new one clears the others.
        self._labels = {
            role: table.by_role[role] for role in sorted(_INHERITED) if role in table.by_role
        }
        self._above: dict[str, str | None] = {
            role: table.region.title.labels.get(role) for role in _INHERITED
        }
        self._owner = Owner(*(self._above[role] for role in _OWNER_ROLES))
        self._last_time: Time | None = None
        self._kinds: dict[str | None, Column] = {}
        self._noted: set[str] = set()
        self._fills_time = self._time_is_given_once()
        written = []
        if "group" in table.by_role:
            written = [cell for cell in table.cells_of(table.by_role["group"]) if cell]
        # Merged cells leave each group written once, above all its animals.
        self._groups_head_blocks = len(set(written)) == len(written)
        self._number = 0
        self._cells = [""]

    def entries(self) -> Iterator[Entry]:
        width = self.table.width
        positions = [column.position for column in self.table.columns]
        for number, cells in self.table.rows:
            self._number = number
            if len(cells) > width and any(cells[width:]):
                raise InputError(
                    f"{self.table.place}, row {self._number}: {len(cells)} cells under {width} headers. "
                    "Put quotation marks around decimal commas, and around text that holds the separator."
                )
            self._cells = cells + [""] * (width - len(cells))
            is_whole_row = len(positions) == width
            if is_whole_row or any(self._cells[position] for position in positions):
                yield from self._row_entries()
        self._refuse_strange_rows()

    def _time_is_given_once(self) -> bool:
        """Return whether each scan's time stands on its first row only, as merged cells leave it."""
        table = self.table
        has_labels = table.by_role.keys() & {"follicle", "ovary", "analyte", "replicate"}
        has_lists = any(source.commas_part is not None for source in table.sources)
        has_rows_per_scan = table.clock or has_labels or has_lists
        if table.time_column is None or not has_rows_per_scan:
            return False
        times = table.cells_of(table.time_column)
        is_often_blank = times.count("") > len(times) / 4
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
        above = self._above
        for role, column in self._labels.items():
            label = self._parse(column, name_in if role == "cow" else label_in)
            if label is None and above[role]:
                self._note_once(
                    role,
                    f"where the {role} is blank, as in row {self._number}, it is the one above.",
                )
            elif label is not None and label != above[role]:
                if role == "cow":
                    if "group" in self._labels and not self._continues_group():
                        above["group"] = self.table.region.title.labels.get("group")
                    above.update(
                        {
                            role_name: None
                            for role_name in ("wave", "period", "ovary")
                            if role_name in self._labels
                        }
                    )
                    self._last_time = None
                above[role] = label
                self._owner = Owner(*(above[role_name] for role_name in _OWNER_ROLES))

    def _continues_group(self) -> bool:
        """Whether a new cow's cell says that her group is the one above. A dash or NA says that she has none."""
        cell = self._cells[self._labels["group"].position]
        return cell.lower() in MARKS["ditto"] or (not cell and self._groups_head_blocks)

    def _row_entries(self) -> list[Entry]:
        self._carry_labels()
        table = self.table
        owner = self._owner
        number = self._number
        readings = self._readings()
        needed = any(found.series in MAIN_SERIES for found in readings)
        time = self._time(table.time_column, needed) if table.time_column else None
        if owner.cow is None and "cow" in table.by_role:
            if needed:
                raise self._located(table.by_role["cow"], "no cow is named. Add one.")
            self._warn_of_lost(readings, "cow")
            return []
        if table.time_column is None:
            times = [time_in(found.column.time or "", None, True) for found in readings]
        elif time is None:
            self._warn_of_lost(readings, "time")
            return []
        elif not readings:
            return [Entry(owner, time, None, None, Reading(None), number, table.time_column)]
        else:
            times = [time] * len(readings)
        ovary = self._above["ovary"]
        replicate = self._label("replicate")
        return [
            Entry(
                owner,
                when,
                series,
                follicle,
                reading,
                number,
                column,
                column.ovary or ovary,
                replicate,
            )
            for when, (series, follicle, reading, column) in zip(times, readings, strict=True)
        ]

    def _warn_of_lost(self, readings: list[_Found], missing: str) -> None:
        for found in readings:
            where = locate(self.table.place, self._number, found.column)
            self.table.dropped[self._number, found.column.position] = (
                f"left out, as it has no {missing}"
            )
            kind = "dose" if found.column.is_dose else "value"
            self.table.notes.append(
                f"{WARNING}{where}: this {kind} has no {missing}, and is left out."
            )

    def _time(self, column: Column, needed: bool) -> Time | None:
        clock = self.table.clock
        if not is_missing(self._cells[column.position]):
            time = self._last_time = self._parse(
                column, time_in, column.unit, column.role == "date"
            )
        elif self._fills_time and self._last_time:
            self._note_once(
                "time", f"where the time is blank, as in row {self._number}, it is the one above."
            )
            time = self._last_time
        elif needed:
            raise self._located(column, "the time is missing. Fill it in.")
        else:
            return None
        # A day number such as 2.5 holds its time of day already.
        if clock and not is_missing(self._cells[clock.position]) and (time.dmy or 0) % 1 == 0:
            if clock.role == "date":
                fraction = self._parse(clock, time_in).fraction
            else:
                fraction = self._parse(clock, clock_in, clock.role == "hours")
            time = self._last_time = time._replace(fraction=fraction)
            if not any(map(str.isdigit, self._cells[clock.position])):
                self._note_once(
                    "half",
                    "a morning counts as the start of its day, and an afternoon as half a day later.",
                )
        return time

    def _kind(self, label: str | None) -> Column:
        """What a row's label says that the row holds."""
        if label not in self._kinds:
            self._kinds[label] = column_for(
                label or "", -1, {} if "*" in self._chosen else self._chosen
            )
        return self._kinds[label]

    def _readings(self) -> list[_Found]:
        by_role = self.table.by_role
        label = self._label("follicle")
        analyte = self._label("analyte")
        kind = self._kind(analyte or label)
        structure = self._kind(self._label("structure")) if "structure" in by_role else None
        if structure and structure.series == CORPUS_LUTEUM:
            kind = structure
        is_other_structure = structure is not None and structure.role == "other"
        left_out = is_other_structure or kind.role in ("other", "count", "logarithm", "ignore")
        flagged = "below_limit" in by_role and self._parse(by_role["below_limit"], flag_in)
        found: list[_Found] = []
        for source in self.table.sources:
            column = source.columns[0]
            series = source.series
            if series in (SIZE, "") and not column.follicle:  # the row's label says what these are
                if left_out:
                    reason = f"left out, as rows of {self._label('structure') or kind.header!r}"
                    self.table.dropped[self._number, column.position] = reason
                    continue
                if kind.series or (analyte and kind.role == "unknown"):
                    series = kind.series or words_of(analyte or "").replace(" ", "_")
                    is_unit_unfit = column.unit in UNITS[SIZE] and series != CORPUS_LUTEUM
                    unit = None if is_unit_unfit else column.unit
                    column = column._replace(unit=kind.unit or unit)
                    source = source._replace(columns=[column])
                else:
                    series = SIZE
            if series == SIZE:
                name = column.follicle or label or (analyte and kind.follicle) or UNNAMED
            else:
                name = None
            # A row's flag is about its follicle if it names one, and else about its hormone.
            is_flagged = flagged and (series == SIZE) == (label is not None and not kind.series)
            for reading in self._values(source, series, is_flagged):
                if name == UNNAMED and "follicle" in by_role:
                    raise self._located(
                        by_role["follicle"], "a diameter has no follicle. Name the follicle."
                    )
                if series in UNITS:
                    with_unit = column
                else:
                    with_unit = column._replace(unit=self._unit(column, series))
                found.append(_Found(series, name, reading, with_unit))
        return found

    def _unit(self, column: Column, series: str) -> str | None:
        unit = self._label("unit")
        if unit is None or (column.role == "hormone" and column.unit):
            return column.unit
        is_length = folded(unit) in UNITS[SIZE]
        needs_length = series in (SIZE, CORPUS_LUTEUM)
        return unit if is_length == needs_length else column.unit

    def _values(self, source: Source, series: str, flagged: bool) -> list[Reading]:
        readings = []
        for column in source.columns:
            cell = self._cells[column.position]
            unit = self._unit(column, series) if "unit" in self.table.by_role else column.unit
            try:
                for item in (
                    (cell,) if source.commas_part is None else items_in(cell, source.commas_part)
                ):
                    if reading := reading_in(item, series, unit):
                        readings.append(reading)
            except CellError as error:
                if series in MAIN_SERIES:
                    raise self._located(column, error) from None
                self.spoilt.setdefault(series, str(self._located(column, error)))
                self.table.dropped[self._number, source.columns[0].position] = spoilt_reason(series)
        if flagged and series in MAIN_SERIES:
            return [Reading(mean_of(readings).value if readings else None, below_limit=True)]
        if len(source.columns) == 1 or not readings:
            return readings
        if len(readings) < len(source.columns) and source.columns[0].role == "axis":
            self._note_once(
                "axis",
                f"where only one axis was measured, as in row {self._number}, it is the diameter.",
            )
        return [mean_of(readings)]

    def _refuse_strange_rows(self) -> None:
        """Among F1 and F2, a row named by a word that is not known may be any other structure."""
        kinds = [
            kind
            for label, kind in self._kinds.items()
            if label and "analyte" not in self.table.by_role
        ]
        strange = [
            kind.header
            for kind in kinds
            if kind.role in ("unknown", "remark", "covariate")
            and says(r"[^\W\d]{4,}(?: \w+)*", words_of(kind.header))
        ]
        if strange and any(kind.follicle for kind in kinds):
            raise Doubt(
                f"{self.table.place}: the rows of {strange[0]!r} stand among follicles, and may not be of one.",
                roles_for(strange[0], "diameter", "ignore"),
            )
