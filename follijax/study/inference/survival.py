"""The day of an event that some animals had not reached when they were last examined."""

import collections
import math
from collections.abc import Iterable, Mapping, Sequence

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
    by_stratum = collections.defaultdict(list)
    for unit, stratum in zip(units, strata, strict=True):
        by_stratum[stratum].append(unit)
    if len(set(groups)) == 2 and all(len(members) <= 2 for members in by_stratum.values()):
        return Significance(LOG_RANK, _exact_for_pairs(by_stratum.values()))
    return Significance(LOG_RANK, float(p), float(statistic), df1=len(set(groups)) - 1)


def _exact_for_pairs(pairs: Iterable[list[Unit]]) -> float:
    """Within pairs, the log-rank test is the sign test.

    Its χ² form rejects too often in a small herd.
    """
    winners = []
    for pair in pairs:
        if len({unit.group for unit in pair}) < 2:
            continue
        # An animal that was censored on a day had not reached the event by then.
        first, second = sorted(pair, key=lambda unit: (unit.value, not unit.counts))
        is_tied = second.counts and first.value == second.value
        if first.counts and not is_tied:
            winners.append(first.group)
    if winners:
        return float(stats.binomtest(winners.count(winners[0]), len(winners)).pvalue)
    return 1.0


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
