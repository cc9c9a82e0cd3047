"""The picture of a fit as plain arrays, which can be sent to a process that has no JAX."""

import dataclasses

import numpy as np
from jaxtyping import Float

Pairs = Float[np.ndarray, "point 2"]
"""Days and values."""


def no_pairs() -> Pairs:
    return np.zeros((0, 2))


@dataclasses.dataclass(frozen=True)
class Ribbon:
    """A band around a curve."""

    days: list[float]
    lower: Float[np.ndarray, " day"]
    upper: Float[np.ndarray, " day"]


@dataclasses.dataclass(frozen=True)
class Trace:
    """One follicle or hormone. `below` are the limits that it was under."""

    name: str
    curve: Pairs
    measured: Pairs = dataclasses.field(default_factory=no_pairs)
    below: Pairs = dataclasses.field(default_factory=no_pairs)
    band: Ribbon | None = None


@dataclasses.dataclass(frozen=True)
class Panel:
    title: str
    label: str
    traces: list[Trace]
    of_follicles: bool = False
    dashed: bool = False


@dataclasses.dataclass(frozen=True)
class FitDrawing:
    """The `events` and the detection `limit` belong to the first panel."""

    title: str
    panels: list[Panel]
    events: dict[str, Pairs]
    limit: float | None
