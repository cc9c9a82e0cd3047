"""The rules for steps and failure, for one model or a block of them. diffrax's Tsit5 takes the steps.

The members of a block share their steps, which vectorises far better than a vmap of separate solves, and each step
must meet the tolerance for the worst of them. A member that would need too short a step is dropped, so that it
neither stalls nor spoils the rest. A single solve is a block with no member axis.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from follijax.models.arrays import Scalar
from follijax.solvers.odes.timeline import Leg, Timeline
from follijax.solvers.request import Accuracy

PerMember = Float[Array, "*member"]
_ORDER = 5
_FIRST_STEP = 0.01  # of the span
_CHECKPOINTS = 192  # for all stops together


class Step(NamedTuple):
    """One step between two shares of a leg, with what diffrax needs to interpolate within it."""

    first: Scalar
    last: Scalar
    y0: PyTree
    slopes: PyTree

    def at(self, share: Scalar) -> PyTree:
        curve = diffrax.Tsit5.interpolation_cls(t0=self.first, t1=self.last, y0=self.y0, y1=None, k=self.slopes)
        return curve.evaluate(share)


class System(NamedTuple):
    """y' = rates(share, y, args), where `args` is given for each stop. No leaf of y may be None."""

    start: PyTree
    rates: Callable[[Scalar, PyTree, PyTree], PyTree]
    args: PyTree
    levels: Callable[[PyTree], PyTree]
    """The parts of y whose errors are measured against their own sizes."""
    error: Callable[[PyTree, PyTree, PyTree], PerMember]
    """Each member's error, from a step's error estimate, its result, and the sizes of the levels."""
    longest_step: float = 1.0
    """As a share of the span."""
    idle: Bool[Array, " stop"] | None = None
    """Legs that need no step."""
    watch: Callable[[PyTree, Leg, Step, PyTree], PyTree] | None = None
    """Updates `memory` from each accepted step and its result."""
    memory: PyTree = None


class Solved(NamedTuple):
    states: PyTree
    """At each stop."""
    steps: Int[Array, ""]
    failure_day: PerMember
    """When each member was dropped; infinite if it was not."""
    memory: PyTree


class _March(NamedTuple):
    share: Scalar
    y: PyTree
    peaks: PyTree
    next_step: Scalar
    """As a share of the span."""
    latest: Step
    solver_state: PyTree
    steps: Int[Array, ""]
    failure_day: PerMember
    memory: PyTree


def integrate(
    system: System, timeline: Timeline, accuracy: Accuracy, skip: Bool[Array, "*member"], *, checkpoint: bool = False
) -> Solved:
    """Members in `skip` count as dropped from the start. `checkpoint` is for reverse mode, and only for that."""
    solver = diffrax.Tsit5(scan_kind="checkpointed" if checkpoint else "lax")
    term = diffrax.ODETerm(jax.jit(system.rates))  # diffrax traces the rates several times, and jit remembers them
    has_legs, stops = timeline.stop_of_day is not None, len(timeline.shares)
    span = jnp.max(jnp.abs(timeline.legs.start[-1] + timeline.legs.length[-1]))
    first_levels = jax.tree.map(jnp.abs, jax.lax.stop_gradient(system.levels(system.start)))
    loop = jax.lax.while_loop
    if checkpoint:
        checkpoints = min(max(_CHECKPOINTS // stops, 2), 128)
        loop = functools.partial(eqxi.while_loop, kind="checkpointed", checkpoints=checkpoints)

    def step(leg: Leg, args: PyTree, march: _March) -> _March:
        leg = jax.lax.stop_gradient(leg)  # derivatives pass through the rates, and never through the choice of steps
        to_span = jnp.maximum(
            jnp.max(jnp.abs(leg.length)) / jnp.maximum(jax.lax.stop_gradient(span), jnp.finfo(span.dtype).tiny), 1e-30
        )
        wanted = jnp.minimum(march.next_step, system.longest_step) / to_span
        last = jnp.where(1.1 * wanted >= 1 - march.share, 1, march.share + wanted)  # leaves no sliver
        # Tsit5 reuses the last slope of a step as the first of the next, which an event forbids.
        restart = has_legs and march.share == 0
        y, error, dense, solver_state, _ = solver.step(
            term, march.share, last, march.y, args, march.solver_state, restart
        )
        taken = Step(march.share, last, march.y, dense["k"])
        length, (error, reached) = jax.lax.stop_gradient(((last - march.share) * to_span, (error, y)))
        levels = jax.tree.map(jnp.abs, system.levels(reached))
        size = functools.partial(_size, jax.lax.stop_gradient(last - march.share), accuracy)
        sizes = jax.tree.map(size, levels, system.levels(error), march.peaks, first_levels)
        ruling = _judge(system.error(error, reached, sizes) / accuracy.tolerance, length, march, accuracy)
        memory = system.watch and system.watch(march.memory, leg, taken, y)
        share, y, peaks, solver_state, memory = jax.tree.map(
            functools.partial(jnp.where, ruling.accepted),
            (last, y, jax.tree.map(jnp.maximum, levels, march.peaks), solver_state, memory),
            (march.share, march.y, march.peaks, march.solver_state, march.memory),
        )
        failure_day = jnp.where(ruling.drops, leg.start + march.share * leg.length, march.failure_day)
        return _March(share, y, peaks, ruling.next_step, taken, solver_state, march.steps + 1, failure_day, memory)

    def to_stop(march: _March, stop: tuple[Leg, PyTree, Scalar, Array | None]) -> tuple[_March, PyTree]:
        leg, args, share, idle = stop
        if has_legs:
            march = march._replace(share=jnp.zeros_like(share) if idle is None else idle.astype(share.dtype))
        goal = jax.lax.stop_gradient(share)
        march = loop(lambda m: (m.share < goal) | (m.share == 0), functools.partial(step, leg, args), march)
        return march, march.y if has_legs else march.latest.at(share)

    first_args = jax.tree.map(lambda by_stop: by_stop[0], system.args)
    zero = jnp.zeros((), timeline.shares.dtype)
    no_slopes = jax.tree.map(lambda y: jnp.zeros((solver.tableau.num_stages, *y.shape), y.dtype), system.start)
    start = _March(
        share=zero,
        y=system.start,
        peaks=first_levels,
        next_step=zero + _FIRST_STEP,
        latest=Step(zero, zero + 1, system.start, no_slopes),
        solver_state=solver.init(term, zero, zero + 1, system.start, first_args),
        steps=jnp.zeros((), int),
        failure_day=jnp.where(skip, zero, jnp.inf),
        memory=system.memory,
    )
    end, states = jax.lax.scan(to_stop, start, (timeline.legs, system.args, timeline.shares, system.idle))
    return Solved(states, end.steps, end.failure_day, end.memory)


def _size(step: Scalar, accuracy: Accuracy, level: Array, error: Array, peak: Array, first: Array) -> Array:
    """Return what a level's error is measured against. It is proportional to the level's unit.

    A level that starts from 0 has no size yet. So while it passes its peak, it is measured against
    the height that its slope would reach in a tenth of the leg.
    """
    rise = jnp.maximum(level - peak, jnp.where(peak > 0, 0, jnp.abs(error)))
    heading = jnp.where(first > 0, 0, rise / jnp.maximum(10 * step, jnp.finfo(level.dtype).eps))
    size = jnp.maximum(jnp.maximum(level, heading), accuracy.floor * jnp.maximum(level, peak))
    size = size if accuracy.ceiling == math.inf else jnp.minimum(size, jnp.maximum(accuracy.ceiling, level / 100))
    return size + jnp.finfo(level.dtype).tiny


class _Ruling(NamedTuple):
    accepted: Bool[Array, ""]
    next_step: Scalar
    drops: Bool[Array, "*member"]


def _judge(errors: PerMember, length: Scalar, march: _March, accuracy: Accuracy) -> _Ruling:
    """`errors` are in tolerances, and `length` is the step's share of the span.

    At first steps may be short enough to cross a jump that was not declared. After `budget` steps none is shorter
    than the span over `budget`, so every solve ends.
    """
    finest = jnp.maximum(jnp.minimum(accuracy.tolerance, 1e-5) / accuracy.budget, 8 * jnp.finfo(length.dtype).eps)
    shortest = jnp.where(march.steps < accuracy.budget, finest, 1 / accuracy.budget)
    errors = jnp.where(jnp.isfinite(march.failure_day), 0, jnp.where(jnp.isnan(errors), jnp.inf, errors))
    drops = (errors > 1) & ~(length >= 1.5 * shortest)
    worst = jnp.max(jnp.where(drops, 0, errors))
    proposed = length * jnp.clip(0.85 * worst ** (-1 / _ORDER), 0.2, 5)
    # A step that the end of a leg cut short says nothing against the longer one.
    cut_short = (worst <= 1) & (length < 0.99 * march.next_step)
    next_step = jnp.maximum(jnp.where(cut_short, jnp.fmax(proposed, march.next_step), proposed), shortest)
    return _Ruling(worst <= 1, jnp.where(jnp.isnan(next_step), 1, next_step), drops)
