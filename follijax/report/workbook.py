"""`table.xlsx`: the study's tables as a journal prints them."""

import datetime
from collections.abc import Callable, Sequence
from pathlib import Path

import xlsxwriter

from follijax.files import atomic
from follijax.study import journal
from follijax.study.comparisons import Result
from follijax.study.description import Description
from follijax.study.design import StudyDesign
from follijax.study.units import FITTED, OBSERVED

MakeTable = Callable[[Sequence[Result], StudyDesign], journal.PrintedCells]

_WIDEST_COLUMN = 60  # In characters.
_SHEETS: dict[str, tuple[MakeTable, str]] = {
    "Groups": (journal.group_table, OBSERVED),
    "Differences": (journal.difference_table, OBSERVED),
    "Effects": (journal.effect_table, OBSERVED),
    "Left out": (journal.left_out_table, OBSERVED),
    "Fitted groups": (journal.group_table, FITTED),
    "Fitted differences": (journal.difference_table, FITTED),
}


def write_workbook(study: Description, path: Path) -> None:
    with atomic(path) as partial, xlsxwriter.Workbook(partial, {"in_memory": True}) as book:
        # With a fixed date, the same study gives the same file.
        book.set_properties({"created": datetime.datetime(2000, 1, 1)})
        for name, (make_table, source) in _SHEETS.items():
            tables = {}
            for scope, title in study.scopes().items():
                cells = make_table(study.results_in(scope, source), study.design)
                if cells:
                    tables[title] = cells
            if tables:
                _add_sheet(book, name, tables)
        texts = [*study.cautions(), *study.methods(), journal.LEGEND]
        _add_sheet(book, "Methods", {"Methods": [["Methods"], *([text] for text in texts)]})


def _add_sheet(
    book: xlsxwriter.Workbook, name: str, tables: dict[str, journal.PrintedCells]
) -> None:
    """Write the tables one below the other. Each one's title stands first in its heading."""
    sheet = book.add_worksheet(name)
    heading_style = book.add_format({"bold": True, "top": 1, "bottom": 1, "text_wrap": True})
    body_style = book.add_format({"valign": "top", "text_wrap": True})
    rows = []
    for title, (heading, *body) in tables.items():
        rows.append(([title, *heading[1:]], heading_style))
        rows += [(row, body_style) for row in [*body, []]]

    widths: dict[int, int] = {}
    for number, (row, style) in enumerate(rows):
        for column, text in enumerate(row):
            # Written as a string, a user's text cannot become a formula or a link.
            sheet.write_string(number, column, text, style)
            widths[column] = max(widths.get(column, 0), len(text))
    for column, width in widths.items():
        sheet.set_column(column, column, min(width + 2, _WIDEST_COLUMN))
