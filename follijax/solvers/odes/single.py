"""One solve of one model."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from follijax.models.arrays import Scalar
from follijax.models.base import Model
from follijax.models.state import Instant, Levels
from follijax.solvers.odes import triggers
from follijax.solvers.odes.dependencies import dependencies_of
from follijax.solvers.odes.runge_kutta import Packing, RungeKutta
from follijax.solvers.odes.stepping import System, integrate
from follijax.solvers.odes.timeline import Segment, instant_on, timeline_of
from follijax.solvers.request import BOTH, EXPLICIT, IMPLICIT, UNTIL_STIFF, Accuracy, Request, SolveStatus, nan_after

Y = TypeVar("Y")
Flat = Float[Array, " entry"]
_BUDGET = 100_000
_FLOOR = 1e-4  # A level is followed in proportion down to this share of its peak.


def solve_one(
    model: Model,
    rates: Callable[[Instant, tuple[Y, Levels]], tuple[Y, Levels]],
    view: Callable[[Instant, tuple[Y, Levels]], PyTree],
    start: tuple[Y, Levels],
    request: Request,
) -> tuple[Y, Levels, SolveStatus]:
    """Solve for the model's levels and a solver's further state, under the model's events.

    `view` returns the state as the model's own equations get it. Days after a failure are NaN, and so are
    their derivatives.
    """
    flat, unravel = ravel_pytree(start)  # Many small leaves in a loop's carry are slow.
    system = _system(model, rates, view, start, flat, unravel)

    def run(solver: str, skip: Bool[Array, ""], checkpoint: bool) -> tuple[Array, SolveStatus]:
        name = EXPLICIT if solver == UNTIL_STIFF else solver
        timeline = timeline_of(model, request.days, in_segments=RungeKutta(name).is_implicit)
        budget = jnp.asarray(float(_BUDGET + len(timeline.shares)))
        accuracy = Accuracy(jax.lax.stop_gradient(request.tolerance), budget, _FLOOR, solver=name)
        options = {"checkpoint": checkpoint, "leave_if_stiff": solver == UNTIL_STIFF}
        states, end = integrate(system._replace(args=timeline.segments), timeline, accuracy, skip, **options)
        saved = states if timeline.stop_of_day is None else states[timeline.stop_of_day]
        return saved, SolveStatus(end.steps.astype(float), end.failure_day, end.exhausted.astype(float), end.memory)

    never = jnp.asarray(False)
    if request.solver != BOTH:
        saved, health = run(request.solver, never, request.checkpoint)
    else:
        explicit = run(UNTIL_STIFF, never, False)
        failed = jnp.isfinite(explicit[1].failure_day)
        if request.checkpoint:  # Reverse mode must not pass through a failed solve, whose steps may overflow.
            explicit = run(EXPLICIT, failed, True)
        implicit = run(IMPLICIT, ~failed, request.checkpoint)
        saved, health = jax.tree.map(lambda a, b: jnp.where(failed, a, b), implicit, explicit)
    state, levels = jax.vmap(unravel)(nan_after(health.failure_day, request.days, saved))
    return state, levels, health


def _system(model: Model, rates: Callable, view: Callable, start: tuple, flat: Flat, unravel: Callable) -> System:
    def flat_rates(time: Scalar, y: Flat, segment: Segment) -> Flat:
        return segment.length * ravel_pytree(rates(segment.at(time), unravel(y)))[0]

    def error(estimate: Flat, y: Flat, sizes: Levels) -> Scalar:
        scales = jax.tree.map(lambda part: 1 + jnp.abs(part), unravel(y)[0]), sizes
        return jnp.max(jnp.abs(estimate) / ravel_pytree(scales)[0])

    def dose(y: Flat, segment: Segment) -> Flat:
        state, levels = unravel(y)
        return ravel_pytree((state, triggers.dosed(levels, segment.doses)))[0]

    def conditions(time: Scalar, y: Flat, segment: Segment) -> triggers.Conditions:
        return triggers.conditions(model, segment.at(time).t, view(segment.at(time), unravel(y)))

    def fire(
        time: Scalar, y: Flat, segment: Segment, located: Array, armed: Array, log: PyTree
    ) -> tuple[Flat, Array, PyTree]:
        firing = triggers.fire(model, view, rates, segment.at(time), unravel(y), located, armed)
        return ravel_pytree(firing.y)[0], firing.armed, triggers.logged(log, firing)

    dependencies, packing = dependencies_of(model), Packing(lambda y: y[None], lambda rows: rows[0])
    system = System(flat, flat_rates, None, lambda y: unravel(y)[1], error, packing, dependencies.longest_step)
    if dependencies.has_triggers:
        log = triggers.empty_log(model, view(instant_on(model, jnp.zeros(())), start))
        system = system._replace(conditions=conditions, fire=fire, memory=log)
    return system._replace(dose=dose) if dependencies.has_doses else system
