"""The day of an event that some animals had not reached when they were last examined."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

from follijax.study.inference.results import LOG_RANK, Significance
from follijax.study.units import Unit

_ROUNDING = 1e-12


def median_day(units: Sequence[Unit]) -> float:
    """Return Kaplan and Meier's median. It is infinite if over half had not reached the event."""
    if not any(unit.counts for unit in units):
        return math.inf
    curve = SurvfuncRight(*_times(units))
    at_most_half = curve.surv_times[curve.surv_prob <= 0.5 + _ROUNDING]
    under_half = curve.surv_times[curve.surv_prob < 0.5 - _ROUNDING]
    if not len(at_most_half):
        return math.inf
    # Where the curve lies level at a half, the median is the middle of that stretch.
    first = at_most_half[0]
    last = under_half[0] if len(under_half) else first
    return float((first + last) / 2)


def log_rank(units: Sequence[Unit], strata: Sequence[str]) -> Significance:
    """Compare the groups within each stratum. The result is empty if no event tells them apart."""
    groups = np.array([unit.group for unit in units])
    with np.errstate(all="ignore"):
        try:
            statistic, p = survdiff(*_times(units), groups, strata=np.array(strata))
        except (np.linalg.LinAlgError, ValueError):
            return Significance()
    if not math.isfinite(p):
        return Significance()
    return Significance(LOG_RANK, float(p), float(statistic), df1=len(set(groups)) - 1)


def log_rank_trend(
    units: Sequence[Unit], strata: Sequence[str], doses: Mapping[str, float]
) -> Significance:
    """It is the score test of Cox's model, with the dose as its only term."""
    days, is_event = _times(units)
    amounts = np.array([[doses[str(unit.group)]] for unit in units])
    model = PHReg(days - days.min() + 1, amounts, status=is_event, strata=np.array(strata))
    no_effect = np.zeros(1)
    information = -model.hessian(no_effect).item()
    if not information > 1e-12 * amounts.var():
        return Significance()
    statistic = model.score(no_effect).item() ** 2 / information
    return Significance(f"{LOG_RANK} for trend", float(stats.chi2.sf(statistic, 1)), statistic, 1)


def _times(units: Sequence[Unit]) -> tuple[np.ndarray, np.ndarray]:
    days = [unit.value for unit in units]
    is_event = [unit.counts for unit in units]
    return np.array(days), np.array(is_event, int)
