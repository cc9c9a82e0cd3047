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
    rounded = float(f"{value:.{digits - 1}e}")
    if not rounded or not 1e-4 <= abs(rounded) < 1e5:
        return f"{rounded:.{digits - 1}e}" if rounded else "0"
    return f"{rounded:.{max(0, digits - 1 - math.floor(math.log10(abs(rounded))))}f}"


def number(value: float, digits: int = 3) -> str:
    if math.isfinite(value):
        return significant(value, digits)
    if math.isnan(value):
        return ""
    return "open"


def p_text(p: float) -> str:
    return "" if math.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"


def justified(value: float, error: float) -> str:
    """Down to the first digit of the error."""
    if value and error:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1
    else:
        digits = 1
    return significant(value, min(max(digits, 1), 8))


def listed(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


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
    rows = []
    for tag, row in zip(tags, table, strict=True):
        rows.append("".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in row))
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def folded_table(table: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of a table for a terminal.

    Its cells are wrapped as little as will make it fit. Failing that, some columns go into a further
    block.
    """
    for label_width, value_width in _CELL_WIDTHS:
        cells = [
            [_lines_of(label, label_width), *(_lines_of(value, value_width) for value in values)]
            for label, *values in table
        ]
        blocks = _blocks_of_columns(cells)
        if len(blocks) == 1:
            break

    lines = []
    for block in blocks:
        rows = [
            itertools.zip_longest(*(row[index] for index in block), fillvalue="") for row in cells
        ]
        lines += ["", *aligned([line for row in rows for line in row])]
    return lines[1:]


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
