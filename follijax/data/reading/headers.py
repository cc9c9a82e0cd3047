"""What a header says that its column holds."""

import functools
import re
from collections.abc import Mapping
from typing import NamedTuple

from follijax.conventions import CORPUS_LUTEUM, ESTRADIOL, SIZE, SPECIES, series_name
from follijax.data.reading.cells import UNITS, CellError, folded, with_short_units
from follijax.data.reading.doses import dose_series_of
from follijax.data.reading.times import time_in
from follijax.data.reading.vocabulary import HORMONES, pattern, says, words_of
from follijax.errors import unknown_name

TIME_ROLES = ("day", "date", "time", "hours")
SIZE_ROLES = ("diameter", "axis", "list")
MEASURED_ROLES = (*SIZE_ROLES, "e2", "hormone", "level")
LABEL_ROLES = (
    "cow",
    "group",
    "period",
    "wave",
    "ovary",
    "follicle",
    "structure",
    "replicate",
    "analyte",
    "unit",
    "below_limit",
)
ROLES = (
    *LABEL_ROLES,
    *TIME_ROLES,
    *MEASURED_ROLES,
    "animal",
    "dose",
    "covariate",
    "block",
    "ovulated",
    "origin",
    "ignore",
)
"""Those that a user can give.

The reader adds `other`, `count`, `spread`, `logarithm`, `remark` and `unknown`.
"""

_ID = "(?: ?<identifier>)?"
_SINCE = "(?: <since> .*)?"
_SIDE = "(?:<left>|<right>)"
_OF_SAMPLE = "(?:<sample> ?)?{}(?: (?:<sample>|<level>))*"
_TEMPLATES = {
    "cow": f"(?:<identifier> (?:d[aeou]l? )?(?:la )?)?<animal>{_ID}",
    "group": f"<group>{_ID}",
    "period": "<period>",
    "wave": f"<wave>{_ID}",
    "day": f"(?:<kind_of_day> ?)?<day>{_ID}{_SINCE}|(?:<time> )?(?:in )?(?:d|<day>)",
    "hours": f"(?:<time> )?(?:in )?<hours>{_SINCE}|<time>{_SINCE} <hours>",
    "date": "(?:<kind_of_date> ?)?<date>(?: ?(?:and |und )?<time>| <since> .*)?|time ?stamp",
    "time": f"<time>{_SINCE}|<morning> (?:or )?<afternoon>",
    "ovary": "<ovary>|<side>|<ovary> <side>",
    "follicle": f"(?:<follicle>|<structure>){_ID}",
    "diameter": (
        "(?:<mean> )?(?:(?:<follicle>|follicular) ?)?<size>|<size> (?:<since> "
        ")?(?:<follicle>|fol+icular|folliculaire)"
    ),
    "axis": "(?:<follicle> ?)?(?:<size> )?<axis>(?: <size>)?",
    "e2": _OF_SAMPLE.format("<estradiol>"),
    "analyte": "<analyte>",
    "level": "<level>",
    "replicate": f"<replicate>{_ID}",
    "unit": "<unit>",
    "below_limit": "<below_limit>",
    "spread": "<spread>",
    "covariate": "<covariate>(?: (?:kg|lbs?|years?|months?|no|number))?",
    "remark": r"(?:<comment>|<remark>|<covariate>)(?: ?\d+)?",
}
_NAMED_FOLLICLE = (
    rf"(?:<size> (?:<since> )?)?(?P<name>(?:{_SIDE} ?(?:<ovary> )?)?<follicle> ?"
    rf"(?:{_SIDE} ?)?\d+(?: {_SIDE})?|{_SIDE} ?\d+|<follicle> [a-z]"
    rf"|(?:{_SIDE} (?:<ovary> )?)?(?:<follicle> )?(?:<part>|(?P<rank><rank>))(?: <follicle>)?"
    rf"(?: {_SIDE}(?: <ovary>)?)? ?\d*"
    r"|<follicle> <colour>)"
    r"(?P<axis> (?:<axis>|[abxy]))?(?: <size>)?"
)
_OVARY = (
    "(?:<follicle> )?(?:<ovary> )?(?:(?P<left><left>)|<right>)(?: "
    "<ovary>)?(?: <follicle>)?(?: <size>)?"
)
_SIZE_CLASS = re.compile(
    r"[<>≤≥]=? ?\d|\d(?: ?mm)? ?(?:-|–|to|bis|a|à) ?\d+(?:[.,]\d)? ?mm|\d ?mm ?\+"
)
_UNIT = re.compile(
    r"(?:\b(?:in|em|en) )?(?<![a-z])"
    r"(mm|cm|μm|um|(?:[pnμum]g|[pnμ]mol|m?iu|m?ui)[ /_.]*(?:per[ _])?[md]? ?l)(?:\^?-1)?(?![a-z])"
)
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_TIME_UNITS = {
    "h": "<hours>",
    "min": "<shorter_than_hours>",
    "week": "<longer_than_days>",
    "d": "d|<day>",
}
_LONGEST_HEADER = 200  # More is a sentence, and would only slow the patterns.
_LONGEST_NAME = 60
_QUALIFIERS = {
    "mean": "<mean>",
    "spread": "<spread>",
    "replicate": r"<replicate> ?[\dab]|[\dab]",
    "time": r"(?:<day>|d) ?\d+",
}


class Column(NamedTuple):
    """A column's role, and the cow, follicle, ovary, day or series that its header names."""

    position: int
    header: str
    role: str
    unit: str | None = None
    follicle: str | None = None
    time: str | None = None
    cow: str | None = None
    ovary: str | None = None
    series: str | None = None
    statistic: str | None = None
    """`mean` or `replicate`."""
    is_rank: bool = False
    chosen: bool = False
    """By the user, and so not to be doubted."""
    is_dose: bool = False
    """Its role is then `hormone`."""

    @property
    def name(self) -> str:
        """How messages name it."""
        return self.key[:_LONGEST_NAME]

    @property
    def key(self) -> str:
        """How --column names it."""
        return self.header or f"column {self.position + 1}"


Chosen = Mapping[str, Column]
"""The user's own roles, by folded header."""


def unit_in(text: str) -> tuple[str | None, str]:
    """Return a unit of length or concentration, and the text without it."""
    text = with_short_units(text)
    if not (match := _UNIT.search(text)):
        return None, text
    unit = re.sub(r"(g|mol|iu|ui)[ /_.]*(?:per[ _])?", r"\1/", match[1]).replace(" ", "")
    return unit, text[: match.start()] + " " + text[match.end() :]


@functools.lru_cache(maxsize=4096)
def classify(header: str) -> Column:
    """Return a column as its header alone describes it."""
    whole = folded(header[:_LONGEST_HEADER])
    unit, text = unit_in(whole)
    words = words_of(text)
    in_brackets = words_of(" ".join(_BRACKETS.findall(text)))
    outside_brackets = words_of(_BRACKETS.sub(" ", text))

    without_logarithm = pattern(r"(?<![a-z])<logarithm>(?![a-z])").sub(" ", whole)
    if without_logarithm != whole and classify(without_logarithm).role in MEASURED_ROLES:
        return Column(0, header, "logarithm")
    if unit in (None, "mm", "cm") and says("(?:<size> (?:<since> )?)?<luteum>(?: <size>)?", words):
        return Column(0, header, "hormone", unit, series=CORPUS_LUTEUM)
    if says(r"(?:<day>|d) ?\d+", in_brackets):
        column = _on_day_in_brackets(header, text, unit)
        if column:
            return column

    is_time_since = says("(?:<day>|<hours>|<time>) <since> .*", words)
    if pattern(r"\b<other_structure>(?:\b|\d)").search(words) and not is_time_since:
        return Column(0, header, "other")
    if _is_of_counts(whole, text, words, unit):
        return Column(0, header, "count")

    # What stands in brackets is first tried as a part of the header, and then as an aside.
    for phrase, aside in ((words, ""), (outside_brackets, in_brackets)):
        column = _by_words(header, phrase, unit, aside) or _qualified(header, phrase, unit, aside)
        if column:
            return column

    # Any other name with a unit of concentration is a hormone, unless it may be estradiol.
    is_concentration = unit and unit not in UNITS[SIZE] and not day_in_header(header)
    is_doubtful = pattern(r"\b(?:<estradiol>|<spread>|o?estrog\w+)\b").search(words)
    if is_concentration and words and not is_doubtful:
        return Column(0, header, "hormone", unit, series=series_name(words.replace(" ", "_")))
    return Column(0, header, "unknown", unit)


def _on_day_in_brackets(header: str, text: str, unit: str | None) -> Column | None:
    """Classify a header such as "Follicle at GnRH (d0)"."""
    occasion = r"(?: (?:at|on|am|bei|al|na|no|au) .+)?"
    match = says(rf"(?P<what>.+?){occasion} (?:<day>|d) ?\d+", words_of(text))
    if not match:
        return None
    usual_unit = "mm" if says("<follicle>", match["what"]) else None
    column = _by_words(header, match["what"], unit or usual_unit, "")
    if column is None or column.role not in MEASURED_ROLES:
        return None
    day = re.sub(r"[^\d-]", "", "".join(_BRACKETS.findall(text)))
    only_follicle = "F1" if column.role in SIZE_ROLES else None
    return column._replace(time=day, unit=unit, follicle=column.follicle or only_follicle)


def _is_of_counts(whole: str, text: str, words: str, unit: str | None) -> bool:
    """By a word for counting, or by a class of sizes such as 3-5 mm.

    `text` is the `whole` without its unit.
    """
    says_so = pattern(r"\b<count>\b").search(words)
    abbreviates = pattern(r"^(?:n|no|# ?) ?<several_follicles>").match(whole.replace(".", ""))
    has_no_number = not re.search(r"\d", words_of(_BRACKETS.sub("", text)))
    is_only_a_range = says(r"(?:<follicle> )?\d+ (?:(?:to|bis|a) )?\d+|\d+", words)
    is_size_class = _SIZE_CLASS.search(whole) and (has_no_number or is_only_a_range)
    plural_of_a_size = unit and re.search(r"s \W*\d", text)
    return bool(says_so or abbreviates or is_size_class or plural_of_a_size)


def _by_words(header: str, words: str, unit: str | None, aside: str) -> Column | None:
    """`aside` is what stood in brackets.

    For a measurement that may be a unit which is not known.
    """
    role = next((role for role, template in _TEMPLATES.items() if says(template, words)), None)
    if words == "dia" and unit:  # A day in Portuguese and Spanish, and a diameter in English.
        role = "diameter"
    if role in TIME_ROLES:
        time_unit = _time_unit_in(aside)
        if role == "hours" or time_unit == "h":
            return Column(0, header, "hours", time_unit or "h")
        return Column(0, header, role, time_unit)

    if (role == "follicle" and unit) or (not words and unit in UNITS[SIZE]):
        role = "diameter"
    if role:
        if role in MEASURED_ROLES:
            unit = unit or aside or None
        series = ESTRADIOL if role == "e2" else None
        return Column(0, header, role, unit, series=series)

    for hormone in HORMONES:
        # The name may stand twice, as in "Progesterone (P4)".
        template = _OF_SAMPLE.format(f"<{hormone}>") + f"(?: <{hormone}>)?"
        if says(template, words):
            return Column(0, header, "hormone", unit, series=hormone)
    if match := says(_NAMED_FOLLICLE, words):
        return Column(
            position=0,
            header=header,
            role="axis" if match["axis"] else "diameter",
            unit=unit or aside or None,
            follicle=_as_written(header, match["name"]),
            is_rank=bool(match["rank"]),
        )
    if match := says(_OVARY, words):
        return Column(0, header, "list", unit, ovary="L" if match["left"] else "R")
    return None


def _time_unit_in(words: str) -> str | None:
    for unit, template in _TIME_UNITS.items():
        if says(f"(?:in )?(?:{template})", words):
            return unit
    return None


def _qualified(header: str, words: str, unit: str | None, aside: str) -> Column | None:
    """Classify a measurement's header with a word for a mean, spread, replicate or day."""
    for kind, qualifier in _QUALIFIERS.items():
        match = says(f"(?P<rest>.+?) (?P<qualifier>{qualifier})", words)
        if not match and kind != "replicate":
            match = says(f"(?P<qualifier>{qualifier}) (?P<rest>.+)", words)
        if not match:
            continue
        column = _by_words(header, match["rest"], unit, aside)
        if column is None or column.role not in MEASURED_ROLES:
            continue

        if kind == "spread":
            return column._replace(role="spread")
        if kind == "time":
            # The words have lost their punctuation, so the sign comes from the header.
            is_negative = re.search(r"(?:day|tag|dia|jour|d)[ _]?-\d", folded(header))
            day = re.sub(r"\D+", "-" if is_negative else "", match["qualifier"])
            return column._replace(time=day)
        # A bare number after a diameter could be a follicle's.
        is_bare = kind == "replicate" and len(match["qualifier"]) == 1
        if not (is_bare and column.role in SIZE_ROLES):
            return column._replace(statistic=kind)
    return None


def _as_written(header: str, name: str) -> str:
    letters = []
    for letter in name.strip():
        # The name has lost its accents, and its punctuation has become spaces.
        letters.append(r"[\W_]*" if letter == " " else f"(?:{re.escape(letter)}|[^\\x00-\\x7f])")
    match = re.search("".join(letters), header, re.IGNORECASE)
    return match[0] if match else name


def with_its_day(column: Column) -> Column | None:
    """Return a column such as "CL D2" or "D2 DF" as a measurement on that day."""
    unit, text = unit_in(folded(column.header))
    day = r"(?:<day>|d)[ _]?(?P<day>-?\d+)"
    text = _BRACKETS.sub("", text).strip(" _,")
    match = says(rf"(?P<what>.+?)[ _.,]+{day}", text) or says(rf"{day}[ _.,]+(?P<what>.+)", text)
    if not match:
        return None
    as_written = _as_written(column.header, words_of(match["what"]))
    measured = classify(f"{as_written} ({unit})" if unit else as_written)
    if measured.role not in MEASURED_ROLES:
        return None
    return measured._replace(position=column.position, header=column.header, time=match["day"])


def day_in_header(header: str) -> str | None:
    """Return the day or date that heads a column, as text."""
    _, text = unit_in(folded(header))
    text = _BRACKETS.sub("", text).strip(" _,")
    # R writes "3" as "X3", "Day -3" as "Day..3", and "Day 3" as "Day.3".
    text = text.removeprefix("x")
    text = re.sub(r"^([a-z]+)\.\.(?=\d+$)", r"\1 -", text)
    text = re.sub(r"^([a-z]*)\.(?=\d+$)", r"\1", text)
    try:
        time_in(text)
    except CellError:
        return None
    return text


def species_in(header: str) -> str | None:
    """Return the species that the header of the animals' column names.

    "Cow" is the general word here, and names none.
    """
    for name in SPECIES:
        if pattern(rf"\b<{name}>").search(words_of(header)):
            return name
    return None


def parse_roles(columns: Mapping[str, str]) -> dict[str, Column]:
    """Return the user's columns, from {header: "role"} or {header: "role unit"}."""
    chosen = {}
    for header, text in columns.items():
        role, _, unit = str(text).strip().partition(" ")
        if role not in ROLES:
            raise unknown_name("column role", role, ROLES)
        chosen[folded(header)] = _chosen_column(header, role, unit)
    return chosen


def _chosen_column(header: str, role: str, unit: str) -> Column:
    classified = classify(header)
    dose_series = dose_series_of(header)
    # A column that is named like a dose is one, unless a unit says that it is a concentration.
    is_dose = role == "dose" or (role == "hormone" and bool(dose_series) and not unit)
    if is_dose:
        role = "hormone"

    series = None
    if role == "e2":
        series = ESTRADIOL
    elif is_dose and dose_series:
        series = dose_series
    elif role == "hormone":
        _, text = unit_in(folded(header))
        series = classified.series or words_of(text).replace(" ", "_") or role

    if role == "hours":
        unit = "h"
    elif role != "day":
        unit = unit or classified.unit or ""
    return Column(
        position=0,
        header=header,
        role=role,
        unit=unit or None,
        ovary=classified.ovary,
        series=series,
        chosen=True,
        is_dose=is_dose,
    )


def column_for(header: str, position: int, chosen: Chosen) -> Column:
    """Return the column as the user has described it, or else as its header does.

    The user can name the header, `column N`, or `*` for all that are unknown.
    """
    column = chosen.get(folded(header) or f"column {position + 1}") or classify(header)
    if column.role == "unknown" and header and "*" in chosen:
        for_all = chosen["*"]
        series = words_of(header).replace(" ", "_") if for_all.series else None
        column = for_all._replace(unit=for_all.unit or column.unit, series=series)
    if column.role == "animal":
        column = column._replace(role="diameter", cow=header)
    return column._replace(position=position, header=header)
