"""The space that a fit searches: a vector of parameters, its coordinates and its bounds.

A coordinate is a value, or its ratio to a scale that earlier parameters give (`Search.scale`, or the
parameter that it must stay `below`), and then mostly the logarithm of that. Bounds are a box in these
coordinates, so the optimiser can sit exactly on one.
"""

import dataclasses
import functools
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from follijax.models.arrays import as_float_array
from follijax.models.base import Model, slots, specs, with_fields
from follijax.models.parameters import Spec

Vectors = Float[np.ndarray, "*lane parameter"]
Flags = Bool[np.ndarray, "*lane parameter"]
Either = TypeVar("Either", np.ndarray, Array)
MARGIN = 1e-6
"""How far inside an open bound the search stays, relative to the bound or to the range."""
WIDEST = 1e6
_REACH = 1e4


class Layout:
    """Where each field of a model lies in the vector. `fields` is in an order in which scales can be found."""

    def __init__(self, model: Model) -> None:
        self.model, self.specs, self.slots = model, specs(model), slots(model)
        self.names = list(self.slots)
        owners = [slot.field for slot in self.slots.values()]
        self.span = {
            field: slice(owners.index(field), owners.index(field) + owners.count(field)) for field in self.specs
        }
        self.fields = sorted(self.specs, key=self._depth)
        self.log = np.array([self.specs[field].search.log and self.specs[field].lower >= 0 for field in owners])

    def _depth(self, field: str) -> int:
        spec = self.specs[field]
        return 2 + self._depth(spec.below) if spec.below else int(spec.search.scale is not None)

    def spec(self, index: int) -> Spec:
        return self.specs[self.slots[self.names[index]].field]

    def indices(self, fields: Collection[str]) -> np.ndarray:
        return np.array([k for k, slot in enumerate(self.slots.values()) if slot.field in fields], int)

    def split(self, vectors: Either) -> dict[str, Either]:
        """Each field as a slice of the last axis, which has length 1 for shared parameters."""
        return {field: vectors[..., span] for field, span in self.span.items()}

    def scale(self, field: str, values: Mapping[str, Either]) -> Either | float:
        spec = self.specs[field]
        return spec.search.scale(values) if spec.search.scale else values[spec.below] if spec.below else 1.0  # type: ignore[arg-type, return-value]

    def scales(self, values: Vectors) -> Vectors:
        parts = self.split(values)
        scales = [np.broadcast_to(self.scale(field, parts), part.shape) for field, part in parts.items()]
        return np.concatenate(scales, axis=-1)

    def coordinates(self, plain: Vectors) -> Vectors:
        return np.where(self.log, np.log(np.maximum(plain, 1e-300)), plain)

    def plain(self, coordinates: Vectors) -> Vectors:
        return np.where(self.log, np.exp(np.where(self.log, coordinates, 0)), coordinates)

    def fields_of(self, values: Either, follicles: int | None = None) -> dict[str, Either]:
        """The model's fields, without the follicles beyond `follicles`."""
        parts = self.split(values).items()
        return {f: part[..., :follicles] if self.specs[f].per_follicle else part[..., 0] for f, part in parts}

    def model_at(self, values: Vectors, follicles: int | None = None) -> Model:
        return with_fields(self.model, {f: as_float_array(v) for f, v in self.fields_of(values, follicles).items()})

    def following(self, fields: Collection[str]) -> list[str]:
        """These fields, and those that move with them since their coordinates are relative to them."""
        moving = list(fields)
        for field in self.fields:
            reads = _Reads()
            self.scale(field, reads)
            if field not in moving and reads.keys() & set(moving):
                moving.append(field)
        return moving


class _Reads(dict[str, np.ndarray]):
    """Keeps the names that were looked up in it."""

    def __missing__(self, field: str) -> np.ndarray:
        return self.setdefault(field, np.ones(1))


class Limits(NamedTuple):
    """A `Space` as the compiled descent takes it. `exact` is NaN except for parameters with one value."""

    lower: Vectors
    upper: Vectors
    relative: Flags
    exact: Vectors


def _finite(coordinates: Vectors) -> Vectors:
    """The day of an event that never comes is infinite. It is `exact`, so any coordinate will do."""
    return np.where(np.isinf(coordinates), 0, coordinates)


def decode(layout: Layout, u: Float[Array, "lane parameter"], limits: Limits) -> Float[Array, "lane parameter"]:
    """Values from coordinates; the inverse of `Space.encode`."""
    values: dict[str, Array] = {}
    for field in layout.fields:
        span, below = layout.span[field], layout.specs[field].below
        value = jnp.exp(u[:, span]) if layout.log[span.start] else u[:, span]
        value = value * jnp.where(limits.relative[:, span], layout.scale(field, values), 1)
        if below:
            value = jnp.minimum(value, values[below] * (1 - MARGIN / 2))
        values[field] = jnp.where(jnp.isnan(limits.exact[:, span]), value, limits.exact[:, span])
    return jnp.concatenate([values[field] for field in layout.span], axis=1)


@dataclasses.dataclass(frozen=True)
class Space:
    """Bounds on each value, or where `relative` on its ratio to its scale."""

    layout: Layout
    lower: Vectors
    upper: Vectors
    relative: Flags

    @functools.cached_property
    def free(self) -> Flags:
        return self.lower < self.upper

    def limits(self) -> Limits:
        exact = np.where(self.free | self.relative, np.nan, self.lower)
        lower, upper = (self.layout.coordinates(end) for end in (self.lower, self.upper))
        lower, upper = (np.where(np.isnan(exact), end, _finite(end)) for end in (lower, upper))
        return Limits(lower, upper, self.relative, exact)

    def ratios(self, values: Vectors) -> Vectors:
        """What the bounds apply to, brought within them."""
        scales = np.where(self.relative, np.maximum(self.layout.scales(values), 1e-300), 1)
        return np.clip(values / scales, self.lower, self.upper)

    def encode(self, values: Vectors) -> Vectors:
        return _finite(self.layout.coordinates(self.ratios(values)))

    def extent(self, k: int, values: Vectors) -> tuple[float, float]:
        """The values that parameter k can take, up to 10,000 times larger or smaller than it is."""
        layout, value = self.layout, values[k]
        low, high = (0, math.inf) if self.relative[k] else (self.lower[k], self.upper[k])
        if cap := layout.spec(k).below:
            follicle = layout.slots[layout.names[k]].follicle if layout.specs[cap].per_follicle else 0
            at = layout.span[cap].start + (follicle or 0)
            high = min(high, (self.extent(at, values)[1] if self.free[at] else values[at]) * (1 - 2 * MARGIN))
        if layout.log[k]:
            return max(low, value / _REACH), min(high, value * _REACH)
        reach = _REACH * max(abs(value), 1e-2)
        return max(low, value - reach), min(high, value + reach)

    def pinned(self, which: Flags, values: Vectors) -> "Space":
        """With these coordinates set aside where they are."""
        ratios = self.ratios(values)
        return Space(
            self.layout, np.where(which, ratios, self.lower), np.where(which, ratios, self.upper), self.relative
        )

    def holding(self, which: Flags, values: Vectors) -> "Space":
        """With these parameters at these values, whatever the others do."""
        lower, upper = np.where(which, values, self.lower), np.where(which, values, self.upper)
        return Space(self.layout, lower, upper, self.relative & ~which).with_room()

    def unscaled(self) -> "Space":
        """With each free parameter on its own, for derivatives with respect to the named parameters."""
        loose = self.free & self.relative
        return Space(
            self.layout, np.where(loose, 0, self.lower), np.where(loose, math.inf, self.upper), self.relative & ~loose
        )

    def with_room(self) -> "Space":
        """With the lower bound of each parameter raised above whatever must stay below it."""
        lower, upper, relative = (array.copy() for array in np.broadcast_arrays(self.lower, self.upper, self.relative))
        for field in reversed(self.layout.fields):
            if cap := self.layout.specs[field].below:
                own, span = self.layout.span[field], self.layout.span[cap]
                needed = np.where(relative[..., own], 0, lower[..., own]) * (1 + MARGIN)
                if span.stop - span.start == 1:
                    needed = needed.max(axis=-1, keepdims=True)
                unscale = (needed > 0) & relative[..., span]
                upper[..., span] = np.where(unscale, WIDEST, upper[..., span])
                lower[..., span] = np.maximum(np.where(unscale, 0, lower[..., span]), needed)
                relative[..., span] &= ~unscale
        return Space(self.layout, lower, upper, relative)
