"""The result of a fit."""

import dataclasses
from typing import NamedTuple

from follijax.data.cow import Cow
from follijax.fitting.settings import Settings
from follijax.models.follicles import FollicleModel


class Score(NamedTuple):
    """Over the n measured points. `r` is Pearson's, and None where it is undefined."""

    rmsd: float
    r: float | None
    n: int


class Interval(NamedTuple):
    """A 95% interval. An end is None where it is open: the data do not limit the value on that side."""

    lower: float | None
    upper: float | None


class Profile(NamedTuple):
    """The lowest loss found at each value of one parameter, and the loss at which the interval ends."""

    values: list[float]
    loss: list[float]
    limit: float


class Band(NamedTuple):
    """Pointwise 95% limits, by day and then by follicle."""

    lower: list
    upper: list


class Bootstrap(NamedTuple):
    """`events` are `deviation_day`, `e2_peak_day` and `e2_peak`; None if not within the observed days.

    `dominant_probabilities[k]` is the share of refits with k dominant follicles.
    """

    refits: int
    failed: int
    days: list[float]
    bands: dict[str, Band]
    events: dict[str, float | None]
    event_intervals: dict[str, Interval]
    dominant_probabilities: list[float]


@dataclasses.dataclass(frozen=True, eq=False)
class FitResult:
    """Day 0 of `model` is `start_day` of the cow. Follicle K of the model is `follicles[K - 1]`."""

    cow: Cow
    model: FollicleModel
    follicles: tuple[str, ...]
    start_day: float
    size: Score | None
    estradiol: Score | None
    aicc: float | None
    dominant_follicles: int | None
    standard_errors: dict[str, float]
    """Of every free parameter, from the Jacobian. They mislead for those that are `poorly_determined`."""
    poorly_determined: tuple[str, ...]
    trade_offs: tuple[tuple[str, str, float], ...]
    """Pairs of parameters, with their correlation."""
    intervals: dict[str, Interval]
    profiles: dict[str, Profile]
    bootstrap: Bootstrap | None
    start_losses: dict[str, list[float]]
    """For each stage, the sorted losses of the starts that did not fail."""
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]
    settings: Settings
    versions: dict[str, str]

    @property
    def parameters(self) -> dict[str, float]:
        return self.model.parameters()

    def __repr__(self) -> str:
        from follijax.fitting.wording import describe

        return describe(self)
