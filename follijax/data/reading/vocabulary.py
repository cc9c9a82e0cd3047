"""The reader's words, from `vocabulary.toml`."""

import functools
import re
import tomllib
import unicodedata
from pathlib import Path

_CONTENT = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
_EXPRESSIONS = {
    kind: f"(?:{'|'.join(patterns)})"
    for kind, patterns in (_CONTENT["words"] | _CONTENT["hormones"]).items()
}
HORMONES = tuple(_CONTENT["hormones"])
MARKS: dict[str, frozenset[str]] = {
    kind: frozenset(spellings) for kind, spellings in _CONTENT["marks"].items()
}


@functools.cache
def pattern(template: str) -> re.Pattern[str]:
    """Return a regular expression in which <follicle> stands for any word of that kind."""
    return re.compile(re.sub(r"(?<!P)<(\w+)>", lambda match: _EXPRESSIONS[match[1]], template))


def says(template: str, words: str) -> re.Match[str] | None:
    return pattern(template).fullmatch(words)


def without_accents(text: str) -> str:
    return "".join(
        c
        for c in unicodedata.normalize("NFKD", text.replace("ß", "ss"))
        if not unicodedata.combining(c)
    )


def words_of(text: str) -> str:
    """Return the words of a text as the vocabulary spells them."""
    return " ".join(re.findall(r"[^\W_]+", without_accents(text.lower())))


@functools.cache
def month_number(word: str) -> int | None:
    """From a name, or the first three or more letters of one."""
    word = words_of(word)
    for language in _CONTENT["calendar"]["languages"] if len(word) > 2 else ():
        months = _calendar(language, "months") | _CONTENT["calendar"]["months"]
        found = {number for name, number in months.items() if name.startswith(word)}
        if len(found) == 1:
            return found.pop()
    return None


@functools.cache
def is_weekday(word: str) -> bool:
    word = words_of(word)
    if len(word) < 2:
        return False
    for language in _CONTENT["calendar"]["languages"]:
        if any(name.startswith(word) for name in _calendar(language, "days")):
            return True
    return False


@functools.cache
def _calendar(language: str, kind: str) -> dict[str, int]:
    import babel  # Only dates in words need it.

    widths = getattr(babel.Locale.parse(language), kind)["format"]
    numbers: dict[str, int] = {}
    for width in ("wide", "abbreviated"):
        numbers |= {words_of(name): number for number, name in widths[width].items()}
    return numbers
