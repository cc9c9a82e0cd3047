"""The published measures of a wave, each defined once for scans and fitted curves alike.

Curves are straight between their points. A leading axis holds several versions of one, such as
draws.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from follijax.conventions import CORPUS_LUTEUM, ESTRADIOL, OVULATED, PROGESTERONE, SIZE
from follijax.data.cow import Cow

Versions = Float[np.ndarray, " version"]
_NEARLY_FULL = 0.9  # Growth ends, and regression begins, at this share of the largest diameter.
_DIP = 0.15  # As a share of the largest diameter.
_SAME_SCAN = 0.1  # In days. Two follicles may be measured at different hours of one scan.
_WELL_BEFORE = 2.0  # The days before the first scan from which an emergence is not given.

MEANINGS = {
    "emergence_day": "Day of emergence",
    "growth_mm_per_day": "Growth rate (mm/day)",
    "max_diameter_mm": "Maximum diameter (mm)",
    "max_diameter_day": "Day of maximum diameter",
    "regression_mm_per_day": "Regression rate (mm/day)",
    "deviation_day": "Day of deviation",
    "deviation_diameter_mm": "Diameter at deviation (mm)",
    "subordinate_max_mm": "Largest subordinate (mm)",
    "e2_peak": "Estradiol peak (pg/ml)",
    "e2_peak_day": "Day of estradiol peak",
    "dominant_follicles": "Number of dominant follicles",
}
_OF_OVULATIONS = {
    "ovulations": "Number of ovulations",
    "first_ovulation_day": "Day of first ovulation",
    "first_ovulatory_diameter_mm": "Diameter at first ovulation (mm)",
    "ovulation_day": "Day of last ovulation",
    "ovulatory_diameter_mm": "Diameter at last ovulation (mm)",
    "interovulatory_days": "Last interovulatory interval (days)",
}
LUTEAL = {
    "luteolysis_day": "Day of luteolysis",
    "cl_max_mm": "Largest corpus luteum (mm)",
    "p4_peak": "Progesterone peak (ng/ml)",
    "p4_auc": "Progesterone area (ng/ml × days)",
}
DEVIATION = ("deviation_day", "deviation_diameter_mm")


def series_behind(measure: str) -> str:
    return ESTRADIOL if measure.startswith("e2") else SIZE


def is_share(measure: str) -> bool:
    return measure.partition("_")[0] == OVULATED


def is_count(measure: str) -> bool:
    return is_share(measure) or measure in ("waves", "ovulations", "dominant_follicles")


def is_of_hormones(measure: str) -> bool:
    """Return whether a measure of whole animals comes from their hormones or corpus luteum."""
    return measure in LUTEAL or (measure.endswith(("_peak", "_auc")) and not is_share(measure))


def series_title(series: str) -> str:
    if len(series) <= 3:  # An abbreviation, such as FSH.
        return series.upper()
    return series.replace("_", " ").capitalize()


def animal_titles(
    cows: Sequence[Cow], windows: Mapping[str, tuple[float, float]]
) -> dict[str, str]:
    """Return the title of each measure of whole animals, in the order of the tables."""
    titles = {"waves": "Number of waves", OVULATED: "Ovulated"}
    stated = (name for cow in cows for name in cow.covariates if is_share(name))
    titles |= {name: name.replace("_", " ").capitalize() for name in stated}
    for name, (first, last) in windows.items():
        titles[f"{OVULATED}_{name}"] = f"Ovulated on days {first:g} to {last:g} ({name})"
    titles |= _OF_OVULATIONS | LUTEAL

    units = {name: cow.units.get(name) for cow in cows for name in cow.series}
    for series, unit in sorted((units | {ESTRADIOL: "pg/ml"}).items()):
        if series not in (PROGESTERONE, CORPUS_LUTEUM):
            title = series_title(series)
            titles[f"{series}_peak"] = f"{title} peak ({unit})" if unit else f"{title} peak"
            titles[f"{series}_auc"] = f"{title} area ({unit} × days)" if unit else f"{title} area"
    return titles


class Curve(NamedTuple):
    days: Float[np.ndarray, " day"]
    values: Float[np.ndarray, "version day"]
    is_smooth: bool = False
    """A fitted curve, so fine that its peak lies on the parabola through the highest three days."""

    def peak_day(self) -> Versions:
        top = self.values.argmax(axis=1)
        if not self.is_smooth or len(self.days) < 3:
            return self.days[top]
        # A parabola's slope is linear, and each chord has the slope of its middle.
        middle = np.clip(top, 1, len(self.days) - 2)
        around = middle[:, None] + np.array([-1, 0, 1])
        days = self.days[around]
        values = np.take_along_axis(self.values, around, axis=1)
        rise, fall = (np.diff(values) / np.diff(days)).T
        before, after = ((days[:, 1:] + days[:, :-1]) / 2).T
        is_peak = (top == middle) & (rise > fall)
        share = rise / np.where(is_peak, rise - fall, 1.0)
        return np.where(is_peak, before + share * (after - before), self.days[top])

    def each_at(self, days: Versions) -> Versions:
        """Return each version's value on its own day."""
        return self.at(days[:, None])[:, 0]

    def at(self, days: Float[np.ndarray, "#version point"]) -> Float[np.ndarray, "version point"]:
        """`np.interp` for all versions at once. A day that is NaN gives NaN."""
        position = np.interp(np.nan_to_num(days), self.days, np.arange(len(self.days)))
        before = np.take_along_axis(self.values, np.floor(position).astype(int), axis=1)
        after = np.take_along_axis(self.values, np.ceil(position).astype(int), axis=1)
        return np.where(np.isnan(days), np.nan, before + position % 1 * (after - before))

    def on(self, days: Float[np.ndarray, " point"]) -> Float[np.ndarray, "version point"]:
        return self.at(days[None])


def measures_of(
    dominant: Curve,
    subordinate: Curve | None,
    estradiol: Curve | None,
    emergence_mm: float,
    first_scan: float,
    ovulates: bool,
) -> dict[str, Versions]:
    """Each curve runs from the first sighting or sample in the wave to the last.

    What it does not reach is NaN.
    """
    days = dominant.days
    sizes = dominant.values
    first = sizes[:, 0]
    last = sizes[:, -1]
    largest = sizes.max(axis=1)
    top = sizes.argmax(axis=1)
    found = dict.fromkeys(MEANINGS, np.full(len(sizes), np.nan))

    full = _NEARLY_FULL * largest
    grown = _first_fall(days, full[:, None] - sizes)
    # Regression begins when the follicle falls under 90% of its maximum for good.
    largest_from_here = np.maximum.accumulate(sizes[:, ::-1], axis=1)[:, ::-1]
    stays_under = largest_from_here[:, 1:] <= full[:, None]
    fading = _first_fall(days, sizes - full[:, None], stays_under)

    # A column that dips far between an end and its maximum holds more than one follicle, and has no
    # rate.
    is_before_top = np.arange(len(days))[None] <= top[:, None]
    lowest_before = np.where(is_before_top, sizes, np.inf).min(axis=1)
    lowest_after = np.where(is_before_top, np.inf, sizes).min(axis=1)
    dip = _DIP * largest
    rises = (first < full) & (lowest_before > first - dip)
    falls = lowest_after > last - dip
    with np.errstate(invalid="ignore", divide="ignore"):
        growth = np.where(rises, (full - first) / (grown - days[0]), np.nan)
        regression = np.where(falls, (full - last) / (days[-1] - fading), np.nan)
        extrapolated = days[0] - (first - emergence_mm) / growth
    found["growth_mm_per_day"] = growth
    found["regression_mm_per_day"] = regression

    seen_to_emerge = _first_fall(days, emergence_mm - sizes)
    emergence = np.where(first < emergence_mm, seen_to_emerge, extrapolated)
    found["emergence_day"] = np.where(emergence >= first_scan - _WELL_BEFORE, emergence, np.nan)

    # A follicle that is largest when it is first or last seen may have been larger outside the
    # record.
    is_inside = (top > 0) & ((top < len(days) - 1) | ovulates)
    found["max_diameter_mm"] = largest
    found["max_diameter_day"] = np.where(is_inside, dominant.peak_day(), np.nan)
    if subordinate:
        found["subordinate_max_mm"] = subordinate.values.max(axis=1)
        found["deviation_day"] = _deviation(dominant, subordinate)
        found["deviation_diameter_mm"] = dominant.each_at(found["deviation_day"])
    if estradiol:
        found |= estradiol_measures(estradiol)
    return found


def estradiol_measures(estradiol: Curve) -> dict[str, Versions]:
    return {"e2_peak": estradiol.values.max(axis=1), "e2_peak_day": estradiol.peak_day()}


def _deviation(dominant: Curve, subordinate: Curve) -> Versions:
    """When the subordinate's growth first drops to half of the dominant one's.

    A slope holds between two points.
    """
    days = subordinate.days
    have_both = (days >= dominant.days[0] - _SAME_SCAN) & (days <= dominant.days[-1] + _SAME_SCAN)
    days = days[have_both]
    subordinate_gain = np.diff(subordinate.on(days))
    dominant_gain = np.diff(dominant.on(days))
    lead = (subordinate_gain - dominant_gain / 2) / np.diff(days)
    return _first_fall((days[1:] + days[:-1]) / 2, lead)


def _first_fall(
    days: Float[np.ndarray, " day"],
    values: Float[np.ndarray, "version day"],
    allowed: Bool[np.ndarray, "version step"] | bool = True,
) -> Versions:
    """Return the day on which each version first passes from above 0 to 0 or below."""
    falls = (values[:, :-1] > 0) & (values[:, 1:] <= 0) & allowed
    if not falls.size:
        return np.full(len(values), np.nan)
    step = falls.argmax(axis=1)
    versions = np.arange(len(values))
    before = values[versions, step]
    after = values[versions, step + 1]
    share = before / np.where(falls.any(axis=1), before - after, np.nan)
    return days[step] + share * np.diff(days)[step]
