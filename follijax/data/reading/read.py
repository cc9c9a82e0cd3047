"""`read`: one herd from any number of files, sheets and data sets.

Everything in them is accounted for.
"""

import collections
import contextlib
import dataclasses
import functools
import gc
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from follijax.data.cow import WARNING, Herd
from follijax.data.datasets import DATASETS
from follijax.data.ledger import Ledger, Posting
from follijax.data.reading.accounting import SheetAccount
from follijax.data.reading.allocation import Allocation
from follijax.data.reading.assemble import Assembly, Part
from follijax.data.reading.cells import folded
from follijax.data.reading.covariates import about_exclusions
from follijax.data.reading.doubts import Cure, Doubt
from follijax.data.reading.entries import Entry, RowReader, locate, spoilt_reason
from follijax.data.reading.event_dates import about_alignment
from follijax.data.reading.header_rows import is_complete, single_header
from follijax.data.reading.headers import classify, parse_roles
from follijax.data.reading.incomplete import account_for, completed, refusal
from follijax.data.reading.layout import Region, regions_of
from follijax.data.reading.limits import check_labels
from follijax.data.reading.naming import with_names
from follijax.data.reading.plausibility import with_plausible_values
from follijax.data.reading.ranking import with_follicle_names
from follijax.data.reading.sheets import Row, Sheet, frame_sheet
from follijax.data.reading.sources import COMPLETE_HEADER, content_of, file_sheets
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
    blocks: Sequence[str] = (),
) -> Herd:
    """Read files, DataFrames or named data sets as one herd.

    Args:
        *sources: paths of text files or workbooks, DataFrames, names of data sets, or lists of
            them.
        columns: roles for headers that are not understood, as in `{"Blue": "diameter cm"}`.
        date_order: "dmy" or "mdy", where the dates do not tell.
        encoding: that of text files, such as "cp1250".
        sheets: the sheets to read from a workbook. By default they are all that are visible.
        replicates: with "mean", several values at one time are averaged.
        unchecked: whether to accept a record that looks like a misread layout.
        species: "cattle", "mare", "ewe", "woman", "goat", "buffalo" or "zebu". By default it is
            taken from the header of the animals.
        dominant_mm: the diameter from which a follicle is dominant, in place of the species' usual
            one.
        blocks: columns to keep as blocks or factors, whatever their headers suggest. Those that are
            not understood, and have one value for each animal, are kept anyway.

    Returns:
        A `Herd`. Its `notes` say what became of every sheet, column and row. They begin with its
        `warnings`, which name what could change the result.

    Raises:
        InputError: if the layout is in doubt. The message names the option that settles it.

    Examples:
        >>> len(fj.read("simulated-study"))
        16
    """
    if date_order not in (None, *ORDERS):
        raise unknown_name("date order", str(date_order), ORDERS)
    if replicates not in (None, "mean"):
        raise unknown_name("way to treat replicates", str(replicates), ["mean"])
    given_sources: list = []
    for source in sources:
        given_sources += source if isinstance(source, list | tuple) else [source]
    require(
        given_sources,
        "There is nothing to read. Give a file, a DataFrame or the name of a data set.",
    )
    options = _Options(
        columns=columns or {},
        date_order=date_order,
        encoding=encoding,
        sheets=[sheets] if isinstance(sheets, str) else sheets,
        replicates=replicates,
        unchecked=unchecked,
        species=species,
        dominant_mm=dominant_mm,
        blocks=[blocks] if isinstance(blocks, str) else blocks,
    )
    content_once = functools.cache(content_of)  # A pipe cannot be read again.

    def read_with(cure: Cure) -> Herd:
        columns = {**options.columns, **cure.columns}
        cured = dataclasses.replace(options, columns=columns, **cure.options)
        return _Reader(cured, content_once).herd(given_sources)

    with _without_garbage_collection():
        try:
            return read_with(Cure())
        except Doubt as doubt:
            raise doubt.with_advice(read_with) from None


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Reading makes millions of tuples and no cycles. Searching them takes a third of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _number_of_rows(sheet_and_rows: tuple[Sheet, list[Row]]) -> int:
    _, rows = sheet_and_rows
    return len(rows)


def _names_a_dataset(source: object) -> bool:
    return isinstance(source, str) and source in DATASETS and not Path(source).is_file()


@dataclasses.dataclass(frozen=True)
class _Options:
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    date_order: str | None = None
    encoding: str | None = None
    sheets: Sequence[str] = ()
    replicates: str | None = None
    unchecked: bool = False
    species: str | None = None
    dominant_mm: float | None = None
    blocks: Sequence[str] = ()


class _Reader:
    """One reading of the input, with one set of options."""

    def __init__(self, options: _Options, content_of: Callable[[Path], bytes]) -> None:
        self._options = options
        self._content_of = content_of
        # The periods and the animals are allowed for in their own roles.
        blocks = [name for name in options.blocks if classify(name).role not in ("period", "cow")]
        self._chosen = parse_roles(dict.fromkeys(blocks, "block")) | parse_roles(options.columns)
        self._averages = options.replicates == "mean"
        self._notes: list[str] = []
        self._allocation = Allocation(self._notes)
        self._accounts: list[SheetAccount] = []
        self._postings: list[Posting] = []
        self._refusal: Doubt | None = None
        self._texts: set[str] = set()
        self._sheet_names: list[str] = []

    def herd(self, sources: Sequence[Readable]) -> Herd:
        options = self._options
        parts = self._parts([source for source in sources if not _names_a_dataset(source)])
        for name in map(str, filter(_names_a_dataset, sources)):
            dataset = DATASETS[name]
            quiet_reader = _Reader(_Options(), self._content_of)  # Its layout needs no notes.
            parts += quiet_reader._parts(dataset.files(), cow=name if dataset.one_cow else None)
            self._notes.append(f"{name}: {dataset.credit}")
        self._refuse_unused()

        assembly = Assembly(
            self._allocation,
            averages=self._averages,
            checked=not options.unchecked,
            notes=self._notes,
        )
        cows = assembly.cows(parts, options.species, options.dominant_mm)
        if not cows:
            raise self._refusal or InputError("No diameter or hormone was found.")
        ledger = self._ledger()
        notes = [*self._notes, *(text for account in self._accounts for text in account.warnings())]
        warnings_first = sorted(notes, key=lambda note: not note.startswith(WARNING))
        return Herd(cows, [*warnings_first, *ledger.lines()], ledger=ledger)

    def _ledger(self) -> Ledger:
        of_tables = [posting for account in self._accounts for posting in account.postings()]
        return Ledger([*of_tables, *self._postings])

    def _parts(self, sources: Iterable[Readable], cow: str | None = None) -> list[Part]:
        tables = [table for source in sources for table in self._tables(source)]
        of_means = [table for table in tables if table.is_of_means]
        if len(of_means) < len(tables):
            for table in of_means:
                table.set_aside_because = "skipped, as it holds means beside the animals' own scans"

        parts = [self._part(table) for table in tables if not table.set_aside_because]
        parts = [part for part in parts if any(entry.series for entry in part.entries)]
        if tables and not parts:
            warnings = [note for note in self._notes if note.startswith(WARNING)]
            cause, *_ = warnings or self._ledger().lines()
            raise InputError(f"{cause.removeprefix(WARNING)} So the table holds no measurements.")
        return with_names(parts, cow, self._notes)

    def _refuse_unused(self) -> None:
        for name in self._options.sheets:
            if name not in self._sheet_names:
                raise unknown_name("sheet", name, self._sheet_names)
        known = {"*", *map(folded, self._texts)}
        for header in self._options.columns:
            if folded(header) not in known:
                words = sorted(folded(text) for text in self._texts if not text[:1].isdigit())
                raise unknown_name("column", header, words)

    def _tables(self, source: Readable) -> list[Table]:
        """Return the tables of one file, and account for its sheets that have none."""
        sheets = self._sheets(source)
        rows_by_sheet = [[row for row in sheet.rows if any(row.cells)] for sheet in sheets]
        regions_by_sheet = [regions_of(rows, self._chosen) for rows in rows_by_sheet]
        has_tables = any(regions_by_sheet)

        accounts = []
        others = []
        for sheet, rows, regions in zip(sheets, rows_by_sheet, regions_by_sheet, strict=True):
            if not regions:
                whole = completed(
                    sheet, rows, self._chosen, self._notes, is_beside_tables=has_tables
                )
                regions = regions_of(whole, self._chosen) if whole else []
            self._note_texts(rows, regions)
            if regions:
                tables = [Table(sheet, region, self._notes) for region in regions]
                accounts.append(SheetAccount(sheet, rows, tables))
            else:
                others.append((sheet, rows))

        with_tables = [account.sheet.name for account in accounts if account.sheet.name]
        for sheet, rows in others:
            self._postings += account_for(sheet, rows, self._chosen, self._allocation, with_tables)
        if others and not accounts:
            sheet, rows = max(others, key=_number_of_rows)
            self._refusal = refusal(sheet, rows, self._chosen)
            # Another file may hold the measurements, if this one lists the animals.
            if not self._allocation.animals:
                raise self._refusal
        self._accounts += accounts
        return [table for account in accounts for table in account.tables]

    def _note_texts(self, rows: list[Row], regions: list[Region]) -> None:
        """A role can be given to a header, to a title, or to the label of rows."""
        if not self._chosen:
            return
        self._texts.update(cell for row in rows for cell in row.cells)
        for region in regions:
            self._texts.update(column.key for column in region.columns)
            self._texts.update(line.text for line in region.lines)

    def _sheets(self, source: Readable) -> list[Sheet]:
        if hasattr(source, "itertuples"):
            return [frame_sheet(source)]
        require(
            isinstance(source, str | os.PathLike),
            f"Cannot read a {type(source).__name__}. Give a path.",
        )
        path = Path(source)
        if not os.path.lexists(path) and not path.suffix:
            raise InputError(
                f"There is no file {str(source)!r}. "
                f"{unknown_name('data set', str(source), DATASETS)}"
            )

        sheets = file_sheets(
            path, self._content_of(path), self._options.encoding, self._score, self._notes
        )
        self._sheet_names += [sheet.name for sheet in sheets if sheet.name]
        wanted = self._options.sheets
        kept = []
        for sheet in sheets:
            if sheet.name and wanted and sheet.name not in wanted:
                self._postings.append(
                    Posting(sheet.place, False, "skipped, as --sheet does not name it")
                )
            elif sheet.hidden and not wanted:
                reason = "skipped, as it is hidden. --sheet can choose it"
                self._postings.append(Posting(sheet.place, False, reason))
            else:
                kept.append(sheet)
        require(kept or wanted, f"{path} is empty, or all its sheets are hidden.")
        # The only sheet is known by its file's name.
        if len(kept) == 1 and kept[0].name and not wanted:
            return [kept[0]._replace(title=path.stem)]
        return kept

    def _score(self, cells: list[str]) -> int:
        """Return how much a row looks like a header."""
        columns = single_header(cells, self._chosen)
        known = sum(column.role != "unknown" for column in columns)
        if is_complete(columns):
            return COMPLETE_HEADER + known
        return known if len(cells) > 1 else 0

    def _part(self, table: Table) -> Part:
        """Read a table's entries, check them, and name their follicles."""
        positions = {role: column.position for role, column in table.by_role.items()}
        cow = positions.get("cow")
        wave = positions.get("wave")
        follicle = positions.get("follicle")
        check_labels(table.place, table.rows, cow, wave, follicle)

        entries = self._entries(table)
        table.order = self._date_order(table, entries)
        check_unread(table, entries, table.order)
        self._notes += about_alignment(table, entries, table.order)
        labels = [column for column in table.columns if column.role in ("covariate", "group")]
        for column in dict.fromkeys([*table.spare_columns, *labels]):
            cells = zip(table.animals(), table.cells_of(column), strict=True)
            self._notes += about_exclusions(table.place, column, cells)

        entries = with_plausible_values(entries, table)
        entries = with_follicle_names(table, entries, self._averages)
        return Part(table, entries)

    def _entries(self, table: Table) -> list[Entry]:
        reader = RowReader(table, self._chosen)
        entries = list(reader.entries())
        for series, reason in reader.spoilt.items():
            self._notes.append(f"{WARNING}{series} is left out. {reason}")
            for index, entry in enumerate(entries):
                if entry.series == series:
                    table.dropped[entry.row, entry.column.position] = spoilt_reason(series)
                    entries[index] = entry._replace(series=None)
        return entries

    def _date_order(self, table: Table, entries: list[Entry]) -> str:
        times = collections.defaultdict(set)
        for entry in entries:
            times[entry.owner.cow].add(entry.time)
        example = next((entry for entry in entries if entry.time.dmy != entry.time.mdy), None)
        if example:
            where = locate(table.place, example.row, table.time_column or example.column)
        else:
            where = table.place
        if order := choose_order(times, self._options.date_order, where):
            self._notes.append(f"{table.place}: dates are read with the {ORDERS[order]}.")
        return order or self._options.date_order or "dmy"
