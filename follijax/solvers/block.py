"""Solving a block of models as one system, with the member as the last axis of every array.

Members share their steps, which vectorises far better than a vmap of separate solves. Each step must meet
the tolerance for the worst member. A member that would need too many steps is dropped, so that it neither
stalls nor spoils the rest.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from follijax.models.follicles import Scalar

Members = Bool[Array, " member"]
_SHORTEST = 1e-6  # of the whole span


class _Tally(NamedTuple):
    dropped: Members
    steps: Int[Array, ""]


class WorstMember(diffrax.AbstractStepSizeController):
    """Step-size control. After `budget` steps, no step is shorter than the span over `budget`.

    `errors` turns the solver's estimate into the arrays to control, each with a last axis of members or of 1.
    """

    tolerance: Scalar
    budget: Scalar
    skipped: Members
    errors: Callable[[Any, Any], Any] = eqx.field(static=True)

    def wrap(self, direction: Any) -> "WorstMember":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *_: Any) -> tuple[Any, _Tally]:
        return t0 + 0.01, _Tally(self.skipped, jnp.zeros((), int))

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, *rest: Any) -> Any:
        y_error, order, tally = rest
        squares = _sum_by_member(jax.tree.map(lambda leaf: leaf**2, self.errors(y_error, y0)))
        error = jnp.where(jnp.isnan(squares), jnp.inf, squares) / self.tolerance**2
        shortest = jnp.where(tally.steps < self.budget, _SHORTEST, 1 / self.budget)
        dropped = tally.dropped | ((error > 1) & (t1 - t0 < 1.5 * shortest))
        worst = jnp.max(jnp.where(dropped, 0, error))
        dt = (t1 - t0) * jnp.clip(0.85 * worst ** (-0.5 / order), 0.2, 5)
        start = jnp.where(worst <= 1, t1, t0)
        end = start + jnp.maximum(dt, shortest)
        return worst <= 1, start, end, False, _Tally(dropped, tally.steps + 1), diffrax.RESULTS.successful


def solve_block(
    rates: Callable[[Any, Any], Any],
    start: Any,
    control: WorstMember,
    days: Float[Array, " day"],
    save: Callable[[Any], Any],
    solver: diffrax.AbstractSolver = diffrax.Tsit5(),  # noqa: B008 (immutable)
) -> tuple[Any, Members, Any]:
    """`save(y)` on each day, the members that were dropped, and the solver's last state.

    The solver's own time runs from 0 to 1. With an end that is a constant, diffrax's program is a quarter smaller.
    """
    leaves, structure = jax.tree.flatten(start)  # diffrax takes no None within the state
    restore, errors = functools.partial(jax.tree.unflatten, structure), control.errors
    span = days[-1]
    solution = diffrax.diffeqsolve(
        # diffrax traces the vector field several times, and jit remembers the first.
        diffrax.ODETerm(jax.jit(lambda t, y, _: [span * k for k in jax.tree.leaves(rates(span * t, restore(y)))])),
        solver,
        t0=0.0,
        t1=1.0,
        dt0=None,
        y0=leaves,
        saveat=diffrax.SaveAt(
            ts=jnp.minimum(days / span, 1),
            fn=lambda t, y, _: save(restore(y)),
            solver_state=True,
            controller_state=True,
        ),
        stepsize_controller=dataclasses.replace(control, errors=lambda error, y: errors(restore(error), restore(y))),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    return solution.ys, solution.controller_state.dropped, solution.solver_state


def all_finite(tree: Any) -> Members:
    """For each member, whether its entries are all finite."""
    return jnp.isfinite(_sum_by_member(tree))


def _sum_by_member(tree: Any) -> Float[Array, " member"]:
    sums: list[Any] = [jnp.sum(jnp.reshape(leaf, (-1, leaf.shape[-1])), axis=0) for leaf in jax.tree.leaves(tree)]
    return sum(sums[1:], sums[0])
