"""From solved arrays, whose last axis is the member, to the columns of a sweep's table."""

from typing import Any

import numpy as np
import pyarrow as pa

_CURVES = ("e2", "x", "s", "variance", "lost")


def result_columns(results: dict[str, np.ndarray], keeps_trajectories: bool) -> dict[str, Any]:
    curves = {name: results[name] for name in _CURVES if name in results}
    arrays: dict[str, np.ndarray] = {name: results[name] for name in ("e2_peak", "e2_peak_day") if name in results}
    for name, curve in curves.items():
        arrays |= _by_follicle(f"{name}_final", curve[-1], shared=name == "e2")
    if keeps_trajectories:
        for name, curve in curves.items():
            arrays |= _by_follicle(name, curve if name == "e2" else curve.swapaxes(0, 1), shared=name == "e2")
        if "density" in results:
            arrays |= _by_follicle("density_final", results["density"], shared=False)
    ok = results["ok"]
    return {name: _arrow(np.where(ok, array, np.nan)) for name, array in arrays.items()} | {"ok": ok}


def _by_follicle(name: str, array: np.ndarray, shared: bool) -> dict[str, np.ndarray]:
    return {name: array} if shared else {f"{name}_{k + 1}": own for k, own in enumerate(array)}


def _arrow(array: np.ndarray) -> Any:
    """A curve becomes one list per member."""
    return array if array.ndim == 1 else pa.FixedSizeListArray.from_arrays(array.T.ravel(), len(array))
