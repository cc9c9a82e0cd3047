"""What data and models agree on: time is in days, and each measured series has one name."""

import datetime
import re
import unicodedata
from typing import Any

from follijax.errors import InputError

SIMULATED_PREFIX = "simulated-"
SIZE = "size"
ESTRADIOL = "estradiol"
PROGESTERONE = "progesterone"
MATURITY = "cell maturity"
"""The series of the histograms. The space keeps it apart from any variable's name."""
E2 = "e2"
"""Estradiol's name among a model's hormones, and in tables."""
CORPUS_LUTEUM = "corpus_luteum"
LUTEAL_LEVEL = 1.0
"""The progesterone, in ng/ml, under which no corpus luteum is at work."""
DOSE = "dose"
"""The series of doses, or the ending of one, as in `fsh_dose`."""
OVULATED = "ovulated"
"""The covariate of a yes-or-no column of ovulation, or the start of its name."""
SPECIES = {
    "cattle": (4.0, 8.5),
    "mare": (10.0, 22.5),
    "ewe": (3.0, 5.0),
    "woman": (5.0, 10.0),
    "goat": (3.0, 5.0),
    "buffalo": (4.0, 7.2),
    "zebu": (3.0, 6.2),
}
"""The usual diameters in mm at which a follicle emerges, and from which it is dominant.

docs/study.md gives the sources.
"""
_SYNONYMS = {E2: ESTRADIOL, "p4": PROGESTERONE}


def series_name(name: str) -> str:
    """Return the series that a hormone is compared with: `E2` and `e2` are both `estradiol`."""
    return _SYNONYMS.get(name.lower(), name.lower())


def covariate_name(header: str) -> str:
    """Return a column's header in lower case, without a unit in brackets."""
    plain = unicodedata.normalize("NFKC", header).lower()
    return " ".join(re.sub(r"[(\[{][^()\[\]{}]*[)\]}]", "", plain).split())


def in_days(value: Any) -> Any:
    """Durations as numbers of days; anything else as it is.

    NumPy would give their count of hours or nanoseconds.
    """
    if isinstance(value, int | float):
        return value
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if isinstance(value, datetime.date) or kind == "M":
        raise InputError(
            "Days are counted from day 0, and cannot be dates. Subtract the first date from them."
        )
    if kind == "m":
        import numpy as np  # Reading a sheet needs no NumPy.

        return (np.asarray(value) / np.timedelta64(1, "D")).tolist()
    if isinstance(value, list | tuple) or (kind == "O" and getattr(value, "ndim", 0)):
        return [in_days(item) for item in value]
    return value
