"""The measures that can be read off one animal's scans, with no model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from follijax.data.cow import Cow
from follijax.data.scans import Track, measured_estradiol, tracks
from follijax.data.species import diameters_of
from follijax.data.waves import BEFORE_THE_RECORD, USUAL_GROWTH, Wave, ovulations_of, waves_of
from follijax.study.definitions import DEVIATION, MEANINGS, Curve, Versions, measures_of
from follijax.study.smoothing import follicle_draws, scan_noise

_FEW_RANKS = 4  # A sheet with no more ranks than this can lose a follicle behind larger ones.
_MOSTLY = 0.7  # The share of the draws that must show a deviation for the scans to have one.
# Until deviation, a subordinate grows nearly as fast as the dominant follicle. These are shares.
_SUBORDINATE_GROWTH = 0.9
_SUBORDINATE_SPREAD = 0.15
_EXTRAPOLATION_ERROR = 0.25  # In days for each day that emergence lies before the first sighting.
_MAXIMUM_ERROR = 0.5  # As a share of the noise.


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
    """The waves of one record with linked ranks, and what its scans alone say about them.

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
        """Return the largest subordinate, unless an older follicle may have hidden it in ranks."""
        if not wave.subordinates:
            return None
        largest = wave.subordinates[0]
        return None if self.cow.linked and self._may_hide_one(wave, self.seen[largest]) else largest

    def _may_hide_one(self, wave: Wave, subordinate: Track) -> bool:
        size = max(subordinate.sizes)
        peak_day = subordinate.days[subordinate.sizes.index(size)]
        present = 0
        has_larger_stranger = False
        for name, other in self.seen.items():
            if other.days[0] <= peak_day <= other.days[-1]:
                present += 1
                is_larger = np.interp(peak_day, other.days, other.sizes) > size
                has_larger_stranger |= bool(is_larger) and name not in self.waves[wave]
        is_brief = len(subordinate.days) < 3
        return present <= _FEW_RANKS and (has_larger_stranger or is_brief)

    def estradiol_of(self, wave: Wave) -> Curve | None:
        """Return the samples within a wave. The last wave also gets all later ones."""
        is_whole_record = self.cow.wave is not None
        is_last = wave.last_day == max(row.day for row in self.cow.measurements)
        first = -math.inf if is_whole_record else wave.first_day
        last = math.inf if is_last else wave.last_day
        blood = [(day, level) for day, level in measured_estradiol(self.cow) if first <= day < last]
        if not blood:
            return None
        days, levels = np.transpose(blood)
        return Curve(days, levels[None])

    def rows(self) -> list[MeasureRow]:
        cow = self.cow
        rows = []
        for wave in self.waves:
            observed = self._observed(wave)
            for name in MEANINGS:
                value = float(observed[name])
                rows.append(
                    MeasureRow(cow.name, cow.group, wave.name, name, value, period=cow.period)
                )
        return rows

    def _observed(self, wave: Wave) -> dict[str, float]:
        second = self.subordinate_of(wave)
        dominant = self._scanned(wave.dominant)
        subordinate = self._scanned(second) if second else None
        measures = self.measures(wave, dominant, subordinate, self.estradiol_of(wave))
        found = {name: value for name, (value,) in measures.items()}
        # One noisy step would set the deviation too early, so it comes from the segmented
        # regression.
        for name in DEVIATION:
            draws = self.plausible[wave][name]
            found[name] = np.nanmean(draws) if np.isfinite(draws).mean() > _MOSTLY else math.nan
        return found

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
        """Return a wave's measures on draws of its true curves."""
        rng = np.random.default_rng(0)
        dominants = [self.seen[name] for names in self.waves.values() for name in names]
        noise = scan_noise(dominants, self.diameters.dominant)
        rate = USUAL_GROWTH * self.diameters.dominant
        dominant, _ = follicle_draws(self.seen[wave.dominant], noise, (rate, rate / 2), rng)
        found = self.measures(wave, dominant, None, None)

        if second := self.subordinate_of(wave):
            rates = found["growth_mm_per_day"]
            if np.isfinite(rates).mean() > 0.5:
                rate = float(np.nanmedian(rates))
            growth = _SUBORDINATE_GROWTH * rate, _SUBORDINATE_SPREAD * rate
            subordinate, corner = follicle_draws(self.seen[second], noise, growth, rng)
            found = self.measures(wave, dominant, subordinate, None)
            is_seen = (dominant.days[0] <= corner) & (corner <= dominant.days[-1])
            found["deviation_day"] = np.where(is_seen, corner, np.nan)
            found["deviation_diameter_mm"] = dominant.each_at(found["deviation_day"])

        # The further back emergence is extrapolated, the less sure it is that growth was straight.
        before = np.maximum(dominant.days[0] - found["emergence_day"], 0)
        days_off = _EXTRAPOLATION_ERROR * before * rng.standard_normal(len(before))
        found["emergence_day"] = found["emergence_day"] + days_off
        # A smooth curve overshoots a level stretch, and cuts off a sharp corner.
        for name in ("max_diameter_mm", "subordinate_max_mm"):
            mm_off = _MAXIMUM_ERROR * noise * rng.standard_normal(len(before))
            found[name] = found[name] + mm_off
        return found


def measure_table(rows: Sequence[MeasureRow]) -> list[list[str]]:
    """Return a table with its heading.

    Measures that neither the scans nor the curves reach are left out.
    """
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
