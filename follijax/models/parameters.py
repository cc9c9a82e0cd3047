"""How a model declares its parameters: their domain, their units, and how a fit searches them."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Series = Literal["size", "estradiol"]
Range = tuple[float, float]


@dataclasses.dataclass(frozen=True)
class Search:
    """Hints for the fitter.

    With `scale`, the fitter works on value / scale(earlier parameters), which undoes a known trade-off,
    and `starts` and `limits` are ranges of that ratio. `bounds` narrows the domain by default.
    """

    bounds: Range | None = None
    starts: Range | None = None
    limits: Range | None = None
    scale: Callable[[Mapping[str, Any]], Any] | None = None
    log: bool = True


@dataclasses.dataclass(frozen=True)
class Spec:
    """Everything that is declared about one field of a model."""

    lower: float = -math.inf
    upper: float = math.inf
    closed: bool = False
    fit: Series | None = None
    per_follicle: bool = False
    units: str = ""
    below: str | None = None
    search: Search = Search()

    def admits(self, value: Any) -> Bool[Array, "..."]:
        above = value >= self.lower if self.closed else value > self.lower
        return above & (value < self.upper)

    def describe(self, name: str) -> str:
        lower = f"{self.lower:g} {'≤' if self.closed else '<'} " if self.lower > -math.inf else ""
        upper = f" < {self.upper:g}" if self.upper < math.inf else ""
        return f"{lower}{name}{upper}" if lower or upper else f"a finite {name}"


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_float_array(value: Any) -> Float[Array, "..."]:
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    # Unlike jnp.asarray, this compiles nothing, which shortens start-up.
    return jax.device_put(np.asarray(value, dtype=float))


def _unless_none(value: Any) -> Float[Array, "..."] | None:
    return None if value is None else as_float_array(value)


def parameter(
    lower: float = 0.0,
    upper: float = math.inf,
    *,
    default: Any = dataclasses.MISSING,
    fit: Series | None = "size",
    per_follicle: bool = False,
    closed: bool = False,
    units: str = "",
    below: str | None = None,
    search: Search = Search(),
) -> Any:
    """Declare a field of a model, with lower < value < upper (lower ≤ value if `closed`).

    `fit` names the series that calibrates it; with None it keeps its value unless it is freed.
    A `per_follicle` field `k` has one value per follicle, named `k_1`, `k_2`, …
    `below` names another parameter that this one must stay under. `search` is for the built-in models.
    """
    spec = Spec(lower, upper, closed, fit, per_follicle, units, below, search)
    return eqx.field(default=default, converter=_unless_none, metadata={"follijax": spec})
