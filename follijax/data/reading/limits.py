"""The size of input that is refused: far above real use, and below what would exhaust a machine."""

import collections
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator

from follijax.data.reading.sheets import Row
from follijax.errors import InputError, require

MOST_BYTES = 50_000_000
MOST_CELLS = 20_000_000
MOST_COWS = 10_000
MOST_FOLLICLES = 200
_OTHER_LABELS = (
    50  # rows of hormones and other structures; the exact count comes once they are told apart
)

_XLSX_CELL = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{1,9})([0-9]{1,12})["']""")
_ODS_TAG = re.compile(rb"<table:(table-row|table-cell|covered-table-cell|table)(\s[^<>]*)?/?>")
_ODS_REPEAT = re.compile(rb"""-repeated\s*=\s*["']([0-9]{1,15})""")


def check_labels(
    place: str,
    rows: Iterable[Row],
    at_cow: int | None,
    at_wave: int | None,
    at_follicle: int | None,
) -> None:
    """Refuse at the row that passes a limit. The last arguments are positions of columns."""
    follicles: dict[tuple[str, str], set[str]] = collections.defaultdict(set)
    cows = set()
    cow = ""
    wave = ""
    last = max(at_cow or 0, at_wave or 0, at_follicle or 0)
    for row in rows:
        cells = row.cells
        if len(cells) > last:
            cow = cow if at_cow is None else cells[at_cow] or cow
            wave = wave if at_wave is None else cells[at_wave] or wave
            cows.add(cow)
            names = follicles[cow, wave]
            names.add(cells[at_follicle] if at_follicle is not None else "")
            has_too_many_cows = len(cows) - ("" in cows) > MOST_COWS
            if has_too_many_cows or len(names) > MOST_FOLLICLES + _OTHER_LABELS:
                raise InputError(
                    f"{place}, row {row.number}: over the limit of {MOST_COWS:,} cows, or of "
                    f"{MOST_FOLLICLES} follicles in a wave. Split the file, or check the cow and "
                    "follicle columns."
                )


def check_size(name: str, size: int, verb: str = "is") -> None:
    require(
        size <= MOST_BYTES,
        f"{name} {verb} {size / 1e6:.0f} MB; the limit is {MOST_BYTES / 1e6:.0f} MB. Split it.",
    )


def unzipped_workbook(name: str, content: bytes) -> dict[str, bytes]:
    """Return the files inside a workbook, by name.

    A small archive can expand hugely, and one far-off cell makes a reader allocate all the cells
    before it.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(name, sum(member.file_size for member in archive.infolist()), "expands to")
            # Reading verifies the declared sizes: it stops there, and then fails the checksum.
            parts = {
                member.filename: archive.open(member).read(MOST_BYTES)
                for member in archive.infolist()
            }
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, OSError) as error:
        raise InputError(f"{name} is a damaged workbook. Save it again, or as CSV.") from error
    cells = 0
    for part, xml in parts.items():
        cells += sum(_ods_areas(xml)) if part == "content.xml" else _xlsx_area(xml)
    require(
        cells <= MOST_CELLS,
        f"{name} spans {cells:,} cells; the limit is {MOST_CELLS:,}. Delete stray cells.",
    )
    return parts


def _xlsx_area(xml: bytes) -> int:
    references = _XLSX_CELL.findall(xml)
    names = {column.upper() for column, _ in references}
    last_name = max(names, key=lambda name: (len(name), name), default=b"")
    columns = 0
    for letter in last_name:  # A is 1, Z is 26 and AA is 27.
        columns = 26 * columns + letter - ord("A") + 1
    return columns * max((int(row) for _, row in references), default=0)


def _ods_areas(xml: bytes) -> Iterator[int]:
    row = column = rows = columns = 0
    for tag, attributes in _ODS_TAG.findall(xml):
        repeated = _ODS_REPEAT.search(attributes)
        repeat = int(repeated[1]) if repeated else 1
        if tag == b"table":
            yield rows * columns
            row = rows = columns = 0
        elif tag == b"table-row":
            row = row + repeat
            column = 0
        else:
            column += repeat
            if b"value" in attributes:
                rows = row
                columns = max(columns, column)
    yield rows * columns
