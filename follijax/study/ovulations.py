"""Whether and when one animal ovulated, as far as her scans and her sheet tell."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from follijax.conventions import OVULATED, SIZE
from follijax.data.waves import Ovulation
from follijax.study.follow_up import FollowUp, Observed, examination_days
from follijax.study.observed import ScannedWaves

Window = tuple[float, float]
"""The first and the last day, both included."""

NOT_SCANNED = "not scanned"
LEFT_EARLY = "scans ended before the end of the study"
_UNDATED = "ovulated, but the scans do not tell on which day"
_NOT_SEEN_TO = "not seen to ovulate"
_SAME_ESTRUS = 3.0  # In days. Follicles that ovulate closer together belong to one estrus.
_ROUNDING = 1e-6
_ABOUT_DAILY = 0.75  # In days. It is the shortest usual gap between scans that count as daily.


@dataclasses.dataclass(frozen=True)
class _Estrus:
    day: Observed
    diameter: Observed


def stated_ovulations(covariates: Mapping[str, float | str]) -> dict[str, bool]:
    """Return what the sheet's yes-or-no columns say, by the name of their measure."""
    answers = {}
    for name, value in covariates.items():
        first_word, _, _ = name.partition("_")
        if first_word == OVULATED and value in ("yes", "no"):
            answers[name] = value == "yes"
    return answers


class OvulationRecord:
    """The ovulations of one record. The sheet's own yes or no outranks what the scans suggest."""

    def __init__(self, scanned: ScannedWaves, follow_up: FollowUp) -> None:
        self._scanned = scanned
        self._days = examination_days(scanned.cow, SIZE)
        self._left_early = follow_up.ended_early(scanned.cow, SIZE)
        self._stated = stated_ovulations(scanned.cow.covariates)
        self._says_yes = self._stated.get(OVULATED) is True
        self._says_no = self._stated.get(OVULATED) is False
        self._ovulations = [] if self._says_no else scanned.ovulations

    def measures(self, windows: Mapping[str, Window]) -> dict[str, Observed]:
        estruses = _estruses(self._ovulations)
        first, last = (estruses[0], estruses[-1]) if estruses else self._without_ovulation()
        count = self._count()
        found = {
            "waves": self._waves(),
            OVULATED: dataclasses.replace(count, value=float(np.sign(count.value))),
            "ovulations": count,
            "first_ovulation_day": first.day,
            "first_ovulatory_diameter_mm": first.diameter,
            "ovulation_day": last.day,
            "ovulatory_diameter_mm": last.diameter,
            "interovulatory_days": _interval(estruses),
        }
        found |= {name: Observed(float(answer)) for name, answer in self._stated.items()}
        return found | {f"{OVULATED}_{name}": self._within(*days) for name, days in windows.items()}

    def _too_few_scans(self) -> str:
        return "scanned only once" if self._days else NOT_SCANNED

    def _waves(self) -> Observed:
        if len(self._days) < 2:
            return Observed(left_out=self._too_few_scans())
        # An ovulation ends a cycle, so a record that ends with one has all its waves.
        is_cut_off = self._left_early and not self._ovulations
        return Observed(self._scanned.wave_count, LEFT_EARLY if is_cut_off else "")

    def _count(self) -> Observed:
        if self._ovulations or self._says_no:
            return Observed(len(self._ovulations))
        if self._says_yes:
            return Observed(left_out="ovulated, but the scans do not tell how often")
        if len(self._days) < 2:
            return Observed(left_out=self._too_few_scans())
        return Observed(left_out=LEFT_EARLY) if self._left_early else Observed(0)

    def _without_ovulation(self) -> tuple[_Estrus, _Estrus]:
        if self._says_yes or len(self._days) < 2:
            reason = _UNDATED if self._says_yes else self._too_few_scans()
            unknown = _Estrus(Observed(left_out=reason), Observed(left_out=reason))
            return unknown, unknown
        blank = Observed(left_out=_NOT_SEEN_TO)
        censored = Observed(self._days[-1], f"{_NOT_SEEN_TO}, so censored", is_censored=True)
        return _Estrus(censored, blank), _Estrus(blank, blank)

    def _within(self, first: float, last: float) -> Observed:
        if len(self._days) < 2:
            return Observed(left_out=self._too_few_scans())
        is_possible = self._says_yes and not self._ovulations
        for ovulation in self._ovulations:
            day = self._as_counted(ovulation.day)
            # After a long gap, she may have ovulated on any day since the follicle was last seen.
            earliest = day if ovulation.is_dated else self._as_counted(ovulation.last_seen) + 1
            if first - _ROUNDING <= earliest and day <= last + _ROUNDING:
                return Observed(1)
            is_possible |= earliest <= last and first <= day
        days = [self._as_counted(day) for day in self._days]
        if is_possible:
            return Observed(left_out=_UNDATED)
        if days[-1] < last - _ROUNDING:
            return Observed(left_out="scans ended before the end of the window")
        if days[0] > first + _ROUNDING:
            return Observed(left_out="scans began after the start of the window")
        if not any(first - _ROUNDING <= day <= last + _ROUNDING for day in days[1:]):
            return Observed(left_out="no scan within the window")
        return Observed(0)

    def _as_counted(self, day: float) -> float:
        """Daily scans that carry their time of day count with their date."""
        has_clock_times = self._days[0] % 1 != 0
        is_daily_at_most = np.median(np.diff(self._days)) > _ABOUT_DAILY
        return math.floor(day) if has_clock_times and is_daily_at_most else day


def _estruses(ovulations: Sequence[Ovulation]) -> list[_Estrus]:
    together: list[list[Ovulation]] = []
    for ovulation in reversed(ovulations):
        if together and ovulation.day > together[-1][0].day - _SAME_ESTRUS:
            together[-1].append(ovulation)
        else:
            together.append([ovulation])
    return [_estrus(follicles[::-1]) for follicles in reversed(together)]


def _estrus(follicles: list[Ovulation]) -> _Estrus:
    if not follicles[0].is_dated:
        return _Estrus(Observed(left_out=_UNDATED), Observed(left_out=_UNDATED))
    largest = max(follicle.diameter for follicle in follicles)
    return _Estrus(Observed(follicles[0].day), Observed(largest))


def _interval(estruses: list[_Estrus]) -> Observed:
    if len(estruses) < 2:
        return Observed(left_out="not seen to ovulate twice")
    days = estruses[-1].day.value - estruses[-2].day.value
    return Observed(days) if math.isfinite(days) else Observed(left_out=_UNDATED)
