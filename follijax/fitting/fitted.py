"""What a fit found."""

import dataclasses

from follijax.conventions import SIZE
from follijax.data.cow import Cow
from follijax.fitting.estimates import Bootstrap, Interval, Profile, Score, Verdict
from follijax.fitting.settings import Settings
from follijax.models.base import Model


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """The content of a `FitResult`.

    Day 0 of `model` is `start_day` of the cow. Follicle K of the model is `follicles[K - 1]`.
    """

    cow: Cow
    model: Model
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
    scores: dict[str, Score] = dataclasses.field(default_factory=dict)
    """Of every series that was fitted, `size` and `estradiol` among them."""
    verdicts: dict[str, Verdict] = dataclasses.field(default_factory=dict)

    def rating(self, series: str) -> str:
        """One of good, poor and unknown; the last also for a series that was not fitted."""
        return self.verdicts[series].rating if series in self.verdicts else "unknown"

    def is_poor(self, series: str) -> bool:
        """Whether errors that rest on this series mean nothing. Hormones rest on the sizes too."""
        return "poor" in (self.rating(series), self.rating(SIZE))

    @property
    def parameters(self) -> dict[str, float]:
        return self.model.parameters()

    @property
    def last_day(self) -> float:
        """The cow's day of the last observation."""
        others = [row.day for name in self.scores for row in self.cow.series.get(name, ())]
        return max(filter(self.settings.spans, (*(row.day for row in self.cow.measurements), *others)))
