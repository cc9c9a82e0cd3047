"""`read`: one herd from any number of files, sheets and data sets."""

import collections
import itertools
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from follijax.data.cow import Herd
from follijax.data.datasets import DATASETS, Dataset
from follijax.data.reading.assemble import Part, assemble
from follijax.data.reading.cells import folded
from follijax.data.reading.entries import UNNAMED, Entry, RowReader, locate
from follijax.data.reading.headers import Column, columns_of, parse_roles
from follijax.data.reading.limits import LabelCounter
from follijax.data.reading.sheets import Sheet, file_sheets, frame_sheet
from follijax.data.reading.tables import Table, find_table
from follijax.data.reading.times import ORDERS, choose_order
from follijax.errors import InputError, require, unknown_name

_PLAUSIBLE_LARGEST_MM = (2.0, 60.0)
_MOST_PG_ML = 1000.0
_NO_HEADER = (
    "no header with a day or date, and with diameters or estradiol. "
    "Name the columns with --column HEADER=ROLE, such as --column Blue=diameter."
)


def read(
    *sources: Any, columns: Mapping[str, str] | None = None, date_order: str | None = None, encoding: str | None = None
) -> Herd:
    """Read files, DataFrames or named data sets, or lists of them, as one herd.

    `columns` gives roles to headers that are not recognised, as in {"Blue": "diameter cm"}.
    `date_order` is "dmy" or "mdy". The herd's `notes` say what was assumed.
    """
    if date_order not in (None, *ORDERS):
        raise unknown_name("date order", str(date_order), ORDERS)
    sources = tuple(item for s in sources for item in (s if isinstance(s, list | tuple) else [s]))
    require(sources, "There is nothing to read. Give a file, a DataFrame or the name of a data set.")
    reader = _Reader(parse_roles(columns or {}), date_order, encoding)
    parts = reader.parts([source for source in sources if _dataset(source) is None])
    for name in filter(_dataset, sources):
        parts += _Reader({}, None, None).parts(DATASETS[name].files(), cow=name)  # its layout needs no notes
        reader.notes.append(f"{name}: {DATASETS[name].credit}")
    for header in columns or {}:
        if folded(header) not in reader.headers:
            raise unknown_name("column", header, reader.headers)
    return Herd(assemble(parts, reader.notes), reader.notes)


def _dataset(source: Any) -> Dataset | None:
    return DATASETS.get(source) if isinstance(source, str) and not Path(source).is_file() else None


class _Reader:
    def __init__(self, chosen: dict[str, Column], date_order: str | None, encoding: str | None) -> None:
        self.chosen, self.date_order, self.encoding = chosen, date_order, encoding
        self.notes: list[str] = []
        self.headers: set[str] = set()

    def parts(self, sources: Iterable[Any], cow: str | None = None) -> list[Part]:
        parts = [self._part(table) for source in sources for table in self._tables(source)]
        if parts and not any(part.entries for part in parts):
            raise InputError(f"{parts[0].place}: the table holds no measurements. Add rows under its header.")
        return _with_names([part for part in parts if part.entries], cow, self.notes)

    def _tables(self, source: Any) -> list[Table]:
        sheets = self._sheets(source)
        tables = [find_table(sheet, self.chosen, self.notes) for sheet in sheets]
        if not any(tables):
            raise InputError(
                f"{sheets[0].place if len(sheets) == 1 else source}: the table is empty, or has {_NO_HEADER}"
            )
        self.notes += [
            f"{s.place}: ignored, as it has {_NO_HEADER}" for s, t in zip(sheets, tables, strict=True) if not t
        ]
        return [table for table in tables if table]

    def _sheets(self, source: Any) -> list[Sheet]:
        if hasattr(source, "itertuples"):
            return [frame_sheet(source)]
        require(isinstance(source, str | os.PathLike), f"Cannot read a {type(source).__name__}. Give a path.")
        path = Path(source)
        if not os.path.lexists(path) and not path.suffix:
            raise InputError(f"There is no file {str(source)!r}. {unknown_name('data set', str(source), DATASETS)}")

        def score(cells: list[str]) -> int:
            return sum(column.role != "unknown" for column in columns_of(cells, self.chosen) or ())

        return file_sheets(path, self.encoding, score, self.notes)

    def _part(self, table: Table) -> Part:
        self.headers |= {folded(column.header) for column in table.columns}
        counter = LabelCounter(table.place)
        for labels in RowReader(table).labels():
            counter.add(*labels)
        counter, entries = LabelCounter(table.place), []
        for entry in RowReader(table).entries():
            counter.add(entry.row, entry.cow, entry.wave, entry.follicle)
            entries.append(entry)
        _check_units(entries, table.place)
        times = collections.defaultdict(set)
        for entry in entries:
            times[entry.cow].add(entry.time)
        example = next((entry for entry in entries if entry.time.dmy != entry.time.mdy), None)
        header = table.time_column.header if table.time_column else example.header if example else ""
        order = choose_order(times, self.date_order, locate(table.place, example.row if example else 0, header))
        if order:
            self.notes.append(f"{table.place}: dates are read with the {ORDERS[order]}.")
        return Part(table.place, table.title, entries, order or "dmy")


def _check_units(entries: list[Entry], place: str) -> None:
    for is_blood, (least, most), unit, advice in (
        (False, _PLAUSIBLE_LARGEST_MM, "mm", "Diameter (cm)"),
        (True, (0, _MOST_PG_ML), "pg/ml", "E2 (pmol/l)"),
    ):
        values = (entry for entry in entries if (entry.follicle is None) == is_blood and entry.reading.value)
        top = max(values, key=lambda entry: entry.reading.value or 0, default=None)
        if top and not least <= (top.reading.value or 0) <= most:
            raise InputError(
                f"{locate(place, top.row, top.header)}: the largest value is {top.reading.value:g} {unit}, which is "
                f"implausible. Correct it, or put the right unit in the header, as in {advice!r}."
            )


def _with_names(parts: list[Part], cow: str | None, notes: list[str]) -> list[Part]:
    """Names for the cows and follicles that the tables leave unnamed, from the names of files and sheets."""
    named = {entry.cow for part in parts for entry in part.entries} - {None}
    nameless = [part for part in parts if part.entries[0].cow is None]
    whole_scans = [part for part in nameless if any(entry.follicle for entry in part.entries)]
    single = [part.title for part in parts if any(entry.follicle == UNNAMED for entry in part.entries)]
    prefix, follicle_names = _split_titles(single)
    if nameless and len(named) > 1:
        raise InputError(f"{nameless[0].place} names no cow, and the other tables name several. Add a cow column.")
    shared = cow or next(iter(named), None) or prefix or ("cow" if len(single) > 1 else None)
    renamed = []
    for part in parts:
        own = part.title if len(whole_scans) > 1 else shared or (whole_scans or parts)[0].title
        follicle = follicle_names.get(part.title, part.title)
        if part.entries[0].cow is None:
            notes.append(f"{part.place}: there is no cow column, so the cow is called {own!r}.")
        if part.title in single:
            notes.append(f"{part.place}: there is no follicle column, so the follicle is called {follicle!r}.")
        if part.entries[0].cow is None or part.title in single:
            entries = [
                e._replace(cow=e.cow or own, follicle=follicle if e.follicle == UNNAMED else e.follicle)
                for e in part.entries
            ]
            part = part._replace(entries=entries)
        renamed.append(part)
    return renamed


def _split_titles(titles: list[str]) -> tuple[str, dict[str, str]]:
    """What the titles share at the start, and what sets each apart: `Cow1-BlueCurve` is Cow1's Blue."""
    if len(set(titles)) < 2:
        return "", {}
    words = [re.findall(r"[A-Z][a-z]+[0-9]*|[^\W_]+?(?=[A-Z][a-z]|[\W_]|$)|.", title) for title in titles]
    start = _shared_start([parts[:-1] for parts in words])
    end = _shared_start([parts[:start:-1] for parts in words])
    own = {title: "".join(parts[start : len(parts) - end]) for title, parts in zip(titles, words, strict=True)}
    return "".join(words[0][:start]).strip(" -_."), own


def _shared_start(lists: list[list[str]]) -> int:
    return len(list(itertools.takewhile(lambda words: len(set(words)) == 1, zip(*lists, strict=False))))
