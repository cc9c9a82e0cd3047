"""The march of an explicit scheme through the segments of a solve, in steps that stability dictates."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from follijax.models.arrays import Scalar
from follijax.models.base import Model
from follijax.solvers.odes.timeline import Segment, timeline_of_segments
from follijax.solvers.request import Request, SolveStatus, nan_after

Y = TypeVar("Y")
Saved = TypeVar("Saved")
_MOST_STEPS = 10_000_000
_CHECKPOINTS = 512  # for all segments together


class _Crossing(NamedTuple):
    y: PyTree
    done: Scalar
    """Days into the segment."""
    arrived: Bool[Array, ""]
    health: SolveStatus


def step_within(segment: Segment, *steps_per_day: Scalar | float) -> Scalar:
    """Return the longest step that each of the limits allows, and that ends within the segment."""
    stable = 1 / jnp.maximum(functools.reduce(jnp.maximum, steps_per_day), 1e-12)
    return jnp.where(segment.length <= stable, segment.length, stable)


def march(
    step: Callable[[Segment, Y], tuple[Y, Scalar]],
    save: Callable[[Y], Saved],
    model: Model,
    start: Y,
    request: Request,
    longest: float = 1.0,
    dose: Callable[[Y, Segment], Y] = lambda y, _: y,
) -> tuple[Saved, Y, SolveStatus]:
    """Return `save(y)` on each day, and the last y.

    `step` gets what is left of a segment, cut to `longest` times the span.

    The last step of a segment has the length that remains, and so carries the derivative by the day of an event.
    Even a segment of length 0 therefore takes a step.
    """
    timeline = timeline_of_segments(model, request.days)
    loop = jax.lax.while_loop
    if request.checkpoint:
        checkpoints = min(max(_CHECKPOINTS // len(timeline.shares), 4), 64)
        loop = functools.partial(eqxi.while_loop, kind="checkpointed", checkpoints=checkpoints)

    def advance(segment: Segment, state: _Crossing) -> _Crossing:
        t, left = segment.start + state.done, segment.length - state.done
        limit = longest * request.days[-1]
        y, dt = step(Segment(t, jnp.where((left <= limit) | (longest == 1), left, limit), segment.presence), state.y)
        fails = (
            ~jnp.isfinite(dt)
            | ((dt <= 0) & (left > 0) & (not model.event_triggers()))
            | (state.health.steps >= _MOST_STEPS)
        )
        health = SolveStatus(state.health.steps + 1, jnp.where(fails, jax.lax.stop_gradient(t), jnp.inf))
        return _Crossing(y, state.done + dt, dt >= left, health)

    def unfinished(state: _Crossing) -> Bool[Array, ""]:
        return ~state.arrived & (state.health.failure_day == jnp.inf)

    def cross(state: _Crossing, segment: Segment) -> tuple[_Crossing, Saved]:
        state = state._replace(done=jnp.zeros(()), arrived=jnp.asarray(False))
        state = loop(unfinished, functools.partial(advance, segment), state)
        state = state._replace(y=dose(state.y, segment))
        return state, save(state.y)

    first = _Crossing(
        start, jnp.zeros(()), jnp.asarray(False), SolveStatus(jnp.zeros(()), jnp.full((), jnp.inf, float))
    )
    end, saved = jax.lax.scan(cross, first, timeline.segments)
    if len(timeline.shares) > len(request.days):
        saved = jax.tree.map(lambda at_stops: at_stops[timeline.stop_of_day], saved)
    return jax.tree.map(functools.partial(nan_after, end.health.failure_day, request.days), saved), end.y, end.health
