"""Choosing between the explicit and the implicit solver for a single solve."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from follijax.models.arrays import is_traced
from follijax.models.base import Model
from follijax.models.ode_variables import level_names
from follijax.runtime.compiling import is_tracing
from follijax.solvers.identity import is_built_in_model
from follijax.solvers.request import BOTH, EXPLICIT, IMPLICIT, UNTIL_STIFF, Request

Result = TypeVar("Result")


def with_any_solver(solve: Callable[[Request], Result], model: Model, request: Request, chosen: str | None) -> Result:
    """Solve with the `chosen` solver. Without one, solve explicitly, and implicitly if that fails.

    With concrete values, the implicit solver is compiled only when it is needed. Under a transformation
    the program must hold both solvers. It does so only for a user's model with variables or hormones,
    since the built-in models are not stiff.
    """
    if chosen:
        return solve(request._replace(solver=chosen))
    if is_tracing() or is_traced((model, request)):
        may_be_stiff = level_names(model) and not is_built_in_model(model)
        return solve(request._replace(solver=BOTH if may_be_stiff else EXPLICIT))
    result = solve(request._replace(solver=UNTIL_STIFF))
    health: Any = result[1] if isinstance(result, tuple) else result
    if is_traced(result) or health.exhausted is None or np.isinf(health.failure_day):
        return result
    return solve(request._replace(solver=IMPLICIT))
