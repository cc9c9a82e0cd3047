"""From a file to its sheets, whatever the format, encoding and separator."""

import codecs
import contextlib
import csv
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import charset_normalizer

from follijax.data.reading.limits import MOST_BYTES, check_size
from follijax.data.reading.sheets import HEADER_WITHIN, Row, Sheet, clean
from follijax.data.reading.workbooks import COMPOUND, ZIP, workbook_sheets
from follijax.errors import InputError, require

_SEPARATORS = ("\t", ";", ",", "|")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1250",
    "cp1251",
    "cp1252",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp1257",
    "cp932",
    "gbk",
]
COMPLETE_HEADER = 100
"""What a row's score gains if it is a complete header. Beyond that, each known column counts 1."""
# How much of a file is enough to judge by.
_START = 2000
_ENOUGH_FOR_ENCODING = 100_000
_ENOUGH_FOR_HEADER = 200_000


def content_of(path: Path) -> bytes:
    name = clean(str(path))
    try:
        check_size(name, path.stat().st_size)
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)  # a pipe reports no size
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from error
    check_size(name, len(content), "is over")
    return content


def file_sheets(
    path: Path,
    content: bytes,
    encoding: str | None,
    score: Callable[[list[str]], int],
    notes: list[str],
) -> list[Sheet]:
    """`score` says how much a row looks like a header, which decides between separators."""
    name = clean(str(path))
    if content.startswith((ZIP, COMPOUND)):
        return workbook_sheets(name, content)
    text = _decode(name, content, encoding, notes)
    separator = _separator(name, text, score)
    return [Sheet(name, clean(path.stem), _text_rows(name, text, separator), separator=separator)]


def _decode(name: str, content: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is None:
        encoding = _guess_encoding(content)
        if not encoding.startswith("utf"):
            notes.append(
                f"{name}: not UTF-8, so read as {encoding}. If names look wrong, give --encoding."
            )
    try:
        text = content.decode(encoding)
    except LookupError as error:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from error
    except UnicodeError as error:
        raise InputError(
            f"{name} is not text in {encoding}. Save it as UTF-8 CSV, or give --encoding."
        ) from error
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    require(
        "\0" not in text, f"{name} is neither a text table nor a workbook. Save it as CSV or xlsx."
    )
    return text


def _guess_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:_START]
    if start.count(0) > len(start) / 4:
        # In UTF-16, the high byte of a Latin letter is 0.
        odd_zeros = start[1::2].count(0)
        even_zeros = start[::2].count(0)
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        # A few accents give a detector too little to go on; whole words of other scripts do.
        if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
            return "cp1252"
        sample = content[:_ENOUGH_FOR_ENCODING]
        best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        return best.encoding if best else "cp1252"
    return "utf-8"


def _separator(name: str, text: str, score: Callable[[list[str]], int]) -> str:
    """Return the separator under which a row looks most like a header, or else the commonest."""
    candidates = [separator for separator in _SEPARATORS if separator in text] or [","]
    scores = {separator: _header_score(name, text, separator, score) for separator in candidates}
    start = text[:_START]
    best = max(candidates, key=lambda separator: (scores[separator], start.count(separator)))

    # Spaces also part the words of a title or header, so they count only if nothing else works.
    parts_known_headers = scores[best] >= 2 and best in text
    if scores[best] > COMPLETE_HEADER or parts_known_headers:
        return best
    return " " if _header_score(name, text, " ", score) > COMPLETE_HEADER else best


def _header_score(name: str, text: str, separator: str, score: Callable[[list[str]], int]) -> int:
    rows = _text_rows(name, text[:_ENOUGH_FOR_HEADER], separator)
    best = 0
    # A bad quote further down is reported when the rows are read.
    with contextlib.suppress(InputError):
        for row in itertools.islice(rows, HEADER_WITHIN):
            best = max(best, score(row.cells))
            if best > COMPLETE_HEADER:
                break
    return best


def _text_rows(name: str, text: str, separator: str) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    # The cache also makes equal cells one object, which saves memory.
    clean_cell = functools.lru_cache(65536)(clean)
    previous = 0  # The line on which the last row ended.
    try:
        for cells in reader:
            # An unclosed quote would swallow the rows after it without a word.
            spans_lines = reader.line_num > previous + 1
            if spans_lines and any(_holds_rows(cell, separator) for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            yield Row(previous + 1, list(map(clean_cell, cells)))
            previous = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{name}, row {previous + 1}: {error}. Check the quotation marks there."
        ) from error


def _holds_rows(cell: str, separator: str) -> bool:
    return re.search(rf"\n[^\n]*{re.escape(separator)}[0-9]", cell) is not None
