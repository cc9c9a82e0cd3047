"""`simulate` and its relatives: check the request, choose a method, and solve under jit."""

import functools
import math
import warnings
from collections import OrderedDict
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from follijax.errors import ComputationError, ModelWarning, require, unknown_name
from follijax.models.base import Model, OdeModel, check_values, is_valid
from follijax.models.densities import Initial, check_default_box, checked_initial, default_box, panels_of
from follijax.models.follicles import FollicleModel
from follijax.models.parameters import as_float_array, is_traced
from follijax.solvers import hierarchy
from follijax.solvers.compiling import compiled
from follijax.solvers.days import checked_days
from follijax.solvers.derivatives import differentiable
from follijax.solvers.exact import Parcels, solve_exact
from follijax.solvers.finite_volumes import solve_on_grid
from follijax.solvers.integrate import Request, integrate
from follijax.solvers.memory import check_memory
from follijax.solvers.moments import solve_moments
from follijax.solvers.muscl import muscl_step
from follijax.solvers.trajectory import Trajectory
from follijax.solvers.upwind import upwind_step

METHODS: dict[str, Any] = {
    "moments": solve_moments,
    "exact": solve_exact,
    "muscl": functools.partial(solve_on_grid, muscl_step),
    "upwind": functools.partial(solve_on_grid, upwind_step),
}
DEFAULT_CELLS = 500
TOLERANCE = 1e-10

# Under jit, the tracing that these need is done once for each kind of model.
_degrees = eqx.filter_jit(hierarchy.degrees)
_closes = eqx.filter_jit(hierarchy.closes)


def simulate(
    model: Model,
    days: ArrayLike,
    *,
    method: str | None = None,
    cells: int | None = None,
    initial: Initial = None,
    order: int | None = None,
    tolerance: float = TOLERANCE,
) -> Trajectory:
    """Solve a model from day 0, and give its state on each of `days`.

    `method` is "moments", or for densities on `cells` cells "exact", "muscl" or "upwind". By default it is
    "moments" without `cells`, and with them "exact" where that applies, else "muscl".
    `initial` is a `Box`, a function of m or an array of cell averages; it replaces x0 and s0.
    `order` is the highest moment. `tolerance` is the ODE solver's error per step.

    It works under jit, vmap, grad and jacfwd. There it cannot raise or warn: look at `ok` and `exit_day`.
    """
    require(isinstance(model, Model), f"simulate needs a model, not a {type(model).__name__}.")
    check_values(model)
    require(is_traced(tolerance) or 1e-15 <= tolerance < 1, "tolerance must lie between 1e-15 and 1.")
    require(order is None or order >= 1, "order must be at least 1.")
    request = Request(checked_days(days), as_float_array(tolerance), order or 2, None)
    if isinstance(model, OdeModel):
        plain = method in (None, "moments") and cells is None and initial is None and order is None
        require(plain, f"{type(model).__name__} is a plain ODE: it has no density, cells or moments.")
        return _reported(_solve_ode(model, request))
    assert isinstance(model, FollicleModel)
    method, cells = choose_method(model, method, cells)
    needs_closure = cells is None and not _closes(model)
    if cells:  # beside the result there are one copy of it, and the work space of one day
        check_memory((2 * len(request.days) + 64) * len(model.x0) * cells, "Ask for fewer days or cells.")
    if cells or needs_closure or initial is not None:
        initial = _checked_density(model, initial)
    default_order = hierarchy.CLOSURE_ORDER if needs_closure else 2
    trajectory = solve(model, initial, request._replace(cells=cells, order=order or default_order), method)
    if trajectory.closure and order is None:
        warnings.warn(f"{trajectory.closure} Pass `order` to accept this.", ModelWarning, stacklevel=2)
    return _reported(trajectory)


def quietly_simulate(model: Model, days: ArrayLike, **options: Any) -> Any:
    """For callers that report the closure and the exit themselves, or have no use for them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return simulate(model, days, **options)


def characteristics(
    model: FollicleModel, days: ArrayLike, origins: ArrayLike, *, initial: Initial = None
) -> Float[Array, "day follicle origin"]:
    """The maturity on each day of cells that start at `origins`. The curves go on beyond 0 and 1."""
    check_values(model)
    choose_method(model, "exact", None)
    request = Request(checked_days(days), as_float_array(TOLERANCE), 2, None)
    return _trace_origins(model, _checked_density(model, initial), request, as_float_array(origins))


def cell_averages(model: FollicleModel, cells: int, *, initial: Initial = None) -> Float[Array, "follicle cell"]:
    """The initial density, averaged over each of `cells` equal cells on [0, 1]."""
    return panels_of(model, _checked_density(model, initial)).cell_averages(cells)


def _checked_density(model: FollicleModel, initial: Initial) -> Initial:
    if initial is None:
        check_default_box(model)
    return None if initial is None else checked_initial(initial, len(model.x0))


def choose_method(model: FollicleModel, method: str | None, cells: int | None) -> tuple[str, int | None]:
    """The method and its number of cells, with the defaults filled in."""
    degree = _degrees(model)[0]
    method = method or ("moments" if cells is None else "exact" if degree <= 2 else "muscl")
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if method == "moments":
        require(cells is None, "The method 'moments' has no cells. Choose exact, muscl or upwind.")
        return method, None
    beyond = f"The method 'exact' needs g of degree 2 at most, and this g has degree {degree}. Use 'muscl'."
    require(method != "exact" or degree <= 2, beyond)
    cells = DEFAULT_CELLS if cells is None else cells
    require(isinstance(cells, int | np.integer) and cells >= 4, "cells must be a whole number, at least 4.")
    return method, int(cells)


@compiled
def solve(model: FollicleModel, initial: Initial, request: Request, method: str) -> Trajectory:
    def run(checkpoint: bool) -> Any:
        return METHODS[method](model, panels_of(model, initial), request._replace(checkpoint=checkpoint))

    solution = differentiable(run, (model, initial))
    state, exact = solution.moments.state, method != "moments" or hierarchy.closes(model)
    # x and s of a closed hierarchy hold for any density, even where the default box does not exist.
    has_box = jnp.all(default_box(model).upper < 1) if initial is None else True
    usable = has_box | (method == "moments" and exact)
    lower, upper = jnp.moveaxis(jnp.where(has_box, solution.support, jnp.nan), 1, 0)
    return Trajectory(
        days=request.days,
        ok=(solution.effort.failed == 0) & jnp.all(jnp.isfinite(state.s)) & is_valid(model) & usable,
        steps=solution.effort.steps.astype(int),
        outputs=jax.vmap(model.outputs)(request.days, state),
        method=method,
        x=state.x,
        s_bar=state.s_bar,
        e2=solution.moments.e2,
        central_moments=tuple(jnp.where(has_box, moment, jnp.nan) for moment in solution.moments.central),
        lower=lower,
        upper=upper,
        exit_day=jnp.where(has_box & (solution.exit_day >= 0), solution.exit_day, jnp.inf),
        lost=solution.lost,
        density=solution.density,
        closure=None if exact else hierarchy.describe_closure(request.order),
    )


@compiled
def _solve_ode(model: OdeModel, request: Request) -> Trajectory:
    def run(checkpoint: bool) -> Any:
        start = {name: jnp.asarray(value, float) for name, value in model.initial_values().items()}
        return integrate(lambda t, y: dict(model.rates(t, y)), start, request._replace(checkpoint=checkpoint))

    values, effort = differentiable(run, model)
    ordered = OrderedDict((name, values[name]) for name in model.initial_values())  # jit sorts a plain dict
    return Trajectory(request.days, effort.failed == 0, effort.steps.astype(int), ordered, "ode")


@compiled
def _trace_origins(model: FollicleModel, initial: Initial, request: Request, origins: Array) -> Array:
    def run(checkpoint: bool) -> Array:
        parcels = Parcels(model, panels_of(model, initial), request)
        flows, _ = parcels.solve(request._replace(checkpoint=checkpoint))
        return jax.vmap(lambda flow: parcels.position(flow, jnp.atleast_2d(origins)))(flows)

    return differentiable(run, (model, initial, origins))


def _reported(trajectory: Trajectory) -> Trajectory:
    if is_traced(trajectory):
        return trajectory
    if not trajectory.ok:
        raise ComputationError(
            f"The solver failed after {trajectory.steps} steps. The solution blows up, or the model is too stiff."
        )
    if trajectory.exit_day is not None and math.isfinite(trajectory.exit_day):
        warnings.warn(describe_exit(trajectory), ModelWarning, stacklevel=3)
    return trajectory


def describe_exit(trajectory: Trajectory) -> str:
    text = f"Cells reach maturity 0 or 1 on day {trajectory.exit_day:.3f}; the moment ODEs hold only until then."
    if trajectory.lost is None:
        return f"{text} A density method shows how much mass leaves."
    return f"{text} By day {trajectory.days[-1]:g}, a mass of {trajectory.lost[-1].sum():.3g} has left."
