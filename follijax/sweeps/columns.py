"""From solved arrays, whose last axis is the member, to the columns of a sweep's table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Array, Bool, Float

_BY_FOLLICLE = ("x", "s", "variance", "lost", "cycling")


class Results(NamedTuple):
    curves: dict[str, Float[Array, "day ... member"]]
    peaks: dict[str, Float[Array, " member"]]
    peak_days: dict[str, Float[Array, " member"]]
    last_density: Float[Array, "follicle cell member"] | None
    valid: Bool[Array, " member"]
    ok: Bool[Array, " member"]
    ovulation_day: Float[Array, " member"] | None = None
    exhausted: Bool[Array, " member"] | None = None


def result_columns(
    results: Results, levels: Sequence[str], keeps_trajectories: bool
) -> dict[str, pa.Array]:
    """`levels` names the model's hormones or variables, in its own order."""
    names = dict.fromkeys((*levels, *_BY_FOLLICLE))
    curves = {name: results.curves[name] for name in names if name in results.curves}

    arrays: dict[str, Array] = {}
    if results.ovulation_day is not None:
        arrays["ovulation_day"] = results.ovulation_day
    for name in levels:
        if name in results.peaks:
            arrays |= _numbered(f"{name}_peak", results.peaks[name])
            arrays |= _numbered(f"{name}_peak_day", results.peak_days[name])
    for name, curve in curves.items():
        arrays |= _numbered(f"{name}_final", curve[-1])
    if keeps_trajectories:
        arrays |= _trajectories(curves, results.last_density)

    is_all_ok = results.ok.all()
    columns = {}
    for name, array in arrays.items():
        blanked = array if is_all_ok else np.where(results.ok, array, np.nan)
        columns[name] = as_column(np.asarray(blanked))
    return columns | {"ok": as_column(np.asarray(results.ok))}


def _trajectories(curves: dict[str, Array], last_density: Array | None) -> dict[str, Array]:
    arrays = {}
    for name, curve in curves.items():
        if curve.ndim == 2:  # Days by members.
            arrays[name] = curve
        else:
            arrays |= _numbered(name, curve.swapaxes(0, 1))
    if last_density is not None:
        arrays |= _numbered("density_final", last_density)
    return arrays


def _numbered(name: str, array: Array) -> dict[str, Array]:
    """One column for a number, and one for each follicle or entry of a vector."""
    if array.ndim == 1:
        return {name: array}
    return {f"{name}_{k}": entry for k, entry in enumerate(array, 1)}


def as_column(array: np.ndarray) -> pa.Array:
    """Return a number for each member, or a curve as a list for each.

    `pa.array` would import pandas, which costs a command a fifth of a second and 40 MB.
    """
    if array.ndim > 1:
        return pa.FixedSizeListArray.from_arrays(as_column(array.T.ravel()), len(array))
    content = np.packbits(array, bitorder="little") if array.dtype == bool else array
    values = pa.py_buffer(np.ascontiguousarray(content))
    no_nulls = None
    return pa.Array.from_buffers(pa.from_numpy_dtype(array.dtype), len(array), [no_nulls, values])
