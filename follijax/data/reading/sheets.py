"""From a file or a DataFrame to rows of text, whatever the format, encoding and separator."""

import codecs
import contextlib
import csv
import datetime
import functools
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from follijax.data.reading.limits import MOST_BYTES, check_size, unzipped_workbook
from follijax.errors import InputError, require

Row = tuple[int, list[str]]
"""A row's number as its owner sees it, and its cells."""

HEADER_WITHIN = 200
_SEPARATORS = ("\t", ";", ",", "|", " ")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp932", "gbk"]
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff\xad]")
_SPACING = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")


class Sheet(NamedTuple):
    """`place` is how messages name it. `title` is the file's stem, or the name of one of several sheets."""

    place: str
    title: str
    rows: Iterable[Row]


def clean(text: str) -> str:
    """Text with single spaces, and no control characters that a terminal could act on."""
    if text.isascii() and text.isprintable() and "  " not in text:
        return text.strip()
    return _SPACING.sub(" ", _INVISIBLE.sub("", text)).strip()


def file_sheets(path: Path, encoding: str | None, score: Callable[[list[str]], int], notes: list[str]) -> list[Sheet]:
    """`score` says how much a row looks like a header, which decides between separators."""
    name = clean(str(path))
    try:
        check_size(name, path.stat().st_size)
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)  # a pipe reports no size
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from error
    check_size(name, len(content), "is over")
    if content.startswith(b"PK\x03\x04"):
        content = _with_errors_as_text(unzipped_workbook(name, content))
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook_sheets(name, clean(path.stem), content)
    text = _decode(name, content, encoding, notes)
    return [Sheet(name, clean(path.stem), _text_rows(name, text, _separator(name, text, score)))]


def frame_sheet(frame: Any) -> Sheet:
    frame = frame.reset_index() if any(frame.index.names) else frame
    cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    return Sheet("the DataFrame", "cow", _typed_rows(itertools.chain([frame.columns], cells)))


def _with_errors_as_text(parts: dict[str, bytes]) -> bytes:
    """calamine would give a cell that shows #DIV/0! as blank, and the value would silently go missing."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(b' t="e"', b' t="str"') if name.startswith("xl/") else part)
    return content.getvalue()


def _workbook_sheets(name: str, stem: str, content: bytes) -> list[Sheet]:
    import python_calamine

    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        grids = {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in book.sheet_names}
    except python_calamine.CalamineError as error:
        raise InputError(f"{name} is not a readable workbook ({error}). Save it again, or as CSV.") from error
    grids = {clean(title): grid for title, grid in grids.items() if grid}
    return [
        Sheet(f"{name}, sheet {title!r}", title if len(grids) > 1 else stem, _typed_rows(grid))
        for title, grid in grids.items()
    ]


def _typed_rows(grid: Iterable[Iterable[Any]]) -> Iterator[Row]:
    def text(value: Any) -> str:
        if isinstance(value, datetime.date | datetime.time):
            return value.isoformat()
        if isinstance(value, datetime.timedelta):
            return repr(value.total_seconds() / 86400)
        if isinstance(value, float):
            return repr(float(value)).removesuffix(".0")
        return "" if value is None else clean(str(value))

    return ((number, [text(value) for value in row]) for number, row in enumerate(grid, 1))


def _decode(name: str, content: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is None:
        encoding = _guess_encoding(content)
        if not encoding.startswith("utf"):
            notes.append(f"{name}: not UTF-8, so read as {encoding}. If names look wrong, give --encoding.")
    try:
        text = content.decode(encoding)
    except LookupError as error:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from error
    except UnicodeError as error:
        raise InputError(f"{name} is not text in {encoding}. Save it as UTF-8 CSV, or give --encoding.") from error
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    require("\0" not in text, f"{name} is neither a text table nor a workbook. Save it as CSV or xlsx.")
    return text


def _guess_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:2000]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        # A few accents give a detector too little to go on; whole words of other scripts do.
        if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
            return "cp1252"
        import charset_normalizer

        best = charset_normalizer.from_bytes(content[:100_000], cp_isolation=_CODE_PAGES).best()
        return best.encoding if best else "cp1252"
    return "utf-8"


def _separator(name: str, text: str, score: Callable[[list[str]], int]) -> str:
    def merit(separator: str) -> tuple[int, int]:
        best = 0
        with contextlib.suppress(InputError):  # a bad quote further down is reported when the rows are read
            for _, cells in itertools.islice(_text_rows(name, text[:200_000], separator), HEADER_WITHIN):
                best = max(best, score(cells))
        # Spaces also part the words of a title or header, so they count only if nothing else works.
        return (min(best, 1), 0) if separator == " " else (best, text.count(separator, 0, 2000))

    return max(_SEPARATORS, key=merit)


def _text_rows(name: str, text: str, separator: str) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    previous, clean_cell = 0, functools.lru_cache(65536)(clean)  # which also makes equal cells one object
    try:
        for cells in reader:
            # An unclosed quote would swallow the rows after it without a word.
            if reader.line_num > previous + 1 and any(_holds_rows(cell, separator) for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            yield previous + 1, list(map(clean_cell, cells))
            previous = reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, row {previous + 1}: {error}. Check the quotation marks there.") from error


def _holds_rows(cell: str, separator: str) -> bool:
    return re.search(rf"\n[^\n]*{re.escape(separator)}[0-9]", cell) is not None
