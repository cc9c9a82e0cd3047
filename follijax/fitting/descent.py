"""The compiled descent of a block of starts: optax steps, then Gauss–Newton steps, in one loop.

Bounds, data and accuracy are all arguments, so searches, profiles and bootstraps share one program.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from follijax.fitting.gauss_newton import damped_step
from follijax.fitting.loss import Loss, loss_of
from follijax.fitting.predict import predict
from follijax.fitting.problem import Stage
from follijax.fitting.scans import Grid
from follijax.fitting.space import Layout, Limits, decode
from follijax.models.follicles import FollicleModel

Points = Float[Array, "lane moving"]
_FIRST_DAMPING = 1e-3


class _Best(NamedTuple):
    point: Points
    loss: Loss
    predicted: Float[Array, "lane day column"]


class _Progress(NamedTuple):
    iterations: Int[Array, ""]
    trial: Points
    promised: Float[Array, " lane"]
    best: _Best
    damping: Float[Array, " lane"]
    stalls: Int[Array, " lane"]
    done: Bool[Array, " lane"]
    optimiser: Any


def descend(
    model: FollicleModel, stage: Stage, optimiser: Any, u: Array, limits: Limits, grid: Grid, effort: Any, skip: Array
) -> tuple[Array, ...]:
    """The best values, loss, predictions and information of each lane, and whether it converged."""
    layout = Layout(model)
    moving = layout.indices(stage.fields)
    lower, upper = limits.lower[:, moving], limits.upper[:, moving]
    default = optax.adam(lambda count: 0.05 * (1 - 0.99 * count / jnp.maximum(effort.optax_steps, 1)))
    optimiser = optax.with_extra_args_support(optimiser or default)

    def evaluate(point: Points, skip: Array, u: Array = u, limits: Limits = limits, grid: Grid = grid) -> _Best:
        predicted, jacobian, failed = predict(layout, stage, _put(u, moving, point), limits, grid.days, effort, skip)
        return _Best(point, loss_of(predicted, jacobian, failed, grid, stage.series), jnp.moveaxis(predicted, -1, 0))

    def optax_step(state: _Progress, now: _Best) -> _Progress:
        def one(point: Array, loss: Loss, memory: Any, *lane: Any) -> tuple[Array, Any]:
            gradient = _loss_gradient(loss, lane[1], moving)
            value_fn = _line_search_loss(evaluate, moving, grid.days, *lane)
            return optimiser.update(gradient, memory, point, value=loss.value, grad=gradient, value_fn=value_fn)

        now = _choose(jnp.isfinite(now.loss.value), now, state.best)
        updates, memory = jax.vmap(one)(now.point, now.loss, state.optimiser, u, limits, grid[1:])
        trial = jnp.clip(now.point + jnp.where(jnp.isfinite(updates), updates, 0), lower, upper)
        return state._replace(trial=trial, optimiser=memory)

    def newton_step(state: _Progress, _: _Best) -> _Progress:
        point, loss = state.best.point, state.best.loss
        reach = jnp.where(layout.log[None, moving], 1.5, jnp.maximum(1, jnp.abs(point)))
        room = lower - point, upper - point
        step, promised = jax.vmap(damped_step)(loss.gradient, loss.information, state.damping, room, reach)
        return state._replace(trial=jnp.clip(point + step, lower, upper), promised=promised)

    def iterate(state: _Progress) -> _Progress:
        now = evaluate(state.trial, state.done)
        state = _judge(state, now, effort)
        return jax.lax.cond(state.iterations <= effort.optax_steps, optax_step, newton_step, state, now)

    def unfinished(state: _Progress) -> Array:
        return (state.iterations <= effort.optax_steps + effort.newton_steps) & ~jnp.all(state.done)

    start = _start(u[:, moving], grid, skip, jax.vmap(optimiser.init)(u[:, moving]))
    end = jax.lax.while_loop(unfinished, iterate, start)
    best = end.best
    return (
        decode(layout, _put(u, moving, best.point), limits),
        best.loss.value,
        best.predicted,
        best.loss.information,
        end.done,
    )


def _put(u: Array, moving: Any, point: Points) -> Array:
    """`u.at[:, moving].set(point)` as a gather, which compiles much faster than a scatter."""
    source = [u.shape[1] + list(moving).index(k) if k in moving else k for k in range(u.shape[1])]
    return jnp.concatenate([u, point], axis=1)[:, jnp.asarray(source)]


def _start(point: Points, grid: Grid, skip: Array, memory: Any) -> _Progress:
    lanes, size = point.shape
    zero = jnp.zeros(lanes)
    best = _Best(point, Loss(zero + jnp.inf, zero + 1, point * 0, jnp.zeros((lanes, size, size))), grid.value * 0)
    return _Progress(jnp.zeros((), int), point, zero, best, zero + _FIRST_DAMPING, zero.astype(int), skip, memory)


def _choose(first: Bool[Array, " lane"], a: _Best, b: _Best) -> _Best:
    return jax.tree.map(lambda a, b: jnp.where(first.reshape(-1, *[1] * (a.ndim - 1)), a, b), a, b)


def _judge(state: _Progress, now: _Best, effort: Any) -> _Progress:
    """Keep the better point. After a Gauss–Newton step, adapt the damping and test for convergence."""
    better = now.loss.value < state.best.loss.value
    best = _choose(better, now, state.best)
    gain = now.loss.points * jnp.log(state.best.loss.value / now.loss.value)
    was_newton = state.iterations > effort.optax_steps
    factor = jnp.where(
        better, jnp.where(gain > 0.5 * state.promised, 0.15, jnp.where(gain > 0.2 * state.promised, 0.7, 2)), 6
    )
    damping = jnp.where(was_newton, jnp.clip(state.damping * factor, 1e-15, 1e6), state.damping)
    slight = was_newton & (jnp.abs(state.promised) < effort.least_gain) & ~(gain > effort.least_gain)
    stalls = jnp.where(slight, state.stalls + 1, 0)
    done = state.done | (stalls >= 3) | ~jnp.isfinite(best.loss.value)
    return state._replace(iterations=state.iterations + 1, best=best, damping=damping, stalls=stalls, done=done)


def _loss_gradient(loss: Loss, limits: Limits, moving: Any) -> Array:
    """Of one lane's loss itself, which is what optax descends."""
    free = (limits.lower < limits.upper)[moving] & jnp.isfinite(loss.value)
    return jnp.where(free, loss.gradient * loss.value / loss.points, 0)


def _line_search_loss(
    evaluate: Any, moving: Any, days: Any, u: Array, limits: Limits, data: Any
) -> Callable[..., Array]:
    """One lane's loss for optimisers that search along a line, and differentiate it in reverse."""

    def loss_at(point: Array, lane: Any) -> Loss:
        point, (u, limits, data) = jax.tree.map(lambda array: array[None], (point, lane))
        inside = jnp.clip(point, limits.lower[:, moving], limits.upper[:, moving])
        return jax.tree.map(
            lambda array: array[0], evaluate(inside, jnp.zeros(1, bool), u, limits, Grid(days, *data)).loss
        )

    @jax.custom_vjp
    def value(point: Array, lane: Any) -> Array:
        return loss_at(point, lane).value

    def forward(point: Array, lane: Any) -> tuple[Array, Array]:
        loss = loss_at(point, lane)
        return loss.value, _loss_gradient(loss, lane[1], moving)

    value.defvjp(forward, lambda gradient, weight: (weight * gradient, None))
    return lambda point: value(point, (u, limits, data))
