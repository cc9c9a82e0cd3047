"""One solve of one model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from follijax.models.base import Model
from follijax.models.state import Instant, Levels
from follijax.solvers.derivatives import differentiable
from follijax.solvers.odes import adjoint
from follijax.solvers.odes.control_flow import row_of
from follijax.solvers.odes.dependencies import dependencies_of
from follijax.solvers.odes.effects import ModelTriggers, View, Whole, dosed
from follijax.solvers.odes.flat import Flat, FlatProblem, PlainSystem, ProbedSystem, TriggerRecorder
from follijax.solvers.odes.powers import traced_with_safe_powers
from follijax.solvers.odes.stepping import Stepper
from follijax.solvers.odes.timeline import Timeline, timeline_of_segments
from follijax.solvers.odes.triggers import Fired, TriggerRules
from follijax.solvers.request import Request, SolveStatus, nan_after

Y = TypeVar("Y")
_FEW_DIRECTIONS = 16


class _FlatSolution(eqx.Module):
    """The state at each stop, the days of the triggers, and how the solve went."""

    states: Float[Array, "stop entry"]
    trigger_days: Float[Array, "condition capacity"] | None
    status: SolveStatus


def solve_one(
    model: Model,
    rates: Callable[[Instant, tuple[Y, Levels]], tuple[Y, Levels]],
    view: View,
    start: tuple[Y, Levels],
    request: Request,
) -> tuple[Y, Levels, SolveStatus]:
    """Solve for the model's levels and a solver's further state, under the model's events.

    `view` returns the state as the model's own equations get it. Days after a failure are NaN, and
    so are their derivatives.
    """
    flat_start, unravel = ravel_pytree(start)  # Many small leaves in a loop's carry are slow.
    timeline = timeline_of_segments(model, request.days)
    day_0 = row_of(timeline.segments, 0).at(jnp.zeros(()))

    def flat_rates(now: Instant, y: Flat) -> Flat:
        return _flat(rates(now, unravel(y)))

    triggers = rules = log = None
    if model.event_triggers():
        triggers = ModelTriggers(model, view, day_0, start)
        rules = _flat_rules(triggers.rules(), unravel, day_0, flat_start)
        log = triggers.empty_log()
    problem = FlatProblem(
        start=flat_start,
        rates=traced_with_safe_powers(flat_rates, day_0, flat_start),
        rules=rules,
        log=log,
        timeline=_with_flat_doses(timeline, start),
        is_level=_is_level(start),
        tolerance=request.tolerance,
        solver=request.solver,
        longest_step=dependencies_of(model).longest_step,
    )
    solution = differentiable(
        problem,
        solve=functools.partial(_solve, with_probe=False),
        solve_for_derivatives=functools.partial(_solve, with_probe=True),
        pull_back=None if request.derivatives == "forward" else _pull_back,
        few_directions=0 if request.derivatives == "reverse" else _FEW_DIRECTIONS,
    )

    status = solution.status
    if triggers and solution.trigger_days is not None:
        status = status._replace(trigger_days=triggers.days_by_name(solution.trigger_days))
    saved = nan_after(status.failure_day, request.days, solution.states[timeline.stop_of_day])
    state, levels = jax.vmap(unravel)(saved)
    return state, levels, status


def _solve(problem: FlatProblem, *, with_probe: bool) -> _FlatSolution:
    system = ProbedSystem(problem) if with_probe else PlainSystem(problem)
    stepper = Stepper(system, problem.timeline, problem.accuracy(), TriggerRecorder(problem))
    states, end = stepper.solve(skip=jnp.asarray(False))
    control = end.control
    trigger_days = end.memory.days if end.memory else None
    if with_probe:
        # This solve can fail where the plain one did not. A product spoils the derivatives too.
        segments = problem.timeline.segments
        states = nan_after(control.failure_day, segments.start + segments.length, states.values)
        if trigger_days is not None:
            trigger_days *= jnp.where(control.is_going, 1, jnp.nan)
    status = SolveStatus(
        steps=control.steps.astype(float),
        failure_day=control.failure_day,
        exhausted=control.exhausted.astype(float),
    )
    return _FlatSolution(states, trigger_days, status)


def _pull_back(moving: FlatProblem, fixed: FlatProblem, cotangents: _FlatSolution) -> FlatProblem:
    return adjoint.pull_back(moving, fixed, cotangents.states, cotangents.trigger_days)


def _flat(tree: PyTree) -> Flat:
    flat, _ = ravel_pytree(tree)
    return flat


def _flat_rules(rules: TriggerRules, unravel: Callable, now: Instant, y: Flat) -> TriggerRules:
    def conditions(now: Instant, y: Flat) -> Array:
        return rules.conditions(now, unravel(y))

    def effects(now: Instant, y: Flat, fired: Fired) -> Flat:
        return _flat(rules.effects(now, unravel(y), fired))

    none_fired = np.zeros(sum(rules.sizes), bool)
    return dataclasses.replace(
        rules,
        conditions=traced_with_safe_powers(conditions, now, y),
        effects=traced_with_safe_powers(effects, now, y, none_fired),
    )


def _with_flat_doses(timeline: Timeline, start: Whole) -> Timeline:
    if timeline.segments.doses is None:
        return timeline
    state, levels = jax.tree.map(jnp.zeros_like, start)
    doses = jax.vmap(lambda doses: _flat((state, dosed(levels, doses))))(timeline.segments.doses)
    return timeline._replace(segments=timeline.segments._replace(doses=doses))


def _is_level(start: Whole) -> Array:
    """The levels come last in the flat vector."""
    state_size, level_size = (sum(leaf.size for leaf in jax.tree.leaves(part)) for part in start)
    return jnp.arange(state_size + level_size) >= state_size
