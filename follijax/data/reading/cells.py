"""What one cell says: a number with its unit, a list of them, a missing value, or a mark."""

import functools
import math
import re
import unicodedata
from typing import NamedTuple

from follijax.conventions import CORPUS_LUTEUM, ESTRADIOL, PROGESTERONE, SIZE
from follijax.data.csv_text import FORMULA_STARTS
from follijax.data.reading.vocabulary import MARKS
from follijax.errors import InputError

UNITS = {
    SIZE: {"mm": 1.0, "cm": 10.0, "μm": 1e-3, "um": 1e-3},
    ESTRADIOL: {
        "pg/ml": 1.0,
        "ng/l": 1.0,
        "pmol/l": 1 / 3.671,
        "ng/ml": 1e3,
        "nmol/l": 1e3 / 3.671,
    },
    CORPUS_LUTEUM: {"mm": 1.0, "cm": 10.0},
    PROGESTERONE: {"ng/ml": 1.0, "μg/l": 1.0, "ug/l": 1.0, "nmol/l": 1 / 3.18, "pg/ml": 1e-3},
}
"""The first of each is the one that values are given in.

Other series keep the unit that they come in.
"""
NEVER_COMPUTED = "#FORMULA!"
"""Stands in a workbook's cell for a formula without a result."""
NUMBER = r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:e[+-]?[0-9]+)?"
_VALUE = re.compile(
    rf"(<=?|≤)? ?({NUMBER})(?: ?[x×] ?({NUMBER})| ?(?:±|\+/?-) ?{NUMBER})? ?([a-zμ/ ]*)"
)
_ERROR = re.compile(r"#[A-ZÄÖÜ/0]+[!?]|Err:\d+")
_SPELT_OUT_UNITS = {
    "mm": re.compile(r"mill?[ií]m[eè]t(?:er|re|ro)[sn]?"),
    "cm": re.compile(r"[cz]ent[ií]m[eè]t(?:er|re|ro)[sn]?"),
    "um": re.compile(r"mi[ck]r[oóô]m[eè]t(?:er|re|ro)[sn]?|microns?"),
}
_BETWEEN_ITEMS = re.compile(r" ?(?:[;/|&]|(?<!\d[eE])\+) ?|, |(?<=\d) (?=[\d<])")


class CellError(InputError):
    """What is wrong with a cell. The caller adds where it is."""


class Reading(NamedTuple):
    value: float | None
    below_limit: bool = False
    ended: bool = False
    ablated: bool = False


@functools.lru_cache(maxsize=65536)
def folded(text: str) -> str:
    """Lower case, with plain forms of digits, signs and letters, and no mark that forces text."""
    text = unicodedata.normalize("NFKC", text).lower().replace("−", "-")
    return _unforced(text).lstrip("'").strip()


def _unforced(text: str) -> str:
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def to_float(text: str) -> float:
    number = float(text.replace(",", "."))
    if not math.isfinite(number):
        raise CellError(
            f"{text[:40]!r} is not a finite number. Correct it, or leave the cell blank."
        )
    return number


def is_missing(text: str) -> bool:
    return folded(text) in MARKS["missing"]


def is_error(text: str) -> bool:
    return text == NEVER_COMPUTED or bool(_ERROR.fullmatch(text))


def refuse_error(text: str) -> None:
    if text == NEVER_COMPUTED:
        raise CellError(
            "this is a formula that was never computed. "
            "Open the workbook in a spreadsheet, and save it."
        )
    if _ERROR.fullmatch(text):
        raise CellError(f"{text!r} is a spreadsheet's error. Correct it, or leave the cell blank.")


@functools.lru_cache(maxsize=65536)
def name_in(text: str) -> str | None:
    """Return a cow's or follicle's name, as text. A ditto mark, like a blank, is none."""
    if is_missing(text) or text.lower() in MARKS["ditto"]:
        return None
    refuse_error(text)
    text = unicodedata.normalize("NFC", _unforced(text))
    is_escaped = text.startswith("'") and text[1:].startswith(FORMULA_STARTS)
    return text.removeprefix("'") if is_escaped else text


@functools.lru_cache(maxsize=65536)
def label_in(text: str) -> str | None:
    """A name that may be a number. pandas writes follicle 1 as 1.0 if its column has gaps."""
    label = name_in(text)
    if label and label.removesuffix(".0").isdigit():
        return label.removesuffix(".0")
    return label


def covariate_in(text: str) -> float | str | None:
    """Return a number if the cell holds one, and otherwise its text."""
    if is_error(text):
        return None
    word = folded(text)
    # A long run of digits, or a code such as 12E3, is a name.
    if re.fullmatch(NUMBER, word) and len(text) < 20 and "e" not in word:
        return to_float(word)
    return name_in(text)


def flag_in(text: str) -> bool:
    if not is_missing(text) and folded(text) not in MARKS["yes"] | MARKS["no"]:
        raise CellError(f"{text[:40]!r} is neither true nor false. Write one of those.")
    return folded(text) in MARKS["yes"]


def with_short_units(text: str) -> str:
    """Return folded text with "mm" for "millimetres", and so on."""
    for symbol, words in _SPELT_OUT_UNITS.items():
        text = words.sub(symbol, text)
    return text


def scale_of(unit: str, series: str) -> float:
    if series not in UNITS:
        return 1.0
    spelling = with_short_units(folded(unit)).replace(" ", "")
    scale = UNITS[series].get(spelling)
    if scale is None:
        raise CellError(
            f"{unit[:40]!r} is not a unit for this column. "
            f"Use {', '.join(list(UNITS[series])[:3])}."
        )
    return scale


@functools.lru_cache(maxsize=65536)
def reading_in(text: str, series: str, unit: str | None) -> Reading | None:
    """None if missing.

    A unit in the cell outranks `unit`. Of a mean ± its error, the mean is taken.
    """
    word = folded(text)
    if word in MARKS["missing"]:
        return None
    spellings = {word.rstrip("."), word.replace(" ", "")}
    if not spellings.isdisjoint(MARKS["not_seen"]):
        return Reading(None, below_limit=True)
    mark = word.rstrip(".")
    if series == SIZE and mark in MARKS["ovulated"] | MARKS["ablated"]:
        return Reading(None, ended=True, ablated=mark in MARKS["ablated"])
    if not (match := _VALUE.fullmatch(word)):
        refuse_error(text)
        what = "a finite number" if word.lstrip("+-") in ("nan", "inf", "infinity") else "a number"
        raise CellError(
            f"{text[:40]!r} is not {what}. Write a number, <5 or ND, or leave the cell blank."
        )
    below, first, second, cell_unit = match.groups()
    axes = [to_float(number) for number in (first, second) if number]
    if min(axes) < 0 and series in UNITS:
        raise CellError(f"{text[:40]!r} is negative. Correct it, or leave the cell blank.")
    if cell_unit and series not in UNITS and cell_unit != unit:
        raise CellError(f"{text[:40]!r} has a unit of its own. Put the unit in the header.")
    unit = cell_unit or unit
    value = sum(axes) / len(axes)
    if unit:
        value *= scale_of(unit, series)
    if value == 0 and (series == SIZE or below):
        return Reading(None, below_limit=True)
    return Reading(value if value == axes[0] else rounded(value), bool(below))


@functools.lru_cache(maxsize=65536)
def items_in(text: str, commas_part: bool) -> tuple[str, ...]:
    """Return the parts of a cell that lists several follicles.

    A comma without a space separates them only if it is not a decimal comma.
    """
    is_a_mark = is_missing(text) or folded(text) in MARKS["not_seen"]
    if is_a_mark or "+/-" in text or _ERROR.fullmatch(text):
        return (text,)
    return tuple(
        filter(None, _BETWEEN_ITEMS.split(re.sub(r", ?", ";", text) if commas_part else text))
    )


def mean_of(readings: list[Reading]) -> Reading:
    """Return the mean of the measured axes or replicates.

    If none was measured, return the most informative mark.
    """
    values = [
        reading.value
        for reading in readings
        if reading.value is not None and not reading.below_limit
    ]
    if len(values) > 1:
        return Reading(rounded(sum(values) / len(values)))
    if values:
        return Reading(values[0])
    return max(readings, key=lambda reading: (reading.ended, reading.value or 0))


def rounded(value: float) -> float:
    """Without the last bits' noise that a unit or a mean brings: 0.62 cm is 6.2 mm."""
    return float(f"{value:.15g}")
