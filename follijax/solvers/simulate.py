"""`simulate` and its relatives: check the request, and report on the result."""

import math
import warnings
from typing import TypeVar, overload

from jaxtyping import Array, Float

from follijax.errors import ComputationError, ModelWarning, require, whole_number
from follijax.models.arrays import Numbers, as_float_array, is_traced
from follijax.models.base import Model, check_values
from follijax.models.follicles import FollicleModel
from follijax.models.initial import Initial, check_default_box, checked_initial, panels_of
from follijax.models.sisyphe_age import AgeSisyphe
from follijax.runtime.memory import check_memory
from follijax.solvers import methods
from follijax.solvers.age_trajectory import AgeTrajectory, simulate_over_age
from follijax.solvers.odes.hierarchy import CLOSURE_ORDER
from follijax.solvers.odes.undeclared import watched_for_surprises
from follijax.solvers.odes.wiring import wiring_of
from follijax.solvers.request import Mode, Request, checked_days, checked_mode, checked_tolerance
from follijax.solvers.trajectory import Trajectory

TOLERANCE = 1e-10
Course = TypeVar("Course", Trajectory, AgeTrajectory)


@overload
def simulate(  # type: ignore[overload-overlap]
    model: AgeSisyphe, days: Numbers, *, method: str | None = ..., cells: int | None = ..., derivatives: Mode = ...
) -> AgeTrajectory: ...
@overload
def simulate(
    model: Model,
    days: Numbers,
    *,
    method: str | None = ...,
    cells: int | None = ...,
    initial: Initial = ...,
    order: int | None = ...,
    tolerance: float = ...,
    derivatives: Mode = ...,
) -> Trajectory: ...
def simulate(
    model: Model,
    days: Numbers,
    *,
    method: str | None = None,
    cells: int | None = None,
    initial: Initial = None,
    order: int | None = None,
    tolerance: float = TOLERANCE,
    derivatives: Mode = "auto",
) -> Trajectory | AgeTrajectory:
    """Solve a model from day 0, and give its state on each of `days`.

    `method` is "moments", or for densities on `cells` cells "exact", "muscl" or "upwind". By default it is
    "moments" without `cells`, and with them "exact" where that applies, else "muscl".
    `initial` is a `Box`, a function of m or an array of cell averages; it replaces x0 and s0.
    `order` is the highest moment. `tolerance` is the ODE solver's error per step.
    An `AgeSisyphe` gives an `AgeTrajectory`, on `cells` maturities by a quarter as many ages.
    Naming `method` or `cells` gives its density.

    It works under jit, vmap, grad and jacfwd. There it cannot raise: look at `ok` and `exit_day`.
    `derivatives` is "forward", which costs a solve per parameter and stores nothing; "reverse", which works under
    grad alone; or "auto", which follows the transformation.
    """
    check_values(model)
    request = Request(checked_days(days), checked_tolerance(tolerance))
    if isinstance(model, AgeSisyphe):
        require(initial is None and order is None, "A model over age and maturity takes neither initial nor order.")
        return _reported(simulate_over_age(model, request, method, cells, checked_mode(derivatives)))
    model, derivatives = watched_for_surprises(model, request.days), checked_mode(derivatives)
    if not isinstance(model, FollicleModel):
        plain = method in (None, "moments") and cells is None and initial is None and order is None
        require(plain, f"{type(model).__name__} is a plain ODE: it has no density, cells or moments.")
        return _reported(methods.solve_ode(model, request, derivatives))
    require(order is None or whole_number("order", order) >= 1, "order must be at least 1.")
    method, cells = methods.choose_method(model, method, cells)
    needs_closure = cells is None and not wiring_of(model).closes
    if cells:  # beside the result there are one copy of it, and the work space of one day
        check_memory((2 * len(request.days) + 64) * len(model.x0) * cells, "Ask for fewer days or cells.")
    if cells or needs_closure or initial is not None:
        initial = _checked_density(model, initial)
    request = request._replace(cells=cells, order=int(order or (CLOSURE_ORDER if needs_closure else 2)))
    trajectory = methods.solve(model, initial, request, method, derivatives)
    if trajectory.closure and order is None:
        warnings.warn(f"{trajectory.closure} Pass `order` to accept this.", ModelWarning, stacklevel=2)
    return _reported(trajectory)


def quietly_simulate(
    model: Model, days: Numbers, *, method: str | None = None, cells: int | None = None
) -> Trajectory | AgeTrajectory:
    """For callers that report a model's warnings themselves, or have no use for them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return simulate(model, days, method=method, cells=cells)


def characteristics(
    model: FollicleModel, days: Numbers, origins: Numbers, *, initial: Initial = None
) -> Float[Array, "day follicle origin"]:
    """The maturity on each day of cells that start at `origins`. The curves go on beyond 0 and 1."""
    check_values(model)
    methods.choose_method(model, "exact", None)
    request = Request(checked_days(days), as_float_array(TOLERANCE))
    model = watched_for_surprises(model, request.days)
    return methods.trace_origins(model, _checked_density(model, initial), request, as_float_array(origins))


def cell_averages(model: FollicleModel, cells: int, *, initial: Initial = None) -> Float[Array, "follicle cell"]:
    """The initial density, averaged over each of `cells` equal cells on [0, 1]."""
    require(whole_number("cells", cells) >= 1, "cells must be at least 1.")
    return panels_of(model, _checked_density(model, initial)).cell_averages(int(cells))


def _checked_density(model: FollicleModel, initial: Initial) -> Initial:
    if initial is None:
        check_default_box(model)
    return None if initial is None else checked_initial(initial, len(model.x0))


def _reported(trajectory: Course) -> Course:
    if is_traced(trajectory):
        return trajectory
    if not trajectory.ok:
        raise ComputationError(
            f"The solver failed on day {trajectory.failure_day:.4g}, after {trajectory.steps} steps. "
            "The solution blows up or is undefined there, or the model is too stiff."
        )
    if isinstance(trajectory, Trajectory) and trajectory.exit_day is not None and math.isfinite(trajectory.exit_day):
        warnings.warn(describe_exit(trajectory), ModelWarning, stacklevel=3)
    return trajectory


def describe_exit(trajectory: Trajectory) -> str:
    text = f"Cells reach maturity 0 or 1 on day {trajectory.exit_day:.3f}; the moment ODEs hold only until then."
    if trajectory.lost is None:
        return f"{text} A density method shows how much mass leaves."
    return f"{text} By day {trajectory.days[-1]:g}, a mass of {trajectory.lost[-1].sum():.3g} has left."
