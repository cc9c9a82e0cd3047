"""Columns of doses. A dose is an amount that was given, so two of them are never averaged."""

import collections
import re
from collections.abc import Sequence

from follijax.conventions import DOSE
from follijax.data.reading.cells import NUMBER, folded, is_missing, to_float
from follijax.data.reading.vocabulary import says, words_of

_UNIT = r"(?: (?:in )?(?:[mμun]?g|mcg|ml|iu|ui)(?: kg)?)?"


def dose_series_of(header: str) -> str | None:
    """Return the series that a header such as "GnRH" or "FSH dose (mg)" gives the doses of."""
    words = words_of(folded(header))
    if match := says(f"(?P<drug><drug>){_UNIT}", words):
        return match["drug"].replace(" ", "_")
    if says(f"<dose>{_UNIT}", words):
        return DOSE
    match = says(f"(?P<drug>.+?) <dose>{_UNIT}", words) or says(
        f"<dose> (?:of )?(?P<drug>.+?){_UNIT}", words
    )
    return f"{match['drug'].replace(' ', '_')}_{DOSE}" if match else None


def are_given_on_days(cells: Sequence[str], animals: Sequence[str]) -> bool:
    """Return whether a column holds amounts that come and go within an animal's rows.

    An amount that stands on all her rows is the level of her treatment.
    """
    filled = [folded(cell) for cell in cells if not is_missing(cell)]
    if not filled or not all(re.fullmatch(NUMBER, cell) for cell in filled):
        return False
    amounts_by_animal = collections.defaultdict(set)
    for name, cell in zip(animals, cells, strict=True):
        amount = 0 if is_missing(cell) else to_float(folded(cell))
        amounts_by_animal[name].add(amount)
    return any(len(amounts) > 1 for amounts in amounts_by_animal.values())


def one_dose(amounts: Sequence[float]) -> tuple[float, str | None]:
    """Return the dose that several cells at one time make, and what was assumed for that."""
    given = [amount for amount in amounts if amount]
    if len(given) < 2:
        return sum(given), None
    # A sheet with a row for each follicle repeats the day's dose on each of them.
    if len(set(given)) == 1:
        return given[0], "they are equal, and count as one dose. If each was given, write their sum"
    return sum(given), "they are added up"
