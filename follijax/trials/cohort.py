"""A cohort of simulated cows, which lives one day at a time.

A solve of a whole run would carry every follicle that ever arrives, and its cost would grow with
the square of the days. So each day is a solve of its own, and a new follicle takes the place of one
that is gone. A cow's random numbers depend on the seed and her number alone, so every protocol
meets the same cows.
"""

import copy
import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from follijax.errors import require
from follijax.models.arrivals import draw_arrivals, with_follicles
from follijax.models.closed_cycle import ClosedCycle, Treatments
from follijax.models.inputs import Doses

ByCow = Float[np.ndarray, " cow"]
ByCowAndSlot = Float[np.ndarray, "cow slot"]
SPREADS = {
    "growth_rate": 0.06,
    "luteal_ageing": 0.2,
    "e2_output": 0.15,
    "p4_output": 0.2,
    "refractory_days": 0.08,
    "uterine_days": 0.08,
    "committed_days": 0.12,
    "gnrh_potency": 0.25,
}
"""The standard deviations of the logarithms of the parameters in which cows differ.

They are assumed.
"""
WIDTH = 128
SLOTS = 36
"""Places for follicles. Untreated cows hardly ever need more, and with FSH they are doubled."""
_ROUNDING = 1e-9  # In days.
_JUST_AFTER = 1e-4  # In days. It is more than a trigger can be late.
_MOST_SLOTS = 512
# An atretic follicle is forgotten once it is smaller than this, and its health is lost.
_GONE_MM = 2.0
_GONE_MATURITY = 1.2
_LONGEST_WAIT = 40.0  # In days. A cow who has not ovulated by then starts without a cycle.
_TRAITS, _BEFORE, _AFTER = range(3)  # Separate streams of random numbers.


class Ovaries(NamedTuple):
    """The state of each cow. A slot without a follicle has the number 0."""

    number: Int[np.ndarray, "cow slot"]
    x: ByCowAndSlot
    s_bar: ByCowAndSlot
    vigour: ByCowAndSlot
    fsh_need: ByCowAndSlot
    levels: dict[str, np.ndarray]


class Advanced(NamedTuple):
    """The state after a solve. A follicle that has left keeps its last diameter."""

    x: ByCowAndSlot
    s_bar: ByCowAndSlot
    present: Bool[np.ndarray, "cow slot"]
    levels: dict[str, np.ndarray]
    series: dict[str, ByCow]


Engine = Callable[
    [ClosedCycle, Mapping[str, ByCow], Ovaries, Float[np.ndarray, " treatment"], ByCow], Advanced
]
"""Takes the model, the cows' parameters, their state, a first dose, and each cow's days."""


@dataclasses.dataclass(frozen=True)
class Scan:
    """What a scan and a blood sample show. An empty slot has the diameter 0."""

    number: Int[np.ndarray, "cow slot"]
    diameter: ByCowAndSlot
    series: dict[str, ByCow]


class Departure(NamedTuple):
    """An ovulation or an ablation."""

    cow: int
    day: float
    follicle: int
    diameter_mm: float


class Cohort:
    """Cows that are solved together.

    Attributes:
        day: each cow's own time. `settle` sets it to 0.
        ovulations: those since the cohort was settled.
        is_cycling: whether each cow ovulated before day 0.
        ablations: the follicles that were removed since then.
    """

    def __init__(
        self, model: ClosedCycle, engine: Engine, seed: int, index: int = 0, width: int = WIDTH
    ) -> None:
        self._model = model
        self._engine = engine
        self._key = (seed, index)
        self._constants = model.parameters()
        rng = self._rng(_TRAITS, 0)
        self.traits = {}
        for name, spread in SPREADS.items():
            self.traits[name] = self._constants[name] * rng.lognormal(0, spread, width)
        self.place_in_range = rng.random(width)

        self.day = np.zeros(width)
        self.ovaries = _empty_ovaries(model, width)
        self.ovulations: list[Departure] = []
        self.ablations: list[Departure] = []
        self.is_cycling = np.zeros(width, bool)
        self._arrived = np.zeros(width, int)
        self._series: dict[str, ByCow] = {}
        self._run_in: list[ByCow] = []

    def copy(self) -> "Cohort":
        twin = copy.copy(self)
        twin.ovulations = list(self.ovulations)
        twin.ablations = list(self.ablations)
        twin._run_in = list(self._run_in)
        return twin

    def settle(self, start_days: ByCow | float) -> None:
        """Let each cow ovulate once, and then live for so many more days.

        That moment becomes day 0.
        """
        goal = np.full(len(self.day), _LONGEST_WAIT) + start_days
        last_ovulation = np.full(len(self.day), np.nan)
        while self._run_in_towards(goal):
            is_first = np.isnan(last_ovulation)
            for ovulation in self.ovulations:
                last_ovulation[ovulation.cow] = ovulation.day
            self.ovulations = []
            # The surge announces the ovulation, so that a start on its very day can be met.
            first = np.fmin(last_ovulation, self._announced_ovulations())
            goal = np.where(is_first & np.isfinite(first), first + start_days, goal)
        self.is_cycling = np.isfinite(last_ovulation)
        self.day = np.zeros(len(self.day))

    def _announced_ovulations(self) -> ByCow:
        """Return the day of each cow's ovulation if her surge has come, and NaN if not."""
        levels = self.ovaries.levels
        is_awaiting = levels["luteinised"].any(axis=1)
        surge_day = np.where(is_awaiting, self.day - levels["since_surge"], np.nan)
        return surge_day + self._constants["ovulation_delay"] + _JUST_AFTER

    def postponed(self, days: ByCow | float) -> "Cohort":
        """Return a settled cohort whose day 0 is this much later."""
        later = self.copy()
        while later._run_in_towards(days):
            later.ovulations = []
        later.day = np.zeros(len(self.day))
        later.ovulations = []
        return later

    def live(self, days: int, doses: Mapping[float, Mapping[str, float]]) -> list[Scan]:
        """Return a scan of the present day and of each further one.

        A day's scan comes before its treatments.
        """
        scans = [self.scan()]
        first = round(self.day[0])
        for day in range(first, first + days):
            self._arrive(np.ones(len(self.day)), self._rng(_AFTER, day))
            stops = sorted({day, day + 1, *(when for when in doses if day < when < day + 1)})
            for start, end in itertools.pairwise(stops):
                self._advance(np.full(len(self.day), float(end - start)), doses.get(start, {}))
            scans.append(self.scan())
        return scans

    def scan(self) -> Scan:
        number = self.ovaries.number
        return Scan(number, np.where(number > 0, self.ovaries.x, 0), self._series)

    def _run_in_towards(self, goal: ByCow | float) -> bool:
        """Let each cow live for up to a day. Return False if all have reached their goals."""
        lengths = np.clip(goal - self.day, 0, 1)
        if lengths.max() <= _ROUNDING:
            return False
        self._run_in.append(lengths)
        self._arrive(lengths, self._rng(_BEFORE, len(self._run_in)))
        self._advance(lengths, {})
        return True

    def model_of(
        self, cow: int, days: int, doses: Mapping[float, Mapping[str, float]]
    ) -> ClosedCycle:
        """Return a settled cow as a single model, with her follicles for so many more days."""
        lengths = [*self._run_in, *[np.ones(len(self.day))] * days]
        streams = [(_BEFORE, k + 1) for k in range(len(self._run_in))]
        streams += [(_AFTER, day) for day in range(days)]
        starts = np.cumsum([0, *(length[cow] for length in lengths)])
        arrivals = []
        for start, length, stream in zip(starts, lengths, streams, strict=False):
            counts, traits = draw_arrivals(self._model, length, self._rng(*stream))
            for place in range(counts[cow]):
                own_traits = [values[cow, place] for values in traits]
                arrivals.append((start, *own_traits))
        given = None
        if doses:
            amounts = np.array([Treatments(**dose) for dose in doses.values()])
            given = Doses(list(doses), amounts)
        model = with_follicles(self._model, arrivals, given)
        own_constants = {name: values[cow] for name, values in self.traits.items()}
        return model.replace(protocol_day=starts[len(self._run_in)], **own_constants)

    def _rng(self, stream: int, day: int) -> np.random.Generator:
        return np.random.default_rng([*self._key, stream, day])

    def _arrive(self, lengths: ByCow, rng: np.random.Generator) -> None:
        """Put each cow's new follicles into her first empty slots."""
        counts, drawn = draw_arrivals(self._model, lengths, rng)
        while (np.sum(self.ovaries.number == 0, axis=1) < counts).any():
            self._double_slots()
        is_empty = self.ovaries.number == 0
        rank = np.cumsum(is_empty, axis=1)
        is_new = is_empty & (rank <= counts[:, None])
        cows, _ = np.nonzero(is_new)
        places = rank[is_new] - 1

        new_values = {name: values[cows, places] for name, values in drawn._asdict().items()}
        new_values["number"] = self._arrived[cows] + places + 1
        arrays = {}
        for name, values in new_values.items():
            arrays[name] = getattr(self.ovaries, name).copy()
            arrays[name][is_new] = values
        self.ovaries = self.ovaries._replace(**arrays)
        self._arrived = self._arrived + counts

    def _double_slots(self) -> None:
        old = self.ovaries
        _, slots = old.number.shape
        require(slots < _MOST_SLOTS, f"A cow has more than {_MOST_SLOTS} follicles. Give less FSH.")
        more = ((0, 0), (0, slots))
        # An empty slot needs only values that the equations can take.
        self.ovaries = Ovaries(
            number=np.pad(old.number, more),
            x=np.tile(old.x, 2),
            s_bar=np.tile(old.s_bar, 2),
            vigour=np.tile(old.vigour, 2),
            fsh_need=np.tile(old.fsh_need, 2),
            levels=old.levels | {"luteinised": np.pad(old.levels["luteinised"], more)},
        )

    def _advance(self, lengths: ByCow, dose: Mapping[str, float]) -> None:
        before = self.ovaries
        amounts = np.array(Treatments(**dose), float)
        after = self._engine(self._model, self.traits, before, amounts, lengths)
        self.day = self.day + lengths
        self._series = after.series
        self._note_departures(before, after, lengths)

        is_atretic = after.s_bar > _GONE_MATURITY * self._constants["atresia_maturity"]
        is_gone = is_atretic & (after.x < _GONE_MM)
        stays = after.present & ~is_gone
        is_luteinised = after.levels["luteinised"] > 0.5
        levels = after.levels | {"luteinised": (is_luteinised & stays).astype(float)}
        self.ovaries = before._replace(
            number=before.number * stays, x=after.x, s_bar=after.s_bar, levels=levels
        )

    def _note_departures(self, before: Ovaries, after: Advanced, lengths: ByCow) -> None:
        have_left = (before.number > 0) & ~after.present
        for cow, slot in zip(*np.nonzero(have_left), strict=True):
            has_ovulated = after.levels["luteinised"][cow, slot] > 0.5
            # An ovulation is as old as the newest corpus luteum. An ablation came with the dose.
            since = after.levels["luteal_age"][cow, 0] if has_ovulated else lengths[cow]
            day = self.day[cow] - since + 1e-12  # Rounding must not move it to the day before.
            departure = Departure(
                cow=int(cow),
                day=float(day),
                follicle=int(before.number[cow, slot]),
                diameter_mm=float(after.x[cow, slot]),
            )
            (self.ovulations if has_ovulated else self.ablations).append(departure)


def _empty_ovaries(model: ClosedCycle, cows: int) -> Ovaries:
    levels = {}
    for name, level in model.initial_hormones().items():
        levels[name] = np.repeat(np.asarray(level, float)[None], cows, axis=0)
    levels["luteinised"] = np.zeros((cows, SLOTS))
    ones = np.ones((cows, SLOTS))
    nobody = np.zeros((cows, SLOTS), int)
    return Ovaries(nobody, x=ones, s_bar=ones / 2, vigour=ones, fsh_need=ones, levels=levels)
