"""Day numbers and dates, and which of a date's first two numbers is the day."""

import datetime
import functools
import itertools
import re
import statistics
from collections.abc import Mapping
from typing import NamedTuple

from follijax.data.reading.cells import NUMBER, CellError, folded, to_float
from follijax.errors import InputError

ORDERS = {"dmy": "day first", "mdy": "month first"}
_MONTHS = "jan|jän feb mar|mär|mrz|mae apr may|mai jun jul aug sep oct|okt nov dec|dez".split()  # noqa: SIM905
_MONTH_OF = {spelling: number for number, month in enumerate(_MONTHS, 1) for spelling in month.split("|")}
_WEEKDAY = re.compile(r"^(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]*\.?,? ")
_CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?|uhr|h)? ?(?:z|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?)?"
_WITH_CLOCK = re.compile(rf"(.*?)(?:(?:^|t|,? ){_CLOCK})?")
_DAY_NUMBER = re.compile(rf"(?:day|tag|d|t)?[ _]?({NUMBER}) ?(d|days?|tage?|h|hours?)?")
_DATE = re.compile(
    r"(\d{1,4}|[a-zä]{3,9})(?:st|nd|rd|th)?[-/., ]+(\d{1,2}|[a-zä]{3,9})(?:st|nd|rd|th)?[-/., ]+(\d{1,4})\.?"
)
_EXCEL_EPOCH = datetime.date(1899, 12, 30).toordinal()
_DAYS_APART = 20


class Time(NamedTuple):
    """Whole days under each order of day and month (None if impossible), and the rest of the day."""

    dmy: float | None
    mdy: float | None
    fraction: float = 0.0
    is_date: bool = True


@functools.lru_cache(maxsize=65536)
def time_in(text: str, *, in_hours: bool = False, dates_only: bool = False) -> Time:
    word = folded(text[:80])
    if match := _DAY_NUMBER.fullmatch(word):
        return _from_number(to_float(match[1]), (match[2] or "h" * in_hours).startswith("h"), dates_only)
    date, *clock = _WITH_CLOCK.fullmatch(word).groups()  # type: ignore[union-attr]
    if not (match := _DATE.fullmatch(_WEEKDAY.sub("", date))):
        raise CellError(f"{text[:40]!r} is neither a day number nor a date. Write 3, or 2025-04-03.")
    readings = _readings(*match.groups())
    if readings == (None, None):
        raise CellError(f"{text[:40]!r} is not a date in the calendar. Correct it.")
    return Time(*readings, _fraction(*clock))


def clock_in(text: str) -> float:
    """A time of day, as a fraction of the day."""
    match = re.fullmatch(rf"(?:1899-12-3[01]t)?{_CLOCK}", folded(text))
    if not match:
        raise CellError(f"{text[:40]!r} is not a time of day. Write it as 14:30.")
    return _fraction(*match.groups())


def _from_number(number: float, in_hours: bool, dates_only: bool) -> Time:
    if dates_only and 19000101 <= number <= 21001231:
        day = _ordinal(int(number) // 10000, int(number) // 100 % 100, int(number) % 100)
        if day is None:
            raise CellError(f"{number:.0f} is not a date in the calendar. Correct it.")
        return Time(day, day)
    if dates_only and number >= 1e9:  # seconds since 1970, or milliseconds
        days, seconds = divmod(number / 1000 if number >= 1e11 else number, 86400)
        day = datetime.date(1970, 1, 1).toordinal() + int(days)
        return Time(day, day, seconds / 86400)
    if dates_only and number > 20000:  # a spreadsheet's serial number
        return Time(_EXCEL_EPOCH + number // 1, _EXCEL_EPOCH + number // 1, number % 1)
    number = number / 24 if in_hours else number
    return Time(number, number, is_date=False)


def _readings(first: str, second: str, third: str) -> tuple[int | None, int | None]:
    a, b = (int(part) if part.isdigit() else _MONTH_OF.get(part[:3], 0) for part in (first, second))
    if first.isdigit() and len(first) == 4:
        return (_ordinal(a, b, int(third)),) * 2
    year = int(third) + (0 if len(third) == 4 else 2000 if int(third) < 70 else 1900)
    day_first, month_first = _ordinal(year, b, a), _ordinal(year, a, b)
    return day_first if first.isdigit() else month_first, month_first if second.isdigit() else day_first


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
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    zone = (int(zone_hour or 0) + int(zone_minute or 0) / 60) * (-1 if sign == "-" else 1)
    return (hours - zone + int(minute or 0) / 60 + to_float(second or "0") / 3600) / 24


def choose_order(by_cow: Mapping[str | None, set[Time]], given: str | None, where: str) -> str | None:
    """The order under which each cow's dates lie days apart; None if the order makes no difference."""
    times = [time for cow in by_cow.values() for time in cow]
    if all(time.dmy == time.mdy for time in times):
        return None
    possible = [order for order in ORDERS if all(getattr(time, order) is not None for time in times)]
    if given in possible:
        return given
    if given or not possible:
        reading = f"with the {ORDERS[given]}" if given else "in one order of day and month"
        raise InputError(f"{where}: not every date can be read {reading}. Write them as 2025-04-03.")
    gaps = {order: _typical_gap(by_cow, order) for order in possible}
    close = [order for order, gap in gaps.items() if gap <= (_DAYS_APART if len(possible) > 1 else 300)]
    if len(close) != 1:
        raise InputError(f"{where}: cannot tell the day from the month. Give --date-order dmy or --date-order mdy.")
    return close[0]


def _typical_gap(by_cow: Mapping[str | None, set[Time]], order: str) -> float:
    days = (sorted({getattr(time, order) for time in times}) for times in by_cow.values())
    return statistics.median_low([b - a for cow in days for a, b in itertools.pairwise(cow)] or [0])
