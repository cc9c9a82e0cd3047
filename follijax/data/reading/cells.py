"""What one cell says: a number with its unit, a missing value, or a mark."""

import functools
import math
import re
import unicodedata
from typing import NamedTuple

from follijax.data.csv_text import FORMULA_STARTS

UNITS = {
    "diameter": {"mm": 1.0, "cm": 10.0, "μm": 1e-3, "um": 1e-3},
    "e2": {"pg/ml": 1.0, "ng/l": 1.0, "pmol/l": 1 / 3.671, "ng/ml": 1e3, "nmol/l": 1e3 / 3.671},
}
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "-", "--", "–", "—", ".", "null", "k.a."}
_NOT_SEEN = {"nd", "n.d", "n/d", "nn", "n.n", "bdl", "bld", "blq", "<lod", "<loq", "not seen", "not detected"}
_OVULATED = {"ov", "ov.", "ovul", "ovulated", "ovulation", "ovuliert"}
_FLAGS = {"true": True, "wahr": True, "yes": True, "ja": True, "y": True, "1": True}
_FLAGS |= {"false": False, "falsch": False, "no": False, "nein": False, "n": False, "0": False}
NUMBER = r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:e[+-]?[0-9]+)?"
_VALUE = re.compile(rf"(<=?|≤)? ?({NUMBER})(?: ?[x×] ?({NUMBER}))? ?([a-zμ/ ]*)")


class CellError(ValueError):
    """What is wrong with a cell. The caller adds where it is."""


class Reading(NamedTuple):
    """The last three fields of a `Measurement`."""

    value: float | None
    below_limit: bool = False
    ovulated: bool = False


def folded(text: str) -> str:
    """Lower case, with plain forms of digits, signs and letters, and no mark that forces text."""
    text = unicodedata.normalize("NFKC", text).lower().replace("−", "-")
    return _unforced(text).lstrip("'").strip()


def _unforced(text: str) -> str:
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def to_float(text: str) -> float:
    number = float(text.replace(",", "."))
    if not math.isfinite(number):
        raise CellError(f"{text[:40]!r} is not a finite number. Correct it, or leave the cell blank.")
    return number


@functools.lru_cache(maxsize=65536)
def is_missing(text: str) -> bool:
    return folded(text) in _MISSING


@functools.lru_cache(maxsize=65536)
def name_in(text: str) -> str | None:
    """A cow's or follicle's name, as text."""
    if is_missing(text):
        return None
    text = unicodedata.normalize("NFC", _unforced(text))
    return text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_STARTS) else text


def flag_in(text: str) -> bool:
    if not is_missing(text) and folded(text) not in _FLAGS:
        raise CellError(f"{text[:40]!r} is neither true nor false. Write one of those.")
    return _FLAGS.get(folded(text), False)


def scale_of(unit: str, kind: str) -> float:
    if (scale := UNITS[kind].get(folded(unit).replace(" ", ""))) is None:
        raise CellError(f"{unit[:40]!r} is not a unit for this column. Use {', '.join(list(UNITS[kind])[:3])}.")
    return scale


@functools.lru_cache(maxsize=65536)
def reading_in(text: str, kind: str, unit: str | None) -> Reading | None:
    """A diameter in mm or estradiol in pg/ml; None if missing. A unit in the cell outranks `unit`."""
    word = folded(text)
    if word in _MISSING:
        return None
    if word.rstrip(".") in _NOT_SEEN or word.replace(" ", "") in _NOT_SEEN:
        return Reading(None, below_limit=True)
    if word in _OVULATED and kind == "diameter":
        return Reading(None, ovulated=True)
    if not (match := _VALUE.fullmatch(word)):
        what = "a finite number" if word.lstrip("+-") in ("nan", "inf", "infinity") else "a number"
        raise CellError(f"{text[:40]!r} is not {what}. Write a number, <5 or ND, or leave the cell blank.")
    below, first, second, own_unit = match.groups()
    axes = [to_float(number) for number in (first, second) if number]
    if min(axes) < 0:
        raise CellError(f"{text[:40]!r} is negative. Correct it, or leave the cell blank.")
    unit = own_unit or unit
    value = sum(axes) / len(axes) * (scale_of(unit, kind) if unit else 1)
    if value == 0 and (kind == "diameter" or below):
        return Reading(None, below_limit=True)
    return Reading(value if value == axes[0] else rounded(value), bool(below))


def rounded(value: float) -> float:
    """Without the last bits' noise that a unit or a mean brings: 0.62 cm is 6.2 mm."""
    return float(f"{value:.15g}")
