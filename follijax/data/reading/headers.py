"""What each column holds, from its header."""

import functools
import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

from follijax.data.reading.cells import UNITS, CellError, folded
from follijax.data.reading.times import time_in
from follijax.errors import unknown_name

TIME_ROLES = ("day", "date", "time")
ROLES = ("cow", "wave", *TIME_ROLES, "ovary", "follicle", "diameter", "e2", "unit", "below_limit", "ignore")

_ID = r"(?: ?(?:id|no|nr|num|number|nummer|name|label|code|tag))?"
_FOLLICLE = r"(?:follicles?|follikel|foll?|f)"
_SIZE = r"(?:diameters?|diam|dia|size|durchmesser|dm|grosse|groesse|ø)"
_AXIS = (
    r"(?:(?:long|short|major|minor|lange|kurze|max|min) ?(?:axis|achse)?|length|width|height|lange|laenge"
    r"|breite|hohe|hoehe|(?:axis|achse|d|diam|diameter|durchmesser) ?[12ab])"
)
_SIDE = r"(?:left|right|links|rechts|lo|ro|li|re|l|r)"
_PATTERNS = {
    "cow": rf"(?:cow|animal|heifer|subject|kuh|tier|rind|farse|ear ?tag|ohrmarke|ohrmarken){_ID}",
    "wave": rf"(?:follicular |follicle |follikel ?)?(?:wave|welle){_ID}",
    "day": rf"(?:(?:cycle|study|scan|sample|sampling|zyklus|versuchs|untersuchungs) ?)?(?:days?|tage?){_ID}"
    r"(?: (?:of|after|post|since|from|relative|nach|seit|im) .*)?"
    r"|(?:time |zeit )?(?:in )?(?:hours?|stunden?|d|days|tage)",
    "date": r"(?:(?:scan|sample|sampling|exam|examination|collection|untersuchungs|proben) ?)?"
    r"(?:date|datum)(?: ?(?:and |und )?(?:time|zeit|uhrzeit)| of .*)?|time ?stamp",
    "time": r"time|time of day|time ?point|clock|zeit|uhrzeit|zeitpunkt|t",
    "ovary": r"ovary|ovar|ovarium|eierstock|side|seite|ovary side",
    "follicle": rf"(?:{_FOLLICLE}|structure){_ID}",
    "diameter": rf"(?:mean |average |mittlerer )?(?:(?:{_FOLLICLE}|follicular) ?)?{_SIZE}",
    "axis": rf"(?:{_FOLLICLE} ?)?(?:{_SIZE} )?{_AXIS}(?: {_SIZE})?",
    "e2": r"(?:(?:plasma|serum|blood|blut) ?)?(?:17 ?(?:β|b|beta|ss) ?)?(?:(?:o|oe|e)stradiol|e ?2|oe2)"
    r"(?: ?17 ?(?:β|b|beta|ss))?(?: (?:e2|plasma|serum|conc|concentration|level|konzentration))*",
    "unit": r"units?|einheit",
    "below_limit": r"below (?:detection )?limit|below lod|censored",
}
_NAMED_FOLLICLE = re.compile(
    rf"(?:{_SIZE} )?(?P<name>(?:{_SIDE} ?)?{_FOLLICLE} ?(?:{_SIDE} ?)?\d+(?: {_SIDE})?|{_SIDE} ?\d+|{_FOLLICLE} [a-z]"
    rf"|(?:df|sf|dominant|subordinate)(?: {_FOLLICLE})? ?\d*|(?:follicle|follikel) (?:blue|green|orange|red))"
    rf"(?P<axis> (?:{_AXIS}|[abxy]))?(?: {_SIZE})?"
)
_OTHER_STRUCTURE = re.compile(r"(?:cl|corpus luteum|gelbkorper|gelbkoerper|p ?4|progesterone?|fsh|lh|notes?)(?: ?\d+)?")
_UNIT = re.compile(
    r"(?:\bin )?(?<![a-z])(mm|cm|μm|um|(?:[pnμum]g|[pnμ]mol)[ /_.]*(?:per[ _])?[md]? ?l)(?:\^?-1)?(?![a-z])"
)
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")


class Column(NamedTuple):
    """`follicle` is set if the header names one, and `time` if the header is a day or a date."""

    position: int
    header: str
    role: str
    unit: str | None = None
    follicle: str | None = None
    time: str | None = None


def _words(text: str) -> str:
    text = unicodedata.normalize("NFKD", text.replace("ß", "ss"))
    return " ".join(re.findall(r"[^\W_]+", "".join(c for c in text if not unicodedata.combining(c))))


@functools.lru_cache(maxsize=4096)
def classify(header: str) -> Column:
    """A column as its header alone describes it."""
    text, unit = folded(header[:200]), None
    if match := _UNIT.search(text):
        unit = re.sub(r"(g|mol)[ /_.]*(?:per[ _])?", r"\1/", match[1]).replace(" ", "")
        text = text[: match.start()] + " " + text[match.end() :]
    aside = _words(" ".join(_BRACKETS.findall(text)))
    for words, extra in ((_words(text), ""), (_words(_BRACKETS.sub(" ", text)), aside)):
        role = next((role for role, pattern in _PATTERNS.items() if re.fullmatch(pattern, words)), None)
        if role in TIME_ROLES:
            hours = extra in ("h", "hr", "hrs", "hours") or bool(re.match(r"(time |zeit )?(in )?(hour|stunde)", words))
            return Column(0, header, role, "h" if hours else None)
        if role == "follicle" and unit or not words and unit in UNITS["diameter"]:  # noqa: RUF021
            role = "diameter"
        if role:
            return Column(0, header, role, unit or extra or None)
        if match := _NAMED_FOLLICLE.fullmatch(words):
            role = "axis" if match["axis"] else "diameter"
            return Column(0, header, role, unit or extra or None, _as_written(header, match["name"]))
    return Column(0, header, "other" if _OTHER_STRUCTURE.fullmatch(words) else "unknown", unit)


def _as_written(header: str, name: str) -> str:
    match = re.search(r"[\W_]*".join(map(re.escape, name.split())), header, re.IGNORECASE)
    return match[0] if match else name


def parse_roles(columns: Mapping[str, str]) -> dict[str, Column]:
    """The user's own {header: "role"} or {header: "role unit"}, by folded header."""
    chosen = {}
    for header, text in columns.items():
        role, _, unit = text.strip().partition(" ")
        if role not in ROLES:
            raise unknown_name("column role", role, ROLES)
        chosen[folded(header)] = Column(0, header, role, unit or classify(header).unit)
    return chosen


def columns_of(cells: list[str], chosen: Mapping[str, Column]) -> list[Column] | None:
    """The columns, if these cells are the header of a table of measurements."""
    columns = [chosen.get(folded(cell), classify(cell))._replace(position=i) for i, cell in enumerate(cells)]
    columns = _settle_ambiguous(columns)
    roles = {column.role for column in columns}
    if not roles & set(TIME_ROLES):
        return _with_day_columns(columns)
    return columns if roles & {"diameter", "axis", "e2"} else None


def _settle_ambiguous(columns: list[Column]) -> list[Column]:
    """`Tag` is a day in German and an ear tag in English; `ID` names whatever has no other column."""
    roles, words = {c.role for c in columns}, {_words(folded(c.header)) for c in columns}
    long = any(c.role in ("diameter", "axis") and c.follicle is None for c in columns)
    meanings = {"id": "cow" if "cow" not in roles else "follicle" if long and "follicle" not in roles else None}
    if "cow" not in roles and words & {"day", "days", "date"}:
        meanings = {"tag": "cow"} | ({} if "tag" in words else meanings)
    return [
        c._replace(role=role) if c.role != "ignore" and (role := meanings.get(_words(folded(c.header)))) else c
        for c in columns
    ]


def _with_day_columns(columns: list[Column]) -> list[Column] | None:
    def as_day(column: Column) -> Column:
        text = _BRACKETS.sub("", _UNIT.sub("", folded(column.header))).strip(" _").removeprefix("x")
        try:
            time_in(text)
        except CellError:
            return column
        return column if column.role == "ignore" else column._replace(role="diameter", time=text, follicle=None)

    columns = [as_day(column) for column in columns]
    labelled = any(column.role == "follicle" for column in columns)
    if not labelled and columns and not columns[0].header:
        columns[0] = columns[0]._replace(role="follicle")
        labelled = all(c.time or not c.header for c in columns[1:])
    return columns if labelled and sum(column.time is not None for column in columns) >= 2 else None
