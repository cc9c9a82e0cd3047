"""`simulate` and its relatives: check the request, and report on the result."""

import functools
import math
import warnings
from typing import TypeVar, cast, overload

import jax
import numpy as np
from jaxtyping import Array, Float

from follijax.errors import ComputationError, ModelWarning, require, whole_number
from follijax.models.arrays import Numbers, as_float_array, is_traced
from follijax.models.base import Model, check_values
from follijax.models.follicles import FollicleModel
from follijax.models.initial import Initial, check_default_box, checked_initial, panels_of
from follijax.models.sisyphe_age import AgeSisyphe
from follijax.runtime.devices import check_memory
from follijax.solvers import methods
from follijax.solvers.age_trajectory import AgeTrajectory, simulate_over_age
from follijax.solvers.odes.dependencies import dependencies_of, has_odes
from follijax.solvers.odes.hierarchy import CLOSURE_ORDER
from follijax.solvers.odes.undeclared import watched_for_surprises
from follijax.solvers.request import (
    Mode,
    Request,
    Solver,
    checked_days,
    checked_mode,
    checked_solver,
    checked_tolerance,
)
from follijax.solvers.trajectory import Trajectory

TOLERANCE = 1e-10
Course = TypeVar("Course", Trajectory, AgeTrajectory)


@overload
def simulate(  # type: ignore[overload-overlap]  # A model over age is a Model too.
    model: AgeSisyphe,
    days: Numbers,
    *,
    method: str | None = ...,
    cells: int | None = ...,
    derivatives: Mode = ...,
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
    solver: Solver = ...,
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
    solver: Solver = None,
) -> Trajectory | AgeTrajectory:
    """Solve a model from day 0, and return its state on each of `days`.

    It works under `jit`, `vmap`, `grad` and `jacfwd`. There it cannot raise an error, so look at
    the result's `ok` and `exit_day`. The values after a failure are NaN, and so are the
    derivatives.

    Args:
        model: any model.
        days: the days to save, in rising order.
        method: "moments", or for a density "exact", "muscl" or "upwind". By default it is "moments"
            without `cells`. With `cells` it is "exact" where that applies, and otherwise "muscl".
        cells: the number of cells over maturity. An `AgeSisyphe` has a quarter as many over age.
        initial: the initial density, as a `Box`, a function of m or an array of cell averages.
            It replaces `x0` and `s0`.
        order: the highest moment to solve for.
        tolerance: the ODE solver's error per step, as a share of each variable's size.
        derivatives: how `grad` works. "forward" costs a solve for each parameter, and "reverse" a
            few solves in all. "auto" takes "forward" for a few parameters, since that compiles
            sooner.
        solver: a diffrax Runge–Kutta solver, such as `diffrax.Kvaerno5()`, or its name. By default
            it is Tsit5, and the implicit KenCarp4 from where the equations turn out to be stiff.

    Returns:
        A `Trajectory`. An `AgeSisyphe` gives an `AgeTrajectory`, which has a density if `method` or
        `cells` is given.

    Raises:
        InputError: if a parameter lies outside its domain, or the method does not suit the model.
        ComputationError: if the solver fails.

    Examples:
        >>> wave = fj.simulate(fj.preset("cow419-wave1"), [0.0, 6.0, 10.0])
        >>> wave.x.shape, round(float(wave.e2[1]), 2)
        ((3, 3), 1.23)
    """
    check_values(model)
    request = Request(
        days=checked_days(days),
        tolerance=checked_tolerance(tolerance),
        derivatives=checked_mode(derivatives),
        solver=checked_solver(solver),
    )
    if not has_odes(model):
        is_plain = initial is None and order is None
        require(is_plain, "A model over age and maturity takes neither initial nor order.")
        require(
            solver is None, "A model over age and maturity has its own scheme, and takes no solver."
        )
        return _reported(simulate_over_age(cast(AgeSisyphe, model), request, method, cells))
    model = watched_for_surprises(model, request.days)
    if model.structured_by:
        return _reported(
            _of_follicles(cast(FollicleModel, model), request, method, cells, initial, order)
        )
    is_plain = method in (None, "moments") and cells is None and initial is None and order is None
    require(
        is_plain, f"{type(model).__name__} is a plain ODE: it has no density, cells or moments."
    )
    solve_for = functools.partial(methods.solve_ode, model)
    return _reported(methods.explicit_first(solve_for, request))


def _of_follicles(
    model: FollicleModel,
    request: Request,
    method: str | None,
    cells: int | None,
    initial: Initial,
    order: int | None,
) -> Trajectory:
    require(order is None or whole_number("order", order) >= 1, "order must be at least 1.")
    method, cells = methods.choose_method(model, method, cells)
    needs_closure = cells is None and not dependencies_of(model).closes
    if cells:  # Beside the result there are one copy of it, and the work space of one day.
        grids = 2 * len(request.days) + 64
        check_memory(grids * len(model.x0) * cells, "Ask for fewer days or cells.")
    if cells or needs_closure or initial is not None:
        initial = _checked_density(model, initial)
    request = request._replace(
        cells=cells, order=int(order or (CLOSURE_ORDER if needs_closure else 2))
    )

    def solve_for(attempt: Request) -> Trajectory:
        return methods.solve(model, initial, attempt, method)

    trajectory = methods.explicit_first(solve_for, request)
    if trajectory.closure and order is None:
        warnings.warn(
            f"{trajectory.closure} Pass `order` to accept this.", ModelWarning, stacklevel=3
        )
    return trajectory


def quietly_simulate(
    model: Model,
    days: Numbers,
    *,
    method: str | None = None,
    cells: int | None = None,
    solver: Solver = None,
) -> Trajectory | AgeTrajectory:
    """For callers that report a model's warnings themselves, or have no use for them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return simulate(model, days, method=method, cells=cells, solver=solver)


def characteristics(
    model: FollicleModel, days: Numbers, origins: Numbers, *, initial: Initial = None
) -> Float[Array, "day follicle origin"]:
    """Return the paths of single cells through maturity, which solve dm/dt = g.

    They go on beyond 0 and 1.

    Args:
        model: a model of follicles.
        days: the days to save.
        origins: the cells' maturities on day 0.
        initial: another initial density, as in `simulate`.

    Returns:
        An array with the axes day, follicle and origin.

    Raises:
        InputError: if the method of characteristics does not suit the model.

    Examples:
        >>> fj.characteristics(fj.preset("cow419-wave1"), [0.0, 5.0], origins=[0.1, 0.2]).shape
        (2, 3, 2)
    """
    check_values(model)
    methods.choose_method(model, "exact", None)
    request = Request(checked_days(days), as_float_array(TOLERANCE))
    model = watched_for_surprises(model, request.days)
    return methods.trace_origins(
        model, _checked_density(model, initial), request, as_float_array(origins)
    )


def cell_averages(
    model: FollicleModel, cells: int, *, initial: Initial = None
) -> Float[Array, "follicle cell"]:
    """Return the initial density, averaged exactly over each cell of a uniform grid on [0, 1].

    Args:
        model: a model of follicles.
        cells: the number of cells.
        initial: another initial density, as in `simulate`.

    Returns:
        An array with the axes follicle and cell.

    Raises:
        InputError: if the density does not lie within [0, 1].

    Examples:
        >>> fj.cell_averages(fj.preset("cow419-wave1"), 100).mean(axis=1).round(6).tolist()
        [2.92, 2.79, 2.34]
    """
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
        cause = "The solution blows up or is undefined there."
        if getattr(trajectory, "exhausted", None):
            cause = (
                "It needed too many steps. "
                "The equations may be stiff, oscillate fast, or fire a trigger endlessly."
            )
        raise ComputationError(
            f"The solver failed on day {trajectory.failure_day:.4g}, "
            f"after {trajectory.steps} steps. {cause}"
        )
    if not isinstance(trajectory, Trajectory):
        return trajectory
    exit_day = vars(trajectory)["exit_day"]  # A plain ODE may have a variable of that name.
    if exit_day is not None and math.isfinite(exit_day):
        warnings.warn(describe_exit(trajectory), ModelWarning, stacklevel=3)
    for name, days in trajectory.trigger_days.items():
        used = int(np.isfinite(days).sum(axis=-1).max())
        if used == days.shape[-1]:
            text = (
                f"The trigger {name} fired at least {used} times, and later days are not listed. "
                "Raise its capacity."
            )
            warnings.warn(text, ModelWarning, stacklevel=3)
        trajectory.trigger_days[name] = jax.device_put(np.asarray(days)[..., :used])
    return trajectory


def describe_exit(trajectory: Trajectory) -> str:
    text = (
        f"Cells reach maturity 0 or 1 on day {trajectory.exit_day:.3f}; "
        "the moment ODEs hold only until then."
    )
    if trajectory.lost is None:
        return f"{text} A density method shows how much mass leaves."
    return (
        f"{text} By day {trajectory.days[-1]:g}, "
        f"a mass of {trajectory.lost[-1].sum():.3g} has left."
    )
