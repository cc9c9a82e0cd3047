"""The methods behind `simulate`: choosing one, and its compiled program."""

import functools
from collections import OrderedDict
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from follijax.conventions import E2
from follijax.errors import require, unknown_name, whole_number
from follijax.models.arrays import Days
from follijax.models.base import Model, is_valid
from follijax.models.follicles import FollicleModel
from follijax.models.initial import Initial, Panels, default_box, panels_of
from follijax.models.ode_variables import level_names
from follijax.runtime.compiling import compiled, is_tracing
from follijax.solvers.densities.exact import Parcels, solve_exact
from follijax.solvers.densities.grid_solver import solve_on_grid
from follijax.solvers.densities.muscl import MUSCL
from follijax.solvers.densities.upwind import UPWIND
from follijax.solvers.odes import hierarchy
from follijax.solvers.odes.moments import Solution, solve_fewest, solve_moments
from follijax.solvers.odes.powers import with_safe_powers
from follijax.solvers.odes.timeline import instant_on
from follijax.solvers.request import UNTIL_STIFF, Request, SolveStatus, made_safe
from follijax.solvers.trajectory import OdeTrajectory, Trajectory

METHODS: dict[str, Callable[[FollicleModel, Panels, Request], Solution]] = {
    "moments": solve_moments,
    "exact": solve_exact,
    "muscl": functools.partial(solve_on_grid, MUSCL),
    "upwind": functools.partial(solve_on_grid, UPWIND),
}
DEFAULT_CELLS = 500

_degrees = eqx.filter_jit(hierarchy.degrees)  # under jit, it is traced once for each kind of model
_diffuses = eqx.filter_jit(hierarchy.diffuses)


def choose_method(
    model: FollicleModel, method: str | None, cells: int | None
) -> tuple[str, int | None]:
    """Return the method and its number of cells, with the defaults filled in."""
    if method in (None, "moments") and cells is None:
        return "moments", None
    degree = _degrees(model).maturation
    diffuses = _diffuses(model)
    method = method or ("exact" if degree <= 2 and not diffuses else "muscl")
    if method not in METHODS:
        raise unknown_name("method", str(method), METHODS)
    require(
        method != "moments", "The method 'moments' has no cells. Choose exact, muscl or upwind."
    )
    beyond = (
        f"The method 'exact' needs g of degree 2 at most, and this g has degree {degree}. "
        "Use 'muscl'."
    )
    require(method != "exact" or degree <= 2, beyond)
    require(
        method != "exact" or not diffuses,
        "The method 'exact' cannot solve a model with diffusion. Use 'muscl'.",
    )
    cells = DEFAULT_CELLS if cells is None else whole_number("cells", cells)
    require(cells >= 4, "cells must be a whole number, at least 4.")
    return method, cells


def explicit_first(solve_for: Callable[[Request], Trajectory], request: Request) -> Trajectory:
    """Return `solve_for(request)`, and compile the implicit fallback only if it is needed.

    That halves the wait for a first solve. Under a transformation, the need cannot be known.
    """
    if request.solver or is_tracing():
        return solve_for(request)
    trajectory = solve_for(request._replace(solver=UNTIL_STIFF))
    # Beside a grid, the edges are a solve of their own.
    lacks_edges = request.cells and np.isnan(np.asarray(trajectory.lower)).any()
    if trajectory.ok and not lacks_edges:
        return trajectory
    return solve_for(request)


@compiled
def solve(model: FollicleModel, initial: Initial, request: Request, method: str) -> Trajectory:
    days, days_ok = made_safe(request.days)
    arguments = model, panels_of(model, initial)
    safe_request = request._replace(days=days)
    solution = METHODS[method](*arguments, safe_request)
    # As a solve of its own, this costs a gradient next to nothing unless the edges are in the loss.
    extent = solution.extent or solve_moments(*arguments, safe_request).extent
    assert extent is not None
    state = jax.vmap(lambda day, y: y.state(instant_on(model, day)))(days, solution.moments)
    # jit sorts a plain dict
    hormones = OrderedDict((name, state.hormones[name]) for name in level_names(model))
    e2 = hormones.pop(E2, None)
    density = solution.density
    if density is not None and state.presence is not None:
        density = jnp.where(state.presence[..., None], density, 0)
    exact = method != "moments" or hierarchy.closes(model)
    # x and s of a closed hierarchy hold for any density, even where the default box does not exist.
    has_box = jnp.all(default_box(model).upper < 1) if initial is None else True
    usable = has_box | (method == "moments" and exact)
    lower, upper = jnp.moveaxis(jnp.where(has_box, extent.edges, jnp.nan), 1, 0)
    health = _with_undefined(solution.health, days, [state.s, *state.hormones.values()])
    ok = jnp.isinf(health.failure_day) & is_valid(model) & usable & days_ok
    outputs = with_safe_powers(jax.vmap(model.outputs), days, state)
    central = [jnp.where(has_box, moment, jnp.nan) for moment in solution.moments.central]
    has_left = has_box & (extent.exit_day >= 0)
    return Trajectory(
        days=request.days,
        ok=ok,
        steps=health.steps.astype(int),
        outputs=hormones | outputs,
        method=method,
        x=state.x,
        s_bar=state.s_bar,
        e2=e2,
        central_moments=tuple(central),
        lower=lower,
        upper=upper,
        exit_day=jnp.where(has_left, extent.exit_day, jnp.inf),
        lost=solution.lost,
        density=density,
        closure=None if exact else hierarchy.describe_closure(request.order),
        failure_day=health.failure_day,
        trigger_days=health.trigger_days or {},
        exhausted=health.exhausted,
    )


@compiled
def solve_ode(model: Model, request: Request) -> Trajectory:
    days, days_ok = made_safe(request.days)
    y, health = solve_fewest(model, request._replace(days=days))
    health = _with_undefined(health, days, list(y.levels.values()))
    variables = OrderedDict((name, y.levels[name]) for name in level_names(model))
    ok = jnp.isinf(health.failure_day) & is_valid(model) & days_ok
    return OdeTrajectory(
        days=request.days,
        ok=ok,
        steps=health.steps.astype(int),
        outputs=variables,
        method="ode",
        failure_day=health.failure_day,
        trigger_days=health.trigger_days or {},
        exhausted=health.exhausted,
    )


@compiled
def trace_origins(
    model: FollicleModel, initial: Initial, request: Request, origins: Array
) -> Float[Array, "day follicle origin"]:
    days, days_ok = made_safe(request.days)
    parcels = Parcels(model, panels_of(model, initial), request)
    flows, _, _ = parcels.solve(request._replace(days=days))
    paths = jax.vmap(lambda flow: parcels.position(flow, jnp.atleast_2d(origins)))(flows)
    return jnp.where(days_ok, paths, jnp.nan)


def _with_undefined(health: SolveStatus, days: Days, curves: list[Array]) -> SolveStatus:
    """A solve has also failed by the first day on which a result is not finite."""
    by_day = jnp.concatenate([curve.reshape(len(days), -1) for curve in curves], axis=1)
    finite = jnp.all(jnp.isfinite(by_day), axis=1)
    first = jnp.min(jnp.where(finite, jnp.inf, jax.lax.stop_gradient(days)))
    return health._replace(failure_day=jnp.fmin(health.failure_day, first))
