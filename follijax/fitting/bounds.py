"""Building a `Space` from a model and the user's `fix`, `free`, `bounds` and `priors`."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import TypeVar

import numpy as np

from follijax.conventions import SIZE
from follijax.data.species import widening
from follijax.errors import InputError, require, unknown_name
from follijax.fitting.settings import Prior, Settings
from follijax.fitting.space import MARGIN, WIDEST, Flags, Priors, Space, Vectors
from follijax.models.base import Model, check_domain
from follijax.models.parameters import Range, Spec

ASSUMED_MATURITY = 0.1
"""s(0) over x(0), unless s0 is fixed or freed."""
_SMALLEST_SHARE = 1e-4  # Of the parameter that another must stay below.
# The same for x(0), which is tiny if day 0 lies long before the first scan.
_SMALLEST_SIZE = 1e-200
_OPEN_BOUND = 1e-9  # How far inside an open bound the search stays, as a share of that bound.
Option = TypeVar("Option")


def indices_of(name: str, space: Space, real: Flags) -> list[int]:
    """Return the entries of the vector that a name such as `gamma`, `x0_2` or `x0` stands for."""
    known = [candidate for candidate, is_real in zip(space.names, real, strict=True) if is_real]
    if name not in known and name not in space.span:
        raise unknown_name("parameter", name, known)
    if name in known:
        return [space.names.index(name)]
    return np.flatnonzero(real & space.belongs_to([name])).tolist()


def space_of(
    model: Model,
    real: Flags,
    fitted: Collection[str],
    settings: Settings,
    sizes: Mapping[str, float],
) -> Space:
    """Return the space in which the `fitted` fields are free, and the others are fixed.

    Args:
        model: its values are the starts.
        real: which entries of the vector are not padding.
        fitted: the fields that are free by default.
        settings: the user's options.
        sizes: the largest value of each series, and the size of a large change in some parameters.
    """
    ranges = _Ranges(model, real, sizes)
    ranges.assume_maturities()
    for name in [*settings.free, *fitted]:
        ranges.free(name, has_bounds=name in settings.bounds)
    for name, (low, high) in _fields_first(settings.bounds, ranges.at_start):
        ranges.bound(name, low, high)
    for name, given in _fields_first(settings.fix, ranges.at_start):
        is_free = name in settings.free or name in settings.bounds
        require(not is_free, f"{name} cannot be both fixed and free. Choose one.")
        ranges.fix(name, given)

    space = _with_room(ranges.space())
    priors = _priors(space, real, _fields_first(settings.priors, space), sizes.get(SIZE, 0.0))
    return dataclasses.replace(space, prior=priors)


class _Ranges:
    """The bounds while they are being set.

    At first each parameter is fixed at the model's value.
    """

    def __init__(self, model: Model, real: Flags, sizes: Mapping[str, float]) -> None:
        self.at_start = Space.fixed_at(model)
        self._real = real
        self._largest_diameter = sizes.get(SIZE, 0.0)
        self._start = self.at_start.lower
        self._lower = self._start.copy()
        self._upper = self._start.copy()
        self._relative = np.zeros(len(real), bool)
        self._unit = _units(self.at_start, sizes)

    def space(self) -> Space:
        return Space(self.at_start.model, self._lower, self._upper, self._relative, self._unit)

    def assume_maturities(self) -> None:
        spec = self.at_start.specs.get("s0")
        if spec and spec.below == "x0":
            assumed = self._indices("s0")
            self._lower[assumed] = ASSUMED_MATURITY
            self._upper[assumed] = ASSUMED_MATURITY
            self._relative[assumed] = True

    def free(self, name: str, *, has_bounds: bool) -> None:
        for index in self._indices(name):
            if math.isfinite(self._start[index]):
                self._release(index)
            else:  # The day of an event that never comes.
                is_whole_field = name in self.at_start.span
                require(
                    is_whole_field or has_bounds, f"Give {name} bounds, or a day to start from."
                )

    def bound(self, name: str, low: float, high: float) -> None:
        for index in self._indices(name):
            spec = self.at_start.spec(index)
            is_within = spec.lower <= low and high <= spec.upper
            require(is_within, f"The bounds of {name} must respect {spec.describe(name)}.")
            self._set_range(index, low, high)

    def fix(self, name: str, given: float | Sequence[float]) -> None:
        indices = self._indices(name)
        require(np.size(given) in (1, len(indices)), f"{name} takes {len(indices)} value(s).")
        for index, value in zip(indices, np.broadcast_to(given, len(indices)), strict=True):
            check_domain(self.at_start.names[index], value, self.at_start.spec(index))
            self._lower[index] = value
            self._upper[index] = value
            self._relative[index] = False

    def _indices(self, name: str) -> list[int]:
        return indices_of(name, self.at_start, self._real)

    def _release(self, index: int) -> None:
        """Free a parameter within the bounds that its model declares."""
        spec = self.at_start.spec(index)
        search = spec.search
        is_share_of_another = search.scale or (spec.below and spec.lower == 0)
        if is_share_of_another:
            is_size = index in self.at_start.indices(["x0"])
            smallest = _SMALLEST_SIZE if is_size else _SMALLEST_SHARE
            self._lower[index], self._upper[index] = search.limits or (smallest, 1 - MARGIN)
            self._relative[index] = True
            return
        low, high = search.bounds or search.limits or (spec.lower, spec.upper)
        if search.follows_size:
            high *= widening(self._largest_diameter)
        self._set_range(index, low, high)

    def _set_range(self, index: int, low: float, high: float) -> None:
        spec = self.at_start.spec(index)
        is_log = self.at_start.log[index]
        self._relative[index] = False
        self._unit[index] = min(self._unit[index], high - low)
        if spec.search.follows_size and self._largest_diameter:
            size = self._largest_diameter
        elif is_log and self._start[index]:
            size = self._start[index]
        else:
            size = self._unit[index]
        self._lower[index], self._upper[index] = _search_limits(spec, low, high, size, is_log)


def _fields_first(options: Mapping[str, Option], space: Space) -> list[tuple[str, Option]]:
    """An option for one follicle then overrides that for all."""
    names = sorted(options, key=lambda name: name not in space.span)
    return [(name, options[name]) for name in names]


def is_assumed(space: Space) -> Flags:
    """Return where s(0) is taken to be `ASSUMED_MATURITY` times x(0)."""
    return space.relative & ~space.free


def _units(space: Space, sizes: Mapping[str, float]) -> Vectors:
    """Prefer a size that was measured or declared to the start's, which may be 0."""
    units = []
    for index, name in enumerate(space.names):
        declared = space.spec(index).search.unit
        stated = sizes.get(declared) if isinstance(declared, str) else declared
        measured = sizes.get(f"<{name}>")
        start = abs(space.lower[index])
        of_start = start if 0 < start < math.inf else 1.0
        units.append(stated or measured or of_start)
    return np.array(units, float)


def _search_limits(spec: Spec, low: float, high: float, size: float, log: bool) -> Range:
    """Return the bounds, moved only where the domain or a logarithm cannot reach them."""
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
    space: Space, real: Flags, given: list[tuple[str, Prior | None]], largest: float
) -> Priors | None:
    """Return the model's own priors on the free parameters, replaced by the user's."""
    if not given and not any(spec.search.prior for spec in space.specs.values()):
        return None
    chosen = _declared_priors(space, largest)
    for name, prior in given:
        indices = [index for index in indices_of(name, space, real) if space.free[index]]
        if prior:
            _check_prior(name, prior, space.lower[indices])
        chosen |= dict.fromkeys(indices, prior)

    count = len(real)
    priors = Priors(centre=np.zeros(count), precision=np.zeros(count), is_log=np.zeros(count, bool))
    for index, prior in chosen.items():
        if prior:
            kind, centre, spread = prior
            priors.is_log[index] = kind == "lognormal"
            priors.centre[index] = math.log(centre) if kind == "lognormal" else centre
            priors.precision[index] = spread**-2
    return priors


def _declared_priors(space: Space, largest: float) -> dict[int, Prior | None]:
    """A prior that follows the size needs a largest diameter."""
    priors: dict[int, Prior | None] = {}
    for index in np.flatnonzero(space.free).tolist():
        search = space.spec(index).search
        scale = largest if search.follows_size else 1
        if search.prior and scale:
            median, spread = search.prior
            priors[index] = ("lognormal", median * scale, spread)
    return priors


def _check_prior(name: str, prior: Prior, lower_bounds: Vectors) -> None:
    kind, _, _ = prior
    require(
        len(lower_bounds),
        f"{name} has a prior, but is not fitted. Free it, or leave the prior out.",
    )
    require(
        kind == "normal" or (lower_bounds > 0).all(),
        f"{name} can be 0 or less, so its prior must be normal. Or give it positive bounds.",
    )
