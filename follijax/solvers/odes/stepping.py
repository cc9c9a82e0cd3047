"""The rules for steps, events and failure, for one model or a block of them.

The members of a block share their steps, which vectorises far better than a vmap of separate solves.
Each step must meet the tolerance for the worst of them. A member that would need too short a step is
dropped, so that it neither stalls nor spoils the rest. A single solve is a block with no member axis.

Triggers fire at a different time in each member. With triggers, the members therefore still step
together, but each by its own length.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from follijax.models.arrays import Scalar
from follijax.solvers.odes.crossings import ConditionFlags, first_crossing
from follijax.solvers.odes.runge_kutta import Packing, PerMember, Rates, RungeKutta, Step, by_member
from follijax.solvers.odes.timeline import Segment, Timeline
from follijax.solvers.request import Accuracy

_FIRST_STEP = 0.01  # As a share of the span.
_CHECKPOINTS = 192  # For all stops together.
_STABILITY_LIMIT = 3.0  # Tsit5 is stable up to |λ| h = 3.5.
_STIFF_STEPS, _STIFF_STEP_LENGTH = 30, 1 / 3000


class System(NamedTuple):
    """The equations y' = rates(time, y, args), in the normalised time of a segment. No leaf of y may be None.

    Attributes:
        args: given for each stop.
        levels: picks the parts of y whose errors are measured against their own sizes.
        error: each member's error, from a step's error estimate, its result, and the sizes of the levels.
        packing: the layout of y for implicit solvers.
        longest_step: as a share of the span.
        idle: the segments that need no step.
        dose: returns y after the doses at the end of a segment, from y and the args.
        conditions: those of the triggers, from the time, y and the args.
        fire: takes the time, y, the args, the located and the armed conditions, and the memory.
            It returns y, the armed conditions and the memory after the triggers have fired.
        watch: updates the `memory` from the segment, an accepted step, the part of it that counts, and the new y.
    """

    start: PyTree
    rates: Rates
    args: PyTree
    levels: Callable[[PyTree], PyTree]
    error: Callable[[PyTree, PyTree, PyTree], PerMember]
    packing: Packing
    longest_step: float = 1.0
    idle: Bool[Array, " stop"] | None = None
    dose: Callable[[PyTree, PyTree], PyTree] | None = None
    conditions: Callable[[PerMember, PyTree, PyTree], Float[Array, "condition *member"]] | None = None
    fire: (
        Callable[
            [PerMember, PyTree, PyTree, ConditionFlags, ConditionFlags, PyTree], tuple[PyTree, ConditionFlags, PyTree]
        ]
        | None
    ) = None
    watch: Callable[[PyTree, Segment, Step, PerMember, PyTree], PyTree] | None = None
    memory: PyTree = None


class IntegratorState(NamedTuple):
    """The state of a solve.

    Attributes:
        time: the normalised time within the current segment.
        peaks: the largest size of each level so far.
        next_step: as a share of the span.
        failure_day: when each member was dropped. It is infinite if the member was not.
        exhausted: whether a member was dropped because it needed too many steps.
        stiff_steps: how many steps were limited by stability, if that is being watched.
        located: the conditions whose crossing the last step ended on.
        armed: the conditions that have been negative since they last fired.
    """

    time: PerMember
    y: PyTree
    peaks: PyTree
    next_step: PerMember
    latest: Step
    solver_state: PyTree
    steps: Int[Array, ""]
    failure_day: PerMember
    exhausted: Bool[Array, "*member"]
    stiff_steps: Int[Array, ""] | None
    located: ConditionFlags | None
    armed: ConditionFlags | None
    memory: PyTree


def integrate(
    system: System,
    timeline: Timeline,
    accuracy: Accuracy,
    skip: Bool[Array, "*member"],
    *,
    checkpoint: bool = False,
    leave_if_stiff: bool = False,
) -> tuple[PyTree, IntegratorState]:
    """Return y at each stop, and the state at the end.

    Members in `skip` count as dropped from the start. `checkpoint` is for reverse mode, and only for that.
    With `leave_if_stiff`, a single solve is given up as soon as stability holds it to very short steps.
    """
    # diffrax traces the rates several times, and jit remembers them.
    stepper = _Stepper(system._replace(rates=jax.jit(system.rates)), timeline, accuracy, checkpoint)
    loop = jax.lax.while_loop
    if checkpoint:
        checkpoints = min(max(_CHECKPOINTS // len(timeline.shares), 2), 128)
        loop = functools.partial(eqxi.while_loop, kind="checkpointed", checkpoints=checkpoints)

    def to_stop(
        current: IntegratorState, stop: tuple[Segment, PyTree, Scalar, Array | None]
    ) -> tuple[IntegratorState, PyTree]:
        segment, args, time, idle = stop
        goal = jax.lax.stop_gradient(time)

        def unfinished(current: IntegratorState) -> Bool[Array, ""]:
            going = (current.time < goal) | (current.time == 0)
            going = going if current.located is None else going | current.located.any(axis=0)
            return jnp.any(going & jnp.isinf(current.failure_day))

        if stepper.has_segments:
            current = stepper.fired(args, current._replace(time=jnp.zeros_like(current.time)))
            current = current if idle is None else current._replace(time=current.time + idle)
        current = loop(unfinished, functools.partial(stepper.step, segment, args), current)
        if system.dose:
            current = current._replace(y=system.dose(current.y, args))
        within = (time - current.latest.first) / current.latest.length
        return current, current.y if stepper.has_segments else stepper.method.at(current.latest, within)

    stops = timeline.segments, system.args, timeline.shares, system.idle
    end, states = jax.lax.scan(to_stop, stepper.start(skip, leave_if_stiff), stops)
    return states, end


class _Stepper:
    def __init__(self, system: System, timeline: Timeline, accuracy: Accuracy, checkpoint: bool) -> None:
        self.system, self.accuracy, self.method = system, accuracy, RungeKutta(accuracy.solver, checkpoint)
        self.has_segments, self._dtype = timeline.stop_of_day is not None, timeline.shares.dtype
        span = jnp.max(jnp.abs(timeline.segments.start[-1] + timeline.segments.length[-1]))
        self._span = jnp.maximum(jax.lax.stop_gradient(span), jnp.finfo(span.dtype).tiny)
        self._first_levels = jax.tree.map(jnp.abs, jax.lax.stop_gradient(system.levels(system.start)))

    def start(self, skip: Bool[Array, "*member"], leave_if_stiff: bool) -> IntegratorState:
        system, args = self.system, jax.tree.map(lambda by_stop: by_stop[0], self.system.args)
        zero = jnp.zeros(skip.shape if system.conditions else (), self._dtype)
        latest, solver_state = self.method.start(system.rates, zero, system.start, args)
        armed = system.conditions and system.conditions(zero, system.start, args) < 0
        return IntegratorState(
            time=zero,
            y=system.start,
            peaks=self._first_levels,
            next_step=zero + _FIRST_STEP,
            latest=latest,
            solver_state=solver_state,
            steps=jnp.zeros((), int),
            failure_day=jnp.where(skip, zero, jnp.inf),
            exhausted=jnp.zeros_like(skip),
            stiff_steps=jnp.zeros((), int) if leave_if_stiff else None,
            located=None if armed is None else jnp.zeros_like(armed),
            armed=armed,  # type: ignore[arg-type]
            memory=system.memory,
        )

    def fired(self, args: PyTree, current: IntegratorState) -> IntegratorState:
        """Fire the triggers that a dose or an entry has pushed through 0 since the last step."""
        if not self.system.conditions or current.armed is None:
            return current
        values = self.system.conditions(current.time, current.y, args)
        pending = current.armed & (values >= 0) & jnp.isinf(current.failure_day)[None]
        return self._fire(
            args, current._replace(armed=current.armed | (values < -(jnp.finfo(self._dtype).eps ** 0.5))), pending.any()
        )

    def step(self, segment: Segment, args: PyTree, current: IntegratorState) -> IntegratorState:
        # Derivatives pass through the rates, and never through the choice of steps.
        segment, method, system = jax.lax.stop_gradient(segment), self.method, self.system
        longest = jnp.abs(segment.length) if system.conditions else jnp.max(jnp.abs(segment.length))
        to_span = jnp.maximum(longest / self._span, 1e-30)
        wanted = jnp.minimum(current.next_step, system.longest_step) / to_span
        # A step is stretched so as to leave no sliver, but hardly so where it may be aimed at a crossing.
        stretch = 1.01 if system.conditions and method.is_implicit else 1.1
        length = jnp.where(stretch * wanted >= 1 - current.time, 1 - current.time, wanted)

        def norm(error: PyTree, y: PyTree) -> PerMember:
            size = functools.partial(_size, length, self.accuracy)
            sizes = jax.tree.map(size, system.levels(y), system.levels(error), current.peaks, self._first_levels)
            return system.error(error, y, sizes) / self.accuracy.tolerance

        arguments, solver_state = (system.rates, current.time, length, current.y, args), None
        if method.is_implicit:
            step, error = method.implicit_step(*arguments, system.packing, norm)
        else:
            restart = bool(system.conditions) or (self.has_segments and current.time == 0)
            step, error, solver_state = method.explicit_step(*arguments, current.solver_state, restart)  # type: ignore[arg-type]
        errors = norm(*jax.lax.stop_gradient((error, step.dense["y1"])))
        accepted, current = self._judge(errors, length * to_span, current._replace(latest=step), segment)
        within, y = jnp.ones_like(length), step.dense["y1"]
        if system.conditions:
            accepted, within, current = self._up_to_crossing(args, accepted, length * to_span, current)
            y = _where(within < 1, method.at(step, within), y)
        time = jnp.where((within == 1) & (length == 1 - current.time), 1, current.time + within * length)
        peaks = jax.tree.map(
            lambda level, peak: jnp.maximum(jnp.abs(level), peak),
            system.levels(jax.lax.stop_gradient(y)),
            current.peaks,
        )
        memory = system.watch(current.memory, segment, step, within, y) if system.watch else current.memory
        old = current.time, current.y, current.peaks, current.memory
        time, y, peaks, memory = _where(accepted, (time, y, peaks, memory), old)
        solver_state = solver_state if system.conditions else _where(accepted, solver_state, current.solver_state)
        current = current._replace(time=time, y=y, peaks=peaks, memory=memory, solver_state=solver_state)
        return current if current.located is None else self._fire(args, current, current.located.any())

    def _up_to_crossing(
        self, args: PyTree, accepted: Array, length: PerMember, current: IntegratorState
    ) -> tuple[Array, PerMember, IntegratorState]:
        """Return whether the step counts, and the part of it before the first trigger fires."""
        step, conditions = jax.lax.stop_gradient(current.latest), self.system.conditions

        def at(within: PerMember) -> Array:
            values = conditions(step.first + within * step.length, self.method.at(step, within), args)  # type: ignore[misc]
            return jax.lax.stop_gradient(values)

        going = accepted & jnp.isinf(current.failure_day) & (step.length > 0)
        within, located, armed = first_crossing(at, current.armed, going, self._dtype)  # type: ignore[arg-type]
        if self.method.is_implicit:
            # Its interpolant is accurate only near the ends, so the step is taken again to end just after the crossing.
            again = (within > 0.01) & (within < 0.98) & (length > 1e3 * self.accuracy.tolerance / self.accuracy.budget)
            accepted, located = accepted & ~again, located & ~again[None]
            armed = jnp.where(again[None], current.armed, armed)  # type: ignore[arg-type]
            current = current._replace(next_step=jnp.where(again, 1.003 * within * length, current.next_step))
        return accepted, within, current._replace(located=located, armed=armed)

    def _fire(self, args: PyTree, current: IntegratorState, needed: Bool[Array, ""]) -> IntegratorState:
        def fire(current: IntegratorState) -> IntegratorState:
            flags: Any = current.located, current.armed
            y, armed, memory = self.system.fire(current.time, current.y, args, *flags, current.memory)  # type: ignore[misc, call-arg]
            return current._replace(y=y, armed=armed, memory=memory, located=jnp.zeros_like(armed))

        return jax.lax.cond(needed, fire, lambda current: current, current)

    def _judge(
        self, errors: PerMember, length: PerMember, current: IntegratorState, segment: Segment
    ) -> tuple[Array, IntegratorState]:
        """Accept or reject a step, choose the next, and drop the members that cannot go on.

        `errors` are in tolerances, and `length` is the step's share of the span. At first, steps may be short
        enough to cross a jump that was not declared. After `budget` steps none is shorter than the span over
        `budget`, so every solve ends.
        """
        tolerance, budget = self.accuracy.tolerance, self.accuracy.budget
        finest = jnp.maximum(jnp.minimum(tolerance, 1e-5) / budget, 8 * jnp.finfo(length.dtype).eps)
        shortest, going = jnp.where(current.steps < budget, finest, 1 / budget), jnp.isinf(current.failure_day)
        errors = jnp.where(going, jnp.where(jnp.isnan(errors), jnp.inf, errors), 0)
        drops = (errors > 1) & ~(length >= 1.5 * shortest)
        if self.system.conditions:  # Triggers can cut every step short.
            drops |= going & (current.steps > 4 * budget)
        exhausted, stiff_steps = drops & (current.steps >= budget), current.stiff_steps
        if stiff_steps is not None:
            is_held = self.method.stiffness(jax.lax.stop_gradient(current.latest)) > _STABILITY_LIMIT
            stiff_steps += is_held & (errors <= 1) & (length < _STIFF_STEP_LENGTH)
            drops, exhausted = (flag | (stiff_steps > _STIFF_STEPS) for flag in (drops, exhausted))
        worst = jnp.where(drops, 0, errors)
        worst = worst if length.ndim else jnp.max(worst)
        proposed = length * jnp.clip(0.85 * worst ** (-1 / self.method.order), 0.2, 5)
        # A step that the end of a segment cut short says nothing against the longer one.
        cut_short = (worst <= 1) & (length < 0.99 * current.next_step)
        next_step = jnp.maximum(jnp.where(cut_short, jnp.fmax(proposed, current.next_step), proposed), shortest)
        return worst <= 1, current._replace(
            next_step=jnp.where(jnp.isnan(next_step), 1, next_step),
            steps=current.steps + 1,
            failure_day=jnp.where(drops, segment.start + current.time * segment.length, current.failure_day),
            exhausted=current.exhausted | exhausted,
            stiff_steps=stiff_steps,
        )


def _size(step: PerMember, accuracy: Accuracy, level: Array, error: Array, peak: Array, first: Array) -> Array:
    """Return what a level's error is measured against. It is proportional to the level's unit.

    A level that starts from 0 has no size yet. So while it passes its peak, it is measured against
    the height that its slope would reach in a tenth of the segment.
    """
    level, limits = jnp.abs(level), jnp.finfo(level.dtype)
    rise = jnp.maximum(level - peak, jnp.where(peak > 0, 0, jnp.abs(error)))
    heading = jnp.where(first > 0, 0, rise / by_member(jnp.maximum(10 * step, limits.eps), rise))
    size = jnp.maximum(jnp.maximum(level, heading), accuracy.floor * jnp.maximum(level, peak))
    size = size if accuracy.ceiling == math.inf else jnp.minimum(size, jnp.maximum(accuracy.ceiling, level / 100))
    return size + limits.tiny


def _where(flags: Array, a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(by_member(flags, a), a, b), a, b)
