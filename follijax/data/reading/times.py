"""Day numbers, hours and dates, and which of a date's first two numbers is the day."""

import datetime
import functools
import itertools
import operator
import re
import statistics
from collections.abc import Mapping
from typing import NamedTuple

from follijax.data.reading.cells import NUMBER, CellError, folded, refuse_error, to_float
from follijax.data.reading.doubts import Cure, Doubt
from follijax.data.reading.vocabulary import (
    is_weekday,
    month_number,
    says,
    without_accents,
    words_of,
)
from follijax.errors import InputError

ORDERS = {"dmy": "day first", "mdy": "month first"}
LEAP_YEAR = 2000
"""Holds the dates that come without a year."""
PER_DAY = {"d": 1.0, "h": 24.0, "min": 1440.0, "week": 1 / 7, "d before": -1.0, "h before": -24.0}
_CLOCK = (
    r"(\d{1,2})(?:[:h](\d\d)|(?= ?(?:[ap]\.?m|uhr|h)))"  # The hour and the minute.
    r"(?::(\d\d(?:[.,]\d+)?))? ?"  # The second.
    r"(?:([ap])\.?m\.?|uhr|h)? ?"  # The half of the day.
    r"(?:z|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?)?"  # The time zone.
)
_WITH_CLOCK = re.compile(rf"(.+?)(?:(?:t|,? ){_CLOCK})?")
_DAY_NUMBER = (
    rf"(?:<day>|d|t|j)?[ _]?(?P<number>{NUMBER}) ?(?:(?P<days>d|<day>)|(?P<hours><hours>))?"
)
_DURATION = re.compile(r"(-?)(\d+):(\d\d)(?::(\d\d))?")
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th|er)?"
_DATE = re.compile(rf"{_PART}[-/., ]+{_PART}(?:[-/., ]+(\d{{1,4}}))?\.?")
_EXCEL_EPOCH = datetime.date(1899, 12, 30).toordinal()
_UNIX_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SECONDS_PER_DAY = 86400
_LONGEST_TEXT = 80

# What a bare number in a column of dates is, by its size.
_COMPACT_DATES = (19000101, 21001231)
_FIRST_SERIAL = 20000  # A spreadsheet's number for a day in 1954.
_FIRST_UNIX_SECONDS = 1e9  # In 2001.
_FIRST_UNIX_MILLISECONDS = 1e11

_FIRST_SHORT_YEAR = 70  # Two digits stand for 1970 to 2069.

# The usual gap between a cow's dates. With day and month swapped it becomes a month or more.
_DAYS_APART = 20
_DAYS_APART_IN_ONLY_ORDER = 300


class Time(NamedTuple):
    """Whole days under each order of day and month (None if impossible), and the time of day."""

    dmy: float | None
    mdy: float | None
    fraction: float = 0.0
    is_date: bool = True
    has_year: bool = True

    @property
    def kind(self) -> tuple[bool, bool]:
        """Times of one kind can lie on one axis."""
        return self.is_date, self.has_year


@functools.lru_cache(maxsize=65536)
def time_in(text: str, unit: str | None = None, dates_only: bool = False) -> Time:
    """`unit` is that of a bare number: days, unless it is another of `PER_DAY`."""
    word = without_accents(folded(text[:_LONGEST_TEXT]))
    plain = _plain_time(word, unit, dates_only)
    if plain:
        return plain

    # A duration, as in "36:00".
    if match := _DURATION.fullmatch(word):
        sign, hours, minutes, seconds = match.groups()
        in_hours = int(hours) + int(minutes) / 60 + int(seconds or 0) / 3600
        days = (-in_hours if sign else in_hours) / 24
        return Time(days, days, is_date=False)

    # A day and its half, as in "Day 3 pm".
    day, _, half = word.rpartition(" ")
    fraction = half_in(half)
    if fraction is not None and (plain := _plain_time(day.rstrip(","), unit, dates_only)):
        return plain._replace(fraction=fraction)

    # A day and a time of day, as in "2025-04-03 14:30".
    if match := _WITH_CLOCK.fullmatch(word):
        day, hour, *rest_of_clock = match.groups()
        if hour and (plain := _plain_time(day, None, dates_only)):
            return plain._replace(fraction=_fraction(hour, *rest_of_clock))

    refuse_error(text)
    raise CellError(f"{text[:40]!r} is neither a day number nor a date. Write 3, or 2025-04-03.")


def half_in(text: str) -> float | None:
    """A morning counts as the start of its day, and an afternoon as half a day later."""
    if says("<morning>", words_of(text)):
        return 0.0
    if says("<afternoon>", words_of(text)):
        return 0.5
    return None


@functools.lru_cache(maxsize=4096)
def clock_in(text: str, in_hours: bool = False) -> float:
    """Return a time of day, as a fraction of the day."""
    word = folded(text)
    if match := re.fullmatch(rf"(?:1899-12-3[01]t)?{_CLOCK}", word):
        return _fraction(*match.groups())
    if (half := half_in(word)) is not None:
        return half
    if (match := says(_DAY_NUMBER, word)) and (in_hours or match["days"]):
        fraction = to_float(match["number"]) / (1 if match["days"] else 24)
        if 0 <= fraction <= 1:
            return fraction
    raise CellError(f"{text[:40]!r} is not a time of day. Write it as 14:30.")


def _plain_time(word: str, unit: str | None, dates_only: bool) -> Time | None:
    """Return a number or a date, with no time of day."""
    match = says(_DAY_NUMBER, word)
    is_day_and_month = dates_only and re.fullmatch(r"\d\d?\.\d\d\.?|\d\d?\.\d\d?\.", word)
    if match and not is_day_and_month:
        return _from_number(_days_in(match, unit), dates_only)
    if not any(map(str.isdigit, word)):  # This spares a plain header the loading of calendars.
        return None

    date = _date_in(word, word, is_expected=dates_only)
    first, _, rest = word.partition(" ")
    if date is None and rest and first[:1].isalpha() and is_weekday(first):
        date = _date_in(rest, word, is_expected=True)
    return date


def _days_in(day_number: re.Match[str], unit: str | None) -> float:
    """A unit in the cell outranks that of the header."""
    if day_number["days"]:
        per_day = PER_DAY["d"]
    elif day_number["hours"]:
        per_day = PER_DAY["h"]
    else:
        per_day = PER_DAY.get(unit or "d", 1)
    if unit and unit.endswith("before"):
        per_day = -abs(per_day)
    return to_float(day_number["number"]) / per_day + 0.0  # The sum turns -0 into 0.


def _date_in(text: str, whole_cell: str, *, is_expected: bool) -> Time | None:
    """Two numbers alone are a date only where one `is_expected`."""
    match = _DATE.fullmatch(text.replace(" de ", " "))
    if not match:
        return None
    first, second, third = match.groups()
    months = [part for part in (first, second) if part.isalpha()]
    is_clearly_a_date = third or months or is_expected
    if not is_clearly_a_date or not all(map(month_number, months)):
        return None
    day_first, month_first = _readings(first, second, third or str(LEAP_YEAR))
    if day_first is None and month_first is None:
        raise CellError(f"{whole_cell[:40]!r} is not a date in the calendar. Correct it.")
    return Time(day_first, month_first, has_year=bool(third))


def _from_number(number: float, dates_only: bool) -> Time:
    if not dates_only or number <= _FIRST_SERIAL:
        return Time(number, number, is_date=False)

    first_compact, last_compact = _COMPACT_DATES
    if first_compact <= number <= last_compact:
        year, month_and_day = divmod(int(number), 10000)
        month, day_of_month = divmod(month_and_day, 100)
        day = _ordinal(year, month, day_of_month)
        if day is None:
            raise CellError(f"{number:.0f} is not a date in the calendar. Correct it.")
        return Time(day, day)

    if number >= _FIRST_UNIX_SECONDS:
        since_epoch = number / 1000 if number >= _FIRST_UNIX_MILLISECONDS else number
        days, seconds = divmod(since_epoch, _SECONDS_PER_DAY)
        day = _UNIX_EPOCH + int(days)
        return Time(day, day, seconds / _SECONDS_PER_DAY)

    days, fraction = divmod(number, 1)
    return Time(_EXCEL_EPOCH + days, _EXCEL_EPOCH + days, fraction)


def _readings(first: str, second: str, third: str) -> tuple[int | None, int | None]:
    """Return a date's ordinal with the day first, and with the month first."""
    first_number = _number_in(first)
    second_number = _number_in(second)
    if first.isdigit() and len(first) == 4:  # The year comes first, and so the month is next.
        day = _ordinal(first_number, second_number, int(third))
        return day, day

    year = int(third)
    if len(third) != 4:
        year += 2000 if year < _FIRST_SHORT_YEAR else 1900
    day_first = _ordinal(year, month=second_number, day=first_number)
    month_first = _ordinal(year, month=first_number, day=second_number)
    # A month's name settles the order.
    return (
        day_first if first.isdigit() else month_first,
        month_first if second.isdigit() else day_first,
    )


def _number_in(part: str) -> int:
    return int(part) if part.isdigit() else month_number(part) or 0


def _ordinal(year: int, month: int, day: int) -> int | None:
    try:
        return datetime.date(year, month, day).toordinal()
    except ValueError:
        return None


def _fraction(*clock: str | None) -> float:
    hour, minute, second, half, sign, zone_hour, zone_minute = clock
    if hour is None:
        return 0.0
    if int(hour) > 24 or int(minute or 0) > 59:
        raise CellError(f"{hour}:{minute} is not a time of day. Correct it.")
    hours = int(hour)
    if half:
        hours = hours % 12 + (12 if half == "p" else 0)
    zone = int(zone_hour or 0) + int(zone_minute or 0) / 60
    if sign == "-":
        zone = -zone
    minutes = int(minute or 0)
    seconds = to_float(second or "0")
    return (hours - zone + minutes / 60 + seconds / 3600) / 24


def choose_order(
    by_cow: Mapping[str | None, set[Time]], given: str | None, where: str
) -> str | None:
    """Return the order under which each cow's dates lie days apart, or None if both agree."""
    times = [time for cow in by_cow.values() for time in cow]
    if all(time.dmy == time.mdy for time in times):
        return None
    possible = [order for order in ORDERS if None not in map(operator.attrgetter(order), times)]
    if given in possible:
        return given
    if given or not possible:
        reading = f"with the {ORDERS[given]}" if given else "in one order of day and month"
        raise InputError(
            f"{where}: not every date can be read {reading}. Write them as 2025-04-03."
        )
    gaps = {order: _typical_gap(by_cow, order) for order in possible}
    widest_gap = _DAYS_APART if len(possible) > 1 else _DAYS_APART_IN_ONLY_ORDER
    close = [order for order, gap in gaps.items() if gap <= widest_gap]
    if len(close) != 1:
        cures = [Cure(options={"date_order": order}) for order in ORDERS]
        raise Doubt(f"{where}: cannot tell the day from the month.", cures)
    return close[0]


def _typical_gap(by_cow: Mapping[str | None, set[Time]], order: str) -> float:
    gaps = []
    for times in by_cow.values():
        days = sorted({getattr(time, order) for time in times})
        gaps += [later - earlier for earlier, later in itertools.pairwise(days)]
    return statistics.median_low(gaps or [0])
