"""The parameter values of a sweep's members, made a range at a time."""

import functools
import hashlib
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from follijax.conventions import in_days
from follijax.errors import InputError, real_number, require, unknown_name, whole_number
from follijax.files import Json
from follijax.models.base import Model, slots

if TYPE_CHECKING:
    import pandas as pd
    from scipy.stats import qmc

Vary: TypeAlias = "Mapping[str, Sequence[float]] | pd.DataFrame"
Values = Float[np.ndarray, "member varied"]
MOST_MEMBERS = 2**30
DEFAULT_SAMPLES = 4096


class Members(NamedTuple):
    """`between(first, last)` gives the values of a range. `recipe` is enough to make them again."""

    names: tuple[str, ...]
    size: int
    between: Callable[[int, int], Values]
    recipe: dict[str, Json]


def members_of(
    model: Model, vary: Vary, samples: int | None, grid: int | None, seed: int
) -> Members:
    require(len(vary), "Nothing is varied. Name a parameter and its range, as in s0_1=0.05:2.")
    if not isinstance(vary, Mapping):
        require(
            samples is None and grid is None, "A table of members takes neither samples nor grid."
        )
        return _from_table(model, vary)
    ranges = _ranges(model, vary)
    seed = whole_number("seed", seed)
    samples = None if samples is None else whole_number("samples", samples)
    grid = None if grid is None else whole_number("grid", grid)
    require(samples is None or grid is None, "Choose samples or grid, not both.")
    require(seed >= 0, "seed must not be negative.")
    require(grid is None or grid >= 2, "A grid needs at least 2 points per parameter.")
    if grid:
        size = grid ** len(ranges)
    else:
        size = DEFAULT_SAMPLES if samples is None else samples
    require(
        1 <= size <= MOST_MEMBERS,
        f"A sweep has 1 to {MOST_MEMBERS:,} members; this one would have {size:,}.",
    )
    shares = _grid(len(ranges), grid) if grid else _sobol(len(ranges), seed)
    low, high = np.array(list(ranges.values())).T
    recipe: dict[str, Json] = {"vary": list(ranges.items())}
    recipe |= {"grid": grid} if grid else {"samples": size, "seed": seed}

    def values(first: int, last: int) -> Values:
        return low + (high - low) * shares(first, last)

    return Members(tuple(ranges), size, values, recipe)


def _ranges(model: Model, vary: Mapping[str, Sequence[float]]) -> dict[str, tuple[float, float]]:
    known = slots(model)
    ranges: dict[str, tuple[float, float]] = {}
    for name, pair in vary.items():
        names = [candidate for candidate, slot in known.items() if name in (candidate, slot.field)]
        if not names:
            raise unknown_name("parameter", name, known)
        mistake = f"The range of {name} must be two finite numbers, the lower first."
        require(np.shape(pair) == (2,), mistake)
        low, high = [real_number(name, end) for end in in_days(pair)]
        require(-math.inf < low <= high < math.inf, mistake)
        ranges |= dict.fromkeys(names, (low, high))
    return ranges


def _sobol(dimensions: int, seed: int) -> Callable[[int, int], Values]:
    @functools.cache
    def sequence() -> "qmc.Sobol":
        from scipy.stats import qmc  # It is slow to import, and grids and tables do not need it.

        return qmc.Sobol(dimensions, rng=seed)

    def shares(first: int, last: int) -> Values:
        engine = sequence()
        if first < engine.num_generated:
            engine.reset()
        if first > engine.num_generated:
            engine.fast_forward(first - engine.num_generated)
        with warnings.catch_warnings():
            # about counts that are no power of 2; any prefix is spread evenly
            warnings.simplefilter("ignore")
            return engine.random(last - first)

    return shares


def _grid(dimensions: int, points: int) -> Callable[[int, int], Values]:
    def shares(first: int, last: int) -> Values:
        places = np.unravel_index(np.arange(first, last), (points,) * dimensions)
        return np.stack(places, axis=1) / (points - 1)

    return shares


def _from_table(model: Model, table: "pd.DataFrame") -> Members:
    names = tuple(str(name).strip() for name in table.columns)
    known = slots(model)
    for name in names:
        if name not in known:
            raise unknown_name("parameter", name, known)
    require(len(set(names)) == len(names), "The table of members has a column twice. Remove one.")
    try:
        values = np.ascontiguousarray(table.apply(in_days).to_numpy(float))
    except (ValueError, TypeError) as error:
        raise InputError(f"The table of members must hold only numbers ({error}).") from error
    recipe: dict[str, Json] = {
        "columns": names,
        "table_sha256": hashlib.sha256(values.data).hexdigest(),
    }
    return Members(names, len(values), lambda first, last: values[first:last], recipe)
