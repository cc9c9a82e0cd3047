"""The sheets of an xlsx, xls or ods workbook. calamine gives an error or a bare formula as blank or 0."""

import io
import re
import struct
import zipfile
from collections.abc import Iterator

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
_XLS_SHEET = 0x85
_XLS_END = 0x0A
_XLS_FORMULA = 0x06
_XLS_CONSTANT = 0x205


def workbook_sheets(name: str, content: bytes) -> list[Sheet]:
    import python_calamine

    protected = InputError(f"{name} is encrypted with a password. Save a copy without one.")
    if content.startswith(COMPOUND) and "EncryptedPackage".encode("utf-16-le") in content:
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
    for sheet, row, column, text in _xls_faults(content) if content.startswith(COMPOUND) else ():
        grid = grids[sheet]
        grid += [[] for _ in range(row + 1 - len(grid))]
        grid[row] += [""] * (column + 1 - len(grid[row]))
        grid[row][column] = text
    visible = python_calamine.SheetVisibleEnum.Visible
    sheets = []
    for about, grid in zip(book.sheets_metadata, grids, strict=True):
        title = clean(about.name)
        if grid and title:
            place = f"{name}, sheet {title!r}"
            sheets.append(
                Sheet(place, title, typed_rows(grid), title, hidden=about.visible != visible)
            )
    return sheets


def _with_faults_as_text(parts: dict[str, bytes]) -> bytes:
    # Some libraries write <x:c> for <c>.
    parts = dict(parts)
    for name, part in parts.items():
        if name.startswith("xl/worksheets/"):
            parts[name] = _PREFIX.sub(rb"<\1", part)
    sheets = [part for name, part in parts.items() if name.startswith("xl/worksheets/")]
    # A program that cannot compute writes 0 for every result, and asks for all to be computed on opening.
    results = {match[2] for part in sheets for match in _XLSX_FORMULA.finditer(part)}
    placeholders = results <= {b"0", b"", None} and b'fullCalcOnLoad="1"' in parts.get(
        "xl/workbook.xml", b""
    )

    def in_xlsx(match: re.Match[bytes]) -> bytes:
        attributes, result = match.groups()
        if not placeholders and (result or b't="str"' in attributes):
            return match[0]
        return b'<c%s t="str"><v>%s</v></c>' % (
            re.sub(rb' t="\w+"', b"", attributes),
            NEVER_COMPUTED.encode(),
        )

    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, part in parts.items():
            if name.startswith("xl/worksheets/"):
                part = _XLSX_FORMULA.sub(in_xlsx, part).replace(b' t="e"', b' t="str"')
            elif name == "content.xml" and (b"table:formula" in part or b'"error"' in part):
                part = _ODS_CELL.sub(_in_ods, part)
            archive.writestr(name, part)
    return content.getvalue()


def _in_ods(match: re.Match[bytes]) -> bytes:
    attributes = match[1]
    shown = re.sub(rb"<[^<>]*>", b"", match[2] or b"").strip()
    is_formula = b"table:formula" in attributes
    others = re.sub(rb'table:formula="[^"]*"', b"", attributes)
    if b'value-type="error"' in attributes or (
        is_formula and re.fullmatch(rb"#\S+|Err:\d+", shown)
    ):
        text = shown or b"#VALUE!"
    elif is_formula and b"value" not in others and match[2] is None:
        text = NEVER_COMPUTED.encode()
    else:
        return match[0]
    repeats = b"".join(re.findall(rb' table:number-columns-repeated="\d+"', attributes))
    return (
        b'<table:table-cell%s office:value-type="string"><text:p>%s</text:p></table:table-cell>'
        % (repeats, text)
    )


def _xls_faults(content: bytes) -> list[tuple[int, int, int, str]]:
    """Return the sheet, row, column and text of each error.

    Formulas count as never computed if not one has a result.
    """
    import olefile

    with olefile.OleFileIO(io.BytesIO(content)) as compound:
        stream = compound.openstream("Workbook" if compound.exists("Workbook") else "Book").read()
    starts = [
        struct.unpack_from("<I", data)[0]
        for kind, data in _records(stream, 0)
        if kind == _XLS_SHEET
    ]
    errors: list[tuple[int, int, int, str]] = []
    blank = errors.copy()
    computed = False
    for sheet, start in enumerate(starts):
        for kind, data in _records(stream, start):
            if kind in (_XLS_FORMULA, _XLS_CONSTANT):
                (row, column) = struct.unpack_from("<HH", data)
                result = data[6:14]
                cell = (sheet, row, column)
                # 2: an error; 3: no text
                is_no_number = kind == _XLS_FORMULA and result.endswith(b"\xff\xff")
                special = result[0] if is_no_number else None
                if special == 2 or (kind == _XLS_CONSTANT and result[1]):
                    errors.append((*cell, _XLS_ERRORS.get(result[2 if special else 0], "#VALUE!")))
                if special == 3:
                    blank.append((*cell, NEVER_COMPUTED))
                computed |= kind == _XLS_FORMULA and special != 3
    return errors + ([] if computed else blank)


def _records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    while at + 4 <= len(stream):
        kind, length = struct.unpack_from("<HH", stream, at)
        if kind == _XLS_END:
            return
        yield kind, stream[at + 4 : at + 4 + length]
        at += 4 + length
