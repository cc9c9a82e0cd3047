"""The parameter values of a sweep's members, made a range at a time."""

import hashlib
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from follijax.errors import InputError, require, unknown_name
from follijax.models.base import slots
from follijax.models.follicles import FollicleModel

Values = Float[np.ndarray, "member varied"]
MOST_MEMBERS = 2**30
DEFAULT_SAMPLES = 4096


class Members(NamedTuple):
    """`between(first, last)` must be asked for ranges in rising order. `recipe` is enough to make them again."""

    names: tuple[str, ...]
    size: int
    between: Callable[[int, int], Values]
    recipe: dict[str, Any]


def members_of(model: FollicleModel, vary: Any, samples: int | None, grid: int | None, seed: int) -> Members:
    require(len(vary), "Nothing is varied. Name a parameter and its range, as in s0_1=0.05:2.")
    if hasattr(vary, "columns"):
        require(samples is None and grid is None, "A table of members takes neither samples nor grid.")
        return _from_table(model, vary)
    ranges = _ranges(model, vary)
    require(samples is None or grid is None, "Choose samples or grid, not both.")
    require(seed >= 0, "seed must not be negative.")
    require(grid is None or grid >= 2, "A grid needs at least 2 points per parameter.")
    size = int(grid) ** len(ranges) if grid else DEFAULT_SAMPLES if samples is None else int(samples)
    require(1 <= size <= MOST_MEMBERS, f"A sweep has 1 to {MOST_MEMBERS:,} members; this one would have {size:,}.")
    shares = _grid(len(ranges), grid) if grid else _sobol(len(ranges), seed)
    low, high = np.array(list(ranges.values())).T
    recipe = {"vary": list(ranges.items())} | ({"grid": int(grid)} if grid else {"samples": size, "seed": int(seed)})
    return Members(tuple(ranges), size, lambda first, last: low + (high - low) * shares(first, last), recipe)


def _ranges(model: FollicleModel, vary: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    known = slots(model)
    ranges: dict[str, tuple[float, float]] = {}
    for name, pair in vary.items():
        if not (names := [own for own, slot in known.items() if name in (own, slot.field)]):
            raise unknown_name("parameter", name, known)
        ordered = np.shape(pair) == (2,) and -math.inf < pair[0] <= pair[1] < math.inf
        require(ordered, f"The range of {name} must be two finite numbers, the lower first.")
        ranges |= dict.fromkeys(names, (float(pair[0]), float(pair[1])))
    return ranges


def _sobol(dimensions: int, seed: int) -> Callable[[int, int], Values]:
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, rng=seed)

    def shares(first: int, last: int) -> Values:
        if first > engine.num_generated:
            engine.fast_forward(first - engine.num_generated)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about counts that are no power of 2; any prefix is spread evenly
            return engine.random(last - first)

    return shares


def _grid(dimensions: int, points: int) -> Callable[[int, int], Values]:
    def shares(first: int, last: int) -> Values:
        return np.stack(np.unravel_index(np.arange(first, last), (points,) * dimensions), axis=1) / (points - 1)

    return shares


def _from_table(model: FollicleModel, table: Any) -> Members:
    names, known = tuple(str(name).strip() for name in table.columns), slots(model)
    for name in names:
        if name not in known:
            raise unknown_name("parameter", name, known)
    require(len(set(names)) == len(names), "The table of members has a column twice.")
    try:
        values = np.ascontiguousarray(table.to_numpy(float))
    except (ValueError, TypeError) as error:
        raise InputError(f"The table of members must hold only numbers ({error}).") from error
    recipe = {"columns": names, "table_sha256": hashlib.sha256(values.data).hexdigest()}
    return Members(names, len(values), lambda first, last: values[first:last], recipe)
