"""Accepting or rejecting a step, choosing the next, and giving up.

The members of a block share their steps, so each step must meet the tolerance for the worst of
them. A member that would need too short a step is dropped, so that it neither stalls nor spoils
the rest. A single solve that has a fallback changes to it instead.
"""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from follijax.solvers.odes.control_flow import Flag, by_member
from follijax.solvers.odes.runge_kutta import PerMember
from follijax.solvers.odes.schemes import Scheme
from follijax.solvers.request import Accuracy

MemberMask = Bool[Array, "*member"]

_FIRST_STEP = 0.01  # As a share of the span.
_SAFETY = 0.85
_MOST_SHRINKING = 0.2
_MOST_GROWTH = 5.0
_STABILITY_LIMIT = 3.0  # Tsit5 is stable up to |λ| h = 3.5.
# Equations count as stiff once stability has held so many steps below this share of the span.
_STIFF_STEPS = 30
_STIFF_STEP_LENGTH = 1 / 3000
_FASTEST_START = 1e-25  # As a share of the span.
_NEARLY_SHORTEST = 1.5  # As a factor. A step that fails within it cannot be shortened usefully.
_LOOSEST_FOR_JUMPS = 1e-5  # At any looser tolerance, a jump is crossed as finely as at this one.


class Control(eqx.Module):
    """How a solve is going.

    Attributes:
        next_step: as a share of the span.
        steps: how many were tried.
        failure_day: when each member was dropped. It is infinite if the member was not.
        exhausted: whether a member was dropped because it needed too many steps.
        stiff_steps: how many steps were held back by stability.
        has_changed: whether the solve has changed to its fallback.
    """

    next_step: PerMember
    steps: Int[Array, ""]
    failure_day: PerMember
    exhausted: MemberMask
    stiff_steps: Int[Array, ""]
    has_changed: Flag

    @classmethod
    def at_start(cls, zero: PerMember, skip: MemberMask) -> "Control":
        return cls(
            next_step=zero + _FIRST_STEP,
            steps=jnp.zeros((), int),
            failure_day=jnp.where(skip, zero, jnp.inf),
            exhausted=jnp.zeros_like(skip),
            stiff_steps=jnp.zeros((), int),
            has_changed=jnp.asarray(False),
        )

    @property
    def is_going(self) -> MemberMask:
        return self.failure_day == jnp.inf

    def without(self, members: MemberMask, day: PerMember, exhausted: MemberMask) -> "Control":
        """Return the control after these members have been dropped on this day."""
        members &= self.is_going
        return dataclasses.replace(
            self,
            failure_day=jnp.where(members, day, self.failure_day),
            exhausted=self.exhausted | (members & exhausted),
        )


class Attempt(eqx.Module):
    """A step that has been tried.

    Attributes:
        error: each member's, in tolerances.
        length: as a share of the span.
        elapsed: the same for the time since the segment began.
        day: when it began.
        stiffness: an estimate of |λ| h, if the scheme detects stiffness.
    """

    error: PerMember
    length: PerMember
    elapsed: PerMember
    day: PerMember
    stiffness: PerMember | None


def judge(
    attempt: Attempt, control: Control, scheme: Scheme, accuracy: Accuracy
) -> tuple[MemberMask, Control]:
    """Return whether the step is accepted, and the control for the next."""
    errors = jnp.where(jnp.isnan(attempt.error), jnp.inf, attempt.error)
    errors = jnp.where(control.is_going, errors, 0)
    # The fallback has a budget of its own.
    budget = jnp.where(control.has_changed, 2 * accuracy.budget, accuracy.budget)
    is_over_budget = control.steps >= budget
    # After the budget, no step is shorter than the span over the budget, so every solve ends.
    finest = finest_step(attempt.elapsed, scheme, accuracy)
    shortest = jnp.where(is_over_budget, 1 / budget, finest)
    is_stuck = (errors > 1) & ~(attempt.length >= _NEARLY_SHORTEST * shortest)
    is_stuck |= control.steps > 4 * budget  # Triggers can cut every step short.

    stiff_steps = control.stiff_steps
    has_changed = control.has_changed
    if attempt.stiffness is not None:
        is_short = (errors <= 1) & (attempt.length < _STIFF_STEP_LENGTH)
        stiff_steps += is_short & (attempt.stiffness > _STABILITY_LIMIT)
        is_stuck |= ~has_changed & (stiff_steps > _STIFF_STEPS)
    if scheme.fallback:
        changes = is_stuck & ~has_changed
        is_stuck &= ~changes
        has_changed |= changes

    errors = jnp.where(is_stuck, 0, errors)
    worst = errors if attempt.length.ndim else jnp.max(errors)
    accepted = worst <= 1
    exponent = jnp.asarray(-1 / scheme.order(control.has_changed), worst.dtype)
    factor = jnp.clip(_SAFETY * worst**exponent, _MOST_SHRINKING, _MOST_GROWTH)
    proposed = attempt.length * factor
    # A step that the end of a segment cut short says nothing against the longer one.
    was_cut_short = accepted & (attempt.length < 0.99 * control.next_step)
    proposed = jnp.where(was_cut_short, jnp.fmax(proposed, control.next_step), proposed)
    next_step = jnp.maximum(proposed, shortest)

    control = dataclasses.replace(
        control.without(is_stuck, attempt.day, is_over_budget),
        next_step=jnp.where(jnp.isnan(next_step), 1, next_step),
        steps=control.steps + 1,
        stiff_steps=stiff_steps,
        has_changed=has_changed,
    )
    return accepted, control


def finest_step(elapsed: PerMember, scheme: Scheme, accuracy: Accuracy) -> Array:
    """Return a share of the span that is short enough to cross a jump which was not declared."""
    rounding = 8 * jnp.finfo(elapsed.dtype).eps
    tolerance = jnp.minimum(accuracy.tolerance, _LOOSEST_FOR_JUMPS)
    finest = jnp.maximum(tolerance / accuracy.budget, rounding)
    # A transient can be any number of times shorter than the span. Only a plain explicit method
    # leaves that to a later pass, so that it does not stall its block.
    if scheme.detects_stiffness or scheme.first.is_implicit:
        return jnp.maximum(finest * elapsed, _FASTEST_START)
    return finest


def size_of(
    level: Array, error: Array, peak: Array, first: Array, *, length: PerMember, accuracy: Accuracy
) -> Array:
    """Return what a level's error is measured against. It is proportional to the level's unit.

    Args:
        level: its value at the end of the step.
        error: the step's error estimate.
        peak: its largest size before the step.
        first: its size on day 0.
        length: that of the step, as a share of the segment.
        accuracy: gives the floor and the ceiling.
    """
    level = jnp.abs(level)
    limits = jnp.finfo(level.dtype)
    # A level that starts from 0 has no size yet. So while it passes its peak, it is measured
    # against the height that its slope would reach in a tenth of the segment.
    rise = jnp.maximum(level - peak, jnp.where(peak > 0, 0, jnp.abs(error)))
    tenths = by_member(jnp.maximum(10 * length, limits.eps), rise)
    heading = jnp.where(first > 0, 0, rise / tenths)

    floor = accuracy.floor * jnp.maximum(level, peak)
    size = jnp.maximum(jnp.maximum(level, heading), floor)
    if accuracy.ceiling < math.inf:
        size = jnp.minimum(size, jnp.maximum(accuracy.ceiling, level / 100))
    return size + limits.tiny
