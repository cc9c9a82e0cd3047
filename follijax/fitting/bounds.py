"""From a model's declarations and the user's `fix`, `free` and `bounds` to a `Space`."""

import math
from collections.abc import Collection

import numpy as np

from follijax.errors import InputError, require, unknown_name
from follijax.fitting.settings import Settings
from follijax.fitting.space import MARGIN, WIDEST, Flags, Layout, Space, Vectors
from follijax.models.base import check_domain
from follijax.models.parameters import Range, Spec

ASSUMED_MATURITY = 0.1
"""s(0) over x(0), unless s0 is fixed or freed."""
_SMALLEST_SHARE = 1e-4  # of the parameter that another must stay below
_SMALLEST_SIZE = 1e-200  # likewise for x(0), which is tiny if day 0 lies long before the first scan
_CATTLE_MM = 15.0
_LARGEST_IN_CATTLE_MM = 24.0


def indices_of(name: str, layout: Layout, real: Flags) -> list[int]:
    """The entries that `gamma`, `x0_2` or `x0` stand for."""
    known = [own for own, is_real in zip(layout.names, real, strict=True) if is_real]
    if name not in known and name not in layout.span:
        raise unknown_name("parameter", name, known)
    return [k for k, (own, slot) in enumerate(layout.slots.items()) if real[k] and name in (own, slot.field)]


def space_of(
    layout: Layout, typical: Vectors, real: Flags, fitted: Collection[str], settings: Settings, largest: float
) -> Space:
    """The `fitted` fields are free. The rest, and entries that are not `real`, keep their typical values.

    `largest` is the largest measured diameter.
    """
    lower, upper, relative = typical.copy(), typical.copy(), np.zeros(len(typical), bool)
    widening = largest / _CATTLE_MM if largest > _LARGEST_IN_CATTLE_MM else 1.0

    def release(k: int, bounds: Range | None) -> None:
        spec = layout.spec(k)
        relative[k] = bounds is None and bool(spec.search.scale or (spec.below and spec.lower == 0))
        if relative[k]:
            smallest = _SMALLEST_SIZE if k in layout.indices(["x0"]) else _SMALLEST_SHARE
            lower[k], upper[k] = spec.search.limits or (smallest, 1 - MARGIN)
        else:
            lower[k], upper[k] = _limits(spec, bounds or _default_bounds(spec, widening), typical[k], layout.log[k])

    if "s0" in layout.span and layout.specs["s0"].below == "x0":
        assumed = indices_of("s0", layout, real)
        lower[assumed], upper[assumed], relative[assumed] = ASSUMED_MATURITY, ASSUMED_MATURITY, True
    for name in [*settings.free, *fitted]:
        for k in indices_of(name, layout, real):
            if math.isfinite(typical[k]):
                release(k, None)
            else:  # an event that never comes
                require(name in layout.span or name in settings.bounds, f"Give {name} bounds, or a day to start from.")
    for name, (low, high) in sorted(settings.bounds.items(), key=lambda item: item[0] not in layout.span):
        for k in indices_of(name, layout, real):
            spec = layout.spec(k)
            require(
                spec.lower <= low and high <= spec.upper, f"The bounds of {name} must respect {spec.describe(name)}."
            )
            release(k, (low, high))
    for name, given in sorted(settings.fix.items(), key=lambda item: item[0] not in layout.span):
        require(name not in {*settings.free, *settings.bounds}, f"{name} cannot be both fixed and free.")
        indices = indices_of(name, layout, real)
        require(np.size(given) in (1, len(indices)), f"{name} takes {len(indices)} value(s).")
        for k, value in zip(indices, np.broadcast_to(given, len(indices)), strict=True):
            check_domain(layout.names[k], value, layout.spec(k))
            lower[k], upper[k], relative[k] = value, value, False
    return _with_room(Space(layout, lower, upper, relative))


def is_assumed(space: Space) -> Flags:
    """Where s(0) is taken to be `ASSUMED_MATURITY` times x(0): it is relative to x(0), and that ratio is not free."""
    return space.relative & ~space.free


def _with_room(cramped: Space) -> Space:
    space, layout = cramped.with_room(), cramped.layout
    for k in np.flatnonzero(space.lower > space.upper).tolist():
        capped = next(f for f, spec in layout.specs.items() if spec.below == layout.slots[layout.names[k]].field)
        raise InputError(f"{capped} must stay below {layout.names[k]}, which is at most {space.upper[k]:g} here.")
    return space


def _default_bounds(spec: Spec, widening: float) -> Range:
    low, high = spec.search.bounds or spec.search.limits or (spec.lower, spec.upper)
    return low, high * widening if spec.search.follows_size else high


def _limits(spec: Spec, bounds: Range, typical: float, log: bool) -> Range:
    """Finite limits that lie inside the domain, also where it is open or has no end."""
    low, high = bounds
    size = max(abs(value) for value in (typical, low, high, 1e-3) if math.isfinite(value))
    low, high = max(low, -WIDEST * size), min(high, WIDEST * size)
    if low == spec.lower and (not spec.closed or (log and low == 0)):
        low += MARGIN * min(size, high - low)
    if high == spec.upper:
        high -= MARGIN * min(size, high - low)
    return low, high
