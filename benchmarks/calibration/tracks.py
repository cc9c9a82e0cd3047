"""Reading waves off the daily scans of many simulated cows at once, much as an experimenter would."""

from collections.abc import Mapping

import numpy as np

from follijax.trials.cohort import Cohort

EMERGES_MM, DOMINANT_MM = 4.0, 10.0
RESOLUTION_MM = 0.5  # A follicle is at its plateau while it is within this of its maximum.
_SAME_WAVE_DAYS = 2.5


class Tracks:
    """What a copy of the cohort shows in so many days.

    `diameter` has the axes cow, follicle and day.
    """

    def __init__(
        self, cohort: Cohort, days: int, doses: Mapping[float, Mapping[str, float]] | None = None
    ) -> None:
        self.cohort = cohort = cohort.copy()
        cohort.ovulations = []
        scans, self.cows, self.days = (
            cohort.live(days, doses or {}),
            np.arange(len(cohort.day)),
            np.arange(days + 1),
        )
        self.diameter = np.zeros(
            (len(self.cows), max(scan.number.max() for scan in scans) + 1, days + 1), np.float32
        )
        for day, scan in enumerate(scans):
            self.diameter[self.cows[:, None], scan.number, day] = scan.diameter
        self.series = {
            name: np.stack([scan.series[name] for scan in scans], axis=1)
            for name in scans[0].series
        }
        self.ovulated_on = np.full(self.diameter.shape[:2], np.inf)
        for ovulation in cohort.ovulations:
            self.ovulated_on[ovulation.cow, ovulation.follicle] = (
                ovulation.day - cohort.day[0] + days
            )
        self.maximum = self.diameter.max(axis=2)
        self.emergence = self._emergence()

    def _emergence(self) -> np.ndarray:
        """Return when each follicle passed 4 mm.

        One that already had is traced back, if it is still growing.
        """
        days, large = np.full(self.maximum.shape, np.inf), self.maximum >= EMERGES_MM
        curves = self.diameter[large]
        before = (first := np.argmax(curves >= EMERGES_MM, axis=1)).clip(1) - 1
        low, high = (curves[np.arange(len(curves)), before + k] for k in (0, 1))
        is_old = (first == 0) & (high - low < RESOLUTION_MM)
        days[large] = np.where(
            is_old, -np.inf, before + (EMERGES_MM - low) / np.maximum(high - low, 1e-6)
        )
        return days

    def first_ovulation(self, after: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Return each cow's day, which is infinite without one, and the largest follicle that ovulated then."""
        days = np.where(self.ovulated_on > after, self.ovulated_on, np.inf)
        first = days.min(axis=1)
        return first, np.argmax((days == first[:, None]) * self.maximum, axis=1)

    def wave_days(self, until: np.ndarray) -> np.ndarray:
        """Return the days on which each cow's waves emerged, padded with infinity."""
        counts = ((self.maximum >= DOMINANT_MM) | np.isfinite(self.ovulated_on)) & (
            self.emergence > -4
        )
        days = np.sort(
            np.where(counts & (self.emergence <= until[:, None] + 1e-9), self.emergence, np.inf),
            axis=1,
        )[:, :16]
        with np.errstate(invalid="ignore"):
            is_new = np.diff(days, axis=1, prepend=-np.inf) > _SAME_WAVE_DAYS
        return np.sort(np.where(is_new, days, np.inf), axis=1)

    def first_wave(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the two follicles that grew largest among those that emerged around day 0."""
        order = np.argsort(-self.maximum * ((self.emergence > -4) & (self.emergence < 3)), axis=1)
        return order[:, 0], order[:, 1]

    def curves(self, follicles: np.ndarray) -> np.ndarray:
        return self.diameter[self.cows, follicles].astype(float)


def plateau(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the days on which each curve comes within the resolution of its maximum, and on which it leaves."""

    def rise(curves: np.ndarray) -> np.ndarray:
        level, rows = curves.max(axis=1) - RESOLUTION_MM, np.arange(len(curves))
        before = np.argmax(curves >= level[:, None], axis=1).clip(1) - 1
        low, high = curves[rows, before], curves[rows, before + 1]
        return before + ((level - low) / np.maximum(high - low, 1e-6)).clip(0, 1)

    return rise(curves), curves.shape[1] - 1 - rise(curves[:, ::-1])


def regression_rate(curves: np.ndarray) -> float:
    """Return the mean daily loss from the end of the plateau down to 4 mm."""
    loss = curves[:, :-1] - curves[:, 1:]
    counts = (np.arange(loss.shape[1]) >= plateau(curves)[1][:, None]) & (
        curves[:, 1:] >= EMERGES_MM
    )
    return mean(loss[counts])


def mean(values: np.ndarray) -> float:
    """Return the mean of the finite values, or NaN."""
    values = np.asarray(values, float)
    return float(values[np.isfinite(values)].mean()) if np.isfinite(values).any() else np.nan
