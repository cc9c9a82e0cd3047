"""One step of an implicit Runge–Kutta method, whose stages are solved by the chord method.

Each stage's slope k obeys k = f(known + γ h k). Newton's method for this needs (I − γ h J)⁻¹, and
the chord method keeps the one from the start of the step (Hairer and Wanner 1996, IV.8). diffrax's
own root finder would factorise one dense Jacobian for a whole block, and would fail all members
when one does not converge.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from follijax.solvers.odes.control_flow import Flag, by_member
from follijax.solvers.odes.powers import undefined_as_zero
from follijax.solvers.odes.runge_kutta import PerMember, Rates, RungeKutta, Step

Rows = Float[Array, "row entry *member"]
"""The state as a first row, and each of its derivatives as a further one."""
Inverse = Float[Array, "entry entry *member"]
Norm = Callable[[PyTree, PyTree], PerMember]
"""The size of a change in a state, in units of the error that the step may have."""

_CONVERGED = 0.1  # The iteration stops at a change of this size,
_CLOSE_ENOUGH = 0.3  # and the step is rejected if it ended above this one.
_MOST_ITERATIONS = 8


@dataclasses.dataclass(frozen=True)
class Packing:
    """Lays a state out as `Rows`. The derivatives obey equations with the state's own Jacobian."""

    pack: Callable[[PyTree], Rows]
    unpack: Callable[[Rows], PyTree]


class _Iteration(eqx.Module):
    count: Array
    slope: Rows
    last_change: PerMember
    change_before: PerMember


def with_implicit_stages(
    method: RungeKutta, rates: Rates, step: Step, packing: Packing, norm: Norm
) -> tuple[Step, Bool[Array, "*member"]]:
    """Return the step with the slopes of all its stages, and whether those converged.

    The step comes with its first slope.
    """
    dtype = step.length.dtype
    start = packing.pack(step.start)
    reach = float(method.diagonals[1]) * by_member(step.length, start)  # γ h

    def packed_rates(time: PerMember, state: Rows) -> Rows:
        return packing.pack(rates(time, packing.unpack(state)))

    inverse = newton_inverse(lambda state: reach * packed_rates(step.time, state), start)

    def add_stage(stage: Array, carry: tuple[Step, Array]) -> tuple[Step, Array]:
        step, converged = carry
        time = step.time + jnp.asarray(method.times, dtype)[stage] * step.length
        known = packing.pack(step.state(jnp.asarray(method.stage_weights, dtype)[stage]))
        unit_step = dataclasses.replace(step, length=jnp.ones_like(step.length))
        guess = packing.pack(unit_step.change(jnp.asarray(method.guess_weights, dtype)[stage]))

        def correction(slope: Rows) -> Rows:
            residual = packed_rates(time, known + reach * slope) - slope
            return jnp.sum(inverse[None] * residual[:, None], axis=2)

        def iterate(iteration: _Iteration) -> _Iteration:
            change = correction(iteration.slope)
            slope = iteration.slope + change
            size = norm(packing.unpack(reach * change), packing.unpack(known + reach * slope))
            return _Iteration(iteration.count + 1, slope, size, iteration.last_change)

        def is_unfinished(iteration: _Iteration) -> Flag:
            is_shrinking = iteration.last_change < iteration.change_before
            is_hopeful = converged & is_shrinking & (iteration.last_change > _CONVERGED)
            may_go_on = iteration.count < _MOST_ITERATIONS
            return (iteration.count < 2) | (may_go_on & jnp.any(is_hopeful))

        unknown = jnp.full(converged.shape, jnp.inf, dtype)
        first = _Iteration(jnp.zeros((), int), guess, unknown, unknown)
        last = jax.lax.while_loop(is_unfinished, iterate, first)
        converged &= last.last_change < _CLOSE_ENOUGH
        return step.with_slope(stage, packing.unpack(last.slope)), converged

    converged = jnp.ones(start.shape[2:], bool)
    step, converged = jax.lax.fori_loop(1, method.own_stages, add_stage, (step, converged))
    if method.stages > method.own_stages:
        step = step.with_slope(method.stages - 1, step.slope(method.own_stages - 1))
    return step, converged


def newton_inverse(increment: Callable[[Rows], Rows], state: Rows) -> Inverse:
    """Return (I − γ h J)⁻¹ for each member, where `increment` gives γ h times the rates."""
    state = jax.lax.stop_gradient(state)
    entries, *members = state.shape[1:]
    member_axes = (1,) * len(members)
    identity = jnp.eye(entries, dtype=state.dtype).reshape(entries, entries, *member_axes)
    identity = jnp.broadcast_to(identity, (entries, entries, *members))

    def of_first_row(row: Array) -> Array:
        return increment(jnp.concatenate([row[None], state[1:]]))[0]

    def column(direction: Array) -> Array:
        _, change = jax.jvp(of_first_row, (state[0],), (direction,))
        return change

    jacobian = jax.lax.stop_gradient(jax.vmap(column, out_axes=1)(identity))
    matrix = identity - undefined_as_zero(jacobian)

    # Gauss–Jordan elimination without pivots. A poor inverse only slows the iteration, and so
    # shortens the step.
    def eliminate(pivot: int, rows: Array) -> Array:
        pivot_row = rows[pivot] / rows[pivot, pivot][None]
        is_pivot = (jnp.arange(entries) == pivot).reshape(entries, 1, *member_axes)
        return jnp.where(is_pivot, pivot_row[None], rows - rows[:, pivot, None] * pivot_row[None])

    augmented = jnp.concatenate([matrix, identity], axis=1)
    return jax.lax.fori_loop(0, entries, eliminate, augmented)[:, entries:]
