"""Derivatives of a trajectory with respect to every parameter."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike

from follijax.errors import require
from follijax.models.base import slots, specs, with_fields
from follijax.models.follicles import FollicleModel
from follijax.solvers.compiling import compiled
from follijax.solvers.simulate import simulate


def sensitivities(model: FollicleModel, days: ArrayLike) -> pd.DataFrame:
    """A row for each day, output (`x_K`, `s_K`, `e2`) and parameter.

    `derivative` is ∂output/∂parameter. `scaled` is that times the parameter: one hundredth of it is what
    the output gains when the parameter grows by 1%.
    """
    require(isinstance(model, FollicleModel), "Sensitivities need a follicle model.")
    wave = simulate(model, days)
    jacobians, values, tables = jax.device_get(_jacobians(model, wave.days)), model.parameters(), []
    for name, (field, follicle) in slots(model).items():
        for output in [output for output in ("x", "s", "e2") if output in jacobians]:
            curves = jacobians[output][field] if follicle is None else jacobians[output][field][..., follicle]
            for k, curve in enumerate(np.atleast_2d(curves.T)):
                label = output if curves.ndim == 1 else f"{output}_{k + 1}"
                row = {"day": np.asarray(wave.days), "output": label, "parameter": name}
                tables.append(pd.DataFrame(row | {"derivative": curve, "scaled": curve * values[name]}))
    return pd.concat(tables, ignore_index=True)


@compiled
def _jacobians(model: FollicleModel, days: Array) -> dict[str, dict[str, Array]]:
    def outputs(fields: dict[str, Array]) -> dict[str, Any]:
        wave = simulate(with_fields(model, fields), days)
        return {"x": wave.x, "s": wave.s} | ({} if wave.e2 is None else {"e2": wave.e2})

    return jax.jacfwd(outputs)({field: getattr(model, field) for field in specs(model)})
