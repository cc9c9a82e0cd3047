"""The sheets of an xlsx, xls or ods workbook.

calamine gives an error, or a formula without a result, as blank or 0. So those are found here.
"""

import io
import re
import struct
import zipfile
from collections.abc import Iterator

import olefile
import python_calamine

from follijax.data.reading.cells import NEVER_COMPUTED
from follijax.data.reading.limits import unzipped_workbook
from follijax.data.reading.sheets import Sheet, clean, typed_rows
from follijax.errors import InputError

ZIP = b"PK\x03\x04"
COMPOUND = b"\xd0\xcf\x11\xe0"
_XLSX_FORMULA = re.compile(
    rb"<c( [^<>]*)><f(?:[^<>]*/>|[^<>]*>[^<>]*</f>)(?:<v>([^<>]*)</v>|<v ?/>)?</c>"
)
_PREFIX = re.compile(rb"<(/?)\w+:(?=[cfv][ />])")
_ODS_CELL = re.compile(rb"<table:table-cell( [^<>]*?)(?:/>|>(.*?)</table:table-cell>)", re.DOTALL)
_XLS_ERRORS = {
    0: "#NULL!",
    7: "#DIV/0!",
    15: "#VALUE!",
    23: "#REF!",
    29: "#NAME?",
    36: "#NUM!",
    42: "#N/A",
}
_WORKSHEETS = "xl/worksheets/"

# The kinds of record in an xls file.
_XLS_SHEET = 0x85
_XLS_END = 0x0A
_XLS_FORMULA = 0x06
_XLS_CONSTANT = 0x205  # A truth value or an error.
_XLS_RECORD_HEAD = struct.Struct("<HH")  # Its kind and its length.
_XLS_CELL_HEAD = struct.Struct("<HHH")  # Its row, its column and its format.

# A formula's result has 8 bytes. If they end in this mark, they are no number but one of these.
_XLS_NO_NUMBER = b"\xff\xff"
_XLS_RESULT_ERROR = 2
_XLS_RESULT_BLANK = 3


def workbook_sheets(name: str, content: bytes) -> list[Sheet]:
    protected = InputError(f"{name} is encrypted with a password. Save a copy without one.")
    is_xls = content.startswith(COMPOUND)
    if is_xls and "EncryptedPackage".encode("utf-16-le") in content:
        raise protected
    if content.startswith(ZIP):
        parts = unzipped_workbook(name, content)
        if b"encryption-data" in parts.get("META-INF/manifest.xml", b""):
            raise protected
        content = _with_faults_as_text(parts)

    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        grids = [
            book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in book.sheet_names
        ]
    except python_calamine.PasswordError as error:
        raise protected from error
    except python_calamine.CalamineError as error:
        raise InputError(
            f"{name} is not a readable workbook ({error}). Save it again, or as CSV."
        ) from error
    if is_xls:
        for (sheet, row, column), text in _xls_faults(content).items():
            _write(grids[sheet], row, column, text)

    sheets = []
    for about, grid in zip(book.sheets_metadata, grids, strict=True):
        title = clean(about.name)
        is_hidden = about.visible != python_calamine.SheetVisibleEnum.Visible
        if grid and title:
            place = f"{name}, sheet {title!r}"
            sheets.append(Sheet(place, title, typed_rows(grid), name=title, hidden=is_hidden))
    return sheets


def _write(grid: list[list], row: int, column: int, text: str) -> None:
    """Write a cell, which may lie beyond what calamine took for the end of the sheet."""
    while len(grid) <= row:
        grid.append([])
    cells = grid[row]
    while len(cells) <= column:
        cells.append("")
    cells[column] = text


def _with_faults_as_text(parts: dict[str, bytes]) -> bytes:
    """Return an xlsx or ods file in which errors and formulas without a result are text."""
    # Some libraries write <x:c> for <c>.
    sheets = {
        name: _PREFIX.sub(rb"<\1", part)
        for name, part in parts.items()
        if name.startswith(_WORKSHEETS)
    }

    # A program that cannot compute writes 0 for every result, and asks for all to be computed on
    # opening.
    results = {result for part in sheets.values() for _, result in _XLSX_FORMULA.findall(part)}
    asks_to_compute = b'fullCalcOnLoad="1"' in parts.get("xl/workbook.xml", b"")
    are_placeholders = asks_to_compute and results <= {b"0", b""}

    def in_xlsx(formula: re.Match[bytes]) -> bytes:
        attributes, result = formula.groups()
        has_result = result or b't="str"' in attributes
        if has_result and not are_placeholders:
            return formula.group()
        untyped = re.sub(rb' t="\w+"', b"", attributes)
        return b'<c%s t="str"><v>%s</v></c>' % (untyped, NEVER_COMPUTED.encode())

    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, part in parts.items():
            if name in sheets:
                part = _XLSX_FORMULA.sub(in_xlsx, sheets[name])
                part = part.replace(b' t="e"', b' t="str"')
            elif name == "content.xml" and (b"table:formula" in part or b'"error"' in part):
                part = _ODS_CELL.sub(_in_ods, part)
            archive.writestr(name, part)
    return content.getvalue()


def _in_ods(cell: re.Match[bytes]) -> bytes:
    attributes, body = cell.groups()
    shown = re.sub(rb"<[^<>]*>", b"", body or b"").strip()
    is_formula = b"table:formula" in attributes
    other_attributes = re.sub(rb'table:formula="[^"]*"', b"", attributes)
    shows_error = is_formula and re.fullmatch(rb"#\S+|Err:\d+", shown)

    if shows_error or b'value-type="error"' in attributes:
        text = shown or b"#VALUE!"
    elif is_formula and b"value" not in other_attributes and body is None:
        text = NEVER_COMPUTED.encode()
    else:
        return cell.group()
    repeats = b"".join(re.findall(rb' table:number-columns-repeated="\d+"', attributes))
    as_text = (
        b'<table:table-cell%s office:value-type="string"><text:p>%s</text:p></table:table-cell>'
    )
    return as_text % (repeats, text)


def _xls_faults(content: bytes) -> dict[tuple[int, int, int], str]:
    """Return the text of each error, by its sheet, row and column.

    Formulas count as never computed if not one has a result.
    """
    errors = {}
    blanks = {}
    has_results = False
    for place, kind, value in _xls_cells(content):
        if kind == _XLS_CONSTANT:
            code, is_error = value
            if is_error:
                errors[place] = _XLS_ERRORS.get(code, "#VALUE!")
            continue

        result_kind, _, code, *_ = value
        is_number = not value.endswith(_XLS_NO_NUMBER)
        if not is_number and result_kind == _XLS_RESULT_BLANK:
            blanks[place] = NEVER_COMPUTED
            continue
        has_results = True
        if not is_number and result_kind == _XLS_RESULT_ERROR:
            errors[place] = _XLS_ERRORS.get(code, "#VALUE!")
    return errors if has_results else errors | blanks


def _xls_cells(content: bytes) -> Iterator[tuple[tuple[int, int, int], int, bytes]]:
    """Yield the place, the kind and the value of each formula and constant."""
    with olefile.OleFileIO(io.BytesIO(content)) as compound:
        stream_name = "Workbook" if compound.exists("Workbook") else "Book"
        stream = compound.openstream(stream_name).read()
    sheets = [data for kind, data in _records(stream, 0) if kind == _XLS_SHEET]
    for sheet, about in enumerate(sheets):
        (start,) = struct.unpack_from("<I", about)
        for kind, data in _records(stream, start):
            if kind in (_XLS_FORMULA, _XLS_CONSTANT):
                row, column, _ = _XLS_CELL_HEAD.unpack_from(data)
                value_size = 8 if kind == _XLS_FORMULA else 2
                value = data[_XLS_CELL_HEAD.size :][:value_size]
                yield (sheet, row, column), kind, value


def _records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """Yield the kind and the data of each record from this offset to the next end mark."""
    while at + _XLS_RECORD_HEAD.size <= len(stream):
        kind, length = _XLS_RECORD_HEAD.unpack_from(stream, at)
        if kind == _XLS_END:
            return
        start = at + _XLS_RECORD_HEAD.size
        at = start + length
        yield kind, stream[start:at]
