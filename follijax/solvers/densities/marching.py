"""The march of an explicit scheme through the segments of a solve, in steps of its own choice."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from follijax.models.arrays import Days, Scalar
from follijax.models.base import Model
from follijax.solvers.derivatives import differentiable
from follijax.solvers.odes.control_flow import Flag, row_of
from follijax.solvers.odes.powers import traced_with_safe_powers
from follijax.solvers.odes.timeline import Segment, Timeline, timeline_of_segments
from follijax.solvers.request import Request, SolveStatus, nan_after

Y = TypeVar("Y")
Saved = TypeVar("Saved")
_MOST_STEPS = 10_000_000
_STRETCH = 1 + 1e-6
_FEW_DIRECTIONS = 4
_CHECKPOINTS = 512  # For all segments together.
_CHECKPOINTS_PER_STOP = (4, 64)  # Fewer would repeat too many steps, and more would cost memory.


class Stride(eqx.Module):
    """What one step of a scheme did.

    Attributes:
        y: the state after it.
        days: its length. That is 0 if it was rejected, and NaN if the scheme cannot go on.
        arrives: whether the segment is done.
    """

    y: PyTree
    days: Scalar
    arrives: Flag


class _March(eqx.Module):
    """A march whose leaves are all arrays, so that it can be differentiated by them."""

    start: PyTree
    step: Callable[[Segment, PyTree], Stride]
    dose: Callable[[Segment, PyTree], PyTree]
    save: Callable[[PyTree], PyTree]
    save_last: Callable[[PyTree], PyTree]
    timeline: Timeline
    days: Days


class _Reached(eqx.Module):
    y: PyTree
    days_into_segment: Scalar
    has_arrived: Flag
    status: SolveStatus


def step_within(segment: Segment, *steps_per_day: Scalar | float) -> Scalar:
    """Return the longest step that each of the limits allows, and that ends within the segment."""
    stable = 1 / jnp.maximum(functools.reduce(jnp.maximum, steps_per_day), 1e-12)
    # No sliver may be left. Within rounding of a jump, the equations would see its far side, and
    # the derivative by its day would vanish.
    return jnp.where(segment.length <= _STRETCH * stable, segment.length, stable)


def march(
    model: Model,
    start: Y,
    request: Request,
    *,
    step: Callable[[Segment, Y], Stride],
    save: Callable[[Y], Saved],
    dose: Callable[[Segment, Y], Y] = lambda segment, y: y,
    save_last: Callable[[Y], PyTree] = lambda y: None,
) -> tuple[Saved, PyTree, SolveStatus]:
    """Return `save(y)` on each day, and `save_last(y)` at the end.

    `step` gets what is left of a segment. The last step of a segment has the length that remains,
    and so carries the derivative by the day of an event. Even a segment of length 0 therefore
    takes a step.
    """
    timeline = timeline_of_segments(model, request.days)
    segment = row_of(timeline.segments, 0)
    given = _March(
        start=start,
        step=traced_with_safe_powers(step, segment, start),
        dose=traced_with_safe_powers(dose, segment, start),
        save=traced_with_safe_powers(save, start),
        save_last=traced_with_safe_powers(save_last, start),
        timeline=timeline,
        days=request.days,
    )
    return differentiable(
        given,
        solve=_run,
        solve_for_derivatives=_run,
        pull_back=None if request.derivatives == "forward" else _pull_back,
        few_directions=0 if request.derivatives == "reverse" else _FEW_DIRECTIONS,
    )


def _run(given: _March, loop: Callable = jax.lax.while_loop) -> tuple[PyTree, PyTree, SolveStatus]:
    def advance(segment: Segment, position: _Reached) -> _Reached:
        done = position.days_into_segment
        rest = segment._replace(start=segment.start + done, length=segment.length - done)
        stride = given.step(rest, position.y)
        fails = ~jnp.isfinite(stride.days) | (position.status.steps >= _MOST_STEPS)
        failure_day = jnp.where(fails, jax.lax.stop_gradient(rest.start), jnp.inf)
        status = SolveStatus(position.status.steps + 1, failure_day)
        return _Reached(stride.y, done + stride.days, stride.arrives, status)

    def is_unfinished(position: _Reached) -> Flag:
        return ~position.has_arrived & (position.status.failure_day == jnp.inf)

    def at_start(y: PyTree, status: SolveStatus) -> _Reached:
        return _Reached(y, jnp.zeros(()), jnp.asarray(False), status)

    def cross(position: _Reached, segment: Segment) -> tuple[_Reached, PyTree]:
        end = loop(is_unfinished, functools.partial(advance, segment), position)
        y = given.dose(segment, end.y)
        return at_start(y, end.status), given.save(y)

    first = at_start(given.start, SolveStatus(jnp.zeros(()), jnp.full((), jnp.inf, float)))
    last, saved = jax.lax.scan(cross, first, given.timeline.segments)
    stop_of_day = given.timeline.stop_of_day
    if stop_of_day is not None and len(given.timeline.shares) > len(given.days):
        saved = row_of(saved, stop_of_day)
    saved = jax.tree.map(functools.partial(nan_after, last.status.failure_day, given.days), saved)
    return saved, given.save_last(last.y), last.status


def _pull_back(moving: _March, fixed: _March, cotangents: tuple) -> _March:
    """A density is too large to record at every step, so this keeps only some checkpoints."""
    stops = len(fixed.timeline.shares)
    checkpoints = int(np.clip(_CHECKPOINTS // stops, *_CHECKPOINTS_PER_STOP))
    loop = functools.partial(eqxi.while_loop, kind="checkpointed", checkpoints=checkpoints)
    _, pullback = jax.vjp(lambda moving: _run(eqx.combine(moving, fixed), loop), moving)
    (of_moving,) = pullback(cotangents)
    return of_moving
