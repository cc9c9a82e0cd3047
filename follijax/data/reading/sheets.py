"""A sheet: rows of clean text."""

import datetime
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

HEADER_WITHIN = 200
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff\xad]")
_SPACING = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")


class Row(NamedTuple):
    number: int
    """As the sheet's owner sees it."""
    cells: list[str]

    def cell(self, position: int) -> str:
        """A row may end before its table does."""
        return self.cells[position] if position < len(self.cells) else ""


class Sheet(NamedTuple):
    """`place` is how messages name it.

    `title` is the file's stem, or the name of one of several sheets.
    """

    place: str
    title: str
    rows: Iterable[Row]
    name: str | None = None
    """In its workbook."""
    hidden: bool = False
    separator: str | None = None


def clean(text: str) -> str:
    """Text with single spaces, and no control characters that a terminal could act on."""
    if text.isascii() and text.isprintable() and "  " not in text:
        return text.strip()
    return _SPACING.sub(" ", _INVISIBLE.sub("", text)).strip()


def frame_sheet(frame: "pd.DataFrame") -> Sheet:
    frame = frame.reset_index() if any(frame.index.names) else frame
    cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    headers = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    return Sheet("the DataFrame", "cow", typed_rows(itertools.chain(headers, cells)))


def typed_rows(grid: Iterable[Iterable[object]]) -> Iterator[Row]:
    def text(value: object) -> str:
        if isinstance(value, datetime.date | datetime.time):
            return value.isoformat()
        if isinstance(value, datetime.timedelta):
            return f"{value.total_seconds() / 86400!r} d"
        if isinstance(value, float):
            return repr(float(value)).removesuffix(".0")
        return "" if value is None else clean(str(value))

    for number, row in enumerate(grid, 1):
        yield Row(number, [text(value) for value in row])
