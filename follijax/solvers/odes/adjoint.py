"""Reverse mode through a single solve, by the discrete adjoint of its steps.

The solve is repeated with a probe, so that its steps suit derivatives, and each step is recorded on
a tape. The tape is then read backwards, and JAX pulls the adjoint back through one step at a time.
Nothing is differentiated that only chooses the steps.

The tape is a ring that holds the last steps. A longer solve is repeated for each earlier stretch,
so memory stays bounded.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from follijax.models.arrays import Scalar
from follijax.solvers.odes.control_flow import Flag, any_in_batch, row_of, select, when, with_row
from follijax.solvers.odes.flat import Flat, FlatProblem, PlainSystem, ProbedSystem, TriggerRecorder
from follijax.solvers.odes.implicit import with_implicit_stages
from follijax.solvers.odes.runge_kutta import RungeKutta, Step
from follijax.solvers.odes.schemes import Scheme
from follijax.solvers.odes.stepping import Progress, Stepper
from follijax.solvers.odes.triggers import TriggerLog, Watch

Count = Int[Array, ""]

_STEPS_ON_TAPE = 2048  # Beside one for each stop.


class _BeforeFiring(eqx.Module):
    fires: Flag
    y: Flat
    watch: Watch
    counts: Int[Array, " condition"]


class _Entry(eqx.Module):
    """One round of the stepper, with all that is needed to repeat it."""

    stop: Count
    firing: _BeforeFiring | None
    time: Scalar
    start: Flat
    length: Scalar
    within: Scalar
    has_changed: Flag
    arrives: Flag


class _Recording(eqx.Module):
    progress: Progress
    stop: Count
    count: Count
    tape: _Entry


class _Adjoint(eqx.Module):
    """The cotangents of the state and of the problem's moving arrays, before entry `count`."""

    count: Count
    state: Flat
    moving: FlatProblem


def pull_back(
    moving: FlatProblem,
    fixed: FlatProblem,
    of_states: Float[Array, "stop entry"],
    of_trigger_days: Float[Array, "condition capacity"] | None,
) -> FlatProblem:
    """Return the cotangents of the `moving` part of a problem, from those of the solve's results.

    They are NaN if the solve fails.
    """
    problem = eqx.combine(moving, fixed)
    capacity = _STEPS_ON_TAPE + len(of_states)
    replay = _Replay(moving, fixed, of_states, of_trigger_days)

    def go_back_one_stretch(adjoint: _Adjoint) -> _Adjoint:
        recording = _record(problem, capacity, adjoint.count)
        has_failed = ~recording.progress.control.is_going
        first = jnp.where(has_failed, 0, jnp.maximum(recording.count - capacity, 0))
        adjoint = _Adjoint(
            count=jnp.where(has_failed, 0, recording.count),
            state=adjoint.state,
            moving=adjoint.moving,
        )
        adjoint = jax.lax.while_loop(
            lambda adjoint: adjoint.count > first,
            lambda adjoint: replay.before(row_of(recording.tape, (adjoint.count - 1) % capacity), adjoint),
            adjoint,
        )
        spoil = jnp.where(has_failed, jnp.nan, 1)
        state, moving = jax.tree.map(lambda part: spoil * part, (adjoint.state, adjoint.moving))
        return _Adjoint(adjoint.count, state, moving)

    at_end = _Adjoint(
        count=jnp.asarray(jnp.iinfo(int).max, int),
        state=jnp.zeros_like(problem.start),
        moving=jax.tree.map(jnp.zeros_like, moving),
    )
    at_start = jax.lax.while_loop(lambda adjoint: adjoint.count > 0, go_back_one_stretch, at_end)
    if moving.start is None:
        return at_start.moving
    return dataclasses.replace(at_start.moving, start=at_start.state)


def _record(problem: FlatProblem, capacity: int, most: Count) -> _Recording:
    """Solve until the end, or until so many entries have been recorded."""
    system = ProbedSystem(problem)
    stepper = Stepper(system, problem.timeline, problem.accuracy(), TriggerRecorder(problem))
    stops = len(problem.timeline.shares)

    def is_unfinished(recording: _Recording) -> Flag:
        is_going = recording.progress.control.is_going
        return is_going & (recording.stop < stops) & (recording.count < most)

    def add_entry(recording: _Recording) -> _Recording:
        before = recording.progress
        stop = row_of(system.stops, recording.stop)
        after, move = stepper.advance(stop, stop, before)
        arrives = ~stepper.is_short_of(1.0, after)
        is_dosed = row_of(problem.timeline.is_dosed, recording.stop)
        after = select(arrives, stepper.in_next_segment(stop, is_dosed, after), after)
        entry = dataclasses.replace(
            _entry_from(before, recording.stop, move.fired),
            start=move.start.values,
            length=move.length,
            within=move.within,
            arrives=arrives,
        )
        # Under vmap, a finished member must not touch its tape. Choosing between two whole tapes
        # would copy them, so it writes into a spare row.
        is_active = is_unfinished(recording)
        is_kept = is_active & (move.fired | (move.length > 0) | arrives)
        place = jnp.where(is_kept, recording.count % capacity, capacity)
        return _Recording(
            progress=select(is_active, after, before),
            stop=recording.stop + (is_active & arrives),
            count=recording.count + is_kept,
            tape=jax.tree.map(lambda rows, row: with_row(rows, place, row), recording.tape, entry),
        )

    zero = jnp.zeros((), int)
    start = stepper.start(skip=jnp.asarray(False))
    blank = _entry_from(start, zero, jnp.asarray(False))
    tape = jax.tree.map(lambda part: jnp.zeros((capacity + 1, *part.shape), part.dtype), blank)
    return jax.lax.while_loop(
        lambda recording: any_in_batch(is_unfinished(recording)),
        add_entry,
        _Recording(start, zero, zero, tape),
    )


def _entry_from(progress: Progress, stop: Count, fires: Flag) -> _Entry:
    """Return the entry of a round that begins here, and takes no step."""
    firing = None
    if progress.watch:
        firing = _BeforeFiring(fires, progress.y.values, progress.watch, progress.memory.counts)
    return _Entry(
        stop=stop,
        firing=firing,
        time=progress.time,
        start=progress.y.values,
        length=jnp.zeros(()),
        within=jnp.ones(()),
        has_changed=progress.control.has_changed,
        arrives=jnp.asarray(False),
    )


@dataclasses.dataclass(frozen=True)
class _Replay:
    """Pulls the adjoint back through the entries of a tape."""

    moving: FlatProblem
    fixed: FlatProblem
    of_states: Float[Array, "stop entry"]
    of_trigger_days: Float[Array, "condition capacity"] | None

    def before(self, entry: _Entry, adjoint: _Adjoint) -> _Adjoint:
        saved = jnp.where(entry.arrives, self.of_states[entry.stop], 0)
        adjoint = _Adjoint(adjoint.count - 1, adjoint.state + saved, adjoint.moving)

        # Each method is differentiated within its own branch, so that one not taken costs nothing.
        scheme = Scheme(self.fixed.solver)
        for method in scheme.methods:
            is_used = entry.has_changed == (method is scheme.fallback)
            adjoint = self._through(is_used, _step_by(method, entry), entry.start, adjoint)
        if firing := entry.firing:
            function = _firing_of(entry, firing)
            adjoint = self._through(firing.fires, function, firing.y, adjoint, self.of_trigger_days)
        return adjoint

    def _through(
        self, is_used: Flag, function: Callable, y: Flat, adjoint: _Adjoint, of_days: PyTree = None
    ) -> _Adjoint:
        """Pull back through `function(problem, y)`, which gives a state and the triggers' days."""

        def of_moving(moving: FlatProblem, y: Flat) -> tuple[Flat, PyTree]:
            return function(eqx.combine(moving, self.fixed), y)

        def pull() -> _Adjoint:
            _, pullback = jax.vjp(of_moving, self.moving, y)
            of_problem, of_state = pullback((adjoint.state, of_days))
            total = jax.tree.map(jnp.add, adjoint.moving, of_problem)
            return _Adjoint(adjoint.count, of_state, total)

        return when(is_used, pull, adjoint)


def _step_by(method: RungeKutta, entry: _Entry) -> Callable:
    def take_step(problem: FlatProblem, y: Flat) -> tuple[Flat, None]:
        segment = row_of(problem.timeline.segments, entry.stop)

        def rates(time: Scalar, y: Flat) -> Flat:
            return problem.rates_in(segment, time, y)

        step = Step.blank(entry.time, entry.length, y, method.stages)
        if method.is_implicit:
            step = step.with_slope(0, rates(entry.time, y))
            step, _ = with_implicit_stages(method, rates, step, PlainSystem.packing, norm=None)
        else:
            step = method.with_explicit_stages(rates, step, 0, method.stages)
        y = step.state(method.weights_at(entry.within) if problem.rules else method.end_weights)
        return select(entry.arrives, PlainSystem(problem).dosed(y, segment), y), None

    return take_step


def _firing_of(entry: _Entry, before: _BeforeFiring) -> Callable:
    def fire(problem: FlatProblem, y: Flat) -> tuple[Flat, Array]:
        assert problem.log is not None
        segment = row_of(problem.timeline.segments, entry.stop)
        firing = problem.fire(segment, entry.time, y, before.watch, reversible=True)
        log = TriggerLog(problem.log.days, before.counts).with_firing(firing)
        return firing.y, log.days

    return fire
