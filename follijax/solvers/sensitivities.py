"""Derivatives of a trajectory with respect to every parameter."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from follijax.errors import require
from follijax.models.arrays import Days, Numbers
from follijax.models.base import Fields, Model, check_values, slots, specs, with_fields
from follijax.models.ode_variables import level_names
from follijax.runtime.compiling import compiled
from follijax.solvers.curves import solve_curves
from follijax.solvers.odes.equations import Curves
from follijax.solvers.odes.undeclared import about_derivatives, warn_of
from follijax.solvers.request import Request
from follijax.solvers.simulate import TOLERANCE, simulate
from follijax.solvers.trajectory import numbered_curves

if TYPE_CHECKING:
    import pandas as pd


def sensitivities(model: Model, days: Numbers) -> "pd.DataFrame":
    """Return the derivative of every output by every parameter.

    Args:
        model: any model that has parameters.
        days: the days on which to take the derivatives.

    Returns:
        A table with the columns `day`, `output`, `parameter`, `derivative` and `scaled`. The last
        is the derivative times the parameter, so a hundredth of it is what the output gains if the
        parameter grows by 1%.

    Raises:
        InputError: if the model has no parameters.
        ComputationError: if the solver fails.

    Examples:
        >>> table = fj.sensitivities(fj.preset("cow419-wave1"), [0.0])
        >>> table.query("output == 'x_1' and parameter == 'x0_1'").derivative.round(6).tolist()
        [1.0]
    """
    import pandas as pd

    check_values(model)
    warn_of(about_derivatives(model))
    wave = simulate(model, days)
    values = model.parameters()
    require(values, f"{type(model).__name__} has no parameters.")
    jacobians = jax.device_get(_jacobians(model, wave.days))
    in_order = dict.fromkeys(("x", "s", *level_names(model)))
    outputs = [output for output in in_order if output in jacobians]

    tables = []
    for name, (field, follicle) in slots(model).items():
        if not np.isfinite(values[name]):  # An event that never comes has no day to move.
            continue
        for output in outputs:
            curves = jacobians[output][field]
            if follicle is not None:
                curves = curves[..., follicle]
            for label, curve in numbered_curves(output, curves).items():
                columns = {
                    "day": np.asarray(wave.days),
                    "output": label,
                    "parameter": name,
                    "derivative": curve,
                    "scaled": curve * values[name],
                }
                tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


@compiled
def _jacobians(model: Model, days: Days) -> dict[str, Fields]:
    def outputs(fields: Fields) -> Curves:
        request = Request(days, jax.numpy.asarray(TOLERANCE))
        curves, _ = solve_curves(with_fields(model, fields), request)
        return curves

    return jax.jacfwd(outputs)({field: getattr(model, field) for field in specs(model)})
