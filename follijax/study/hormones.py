"""The measures of one animal's hormones and corpus luteum, over her whole record."""

from collections.abc import Sequence

import numpy as np

from follijax.conventions import CORPUS_LUTEUM, ESTRADIOL, LUTEAL_LEVEL, PROGESTERONE
from follijax.data.cow import Cow
from follijax.data.scans import levels_of
from follijax.study.follow_up import FollowUp, Observed

_ENDED_EARLY = "samples ended before the end of the study"


def series_in(cows: Sequence[Cow]) -> list[str]:
    """Return the series beside the follicles that were measured in any animal."""
    names = {name for cow in cows for name in cow.series if name not in cow.doses}
    measured = []
    for name in (*sorted(names), ESTRADIOL):
        if any(levels_of(cow, name) for cow in cows):
            measured.append(name)
    return measured


def measure_names(series: str) -> tuple[str, str | None]:
    """Return the names of a series' peak and of its area."""
    if series == CORPUS_LUTEUM:
        return "cl_max_mm", None
    prefix = "p4" if series == PROGESTERONE else series
    return f"{prefix}_peak", f"{prefix}_auc"


def hormone_measures(cow: Cow, series: str, follow_up: FollowUp) -> dict[str, Observed]:
    peak_name, area_name = measure_names(series)
    names = [peak_name, *filter(None, [area_name])]
    samples = levels_of(cow, series)
    if not samples:
        names += ["luteolysis_day"] if series == PROGESTERONE else []
        return dict.fromkeys(names, Observed(left_out="not measured"))

    days, levels = np.array(samples).T
    is_cut_off = follow_up.ended_early(cow, series)
    found = {}
    if series == PROGESTERONE:
        luteolysis = _luteolysis(days, levels)
        found["luteolysis_day"] = luteolysis
        is_cut_off &= bool(luteolysis.left_out)  # After luteolysis, the curve is complete.

    is_still_rising = is_cut_off and levels[-1] == levels.max()
    if is_still_rising:
        found[peak_name] = Observed(left_out=_ENDED_EARLY)
    else:
        found[peak_name] = Observed(float(levels.max()))
    if area_name and len(days) < 2:
        found[area_name] = Observed(left_out="sampled only once")
    elif area_name and is_cut_off:
        found[area_name] = Observed(left_out=_ENDED_EARLY)
    elif area_name:
        found[area_name] = Observed(float(np.trapezoid(levels, days)))
    return found


def _luteolysis(days: np.ndarray, levels: np.ndarray) -> Observed:
    """Return the first day after the peak with progesterone under the luteal level."""
    if levels.max() < LUTEAL_LEVEL:
        return Observed(left_out=f"progesterone never reached {LUTEAL_LEVEL:g} ng/ml")
    is_low_again = (days > days[levels.argmax()]) & (levels < LUTEAL_LEVEL)
    if is_low_again.any():
        return Observed(float(days[is_low_again][0]))
    return Observed(
        float(days[-1]), "no luteolysis by the last sample, so censored", is_censored=True
    )
