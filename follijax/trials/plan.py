"""What a trial is to do, and its tables for one cohort of cows."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from follijax.conventions import CORPUS_LUTEUM, ESTRADIOL, LUTEAL_LEVEL, PROGESTERONE
from follijax.errors import real_number, require, unknown_name, whole_number
from follijax.models.base import check_values
from follijax.models.closed_cycle import ClosedCycle
from follijax.trials.advance import advance
from follijax.trials.cohort import WIDTH, Cohort, Departure, Engine, Scan
from follijax.trials.protocols import LAST_DAY, BreedingProtocol, protocol_named, protocol_of

NOTICE = (
    "These cows are simulated. The model is experimental. "
    "The results predict no pregnancy, and are no veterinary advice."
)
ANIMALS: dict[str, Callable[[], ClosedCycle]] = {
    "heifers": ClosedCycle,
    "lactating": ClosedCycle.lactating,
}
SEEN_FROM_MM = 3.0
SERIES_COLUMNS = {
    ESTRADIOL: "e2_pg_ml",
    CORPUS_LUTEUM: "corpus_luteum (mm)",
    "fsh": "fsh (ng/ml)",
    PROGESTERONE: "progesterone (ng/ml)",
}
_USUAL_DAYS = 30
_DAYS_AFTER_TREATMENT = 10
_LATEST_START = 60
NameOrFile: TypeAlias = "str | os.PathLike[str]"
Protocols: TypeAlias = (
    "NameOrFile | Sequence[NameOrFile] | Mapping[str, NameOrFile | Iterable[Sequence[object]]]"
)
_LABELS = {"heifers": "heifers", "lactating": "lactating cows"}


class Tables(NamedTuple):
    """The results of some cows, who are numbered from 1.

    In `scans`, `end` marks an ovulation or an ablation.
    """

    cows: pd.DataFrame
    ovulations: pd.DataFrame
    scans: pd.DataFrame
    samples: pd.DataFrame

    @classmethod
    def joined(cls, parts: Iterable["Tables"]) -> "Tables":
        return cls(*(pd.concat(frames, ignore_index=True) for frames in zip(*parts, strict=True)))

    def of_group(self, name: str) -> "Tables":
        return Tables(*(frame[frame.group == name] for frame in self))


@dataclasses.dataclass(frozen=True)
class TrialPlan:
    protocols: tuple[BreedingProtocol, ...]
    model: ClosedCycle
    animals: str
    cows: int
    start_days: tuple[float, float]
    days: int
    seed: int
    engine: Engine = advance

    @property
    def cohorts(self) -> int:
        return math.ceil(self.cows / WIDTH)

    def settled(self, index: int) -> Cohort:
        """Return this cohort on the protocols' day 0."""
        cohort = Cohort(self.model, self.engine, self.seed, index)
        cohort.settle(self._start_days(cohort))
        return cohort

    def tables(self, index: int) -> Tables:
        """Run every protocol on the cows of this cohort."""
        start = self.settled(index)
        by_protocol = [self._tables_of(protocol, start.copy()) for protocol in self.protocols]
        frames = []
        for frame in Tables.joined(by_protocol):
            numbered = frame.assign(cow=frame.cow + index * WIDTH + 1)
            frames.append(numbered[numbered.cow <= self.cows])  # The last cohort has spare cows.
        return Tables(*frames)

    def cautions(self) -> list[str]:
        cautions = []
        for protocol in self.protocols:
            _, closes = protocol.window
            if protocol.treatments and closes > self.days:
                cautions.append(
                    f"The trial ends on day {self.days}, which is too early to judge "
                    f"{protocol.name}. Run it for at least {math.ceil(closes)} days."
                )
        return cautions

    def _start_days(self, cohort: Cohort) -> np.ndarray:
        earliest, latest = self.start_days
        return earliest + (latest - earliest) * cohort.place_in_range

    def _synchronised(
        self, protocol: BreedingProtocol, ovulations: pd.DataFrame, progesterone: np.ndarray
    ) -> np.ndarray:
        """Return whether each cow ovulated in the window, after her corpus luteum had regressed."""
        opens, closes = protocol.window
        if not protocol.treatments or closes > self.days:
            return np.full(WIDTH, np.nan)
        in_window = ovulations[(ovulations.day > opens) & (ovulations.day <= closes)]
        last_sample = in_window.day.to_numpy().astype(int)
        has_regressed = progesterone[in_window.cow.to_numpy(), last_sample] < LUTEAL_LEVEL
        return np.isin(np.arange(WIDTH), in_window.cow[has_regressed]).astype(int)

    def _tables_of(self, protocol: BreedingProtocol, cohort: Cohort) -> Tables:
        scans = cohort.live(self.days, protocol.doses())
        ovulations = _frame(cohort.ovulations).sort_values(["cow", "day", "follicle"])
        everyone = np.arange(WIDTH)
        levels = {}
        for name in SERIES_COLUMNS:
            levels[name] = np.stack([scan.series[name] for scan in scans], axis=1)
        first_days = ovulations.groupby("cow").day.min()
        cows = {
            "cow": everyone,
            "start_day": np.where(cohort.is_cycling, self._start_days(cohort), np.nan),
            "ovulations": np.bincount(ovulations.cow, minlength=WIDTH),
            "first_ovulation_day": first_days.reindex(everyone).to_numpy(),
            "synchronised": self._synchronised(protocol, ovulations, levels[PROGESTERONE]),
        }
        samples = {
            "cow": np.repeat(everyone, len(scans)),
            "day": np.tile(np.arange(len(scans)), WIDTH),
        }
        samples |= {name: values.ravel() for name, values in levels.items()}
        frames = (
            pd.DataFrame(cows),
            ovulations,
            _follicle_rows(scans, cohort),
            pd.DataFrame(samples),
        )
        return Tables(*(frame.assign(group=protocol.name) for frame in frames))


def _frame(departures: list[Departure]) -> pd.DataFrame:
    kinds = [("cow", int), ("day", float), ("follicle", int), ("diameter_mm", float)]
    return pd.DataFrame(np.array(departures, kinds))


def _follicle_rows(scans: list[Scan], cohort: Cohort) -> pd.DataFrame:
    """Return a row for each follicle on each scan, and one on the first scan after its end."""
    by_day = []
    for day, scan in enumerate(scans):
        is_seen = scan.diameter >= SEEN_FROM_MM
        cows, _ = np.nonzero(is_seen)
        by_day.append((cows, np.full(len(cows), day), scan.number[is_seen], scan.diameter[is_seen]))
    columns = map(np.concatenate, zip(*by_day, strict=True))
    seen = pd.DataFrame(dict(zip(Departure._fields, columns, strict=True)))

    ovulated = _frame(cohort.ovulations).assign(end="OV")
    ablated = _frame(cohort.ablations).assign(end="ABL")
    ends = pd.concat([ovulated, ablated])
    next_scan = np.floor(ends.day).astype(int) + 1
    ends = ends.assign(day=np.minimum(next_scan, len(scans) - 1), diameter_mm=np.nan)
    # This sum is different for each follicle of each cow.
    was_seen = np.isin(ends.follicle * WIDTH + ends.cow, seen.follicle * WIDTH + seen.cow)
    return pd.concat([seen, ends[was_seen]]).sort_values(["cow", "day", "follicle"])


def make_plan(
    protocols: Protocols,
    cows: int,
    animals: str | ClosedCycle,
    start_day: object,
    days: int | None,
    seed: int,
) -> TrialPlan:
    """Check the arguments of `trial`."""
    chosen = _protocols_in(protocols)
    if not isinstance(animals, ClosedCycle) and animals not in ANIMALS:
        raise unknown_name("kind of animal", str(animals), ANIMALS)
    model = animals if isinstance(animals, ClosedCycle) else ANIMALS[animals]()
    check_values(model)
    require(
        model.protocol is None,
        "This model already has a protocol. Give the trial a model without one.",
    )
    ends = start_day if isinstance(start_day, tuple | list) else (start_day, start_day)
    require(len(ends) == 2, "The start day must be one number, or the two ends of a range.")
    earliest, latest = (real_number("The start day", end) for end in ends)
    require(
        0 <= earliest <= latest <= _LATEST_START,
        f"Start days must lie between 0 and {_LATEST_START}, the lower first.",
    )
    last_day = max(protocol.last_day for protocol in chosen)
    if days is None:
        days = max(_USUAL_DAYS, math.ceil(last_day) + _DAYS_AFTER_TREATMENT)
    days = whole_number("days", days)
    require(1 <= days <= 3 * LAST_DAY, f"A trial must last between 1 and {3 * LAST_DAY} days.")
    cows = whole_number("cows", cows)
    seed = whole_number("seed", seed)
    require(cows >= 1, "A trial needs at least one cow.")
    require(seed >= 0, "The seed must not be negative.")
    label = _LABELS[animals] if isinstance(animals, str) else "cows"
    return TrialPlan(chosen, model, label, cows, (earliest, latest), days, seed)


def _protocols_in(given: Protocols) -> tuple[BreedingProtocol, ...]:
    protocols = []
    if isinstance(given, Mapping):
        for name, rows in given.items():
            if isinstance(rows, str | os.PathLike):
                protocols.append(protocol_named(rows)._replace(name=str(name)))
            else:
                protocols.append(protocol_of(str(name), rows))
    else:
        sources = [given] if isinstance(given, str | os.PathLike) else given
        protocols = [protocol_named(source) for source in sources]
    names = [protocol.name.strip().casefold() for protocol in protocols]
    require(names and all(names), "A trial needs at least one protocol, and each needs a name.")
    for protocol, name in zip(protocols, names, strict=True):
        require(
            names.count(name) == 1, f"Two protocols are both called {protocol.name!r}. Rename one."
        )
    return tuple(protocols)
