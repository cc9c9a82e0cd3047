"""The compiled descent of a block of starts: optax steps, then Gauss–Newton steps, in one loop.

Bounds, data and accuracy are all arguments, so searches, profiles and bootstraps share one program.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from follijax.errors import InputError
from follijax.fitting.problem import Stage
from follijax.fitting.search.gauss_newton import damped_step
from follijax.fitting.search.lane import Effort, Lanes, Optimiser, Outcome
from follijax.fitting.search.loss import Loss, loss_of, penalised
from follijax.fitting.search.predict import predict
from follijax.fitting.space import Layout, Vectors, decode
from follijax.models.arrays import Days, Scalar
from follijax.models.base import Model
from follijax.solvers.request import Accuracy

Position = Float[Array, "*lane moving"]
LaneFlags = Bool[Array, " lane"]
_FIRST_DAMPING = 1e-3


class _Evaluated(NamedTuple):
    position: Position
    loss: Loss
    predicted: dict[str, Float[Array, "lane day column"]]


class _Descent(NamedTuple):
    iterations: Int[Array, ""]
    trial: Position
    promised: Float[Array, " lane"]
    """The gain that Gauss–Newton expects of the trial."""
    best: _Evaluated
    damping: Float[Array, " lane"]
    stalls: Int[Array, " lane"]
    done: LaneFlags
    memory: optax.OptState


def descend(
    model: Model, stage: Stage, optimiser: Optimiser, lanes: Lanes, days: Days, effort: Effort, skip: LaneFlags
) -> Outcome:
    layout = Layout(model)
    moving = layout.indices(stage.fields)
    lower, upper = lanes.limits.lower[:, moving], lanes.limits.upper[:, moving]
    default = optax.adam(lambda count: 0.05 * (1 - 0.99 * count / jnp.maximum(effort.optax_steps, 1)))
    transform = optax.with_extra_args_support(optimiser or default)
    accuracy = Accuracy(jnp.asarray(effort.tolerance), jnp.asarray(effort.budget))

    def evaluate(lanes: Lanes, position: Position, skip: LaneFlags) -> _Evaluated:
        prediction = predict(
            layout, stage, _put(lanes.coordinates, moving, position), lanes.limits, days, accuracy, skip
        )
        by_lane = {name: jnp.moveaxis(values, -1, 0) for name, values in prediction.values.items()}
        loss = loss_of(prediction, lanes.series)
        if lanes.penalty is not None:
            loss = penalised(loss, jax.tree.map(lambda array: array[:, moving], lanes.penalty), position)
        return _Evaluated(position, loss, by_lane)

    def optax_step(state: _Descent, now: _Evaluated) -> _Descent:
        def one(
            lane: Lanes, position: Position, loss: Loss, memory: optax.OptState
        ) -> tuple[optax.Updates, optax.OptState]:
            gradient = _loss_gradient(loss, lane, moving)
            value_fn = functools.partial(_line_search_loss(evaluate, moving), lane)
            return transform.update(gradient, memory, position, value=loss.value, grad=gradient, value_fn=value_fn)

        now = _choose(jnp.isfinite(now.loss.value), now, state.best)
        try:
            updates, memory = jax.vmap(one)(lanes, now.position, now.loss, state.memory)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"This optimiser needs more than a gradient, a value and a line search: {error}"
            ) from error
        trial = jnp.clip(now.position + jnp.where(jnp.isfinite(updates), updates, 0), lower, upper)
        return state._replace(trial=trial, memory=memory)

    def newton_step(state: _Descent, _: _Evaluated) -> _Descent:
        position, loss = state.best.position, state.best.loss
        reach = jnp.where(layout.log[None, moving], 1.5, jnp.maximum(1, jnp.abs(position)))
        room = lower - position, upper - position
        step, promised = jax.vmap(damped_step)(loss.gradient, loss.information, state.damping, room, reach)
        return state._replace(trial=jnp.clip(position + step, lower, upper), promised=promised)

    def iterate(state: _Descent) -> _Descent:
        now = evaluate(lanes, state.trial, state.done)
        state = _judge(state, now, effort)
        return jax.lax.cond(state.iterations <= effort.optax_steps, optax_step, newton_step, state, now)

    def unfinished(state: _Descent) -> Bool[Array, ""]:
        return (state.iterations <= effort.optax_steps + effort.newton_steps) & ~jnp.all(state.done)

    first = jnp.asarray(lanes.coordinates[:, moving])
    end = jax.lax.while_loop(unfinished, iterate, _start(first, lanes, skip, jax.vmap(transform.init)(first)))
    values = decode(layout, _put(lanes.coordinates, moving, end.best.position), lanes.limits)
    return Outcome(values, end.best.loss.value, end.best.predicted, end.best.loss.information, end.done)  # type: ignore[arg-type]


def _put(u: Vectors, moving: np.ndarray, position: Position) -> Array:
    """`u.at[:, moving].set(position)` as a gather, which compiles much faster than a scatter."""
    source = [u.shape[1] + list(moving).index(k) if k in moving else k for k in range(u.shape[1])]
    return jnp.concatenate([u, position], axis=1)[:, jnp.asarray(source)]


def _start(position: Position, lanes: Lanes, skip: LaneFlags, memory: optax.OptState) -> _Descent:
    count, size = position.shape
    zero = jnp.zeros(count)
    no_loss = Loss(zero + jnp.inf, zero + 1, position * 0, jnp.zeros((count, size, size)))
    best = _Evaluated(position, no_loss, {name: jnp.zeros_like(own.value) for name, own in lanes.series.items()})
    return _Descent(jnp.zeros((), int), position, zero, best, zero + _FIRST_DAMPING, zero.astype(int), skip, memory)


def _choose(first: LaneFlags, a: _Evaluated, b: _Evaluated) -> _Evaluated:
    return jax.tree.map(lambda a, b: jnp.where(first.reshape(-1, *[1] * (a.ndim - 1)), a, b), a, b)


def _judge(state: _Descent, now: _Evaluated, effort: Effort) -> _Descent:
    """Keep the better point. After a Gauss–Newton step, adapt the damping and test for convergence."""
    better = now.loss.value < state.best.loss.value
    best = _choose(better, now, state.best)
    gain = now.loss.points * jnp.log(state.best.loss.value / now.loss.value)
    was_newton = state.iterations > effort.optax_steps
    # The more of its promise a step kept, the less the next is damped.
    factor = jnp.where(
        better, jnp.where(gain > 0.5 * state.promised, 0.15, jnp.where(gain > 0.2 * state.promised, 0.7, 2)), 6
    )
    damping = jnp.where(was_newton, jnp.clip(state.damping * factor, 1e-15, 1e6), state.damping)
    slight = was_newton & (jnp.abs(state.promised) < effort.least_gain) & ~(gain > effort.least_gain)
    stalls = jnp.where(slight, state.stalls + 1, 0)
    done = state.done | (stalls >= 3) | ~jnp.isfinite(best.loss.value)
    return state._replace(iterations=state.iterations + 1, best=best, damping=damping, stalls=stalls, done=done)


def _loss_gradient(loss: Loss, lane: Lanes, moving: np.ndarray) -> Position:
    """Of one lane's loss itself, which is what optax descends."""
    free = (lane.limits.lower < lane.limits.upper)[moving] & jnp.isfinite(loss.value)
    return jnp.where(free, loss.gradient * loss.value / loss.points, 0)


def _line_search_loss(
    evaluate: Callable[[Lanes, Position, LaneFlags], _Evaluated], moving: np.ndarray
) -> Callable[[Lanes, Position], Scalar]:
    """One lane's loss for optimisers that search along a line, and differentiate it in reverse."""

    def loss_at(lane: Lanes, position: Position) -> Loss:
        inside = jnp.clip(position, lane.limits.lower[moving], lane.limits.upper[moving])
        block_of_one = jax.tree.map(lambda array: array[None], (lane, inside, jnp.asarray(False)))
        return jax.tree.map(lambda array: array[0], evaluate(*block_of_one).loss)

    @jax.custom_vjp
    def value(lane: Lanes, position: Position) -> Scalar:
        return loss_at(lane, position).value

    def forward(lane: Lanes, position: Position) -> tuple[Scalar, Position]:
        loss = loss_at(lane, position)
        return loss.value, _loss_gradient(loss, lane, moving)

    value.defvjp(forward, lambda gradient, weight: (None, weight * gradient))
    return value
