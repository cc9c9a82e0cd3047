"""How a model declares its parameters: their domain, their units, and how a fit searches them."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import equinox as eqx
from jaxtyping import Array, Float

from follijax.conventions import SIZE, series_name
from follijax.models.arrays import AnyArray, Numbers, as_float_array

Range = tuple[float, float]
DAY = "<day>"
"""As a `Search.unit`: the parameter is a day within the record."""
Stored = TypeVar("Stored")

if TYPE_CHECKING:

    class Parameter(Generic[Stored]):
        """The annotation of a parameter: it is given as any numbers, and reads as an array."""

        def __get__(self, model: object, owner: type) -> Stored: ...
        def __set__(self, model: object, value: Numbers | Stored) -> None: ...

else:

    class Parameter:
        """The annotation of a parameter.

        With it, a type checker accepts a number or a list for that field.

        Examples:
            >>> class Decay(fj.OdeModel):
            ...     rate: fj.Parameter[jax.Array] = fj.parameter()
            ...     def initial_values(self): return {"y": 1.0}
            ...     def rates(self, t, y): return {"y": -self.rate * y["y"]}
            >>> Decay(rate=2).parameters()
            {'rate': 2.0}
        """

        def __class_getitem__(cls, stored: type) -> type:
            return stored


@dataclasses.dataclass(frozen=True)
class Search:
    """Hints for the fitter.

    With `scale`, the fitter works on value / scale(earlier parameters), which undoes a known
    trade-off, and `starts` and `limits` are ranges of that ratio. `bounds` narrows the domain by
    default. With `follows_size`, `starts` and `prior` are in units of the largest measured
    diameter, and `bounds`, which are meant for cattle, widen for larger follicles.
    """

    bounds: Range | None = None
    starts: Range | None = None
    limits: Range | None = None
    scale: Callable[[Mapping[str, Array]], Array] | None = None
    log: bool = True
    follows_size: bool = False
    unit: float | str | None = None
    """Without `log`: the size of a large change, or the series whose largest value gives it."""
    prior: tuple[float, float] | None = None
    """A log-normal prior: its median, and the standard deviation of the logarithm."""
    shared: bool = False
    """Whether, by default, it has no random effect in a pooled fit."""


@dataclasses.dataclass(frozen=True)
class Spec:
    """Everything that is declared about one field of a model."""

    lower: float = -math.inf
    upper: float = math.inf
    closed: bool = False
    fit: str | None = None
    per_follicle: bool = False
    units: str = ""
    below: str | None = None
    search: Search = Search()
    meaning: str = ""
    no_event: float | None = None
    """For the day of an event: the value of a follicle that does not have it."""
    formerly: float | None = None
    """For a parameter that a released model lacked: the value that gives that model's equations."""

    def admits(self, value: AnyArray) -> AnyArray:
        above = value >= self.lower if self.closed else value > self.lower
        inside = above & (value < self.upper)
        return inside if self.no_event is None else inside | (value == self.no_event)

    def describe(self, name: str) -> str:
        """Return the domain, as in "0 < k < 1"."""
        if self.lower == -math.inf and self.upper == math.inf:
            return f"a finite {name}"
        text = name
        if self.lower > -math.inf:
            sign = "≤" if self.closed else "<"
            text = f"{self.lower:g} {sign} {text}"
        if self.upper < math.inf:
            text = f"{text} < {self.upper:g}"
        return text


def parameter(
    lower: float = 0.0,
    upper: float = math.inf,
    *,
    default: object = dataclasses.MISSING,
    fit: str | None = SIZE,
    per_follicle: bool = False,
    closed: bool = False,
    units: str = "",
    below: str | None = None,
    search: Search = Search(),
    meaning: str = "",
) -> Any:
    """Declare a field of a model as a parameter.

    Args:
        lower: the value must lie above this. It is also the default bound of a fit.
        upper: the value must lie below this.
        default: the value if none is given.
        fit: the series to which it is fitted. With None it keeps its value, unless it is freed.
        per_follicle: whether each follicle has its own. The values of a field `k` are named `k_1`,
            `k_2`, …
        closed: whether `lower` itself is allowed.
        units: its unit, for tables and reports.
        below: the name of another parameter that it must stay under.
        search: hints for the fitter, which the built-in models use.
        meaning: what it is, for tables and reports.

    Returns:
        An Equinox field, which turns what it is given into an array.

    Examples:
        >>> class Line(fj.OdeModel):
        ...     slope: float = fj.parameter(-math.inf, default=-1.0, fit="y", units="1/day")
        ...     def initial_values(self): return {"y": 0.0}
        ...     def rates(self, t, y): return {"y": self.slope}
        >>> Line().parameters()
        {'slope': -1.0}
    """
    spec = Spec(
        lower=lower,
        upper=upper,
        closed=closed,
        fit=fit and series_name(fit),
        per_follicle=per_follicle,
        units=units,
        below=below,
        search=search,
        meaning=meaning,
    )
    return eqx.field(default=default, converter=_unless_none, metadata={"follijax": spec})


def optional_parameter(*, fit: str, units: str, meaning: str) -> Any:
    """Declare a parameter of 0 or more, which is None unless it is given by keyword."""
    spec = Spec(0.0, closed=True, fit=fit, units=units, meaning=meaning)
    return _keyword_field(spec, default=None)


def added_parameter(*, default: float, formerly: float, units: str, meaning: str) -> Any:
    """Declare a further constant of a released model.

    Fits that were stored without it get `formerly`.
    """
    spec = Spec(0.0, closed=True, units=units, meaning=meaning, formerly=formerly)
    return _keyword_field(spec, default)


def event_day(no_event: float, meaning: str) -> Any:
    """Declare the day on which each follicle meets an event. It is None while none of them does."""
    spec = Spec(
        0.0,
        closed=True,
        per_follicle=True,
        units="day",
        search=Search(log=False, unit=DAY),
        meaning=meaning,
        no_event=no_event,
    )
    return _keyword_field(spec, default=None)


def _keyword_field(spec: Spec, default: float | None) -> Any:
    metadata = {"follijax": spec}
    return eqx.field(default=default, converter=_unless_none, metadata=metadata, kw_only=True)


def _unless_none(value: Numbers | None) -> Float[Array, "..."] | None:
    return None if value is None else as_float_array(value)
