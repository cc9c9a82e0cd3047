"""The parameter space of fits, pooled fits and `Objective`: names, coordinates, bounds and priors.

A parameter's coordinate is the logarithm of its value if it is positive, and otherwise its value
divided by a `unit`. Neither depends on the units in which the user measures. Some values are first
divided by a scale that earlier parameters give: `Search.scale`, or the parameter that they must
stay `below`. The bounds are a box in these coordinates, so that an optimiser can stop exactly on
one.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from follijax.models.arrays import AnyArray, as_float_array, namespace
from follijax.models.base import Model, Slot, slots, specs, with_fields
from follijax.models.parameters import Spec

Vectors = Float[np.ndarray, "*member parameter"]
Flags = Bool[np.ndarray, "*member parameter"]
MARGIN = 1e-6
"""How far a parameter stays below the one that caps it, as a share of that one."""
WIDEST = 1e6
"""How far from its start a positive parameter is searched where it has no bound, as a factor."""
_REACH = 1e4  # How far a profile goes: as a factor, or in units.
TINY = 1e-300
"""Stands in for 0 in a logarithm or a divisor."""
_LARGEST_EXPONENT = 300  # Its exponential is finite, and so is the square of that.
_DIFFERENCE = 2e-7  # In coordinates. It is under half of MARGIN, so that it meets no cap.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """The parameters of `model` as one vector. The arrays may have a leading axis of members.

    Attributes:
        model: gives the names and declarations. Its values are those from which a search starts.
        lower: the lower bound on each value, or where `relative` on its ratio to its scale.
        upper: the upper bound. A parameter is free if its bounds differ.
        relative: whether the bounds and the coordinate are those of the ratio.
        unit: the size of a large change in each parameter whose coordinate is not a logarithm.
        prior: the priors, or None if no parameter has one.
    """

    model: Model
    lower: Vectors
    upper: Vectors
    relative: Flags
    unit: Vectors
    prior: "Priors | None" = None

    @classmethod
    def fixed_at(cls, model: Model) -> "Space":
        """Return the space in which no parameter is free."""
        values = np.array(list(model.parameters().values()))
        relative = np.zeros(len(values), bool)
        return cls(model, lower=values, upper=values, relative=relative, unit=np.ones(len(values)))

    @functools.cached_property
    def specs(self) -> dict[str, Spec]:
        return specs(self.model)

    @functools.cached_property
    def slots(self) -> dict[str, Slot]:
        return slots(self.model)

    @functools.cached_property
    def names(self) -> list[str]:
        return list(self.slots)

    @functools.cached_property
    def span(self) -> dict[str, slice]:
        """Where each field of the model lies in the vector."""
        return _spans(self.model)

    @functools.cached_property
    def fields(self) -> list[str]:
        """The fields, each after those that its scale depends on."""

        def depth(field: str) -> int:
            spec = self.specs[field]
            return 2 + depth(spec.below) if spec.below else int(spec.search.scale is not None)

        return sorted(self.specs, key=depth)

    @functools.cached_property
    def log(self) -> Flags:
        """Which coordinates are logarithms."""
        is_log = [spec.search.log and spec.lower >= 0 for spec in self.specs.values()]
        sizes = [span.stop - span.start for span in self.span.values()]
        return np.repeat(np.array(is_log, bool), sizes)

    @functools.cached_property
    def free(self) -> Flags:
        return self.lower < self.upper

    def spec(self, index: int) -> Spec:
        return self.specs[self.slots[self.names[index]].field]

    def indices(self, fields: Collection[str]) -> np.ndarray:
        return np.flatnonzero(self.belongs_to(fields))

    def belongs_to(self, fields: Collection[str]) -> Flags:
        """Return which entries of the vector are those of these fields."""
        return np.array([slot.field in fields for slot in self.slots.values()], bool)

    def free_fields(self) -> list[str]:
        """Return the fields that have a free entry."""
        return [field for field, span in self.span.items() if self.free[span].any()]

    def split(self, vectors: AnyArray) -> dict[str, AnyArray]:
        """Return each field as a slice of the last axis, which has length 1 for a single number."""
        return {field: vectors[..., span] for field, span in self.span.items()}

    def fields_of(self, values: AnyArray, follicles: int | None = None) -> dict[str, AnyArray]:
        """Return the model's fields, for its first `follicles`."""
        return fields_in(self.model, values, follicles)

    def model_at(self, values: Vectors, follicles: int | None = None) -> Model:
        fields = self.fields_of(values, follicles)
        return with_fields(self.model, {name: as_float_array(fields[name]) for name in fields})

    def scale(self, field: str, values: Mapping[str, AnyArray]) -> AnyArray:
        spec = self.specs[field]
        if spec.search.scale:
            return spec.search.scale(values)
        if spec.below:
            return values[spec.below]
        return 1.0

    def scales(self, values: Vectors) -> Vectors:
        parts = self.split(values)
        scales = []
        for field, part in parts.items():
            scales.append(np.broadcast_to(self.scale(field, parts), part.shape))
        return np.concatenate(scales, axis=-1)

    def moved_with(self, fields: Collection[str]) -> list[str]:
        """Return these fields, and those whose coordinates are ratios to them."""
        moving = list(fields)
        for field in self.fields:
            # A NaN shows in any scale that is computed from it.
            marked = {name: np.array(np.nan if name in moving else 1.0) for name in self.specs}
            if field not in moving and np.isnan(self.scale(field, marked)):
                moving.append(field)
        return moving

    def ratios(self, values: Vectors) -> Vectors:
        """Return what the bounds apply to, brought within the bounds."""
        scales = np.where(self.relative, np.maximum(self.scales(values), TINY), 1)
        return np.clip(values / scales, self.lower, self.upper)

    def coordinates(self, ratios: AnyArray) -> AnyArray:
        xp = namespace(ratios)
        log = np.broadcast_to(self.log, ratios.shape)
        return xp.where(log, xp.log(xp.maximum(ratios, TINY)), ratios / self.unit)

    def from_coordinates(self, coordinates: AnyArray) -> AnyArray:
        xp = namespace(coordinates)
        log = np.broadcast_to(self.log, coordinates.shape)
        exponents = xp.where(log, coordinates, 0)  # The others could overflow.
        return xp.where(log, xp.exp(exponents), coordinates * self.unit)

    def slope(self, values: Vectors) -> Vectors:
        """Return the derivative of each value by its own coordinate."""
        return np.where(self.log, values, self.unit)

    def decode(self, coordinates: AnyArray) -> AnyArray:
        """Return the values at these coordinates. A fixed parameter gets exactly its value."""
        xp = namespace(coordinates)
        ratios = xp.where(self.free, self.from_coordinates(coordinates), self.lower)
        values = self.split(ratios)
        for field in self.fields:
            spec = self.specs[field]
            if not (spec.search.scale or spec.below):
                continue
            span = self.span[field]
            relative = self.relative[..., span]
            value = values[field] * xp.where(relative, self.scale(field, values), 1)
            if spec.below:
                capped = xp.minimum(value, values[spec.below] * (1 - MARGIN / 2))
                value = xp.where(self.free[..., span] | relative, capped, value)
            values[field] = value
        return xp.concatenate(list(values.values()), axis=-1)

    def directions(self, coordinates: AnyArray, entries: np.ndarray) -> AnyArray:
        """Return the derivatives of the values by some coordinates, with those as a second axis.

        A scale is any function of other parameters, so they are central differences. Their error
        of 1e-9 only bends the coordinates, and moves no optimum.
        """
        xp = namespace(coordinates)
        unit_steps = np.eye(coordinates.shape[1])[entries][:, None]
        sizes = xp.where(self.log[None], 1, xp.maximum(1, xp.abs(coordinates)))
        steps = _DIFFERENCE * unit_steps * sizes[None]
        space = self
        if xp is not np:  # JAX may be set to refuse arrays of different ranks.
            space = self.map(lambda array: array[None])
        both_sides = xp.concatenate([coordinates[None] + steps, coordinates[None] - steps])
        above, below = xp.split(space.decode(both_sides), 2)
        # A value that does not move may be infinite.
        change = xp.where(above == below, 0, above) - xp.where(above == below, 0, below)
        return (change / (2 * steps.sum(axis=2, keepdims=True))).swapaxes(0, 1)

    def prior_residuals(self, values: AnyArray) -> AnyArray:
        """Return each value's distance from the centre of its prior, in standard deviations."""
        if self.prior is None:
            return namespace(values).zeros_like(values)
        return self.prior.residuals(values)

    def prior_information(self, values: Vectors) -> Vectors:
        """Return the precision that the priors add to each parameter's coordinate."""
        if self.prior is None:
            return np.zeros(values.shape)
        by_coordinate = np.where(self.prior.exist, self.slope(values), 0)
        return (self.prior.slopes(values) * by_coordinate) ** 2

    @property
    def has_prior(self) -> Flags:
        return np.zeros(self.free.shape, bool) if self.prior is None else self.prior.exist

    def extent(self, index: int, values: Vectors) -> tuple[float, float]:
        """Return the values that one parameter can take, as far as a profile goes."""
        value = values[index]
        low = 0 if self.relative[index] else self.lower[index]
        high = math.inf if self.relative[index] else self.upper[index]
        if self.spec(index).below:
            high = min(high, self._highest_cap(index, values) * (1 - 2 * MARGIN))
        if self.log[index]:
            return max(low, value / _REACH), min(high, value * _REACH)
        reach = _REACH * self.unit[index]
        return max(low, value - reach), min(high, value + reach)

    def _highest_cap(self, index: int, values: Vectors) -> float:
        """Return the highest value of the parameter that this one must stay below."""
        cap = self.spec(index).below or ""
        place = self.span[cap].start
        if self.specs[cap].per_follicle:
            place += self.slots[self.names[index]].follicle or 0
        if not self.free[place]:
            return values[place]
        _, highest = self.extent(place, values)
        return highest

    def map(self, function: Callable[..., AnyArray], *others: "Space") -> "Space":
        """Apply a function to each array of bounds, units and priors, but not to the model."""
        arrays = []
        for space in (self, *others):
            arrays.append((space.lower, space.upper, space.relative, space.unit, space.prior))
        return self._with_arrays(*jax.tree.map(function, *arrays))

    def bounded(self, lower: Vectors, upper: Vectors, relative: Flags) -> "Space":
        """Return the same parameters with other bounds."""
        return self._with_arrays(lower, upper, relative, self.unit, self.prior)

    def _with_arrays(self, *arrays: Any) -> "Space":
        """Keep what has been worked out from the model alone, since a search makes many spaces."""
        space = Space(self.model, *arrays)
        of_the_model = ("specs", "slots", "names", "span", "fields", "log")
        vars(space).update({name: getattr(self, name) for name in of_the_model})
        return space

    def pinned(self, which: Flags, values: Vectors) -> "Space":
        """Return the space with these coordinates fixed where they are."""
        ratios = self.ratios(values)
        lower = np.where(which, ratios, self.lower)
        upper = np.where(which, ratios, self.upper)
        return self.bounded(lower, upper, self.relative)

    def holding(self, which: Flags, values: Vectors) -> "Space":
        """Return the space with these parameters fixed at these values, whatever the others do."""
        lower = np.where(which, values, self.lower)
        upper = np.where(which, values, self.upper)
        return self.bounded(lower, upper, self.relative & ~which).with_room()

    def unscaled(self) -> "Space":
        """Return the space without ratios, for derivatives by the named parameters."""
        is_ratio = self.free & self.relative
        lower = np.where(is_ratio, 0, self.lower)
        upper = np.where(is_ratio, math.inf, self.upper)
        return self.bounded(lower, upper, self.relative & ~is_ratio)

    def with_room(self) -> "Space":
        """Return the space with each lower bound above whatever must stay below it."""
        lower, upper, relative = map(
            np.array, np.broadcast_arrays(self.lower, self.upper, self.relative)
        )
        for field in reversed(self.fields):
            cap = self.specs[field].below
            if not cap:
                continue
            capped = self.span[field]
            span = self.span[cap]
            # A ratio follows its cap by itself, and needs no room.
            needed = np.where(relative[..., capped], 0, lower[..., capped]) * (1 + MARGIN)
            if span.stop - span.start == 1:  # One cap for all follicles.
                needed = needed.max(axis=-1, keepdims=True)
            # A cap that is itself a ratio gets bounds on its value in their place.
            unscale = (needed > 0) & relative[..., span]
            upper[..., span] = np.where(unscale, WIDEST * needed, upper[..., span])
            raised = np.maximum(np.where(unscale, 0, lower[..., span]), needed)
            lower[..., span] = np.where(needed > 0, raised, lower[..., span])
            relative[..., span] &= ~unscale
        return self.bounded(lower, upper, relative)


def _spans(model: Model) -> dict[str, slice]:
    spans = {}
    start = 0
    for field in specs(model):
        size = math.prod(getattr(model, field).shape)
        spans[field] = slice(start, start + size)
        start += size
    return spans


def fields_in(model: Model, vectors: AnyArray, follicles: int | None = None) -> dict[str, AnyArray]:
    """Return the fields that vectors of a model's parameters hold, for its first `follicles`."""
    declared = specs(model)
    fields = {}
    for field, span in _spans(model).items():
        part = vectors[..., span]
        fields[field] = part[..., :follicles] if declared[field].per_follicle else part[..., 0]
    return fields


def constrain(free: AnyArray, lower: AnyArray, upper: AnyArray) -> AnyArray:
    """Map the real line between two bounds: by the logistic function, by exp, or not at all."""
    xp = namespace(free)
    has_lower = np.isfinite(lower)
    has_upper = np.isfinite(upper)
    low = np.where(has_lower, lower, 0)
    high = np.where(has_upper, upper, 0)
    rising = xp.exp(xp.minimum(free, _LARGEST_EXPONENT))
    falling = xp.exp(xp.minimum(-free, _LARGEST_EXPONENT))
    # Measured from the nearer bound, the result keeps its precision there.
    from_below = low + (high - low) / (1 + falling)
    from_above = high - (high - low) / (1 + rising)
    between = xp.where(free < 0, from_below, from_above)
    with_lower = xp.where(has_upper, between, low + rising)
    without_lower = xp.where(has_upper, high - falling, free)
    return xp.where(has_lower, with_lower, without_lower)


def unconstrain(value: AnyArray, lower: AnyArray, upper: AnyArray) -> np.ndarray:
    """Return the inverse of `constrain`, for values strictly between the bounds."""
    above = np.log(np.where(np.isfinite(lower), value - lower, 1))
    below = np.log(np.where(np.isfinite(upper), upper - value, 1))
    return np.where(np.isfinite(lower) | np.isfinite(upper), above - below, value)


class Priors(NamedTuple):
    """A normal prior on each parameter, or on its logarithm. A precision of 0 stands for none."""

    centre: Vectors
    precision: Vectors
    is_log: Flags

    @property
    def exist(self) -> Flags:
        return self.precision > 0

    def residuals(self, values: AnyArray) -> AnyArray:
        """Return each value's distance from its centre, in standard deviations."""
        xp = namespace(values)
        values = xp.where(self.exist, values, 1)  # A value without a prior may be infinite.
        logarithms = xp.log(xp.where(self.is_log, values, 1))
        distances = xp.where(self.is_log, logarithms, values) - self.centre
        return distances * xp.sqrt(self.precision)

    def slopes(self, values: AnyArray) -> AnyArray:
        """Return the derivative of each of the `residuals` by its own value."""
        xp = namespace(values)
        return xp.sqrt(self.precision) / xp.where(self.is_log & self.exist, values, 1)
