"""Reverse mode through a single solve, by the discrete adjoint of its steps.

The solve is repeated with a probe, so that its steps suit derivatives, and each step is recorded on
a tape. The tape is then read backwards, and the adjoint λ is pulled back through one stage at a
time (Hager 2000). A stage's slope obeys kᵢ = f(y + h Σ aᵢⱼ kⱼ), and the step ends at y + h Σ bᵢ kᵢ.
So

    (I − h aᵢᵢ Jᵢᵀ) μᵢ = h bᵢ λ + h Σ_{j>i} aⱼᵢ Jⱼᵀ μⱼ,

and the adjoint before the step is λ + Σ Jᵢᵀ μᵢ. JAX gives each Jᵢᵀ μᵢ, and the same for the
parameters. Nothing is differentiated that only chooses the steps, or that iterates.

The tape is a ring that holds the last steps. A longer solve is repeated for each earlier stretch,
so memory stays bounded.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from follijax.models.arrays import Scalar
from follijax.solvers.odes.control_flow import (
    Flag,
    any_in_batch,
    row_of,
    select,
    weighted_sum,
    when,
    with_row,
)
from follijax.solvers.odes.flat import Flat, FlatProblem, ProbedSystem, TriggerRecorder
from follijax.solvers.odes.implicit import newton_inverse
from follijax.solvers.odes.runge_kutta import Step
from follijax.solvers.odes.schemes import Scheme
from follijax.solvers.odes.stepping import Move, Progress, Stepper
from follijax.solvers.odes.triggers import TriggerLog, Watch

Count = Int[Array, ""]

_STEPS_ON_TAPE = 1024  # Beside one for each stop.


class _BeforeFiring(eqx.Module):
    fires: Flag
    y: Flat
    watch: Watch
    counts: Int[Array, " condition"]


class _TapeEntry(eqx.Module):
    """One round of the stepper, with all that is needed to repeat it."""

    stop: Count
    firing: _BeforeFiring | None
    step: Step
    within: Scalar
    has_changed: Flag
    arrives: Flag


class _Recording(eqx.Module):
    progress: Progress
    stop: Count
    count: Count
    tape: _TapeEntry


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

        def go_back_one_entry(adjoint: _Adjoint) -> _Adjoint:
            entry = row_of(recording.tape, (adjoint.count - 1) % capacity)
            return replay.before(entry, adjoint)

        adjoint = jax.lax.while_loop(
            lambda adjoint: adjoint.count > first, go_back_one_entry, adjoint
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
        entry = _entry_of(before, recording.stop, move, arrives)
        # Under vmap, a finished member must not touch its tape. Choosing between two whole tapes
        # would copy them, so it writes into a spare row.
        is_active = is_unfinished(recording)
        is_kept = is_active & (move.fired | move.accepted | arrives)
        place = jnp.where(is_kept, recording.count % capacity, capacity)
        tape = jax.tree.map(lambda rows, row: with_row(rows, place, row), recording.tape, entry)
        return _Recording(
            progress=select(is_active, after, before),
            stop=recording.stop + (is_active & arrives),
            count=recording.count + is_kept,
            tape=tape,
        )

    zero = jnp.zeros((), int)
    start = stepper.start(skip=jnp.asarray(False))
    no = jnp.asarray(False)
    step = Step.blank(start.time, start.time, start.y, Scheme(problem.solver).first.stages)
    blank = _entry_of(start, zero, Move(no, step, no, start.time), no)
    tape = jax.tree.map(lambda part: jnp.zeros((capacity + 1, *part.shape), part.dtype), blank)
    return jax.lax.while_loop(
        lambda recording: any_in_batch(is_unfinished(recording)),
        add_entry,
        _Recording(start, zero, zero, tape),
    )


def _entry_of(before: Progress, stop: Count, move: Move, arrives: Flag) -> _TapeEntry:
    firing = None
    if before.watch:
        firing = _BeforeFiring(move.fired, before.y.values, before.watch, before.memory.counts)
    tried = move.step
    # A rejected step is recorded as one of length 0, in case triggers fired before it.
    step = Step(
        time=tried.time,
        length=jnp.where(move.accepted, tried.length, 0),
        start=tried.start.values,
        end=None,
        slopes=jnp.where(move.accepted, tried.slopes.values, 0),
    )
    return _TapeEntry(stop, firing, step, move.within, before.control.has_changed, arrives)


@dataclasses.dataclass(frozen=True)
class _Replay:
    """Pulls the adjoint back through the entries of a tape."""

    moving: FlatProblem
    fixed: FlatProblem
    of_states: Float[Array, "stop entry"]
    of_trigger_days: Float[Array, "condition capacity"] | None

    def before(self, entry: _TapeEntry, adjoint: _Adjoint) -> _Adjoint:
        adjoint = self._before_stop(entry, dataclasses.replace(adjoint, count=adjoint.count - 1))
        adjoint = self._before_step(entry, adjoint)
        if firing := entry.firing:
            return when(firing.fires, lambda: self._before_firing(entry, firing, adjoint), adjoint)
        return adjoint

    def _before_stop(self, entry: _TapeEntry, adjoint: _Adjoint) -> _Adjoint:
        """At a stop the doses are added, and then the state is saved."""
        state = adjoint.state + jnp.where(entry.arrives, self.of_states[entry.stop], 0)
        moving = adjoint.moving
        if (doses := moving.timeline.segments.doses) is not None:
            doses = with_row(doses, entry.stop, jnp.where(entry.arrives, state, doses[entry.stop]))
            moving = eqx.tree_at(lambda problem: problem.timeline.segments.doses, moving, doses)
        return _Adjoint(adjoint.count, state, moving)

    def _before_step(self, entry: _TapeEntry, adjoint: _Adjoint) -> _Adjoint:
        scheme = Scheme(self.fixed.solver)
        step = entry.step
        times = scheme.chosen(entry.has_changed, lambda method: method.times)
        stage_weights = scheme.chosen(entry.has_changed, lambda method: method.stage_weights)
        diagonals = scheme.chosen(entry.has_changed, lambda method: method.diagonals)
        end_weights = scheme.chosen(entry.has_changed, lambda method: method.end_weights)
        if entry.firing:  # A trigger may have cut the step short.
            end_weights = scheme.chosen(
                entry.has_changed, lambda method: method.weights_at(entry.within)
            )

        def before_stage(carry: tuple[Array, FlatProblem], stage: Count) -> tuple[tuple, None]:
            of_stages, of_moving = carry
            time = step.time + times[stage] * step.length
            reach = diagonals[stage] * step.length
            y = step.state(stage_weights[stage]) + reach * step.slopes[stage]

            def rates(moving: FlatProblem, y: Flat) -> Flat:
                problem = eqx.combine(moving, self.fixed)
                return problem.rates_in(row_of(problem.timeline.segments, entry.stop), time, y)

            from_later = weighted_sum(stage_weights[:, stage], of_stages)
            of_slope = step.length * (end_weights[stage] * adjoint.state + from_later)

            def through_the_stages_equation() -> Flat:
                def implicit_part(rows: Array) -> Array:
                    return reach * rates(self.moving, rows[0])[None]

                inverse = newton_inverse(implicit_part, y[None])
                return jnp.sum(inverse * of_slope[:, None], axis=0)

            solved = of_slope
            if scheme.fallback or scheme.first.is_implicit:
                solved = when(reach > 0, through_the_stages_equation, of_slope)
            _, pullback = jax.vjp(rates, self.moving, y)
            of_problem, of_state = pullback(solved)
            return (with_row(of_stages, stage, of_state), _sum(of_moving, of_problem)), None

        first = jnp.zeros_like(step.slopes), adjoint.moving
        (of_stages, of_moving), _ = jax.lax.scan(
            before_stage, first, jnp.arange(len(times)), reverse=True
        )
        return _Adjoint(adjoint.count, adjoint.state + jnp.sum(of_stages, axis=0), of_moving)

    def _before_firing(
        self, entry: _TapeEntry, before: _BeforeFiring, adjoint: _Adjoint
    ) -> _Adjoint:
        def fire(moving: FlatProblem, y: Flat) -> tuple[Flat, Array]:
            problem = eqx.combine(moving, self.fixed)
            segment = row_of(problem.timeline.segments, entry.stop)
            firing = problem.fire(segment, entry.step.time, y, before.watch, reversible=True)
            assert problem.log is not None
            log = TriggerLog(problem.log.days, before.counts).with_firing(firing)
            return firing.y, log.days

        _, pullback = jax.vjp(fire, self.moving, before.y)
        of_problem, of_state = pullback((adjoint.state, self.of_trigger_days))
        return _Adjoint(adjoint.count, of_state, _sum(adjoint.moving, of_problem))


def _sum(first: FlatProblem, second: FlatProblem) -> FlatProblem:
    return jax.tree.map(jnp.add, first, second)
