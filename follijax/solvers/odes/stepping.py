"""The adaptive solve of one model, or of a block of them, through the segments of its timeline.

The members of a block share their steps, which vectorises far better than a vmap of separate
solves. A single solve is a block with no member axis. Triggers fire at a different time in each
member. With triggers, the members therefore still step together, but each by its own length.

Derivatives pass through the rates, and never through the choice of steps.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from follijax.models.arrays import Scalar
from follijax.solvers.odes.control_flow import Flag, row_of, select, when
from follijax.solvers.odes.crossings import Survey, first_crossing
from follijax.solvers.odes.runge_kutta import PerMember, Step
from follijax.solvers.odes.schemes import Scheme
from follijax.solvers.odes.step_control import (
    Attempt,
    Control,
    MemberMask,
    finest_step,
    judge,
    size_of,
)
from follijax.solvers.odes.system import Observer, System
from follijax.solvers.odes.timeline import Segment, Timeline
from follijax.solvers.odes.triggers import Conditions, Watch, step_resolution, time_resolution
from follijax.solvers.request import Accuracy

_DERIVATIVES_LEEWAY = 30  # Derivatives may have this many times the error of the values.
# An implicit method's interpolant is accurate only near its ends. So a step with a crossing between
# these shares of it is taken again, to end just after the crossing.
_FAR_FROM_ENDS = (0.01, 0.98)
_JUST_PAST = 1.003


class Progress(eqx.Module):
    """The state of a solve between two steps.

    Attributes:
        time: the normalised time within the current segment.
        y: the state of the equations.
        slope: their rates there, if `knows_slope`.
        knows_slope: false after any jump.
        peaks: the largest size of each level so far.
        control: the next step, and which members have failed.
        watch: the memory of the triggers' conditions, if there are any.
        latest: the last step, where the saved days are interpolated.
        memory: the observer's.
    """

    time: PerMember
    y: PyTree
    slope: PyTree
    knows_slope: Flag
    peaks: PyTree
    control: Control
    watch: Watch | None
    latest: Step | None
    memory: Any


class Move(eqx.Module):
    """What one round of the stepper did. First triggers may fire, and then a step is tried.

    Attributes:
        fired: whether triggers fired.
        step: the step that was tried.
        accepted: whether it was kept.
        within: the point up to which the step counted.
    """

    fired: Flag
    step: Step
    accepted: MemberMask
    within: PerMember


class Stepper:
    """Solves a system on a timeline."""

    def __init__(
        self,
        system: System,
        timeline: Timeline,
        accuracy: Accuracy,
        observer: Observer | None = None,
    ) -> None:
        self._system = system
        self._timeline = timeline
        self._accuracy = accuracy
        self._observer = observer or Observer()
        self._scheme = Scheme(accuracy.solver)
        self._rates = jax.jit(system.rates)  # It is then traced once for all its uses.

        last = jax.lax.stop_gradient(row_of(timeline.segments, -1))
        span = jnp.max(jnp.abs(last.start + last.length))
        self._span = jnp.maximum(span, jnp.finfo(span.dtype).tiny)
        self._first_sizes = _sizes(system.levels(system.start))

    def solve(self, skip: MemberMask) -> tuple[PyTree, Progress]:
        """Return the state at each stop, and the progress at the end.

        Members in `skip` count as dropped from the start.
        """

        def go_to_stop(progress: Progress, given: tuple) -> tuple[Progress, PyTree]:
            segment, stop, goal, is_dosed, is_idle = given
            if is_idle is not None:
                progress = self._passing_over(is_idle, stop, progress)

            def advance(progress: Progress) -> Progress:
                advanced, _ = self.advance(segment, stop, progress)
                return advanced

            is_short = functools.partial(self.is_short_of, goal)
            progress = jax.lax.while_loop(is_short, advance, progress)
            if latest := progress.latest:
                within = (goal - latest.time) / latest.length
                has_changed = progress.control.has_changed
                return progress, self._scheme.interpolated(latest, within, has_changed)
            progress = self.in_next_segment(stop, is_dosed, progress)
            return progress, progress.y

        timeline = self._timeline
        system = self._system
        stops = timeline.segments, system.stops, timeline.shares, timeline.is_dosed, system.is_idle
        end, states = jax.lax.scan(go_to_stop, self.start(skip), stops)
        return states, end

    def start(self, skip: MemberMask) -> Progress:
        system = self._system
        zero = jnp.zeros(skip.shape if system.has_triggers else (), self._span.dtype)
        watch = latest = None
        if system.has_triggers:
            watch = Watch.starting_at(
                system.conditions(zero, system.start, row_of(system.stops, 0))
            )
        if self._timeline.stop_of_day is None:
            latest = self._blank_step(zero, zero + 1, system.start)
        return Progress(
            time=zero,
            y=system.start,
            slope=jax.tree.map(jnp.zeros_like, system.start),
            knows_slope=jnp.asarray(False),
            peaks=self._first_sizes,
            control=Control.at_start(zero, skip),
            watch=watch,
            latest=latest,
            memory=self._observer.first_memory(),
        )

    def is_short_of(self, goal: Scalar | float, progress: Progress) -> Flag:
        """Return whether any member has yet to reach this time, or has a trigger to fire there."""
        # Even a stop at time 0 needs a step, on which to interpolate.
        is_short = (progress.time < goal) | (progress.time == 0)
        if progress.watch:
            is_short |= progress.watch.located.any(axis=0)
        return jnp.any(is_short & progress.control.is_going)

    def in_next_segment(self, stop: PyTree, is_dosed: Flag | None, progress: Progress) -> Progress:
        """Give the doses at the end of a segment, and return to time 0."""
        y = progress.y
        if is_dosed is not None:
            y = self._system.dosed(y, stop)
            y = select(is_dosed, self._system.after_jump(y, progress.peaks), y)
        return dataclasses.replace(
            progress,
            time=jnp.zeros_like(progress.time),
            y=y,
            knows_slope=jnp.asarray(False),
        )

    def advance(self, segment: Segment, stop: PyTree, progress: Progress) -> tuple[Progress, Move]:
        """Fire the triggers that are due, and try one step."""
        segment = jax.lax.stop_gradient(segment)
        fired = jnp.asarray(False)
        if progress.watch:
            fired, progress = self._after_triggers(segment, stop, progress, progress.watch)

        to_span = self._share_of_span(segment)
        step, estimate, converged = self._try_step(stop, progress, to_span)
        error = jnp.where(converged, self._error(estimate, step, progress, to_span), jnp.inf)
        day = _day(segment, progress.time)

        def conditions_at(within: PerMember) -> Conditions:
            still = jax.lax.stop_gradient(step)
            y = self._scheme.interpolated(still, within, progress.control.has_changed)
            values = self._system.conditions(step.time + within * step.length, y, stop)
            return jax.lax.stop_gradient(values)

        if progress.watch:
            survey = Survey.of(conditions_at, progress.watch)
            roughness = survey.roughness(progress.watch)
            # A condition may jump. The step that crosses the jump is short, but is never smooth.
            resolution = step_resolution(day, self._span)
            can_shorten = step.length * to_span * self._span > resolution
            error = jnp.where(can_shorten, jnp.maximum(error, roughness), error)

        stiffness = None
        if self._scheme.detects_stiffness:
            stiffness = self._scheme.first.stiffness(jax.lax.stop_gradient(step))
        attempt = Attempt(error, step.length * to_span, step.time * to_span, day, stiffness)
        accepted, control = judge(attempt, progress.control, self._scheme, self._accuracy)

        y = step.end
        within = jnp.ones_like(step.length)
        watch = progress.watch
        if watch:
            has_changed = progress.control.has_changed
            counts = accepted & control.is_going & (step.length > 0)
            crossing = first_crossing(conditions_at, survey, counts)
            within = crossing.within
            y = select(within < 1, self._scheme.interpolated(step, within, has_changed), y)
            ends_smoothly = _ends_segment(step) & (within == 1) & (roughness <= 1)
            on_the_end = self._crossing_on_the_end(survey, segment, step, attempt)
            located = crossing.located | (on_the_end & ends_smoothly[None])

            earliest, latest = _FAR_FROM_ENDS
            is_inside = (within > earliest) & (within < latest) & can_shorten
            again = self._scheme.is_implicit(has_changed) & is_inside
            aimed = jnp.where(again, _JUST_PAST * within * attempt.length, control.next_step)
            control = dataclasses.replace(control, next_step=aimed)
            accepted &= ~again
            watch = select(counts & ~again, survey.seen(watch, crossing, located), watch)

        moved = self._moved_to(y, within, step, segment, progress)
        # After a rejection, the step's first slope is still that of the state.
        stayed = dataclasses.replace(progress, slope=step.slope(0))
        progress = dataclasses.replace(
            _select_progress(accepted, moved, stayed),
            knows_slope=jnp.asarray(True),
            control=control,
            watch=watch,
            latest=step if progress.latest else None,
        )
        return progress, Move(fired, step, accepted, within)

    def _crossing_on_the_end(
        self, survey: Survey, segment: Segment, step: Step, attempt: Attempt
    ) -> Array:
        """A condition that reaches 0 on a saved day has fired by then, whatever the rounding."""
        end_day = _day(segment, step.time + step.length)
        rounding = time_resolution(end_day) / (attempt.length * self._span)
        return survey.about_to_cross(rounding)

    def _passing_over(self, is_idle: Flag, stop: PyTree, progress: Progress) -> Progress:
        """Skip a segment of length 0, unless a dose before it has set off a trigger."""
        if progress.watch:
            values = self._system.conditions(progress.time, progress.y, stop)
            is_idle &= ~jnp.any(progress.watch.due(values))
        return dataclasses.replace(progress, time=progress.time + is_idle)

    def _after_triggers(
        self, segment: Segment, stop: PyTree, progress: Progress, watch: Watch
    ) -> tuple[Flag, Progress]:
        values = self._system.conditions(progress.time, progress.y, stop)
        is_due = jnp.any(watch.due(values) & progress.control.is_going[None])

        def fire() -> Progress:
            firing = self._system.fire(progress.time, progress.y, stop, watch)
            day = _day(segment, progress.time)
            return dataclasses.replace(
                progress,
                y=self._system.after_jump(firing.y, progress.peaks),
                knows_slope=jnp.asarray(False),
                control=progress.control.without(firing.is_endless, day, firing.is_endless),
                watch=firing.watch,
                memory=self._observer.after_firing(progress.memory, firing),
            )

        return is_due, when(is_due, fire, progress)

    def _share_of_span(self, segment: Segment) -> PerMember:
        lengths = jnp.abs(segment.length)
        longest = lengths if self._system.has_triggers else jnp.max(lengths)
        # A segment of length 0 is crossed in one step, which carries the derivative by its ends.
        return jnp.maximum(longest / self._span, 1e-30)

    def _try_step(
        self, stop: PyTree, progress: Progress, to_span: PerMember
    ) -> tuple[Step, PyTree, MemberMask]:
        control = progress.control
        wanted = jnp.minimum(control.next_step, self._system.longest_step) / to_span
        left = 1 - progress.time
        # A step is stretched so as to leave no sliver, but hardly so if it may aim at a crossing.
        stretch = 1.01 if self._system.has_triggers else 1.1
        length = jnp.where(stretch * wanted >= left, left, wanted)

        step = self._blank_step(progress.time, length, progress.y)

        def norm(change: PyTree, y: PyTree) -> PerMember:
            return self._error(change, dataclasses.replace(step, end=y), progress, to_span)

        def rates(time: PerMember, y: PyTree) -> PyTree:
            return self._rates(time, y, stop)

        # A step starts with the slope on which the last one ended, unless an event came between.
        first_slope = select(progress.knows_slope, progress.slope, step.slope(0))
        return self._scheme.take(
            rates,
            step.with_slope(0, first_slope),
            progress.knows_slope,
            control.has_changed,
            self._system.packing,
            norm,
        )

    def _blank_step(self, time: PerMember, length: PerMember, y: PyTree) -> Step:
        stages = self._scheme.first.stages
        return Step.blank(time, length, y, stages, in_block=self._system.is_block)

    def _error(self, estimate: PyTree, step: Step, progress: Progress, to_span: PerMember) -> Array:
        """Return each member's error in tolerances, in its values and in its derivatives."""
        estimate, y = jax.lax.stop_gradient((estimate, step.end))
        sizes = jax.tree.map(
            functools.partial(size_of, length=step.length, accuracy=self._accuracy),
            self._system.levels(y),
            self._system.levels(estimate),
            progress.peaks,
            self._first_sizes,
        )
        errors = self._system.errors(estimate, y, sizes)
        error = errors.of_values
        if errors.of_derivatives is not None:
            # A derivative may be singular at an instant, as that of √h is where h leaves 0.
            finest = finest_step(step.time * to_span, self._scheme, self._accuracy)
            can_shorten = step.length * to_span > 2 * finest
            of_derivatives = jnp.where(can_shorten, errors.of_derivatives, 0)
            error = jnp.maximum(error, of_derivatives / _DERIVATIVES_LEEWAY)
        return error / self._accuracy.tolerance

    def _moved_to(
        self, y: PyTree, within: PerMember, step: Step, segment: Segment, progress: Progress
    ) -> Progress:
        peaks = jax.tree.map(jnp.maximum, _sizes(self._system.levels(y)), progress.peaks)
        arrives = _ends_segment(step) & (within == 1)
        return dataclasses.replace(
            progress,
            time=jnp.where(arrives, 1, step.time + within * step.length),
            y=self._system.after_step(y, peaks),
            slope=step.slope(-1),
            peaks=peaks,
            memory=self._observer.after_step(progress.memory, segment, step, within, y),
        )


def _select_progress(accepted: MemberMask, moved: Progress, stayed: Progress) -> Progress:
    """Choose only among the fields that a step changes."""
    fields = {
        name: select(accepted, getattr(moved, name), getattr(stayed, name))
        for name in ("time", "y", "slope", "peaks", "memory")
    }
    return dataclasses.replace(stayed, **fields)


def _ends_segment(step: Step) -> MemberMask:
    return step.length == 1 - step.time


def _day(segment: Segment, time: PerMember) -> PerMember:
    return segment.start + time * segment.length


def _sizes(levels: PyTree) -> PyTree:
    return jax.tree.map(jnp.abs, jax.lax.stop_gradient(levels))
