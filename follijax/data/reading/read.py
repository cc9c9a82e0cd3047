"""`read`: one herd from any number of files, sheets and data sets. Everything in them is accounted for."""

import collections
import contextlib
import dataclasses
import gc
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from follijax.data.cow import Herd
from follijax.data.datasets import DATASETS
from follijax.data.reading.assemble import Assembly, Part
from follijax.data.reading.cells import folded
from follijax.data.reading.entries import RowReader, locate
from follijax.data.reading.header_rows import is_complete, single_header
from follijax.data.reading.headers import Chosen, parse_roles
from follijax.data.reading.incomplete import account_for, completed, refusal
from follijax.data.reading.layout import Region, regions_of
from follijax.data.reading.limits import check_labels
from follijax.data.reading.naming import with_names
from follijax.data.reading.plausibility import with_plausible_values
from follijax.data.reading.ranking import with_follicle_names
from follijax.data.reading.sheets import Row, Sheet, frame_sheet
from follijax.data.reading.sources import file_sheets
from follijax.data.reading.tables import Table
from follijax.data.reading.times import ORDERS, choose_order
from follijax.data.reading.unread import check_unread
from follijax.errors import InputError, require, unknown_name

if TYPE_CHECKING:
    import pandas as pd

Readable: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"


def read(
    *sources: "Readable | Sequence[Readable]",
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheets: Sequence[str] = (),
    replicates: str | None = None,
    unchecked: bool = False,
    species: str | None = None,
    dominant_mm: float | None = None,
) -> Herd:
    """Read files, DataFrames or named data sets as one herd.

    Args:
        *sources: paths of text files or workbooks, DataFrames, names of data sets, or lists of them.
        columns: roles for headers that are not understood, as in `{"Blue": "diameter cm"}`.
        date_order: "dmy" or "mdy", where the dates do not tell.
        encoding: that of text files, such as "cp1250".
        sheets: the sheets to read from a workbook. By default they are all that are visible.
        replicates: with "mean", several values at one time are averaged.
        unchecked: whether to accept a record that looks like a misread layout.
        species: "cattle", "mare", "ewe" or "woman". By default it is taken from the header of the animals.
        dominant_mm: the diameter from which a follicle is dominant, in place of the species' usual one.

    Returns:
        A `Herd`. Its `notes` say what each column became, and its `warnings` name odd values.

    Raises:
        InputError: if the layout is in doubt. The message names the option that settles it.

    Examples:
        >>> len(fj.read("simulated-study"))
        16
    """
    for kind, given, known in (("date order", date_order, ORDERS), ("way to treat replicates", replicates, ["mean"])):
        if given not in (None, *known):
            raise unknown_name(kind, str(given), known)
    given_sources = [item for s in sources for item in (s if isinstance(s, list | tuple) else [s])]
    require(given_sources, "There is nothing to read. Give a file, a DataFrame or the name of a data set.")
    datasets = [str(source) for source in given_sources if _names_a_dataset(source)]
    wanted = [sheets] if isinstance(sheets, str) else sheets
    reader = _Reader(parse_roles(columns or {}), date_order, encoding, wanted, averages=replicates == "mean")
    with _without_garbage_collection():
        parts = reader.parts(source for source in given_sources if not _names_a_dataset(source))
        for name in datasets:
            files, cow = DATASETS[name].files(), name if DATASETS[name].one_cow else None
            parts += _Reader().parts(files, cow=cow)  # its layout needs no notes
            reader.notes.append(f"{name}: {DATASETS[name].credit}")
        reader.refuse_unused(columns or {})
        assembly = Assembly(reader.averages, not unchecked, reader.groups, reader.covariates, reader.notes)
        cows = assembly.cows(parts, species, dominant_mm)
        if not cows:
            raise reader.refusal or InputError(
                "No diameter or hormone was found. Give the columns' roles with --column."
            )
        return Herd(cows, reader.notes)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Reading makes millions of small tuples and no cycles, and searching them would take a third of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _names_a_dataset(source: object) -> bool:
    return isinstance(source, str) and source in DATASETS and not Path(source).is_file()


@dataclasses.dataclass
class _Reader:
    chosen: Chosen = dataclasses.field(default_factory=dict)
    date_order: str | None = None
    encoding: str | None = None
    wanted: Sequence[str] = ()
    """The sheets, if the user chose any."""
    averages: bool = False

    def __post_init__(self) -> None:
        self.notes: list[str] = []
        self.groups: dict[str, str] = {}
        self.covariates: dict[str, dict[str, float | str]] = collections.defaultdict(dict)
        self.refusal: InputError | None = None
        """The error for the largest sheet that held no table, in case no other holds one either."""
        self._texts: set[str] = set()
        self._sheet_names: list[str] = []

    def parts(self, sources: Iterable[Readable], cow: str | None = None) -> list[Part]:
        tables = [table for source in sources for table in self._tables(source)]
        if not all(table.is_of_means for table in tables):
            self.notes += [
                f"{table.place}: skipped, as it holds means beside the animals' own scans."
                for table in tables
                if table.is_of_means
            ]
            tables = [table for table in tables if not table.is_of_means]
        parts = [part for part in map(self._part, tables) if any(entry.series for entry in part.entries)]
        if tables and not parts:
            raise InputError(
                f"{tables[0].describe()} So the table holds no measurements. Add rows, or give roles with --column."
            )
        return with_names(parts, cow, self.notes)

    def refuse_unused(self, columns: Iterable[str]) -> None:
        for name in self.wanted:
            if name not in self._sheet_names:
                raise unknown_name("sheet", name, self._sheet_names)
        for header in columns:
            if folded(header) not in {"*", *map(folded, self._texts)}:
                raise unknown_name(
                    "column", header, sorted(folded(text) for text in self._texts if not text[:1].isdigit())
                )

    def _tables(self, source: Readable) -> list[Table]:
        tables, others = [], []
        sheets = [(sheet, [row for row in sheet.rows if any(row.cells)]) for sheet in self._sheets(source)]
        found = [self._regions(*sheet) for sheet in sheets]
        for (sheet, rows), regions in zip(sheets, found, strict=True):
            if not any(found) and (whole := completed(sheet, rows, self.chosen, self.notes)):
                regions = self._regions(sheet, whole)
            tables += [Table(sheet, region, self.notes) for region in regions]
            others += [] if regions else [(sheet, rows)]
            if self.chosen:  # a role can be given to a header, to a title, or to the label of rows
                self._texts.update(cell for row in rows for cell in row.cells)
                for region in regions:
                    self._texts.update(text for column in region.columns for text in (column.name, column.header))
                    self._texts.update(line.text for line in region.lines)
        for sheet, rows in others:
            listed = account_for(sheet, rows, self.chosen, self.notes, alone=len(others) == 1 and not tables)
            for cow, (group, covariates) in listed.items():
                self.groups |= {cow: group} if group else {}
                self.covariates[cow] |= covariates
        if others and not tables:
            self.refusal = refusal(*max(others, key=lambda other: len(other[1])), self.chosen)
            if not self.covariates:
                raise self.refusal
        return tables

    def _regions(self, sheet: Sheet, rows: list[Row]) -> list[Region]:
        notes: list[str] = []
        regions = regions_of(sheet, rows, self.chosen, notes)
        self.notes += notes if regions else []
        return regions

    def _sheets(self, source: Readable) -> list[Sheet]:
        if hasattr(source, "itertuples"):
            return [frame_sheet(source)]
        require(isinstance(source, str | os.PathLike), f"Cannot read a {type(source).__name__}. Give a path.")
        path = Path(source)
        if not os.path.lexists(path) and not path.suffix:
            raise InputError(f"There is no file {str(source)!r}. {unknown_name('data set', str(source), DATASETS)}")

        def score(cells: list[str]) -> int:
            columns = single_header(cells, self.chosen)
            known = sum(column.role != "unknown" for column in columns)
            return known + 100 if is_complete(columns) else known * (len(cells) > 1)

        sheets = file_sheets(path, self.encoding, score, self.notes)
        self._sheet_names += [sheet.name for sheet in sheets if sheet.name]
        kept = [
            sheet
            for sheet in sheets
            if sheet.name is None or (sheet.name in self.wanted if self.wanted else not sheet.hidden)
        ]
        if not self.wanted:
            self.notes += [
                f"{sheet.place}: skipped, as it is hidden. --sheet can choose it." for sheet in sheets if sheet.hidden
            ]
            require(kept, f"{path} is empty, or all its sheets are hidden.")
        if len(kept) == 1 and kept[0].name and not self.wanted:  # the only sheet is known by its file's name
            return [kept[0]._replace(title=path.stem)]
        return kept

    def _part(self, table: Table) -> Part:
        positions = {role: column.position for role, column in table.by_role.items()}
        check_labels(table.place, table.rows, *map(positions.get, ("cow", "wave", "follicle")))
        reader = RowReader(table, self.chosen)
        entries = list(reader.entries())
        if reader.spoilt:
            self.notes += [f"{series} is left out. {reason}" for series, reason in reader.spoilt.items()]
            entries = [entry._replace(series=None) if entry.series in reader.spoilt else entry for entry in entries]
        times = collections.defaultdict(set)
        for entry in entries:
            times[entry.owner.cow].add(entry.time)
        example = next((entry for entry in entries if entry.time.dmy != entry.time.mdy), None)
        where = locate(table.place, example.row, table.time_column or example.column) if example else table.place
        if order := choose_order(times, self.date_order, where):
            self.notes.append(f"{table.place}: dates are read with the {ORDERS[order]}.")
        check_unread(table, entries, order or "dmy")
        entries = with_plausible_values(entries, table)
        self.notes.append(table.describe())
        return Part(table, with_follicle_names(table, entries, self.averages), order or "dmy")
