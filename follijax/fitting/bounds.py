"""From a model's declarations and the user's `fix`, `free` and `bounds` to a `Space`."""

import math
from collections.abc import Collection

import numpy as np

from follijax.errors import InputError, require, unknown_name
from follijax.fitting.settings import Settings
from follijax.fitting.space import MARGIN, WIDEST, Layout, Space, Vectors
from follijax.models.base import check_domain
from follijax.models.parameters import Range, Spec

ASSUMED_MATURITY = 0.1
"""s(0) over x(0), unless s0 is fixed or freed."""
_SMALLEST_SHARE = 1e-4


def indices_of(name: str, layout: Layout, real: np.ndarray) -> list[int]:
    """The entries that `gamma`, `x0_2` or `x0` stand for."""
    known = [own for own, is_real in zip(layout.names, real, strict=True) if is_real]
    if name not in known and name not in layout.span:
        raise unknown_name("parameter", name, known)
    return [k for k, (own, slot) in enumerate(layout.slots.items()) if real[k] and name in (own, slot.field)]


def space_of(
    layout: Layout, typical: Vectors, real: np.ndarray, series: Collection[str | None], settings: Settings
) -> Space:
    """Parameters of the observed `series` are free. The rest, and those that are not `real`, keep their values."""
    lower, upper, relative = typical.copy(), typical.copy(), np.zeros(len(typical), bool)

    def release(k: int, bounds: Range | None) -> None:
        spec = layout.spec(k)
        relative[k] = bounds is None and bool(spec.search.scale or (spec.below and spec.lower == 0))
        lower[k], upper[k] = _limits(spec, bounds, typical[k], relative[k], layout.log[k])

    maturities = indices_of("s0", layout, real)
    lower[maturities], upper[maturities], relative[maturities] = ASSUMED_MATURITY, ASSUMED_MATURITY, True
    freed = [k for name in settings.free for k in indices_of(name, layout, real)]
    for k in [*freed, *(k for k in np.flatnonzero(real).tolist() if layout.spec(k).fit in series)]:
        release(k, None)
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
    space = Space(layout, lower, upper, relative).with_room()
    for k in np.flatnonzero(space.lower > space.upper).tolist():
        capped = next(
            field for field, spec in layout.specs.items() if spec.below == layout.slots[layout.names[k]].field
        )
        raise InputError(f"{capped} must stay below {layout.names[k]}, which is at most {space.upper[k]:g} here.")
    return space


def _limits(spec: Spec, bounds: Range | None, typical: float, relative: bool, log: bool) -> Range:
    """Finite limits that lie inside the domain, also where it is open or has no end."""
    if relative:
        return spec.search.limits or (_SMALLEST_SHARE, 1 - MARGIN)
    low, high = bounds or spec.search.bounds or spec.search.limits or (spec.lower, spec.upper)
    size = max(abs(value) for value in (typical, low, high, 1e-3) if math.isfinite(value))
    low, high = max(low, -WIDEST * size), min(high, WIDEST * size)
    if low == spec.lower and (not spec.closed or (log and low == 0)):
        low += MARGIN * min(size, high - low)
    if high == spec.upper:
        high -= MARGIN * min(size, high - low)
    return low, high
