"""A cohort of simulated cows, which lives one day at a time.

A solve of a whole run would carry every follicle that ever arrives, and its cost would grow with the square
of the days. So each day is a solve of its own, and a new follicle takes the place of one that is gone.
A cow's random numbers depend on the seed and her number alone, so every protocol meets the same cows.
"""

import copy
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
"""The standard deviations of the logarithms of the parameters in which cows differ. They are assumed."""
WIDTH = 128
SLOTS = 36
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
"""Takes the model, the cows' own parameters, their state, a dose for the start, and each cow's length of time."""


class Scan(NamedTuple):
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
        self.traits = {
            name: self._constants[name] * rng.lognormal(0, sd, width)
            for name, sd in SPREADS.items()
        }
        self.place_in_range = rng.random(width)
        self.day = np.zeros(width)
        self._arrived = np.zeros(width, int)
        self.ovulations: list[Departure] = []
        self.ablations: list[Departure] = []
        self._series: dict[str, ByCow] = {}
        self._run_in: list[ByCow] = []
        self.is_cycling = np.zeros(width, bool)
        levels = {
            name: np.asarray(level, float) for name, level in model.initial_hormones().items()
        }
        levels = {
            name: np.tile(level, (width, *[1] * level.ndim)) for name, level in levels.items()
        }
        ones = np.ones((width, SLOTS))
        levels["luteinised"] = 0 * ones
        self.ovaries = Ovaries(0 * ones.astype(int), ones, ones / 2, ones, ones, levels)

    def copy(self) -> "Cohort":
        twin = copy.copy(self)
        twin.ovulations = list(self.ovulations)
        twin.ablations = list(self.ablations)
        twin._run_in = list(self._run_in)
        return twin

    def settle(self, start_days: ByCow | float) -> None:
        """Let each cow ovulate once, and then live for so many more days. That moment becomes day 0."""
        goal = np.full(len(self.day), _LONGEST_WAIT) + start_days
        last_ovulation = np.full(len(self.day), np.nan)
        while (lengths := np.clip(goal - self.day, 0, 1)).max() > 1e-9:
            self._run_in_for(lengths)
            levels = self.ovaries.levels
            is_first = np.isnan(last_ovulation)
            for ovulation in self.ovulations:
                last_ovulation[ovulation.cow] = ovulation.day
            # The surge announces the ovulation, so that a start on its very day can be met.
            due = np.where(
                levels["luteinised"].any(axis=1), self.day - levels["since_surge"], np.nan
            )
            first = np.fmin(last_ovulation, due + self._constants["ovulation_delay"] + 1e-4)
            goal = np.where(is_first & np.isfinite(first), first + start_days, goal)
            self.ovulations = []
        self.is_cycling = np.isfinite(last_ovulation)
        self.day = 0 * self.day

    def postponed(self, days: ByCow | float) -> "Cohort":
        """Return a settled cohort whose day 0 is this much later."""
        later = self.copy()
        while (lengths := np.clip(days - later.day, 0, 1)).max() > 1e-9:
            later._run_in_for(lengths)
        later.day = np.zeros(len(self.day))
        later.ovulations = []
        return later

    def live(self, days: int, doses: Mapping[float, Mapping[str, float]]) -> list[Scan]:
        """Return a scan of the present day and of each further one. A day's scan comes before its treatments."""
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
        return Scan(
            self.ovaries.number, np.where(self.ovaries.number > 0, self.ovaries.x, 0), self._series
        )

    def model_of(
        self, cow: int, days: int, doses: Mapping[float, Mapping[str, float]]
    ) -> ClosedCycle:
        """Return one cow of a settled cohort as a single model, with all her follicles until this many days later."""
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

    def _run_in_for(self, lengths: ByCow) -> None:
        self._run_in.append(lengths)
        self._arrive(lengths, self._rng(_BEFORE, len(self._run_in)))
        self._advance(lengths, {})

    def _rng(self, stream: int, day: int) -> np.random.Generator:
        return np.random.default_rng([*self._key, stream, day])

    def _arrive(self, lengths: ByCow, rng: np.random.Generator) -> None:
        counts, drawn = draw_arrivals(self._model, lengths, rng)
        traits = drawn._asdict()
        while (np.sum(self.ovaries.number == 0, axis=1) < counts).any():
            self._double_slots()
        rank = np.cumsum(self.ovaries.number == 0, axis=1)
        is_new = (self.ovaries.number == 0) & (rank <= counts[:, None])
        cows = np.nonzero(is_new)[0]
        places = rank[is_new] - 1
        arrays = {name: getattr(self.ovaries, name).copy() for name in ("number", *traits)}
        arrays["number"][is_new] = self._arrived[cows] + places + 1
        for name, values in traits.items():
            arrays[name][is_new] = values[cows, places]
        self.ovaries = self.ovaries._replace(**arrays)
        self._arrived = self._arrived + counts

    def _double_slots(self) -> None:
        number, *traits, levels = self.ovaries
        require(
            number.shape[1] < _MOST_SLOTS,
            f"A cow has more than {_MOST_SLOTS} follicles. Give less FSH.",
        )
        levels = levels | {"luteinised": np.c_[levels["luteinised"], 0.0 * number]}
        self.ovaries = Ovaries._make(
            [np.c_[number, 0 * number], *(np.c_[trait, trait] for trait in traits), levels]
        )

    def _advance(self, lengths: ByCow, dose: Mapping[str, float]) -> None:
        before = self.ovaries
        after = self._engine(
            self._model, self.traits, before, np.array(Treatments(**dose), float), lengths
        )
        self.day = self.day + lengths
        self._series = after.series
        luteinised = after.levels["luteinised"] > 0.5
        for cow, slot in zip(*np.nonzero((before.number > 0) & ~after.present), strict=True):
            since = after.levels["luteal_age"][cow, 0] if luteinised[cow, slot] else lengths[cow]
            day = float(self.day[cow] - since + 1e-12)
            departures = self.ovulations if luteinised[cow, slot] else self.ablations
            follicle = int(before.number[cow, slot])
            diameter = float(after.x[cow, slot])
            departures.append(Departure(int(cow), day, follicle, diameter))
        is_gone = (after.x < _GONE_MM) & (
            after.s_bar > _GONE_MATURITY * self._constants["atresia_maturity"]
        )
        stays = after.present & ~is_gone
        levels = after.levels | {"luteinised": 1.0 * (luteinised & stays)}
        self.ovaries = before._replace(
            number=before.number * stays, x=after.x, s_bar=after.s_bar, levels=levels
        )
