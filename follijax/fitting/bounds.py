"""Building a `Space` from a model's declarations and the user's `fix`, `free`, `bounds` and `priors`."""

import dataclasses
import math
from collections.abc import Collection, Mapping

import numpy as np

from follijax.conventions import SIZE
from follijax.data.species import widening
from follijax.errors import InputError, require, unknown_name
from follijax.fitting.settings import Settings
from follijax.fitting.space import MARGIN, WIDEST, Flags, Space, Vectors
from follijax.models.base import Model, check_domain
from follijax.models.parameters import Range, Spec

ASSUMED_MATURITY = 0.1
"""s(0) over x(0), unless s0 is fixed or freed."""
_SMALLEST_SHARE = 1e-4  # Of the parameter that another must stay below.
_SMALLEST_SIZE = (
    1e-200  # The same for x(0), which is tiny if day 0 lies long before the first scan.
)
_OPEN_BOUND = 1e-9  # How far inside an open bound the search stays, as a share of that bound.


def indices_of(name: str, space: Space, real: Flags) -> list[int]:
    """Return the entries of the vector that a name such as `gamma`, `x0_2` or `x0` stands for."""
    known = [candidate for candidate, is_real in zip(space.names, real, strict=True) if is_real]
    if name not in known and name not in space.span:
        raise unknown_name("parameter", name, known)
    indices = []
    for k, (candidate, slot) in enumerate(space.slots.items()):
        if real[k] and name in (candidate, slot.field):
            indices.append(k)
    return indices


def space_of(
    model: Model,
    real: Flags,
    fitted: Collection[str],
    settings: Settings,
    sizes: Mapping[str, float],
) -> Space:
    """Return the space in which the `fitted` fields are free, and the others keep the model's values.

    Args:
        model: its values are the starts.
        real: which entries of the vector are not padding.
        fitted: the fields that are free by default.
        settings: the user's options.
        sizes: the largest value of each series, and the size of a large change in some parameters.
    """
    space = Space.fixed_at(model)
    largest = sizes.get(SIZE, 0.0)
    start = space.lower
    lower = space.lower.copy()
    upper = space.upper.copy()
    relative = space.relative.copy()
    unit = _units(space, sizes)

    def release(k: int, bounds: Range | None) -> None:
        spec = space.spec(k)
        is_share_of_another = spec.search.scale or (spec.below and spec.lower == 0)
        relative[k] = bounds is None and bool(is_share_of_another)
        if relative[k]:
            smallest = _SMALLEST_SIZE if k in space.indices(["x0"]) else _SMALLEST_SHARE
            lower[k], upper[k] = spec.search.limits or (smallest, 1 - MARGIN)
            return
        low, high = bounds or spec.search.bounds or spec.search.limits or (spec.lower, spec.upper)
        high *= widening(largest) if bounds is None and spec.search.follows_size else 1
        unit[k] = min(unit[k], high - low)
        if spec.search.follows_size and largest:
            size = largest
        else:
            size = start[k] if space.log[k] else 0
        lower[k], upper[k] = _search_limits(spec, low, high, size or unit[k], space.log[k])

    def by_field_first(options: Mapping) -> list[tuple]:
        return sorted(options.items(), key=lambda item: item[0] not in space.span)

    if "s0" in space.span and space.specs["s0"].below == "x0":
        assumed = indices_of("s0", space, real)
        lower[assumed] = ASSUMED_MATURITY
        upper[assumed] = ASSUMED_MATURITY
        relative[assumed] = True
    for name in [*settings.free, *fitted]:
        for k in indices_of(name, space, real):
            if math.isfinite(start[k]):
                release(k, None)
            else:  # The day of an event that never comes.
                require(
                    name in space.span or name in settings.bounds,
                    f"Give {name} bounds, or a day to start from.",
                )
    for name, (low, high) in by_field_first(settings.bounds):
        for k in indices_of(name, space, real):
            spec = space.spec(k)
            within = spec.lower <= low and high <= spec.upper
            require(within, f"The bounds of {name} must respect {spec.describe(name)}.")
            release(k, (low, high))
    for name, given in by_field_first(settings.fix):
        require(
            name not in {*settings.free, *settings.bounds},
            f"{name} cannot be both fixed and free. Choose one.",
        )
        indices = indices_of(name, space, real)
        require(np.size(given) in (1, len(indices)), f"{name} takes {len(indices)} value(s).")
        for k, value in zip(indices, np.broadcast_to(given, len(indices)), strict=True):
            check_domain(space.names[k], value, space.spec(k))
            lower[k] = value
            upper[k] = value
            relative[k] = False
    space = _with_room(dataclasses.replace(space, unit=unit).bounded(lower, upper, relative))
    return dataclasses.replace(
        space, prior=_priors(space, real, by_field_first(settings.priors), largest)
    )


def is_assumed(space: Space) -> Flags:
    """Return where s(0) is taken to be `ASSUMED_MATURITY` times x(0)."""
    return space.relative & ~space.free


def _units(space: Space, sizes: Mapping[str, float]) -> Vectors:
    """Prefer a size that was measured or declared to the start's, which may be 0."""

    def unit(k: int) -> float:
        declared = space.spec(k).search.unit
        start = abs(space.lower[k])
        size = sizes.get(declared) if isinstance(declared, str) else declared
        return size or sizes.get(f"<{space.names[k]}>") or (start if 0 < start < math.inf else 1.0)

    return np.array([unit(k) for k in range(len(space.names))], float)


def _search_limits(spec: Spec, low: float, high: float, size: float, log: bool) -> Range:
    """Return the given bounds, moved only where the domain excludes them or a logarithm cannot reach them."""
    if log and low == 0:
        lowest = min(size, high) / WIDEST
    else:
        lowest = low
    if log and high == math.inf:
        high = max(size, low) * WIDEST
    low = lowest

    def margin(bound: float) -> float:
        wanted = _OPEN_BOUND * abs(bound) if bound else MARGIN * size
        return min(wanted, MARGIN * (high - low))

    is_open = low == spec.lower and not spec.closed and math.isfinite(low)
    lower = low + margin(low) if is_open else low
    upper = high - margin(high) if high == spec.upper < math.inf else high
    return lower, upper


def _with_room(cramped: Space) -> Space:
    space = cramped.with_room()
    for k in np.flatnonzero(space.lower > space.upper).tolist():
        cap = space.slots[space.names[k]].field
        capped = next(field for field, spec in space.specs.items() if spec.below == cap)
        raise InputError(
            f"{capped} must stay below {space.names[k]}, which is at most {space.upper[k]:g} here."
        )
    return space


def _priors(
    space: Space, real: Flags, given: list[tuple], largest: float
) -> tuple[Vectors, Vectors, Flags] | None:
    """The model's own priors on the free parameters, replaced by the user's where there are any."""
    if not given and not any(spec.search.prior for spec in space.specs.values()):
        return None
    priors = {}
    for k in np.flatnonzero(space.free).tolist():
        search = space.spec(k).search
        if search.prior and (largest or not search.follows_size):
            priors[k] = (
                "lognormal",
                search.prior[0] * (largest if search.follows_size else 1),
                search.prior[1],
            )
    for name, prior in given:
        indices = [k for k in indices_of(name, space, real) if space.free[k]]
        require(
            indices or not prior,
            f"{name} has a prior, but is not fitted. Free it, or leave the prior out.",
        )
        for k in indices:
            positive = not prior or prior[0] == "normal" or space.lower[k] > 0
            require(
                positive,
                f"{name} can be 0 or less, so its prior must be normal. Or give it positive bounds.",
            )
            priors[k] = prior
    centre = np.zeros(len(real))
    precision = np.zeros(len(real))
    is_log = np.zeros(len(real), bool)
    for k, (kind, middle, spread) in ((k, prior) for k, prior in priors.items() if prior):
        is_log[k] = kind == "lognormal"
        precision[k] = spread**-2
        centre[k] = math.log(middle) if is_log[k] else middle
    return centre, precision, is_log
