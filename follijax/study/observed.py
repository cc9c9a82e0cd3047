"""The measures that can be read off one animal's scans, with no model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from follijax.data.cow import Cow
from follijax.data.scans import measured_estradiol, tracks
from follijax.data.species import diameters_of
from follijax.data.waves import BEFORE_THE_RECORD, USUAL_GROWTH, Wave, ovulations_of, waves_of
from follijax.study.definitions import DEVIATION, MEANINGS, Curve, Versions, measures_of
from follijax.study.smoothing import follicle_draws, scan_noise

_FEW_RANKS = 4


class MeasureRow(NamedTuple):
    """A row of `measures.csv`. What is not known is NaN."""

    cow: str
    group: str | None
    wave: str
    measure: str
    observed: float
    fitted: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    period: str | None = None


class ScannedWaves:
    """The waves of one record whose ranks have been linked, and what its scans alone say about them.

    Attributes:
        waves: each wave, with its dominant follicles.
        ovulatory: the last wave that ovulated, if any did.
        plausible: for each wave, its measures on draws of the true curves.
    """

    def __init__(self, cow: Cow) -> None:
        self.cow = cow
        self.seen = tracks(cow)
        self.diameters = diameters_of(cow)
        self.waves = waves_of(cow)
        self.ovulations = ovulations_of(cow)
        ovulated = {ovulation.follicle for ovulation in self.ovulations}
        self.ovulating = [wave for wave in self.waves if wave.dominant in ovulated]
        self.ovulatory = self.ovulating[-1] if self.ovulating else None
        self.plausible = {wave: self._on_draws(wave) for wave in self.waves}

    def measures(
        self, wave: Wave, dominant: Curve, subordinate: Curve | None, estradiol: Curve | None
    ) -> dict[str, Versions]:
        """Return a wave's measures on these curves."""
        first_scan = min(track.days[0] for track in self.seen.values())
        found = measures_of(
            dominant,
            subordinate,
            estradiol,
            self.diameters.emergence,
            first_scan,
            wave in self.ovulating,
        )
        found["dominant_follicles"] = np.full(len(dominant.values), float(len(self.waves[wave])))
        return found

    def subordinate_of(self, wave: Wave) -> str | None:
        """Return the largest subordinate, unless an older follicle may have kept a larger one out of the ranks."""
        if not wave.subordinates:
            return None
        track = self.seen[wave.subordinates[0]]
        peak = track.days[int(np.argmax(track.sizes))]
        present = {
            name: other
            for name, other in self.seen.items()
            if other.days[0] <= peak <= other.days[-1]
        }
        larger = [
            n
            for n, other in present.items()
            if np.interp(peak, other.days, other.sizes) > max(track.sizes)
        ]
        has_larger_stranger = set(larger) - set(self.waves[wave])
        is_hidden = len(present) <= _FEW_RANKS and (has_larger_stranger or len(track.days) < 3)
        return None if self.cow.linked and is_hidden else wave.subordinates[0]

    def estradiol_of(self, wave: Wave) -> Curve | None:
        first = -math.inf if self.cow.wave is not None else wave.first_day
        if wave.last_day == max(row.day for row in self.cow.measurements):
            last = math.inf
        else:
            last = wave.last_day
        blood = np.array(
            [(day, level) for day, level in measured_estradiol(self.cow) if first <= day < last]
        )
        return Curve(blood[:, 0], blood[None, :, 1]) if len(blood) else None

    def rows(self) -> list[MeasureRow]:
        rows = []
        cow = self.cow
        for wave in self.waves:
            name = self.subordinate_of(wave)
            curves = (
                self._scanned(wave.dominant),
                self._scanned(name) if name else None,
                self.estradiol_of(wave),
            )
            found = {measure: values[0] for measure, values in self.measures(wave, *curves).items()}
            # One noisy step would set the deviation too early, so it is taken from the segmented regression.
            for name in DEVIATION:
                draws = self.plausible[wave][name]
                is_mostly_found = np.isfinite(draws).mean() > 0.7
                found[name] = np.nanmean(draws) if is_mostly_found else math.nan
            rows += [
                MeasureRow(
                    cow.name, cow.group, wave.name, name, float(found[name]), period=cow.period
                )
                for name in MEANINGS
            ]
        return rows

    @property
    def wave_count(self) -> int:
        """A wave that began before the record is not counted, unless the sheet names it."""
        return sum(
            wave.name != BEFORE_THE_RECORD or self.cow.wave is not None for wave in self.waves
        )

    def still_growing(self) -> list[str]:
        """Return the waves whose dominant follicle was at its largest on the last scan."""
        last_day = max((track.days[-1] for track in self.seen.values()), default=math.inf)
        names = []
        for wave in self.waves:
            track = self.seen[wave.dominant]
            is_largest_last = track.days[-1] == last_day and track.sizes[-1] == max(track.sizes)
            if is_largest_last and wave not in self.ovulating:
                names.append(wave.name)
        return names

    def _scanned(self, follicle: str) -> Curve:
        return Curve(np.array(self.seen[follicle].days), np.array([self.seen[follicle].sizes]))

    def _on_draws(self, wave: Wave) -> dict[str, Versions]:
        rng = np.random.default_rng(0)
        size = self.diameters.dominant
        dominants = [self.seen[name] for names in self.waves.values() for name in names]
        noise = scan_noise(dominants, size)
        rate = USUAL_GROWTH * size
        dominant, _ = follicle_draws(self.seen[wave.dominant], noise, (rate, rate / 2), rng)
        rates = self.measures(wave, dominant, None, None)["growth_mm_per_day"]
        # Until deviation, a subordinate grows nearly as fast as the dominant follicle.
        if np.isfinite(rates).mean() > 0.5:
            rate = float(np.nanmedian(rates))
        name = self.subordinate_of(wave)
        if name:
            subordinate, corner = follicle_draws(
                self.seen[name], noise, (0.9 * rate, 0.15 * rate), rng
            )
        else:
            subordinate = None
            corner = None
        found = self.measures(wave, dominant, subordinate, None)
        if corner is not None:
            corner = np.where(
                (dominant.days[0] <= corner) & (corner <= dominant.days[-1]), corner, np.nan
            )
            found |= dict(zip(DEVIATION, (corner, dominant.at(corner[:, None])[:, 0]), strict=True))
        # The further back emergence is extrapolated, the less sure it is that growth was straight.
        before = np.maximum(dominant.days[0] - found["emergence_day"], 0)
        days_off = 0.25 * before * rng.standard_normal(len(before))
        found["emergence_day"] = found["emergence_day"] + days_off
        # A smooth curve overshoots a level stretch and cuts off a sharp corner, both by a part of the noise.
        for name in ("max_diameter_mm", "subordinate_max_mm"):
            mm_off = 0.5 * noise * rng.standard_normal(len(before))
            found[name] = found[name] + mm_off
        return found


def measure_table(rows: Sequence[MeasureRow]) -> list[list[str]]:
    """Return a table with its heading. Measures that neither the scans nor the curves reach are left out."""
    table = [["wave", "measure", "observed", "fitted", "95% interval"]]
    for row in rows:
        if row.measure.endswith(("_per_day", "e2_peak")):
            digits = 2
        elif row.measure == "dominant_follicles":
            digits = 0
        else:
            digits = 1
        numbers = row.observed, row.fitted, row.lower, row.upper
        observed, fitted, lower, upper = (
            f"{value:.{digits}f}" if math.isfinite(value) else "" for value in numbers
        )
        if observed or fitted:
            interval = f"{lower} to {upper}" if row.lower < row.upper else ""
            table.append([row.wave, MEANINGS[row.measure], observed, fitted, interval])
    return table
