"""Rounded numbers, aligned tables, and text that any console can print."""

import html
import itertools
import math
import sys
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import TextIO

TERMINAL_WIDTH = 79
_CELL_WIDTHS = ((36, 24), (24, 24), (24, 13), (15, 11))  # Of a row's label, and of its values.
_SPELT_OUT = {
    "≤": "<=",
    "≥": ">=",
    "±": "+/-",
    "−": "-",
    "…": "...",
    "×": "x",
    "²": "^2",
    "–": "-",
    "\u0304": "_bar",
}
_MOST_DIGITS = 8
_SMALLEST_P = 0.001


def printable(text: str, stream: TextIO | None = None) -> str:
    """Spell out or escape the symbols if the stream lacks them, as a Windows code page does.

    By default the stream is standard output.
    """
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    if text.isascii() or encoding.lower().startswith("utf"):
        return text
    spelt_out = "".join(map(_spelt_out, text))
    return spelt_out.encode(encoding, "backslashreplace").decode(encoding)


def _spelt_out(character: str) -> str:
    name = unicodedata.name(character, "")
    if not name.startswith("GREEK"):
        return _SPELT_OUT.get(character, character)
    letter = name.split()[-1]
    return letter.capitalize() if character.isupper() else letter.lower()


def significant(value: float, digits: int) -> str:
    """Round to so many digits. Very small and very large numbers get an exponent."""
    in_exponent_form = f"{value:.{digits - 1}e}"
    rounded = float(in_exponent_form)
    if not rounded:
        return "0"
    if not 1e-4 <= abs(rounded) < 1e5:
        return in_exponent_form
    decimals = max(0, digits - 1 - _decade(rounded))
    return f"{rounded:.{decimals}f}"


def _decade(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def number(value: float, digits: int = 3) -> str:
    if math.isfinite(value):
        return significant(value, digits)
    if math.isnan(value):
        return ""
    return "open"


def p_text(p: float) -> str:
    if math.isnan(p):
        return ""
    return f"< {_SMALLEST_P}" if p < _SMALLEST_P else f"{p:.3f}"


def justified(value: float, error: float) -> str:
    """Round a value to the first digit of its error."""
    if not (value and error):
        return significant(value, 1)
    digits = _decade(value) - _decade(error) + 1
    return significant(value, min(max(digits, 1), _MOST_DIGITS))


def listed(names: Iterable[str], most: int = 12) -> str:
    """Return "a, b and c"."""
    names = list(names)
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    all_but_last = ", ".join(names[:-1])
    return " and ".join(filter(None, [all_but_last, *names[-1:]]))


def html_paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{html.escape(text)}</p>" for text in texts)


def wrapped(texts: Sequence[str], width: int = 100) -> list[str]:
    """What follows a line break is a command, and stays whole."""
    lines = []
    for whole in texts:
        text, _, command = printable(whole).partition("\n")
        filled = textwrap.fill(text, width, subsequent_indent="  ", break_on_hyphens=False)
        lines.append(f"{filled}\n    {command}" if command else filled)
    return lines


def html_table(table: Sequence[Sequence[str]]) -> str:
    """Return a table whose first row is its heading, with all text escaped."""
    tags = ["th"] + ["td"] * (len(table) - 1)
    rows = ""
    for tag, row in zip(tags, table, strict=True):
        cells = "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in row)
        rows += f"<tr>{cells}</tr>"
    return f"<table>{rows}</table>"


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def folded_table(table: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of a table for a terminal.

    Its cells are wrapped as little as will make it fit. Failing that, some columns go into a
    further block.
    """
    for label_width, value_width in _CELL_WIDTHS:
        cells = []
        for label, *values in table:
            value_cells = [_lines_of(value, value_width) for value in values]
            cells.append([_lines_of(label, label_width), *value_cells])
        blocks = _blocks_of_columns(cells)
        if len(blocks) == 1:
            break

    lines: list[str] = []
    for block in blocks:
        rows: list[Sequence[str]] = []
        for row in cells:
            own_cells = [row[column] for column in block]
            rows += itertools.zip_longest(*own_cells, fillvalue="")
        lines += ["", *aligned(rows)] if lines else aligned(rows)
    return lines


def _lines_of(cell: str, width: int) -> list[str]:
    return textwrap.wrap(printable(cell), width, break_on_hyphens=False) or [""]


def _blocks_of_columns(cells: list[list[list[str]]]) -> list[list[int]]:
    """Each block begins with the first column."""
    gap = 2
    widths = []
    for of_column in zip(*cells, strict=True):
        longest = max(len(line) for cell in of_column for line in cell)
        widths.append(gap + longest)
    blocks = [[0]]
    for column in range(1, len(widths)):
        if sum(widths[index] for index in [*blocks[-1], column]) > TERMINAL_WIDTH:
            blocks.append([0])
        blocks[-1].append(column)
    return blocks
