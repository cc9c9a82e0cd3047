"""The compiled descent of a block of starts: optax steps, and then Gauss–Newton steps, in one loop.

Bounds, data and accuracy are all arguments, so searches, profiles and bootstraps share one program.
The noise is estimated afresh at each point. Since it maximises the likelihood there, its own change
adds nothing to the gradient.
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
from follijax.fitting.likelihood import Readings, as_rows, estimate_noise, loss_of, row_terms, standard_deviation
from follijax.fitting.problem import Stage
from follijax.fitting.search.gauss_newton import damped_step
from follijax.fitting.search.outcome import Effort, Optimiser, Outcome
from follijax.fitting.search.predict import decoded, predict
from follijax.fitting.space import Space, Vectors
from follijax.models.arrays import Days, Scalar
from follijax.solvers.curves import Binning
from follijax.solvers.odes.block import MemberFlags
from follijax.solvers.request import Accuracy

Position = Float[Array, "*member moving"]
_FIRST_DAMPING = 1e-3


class _Descent(NamedTuple):
    iterations: Int[Array, ""]
    trial: Position
    promised: Float[Array, " member"]
    """The gain that Gauss–Newton expects of the trial."""
    position: Position
    best: Outcome
    damping: Float[Array, " member"]
    stalls: Int[Array, " member"]
    optimiser_state: optax.OptState


def evaluate(
    space: Space,
    stage: Stage,
    readings: dict[str, Readings],
    coordinates: Float[Array, "member parameter"],
    days: Days,
    accuracy: Accuracy,
    skip: MemberFlags,
    binning: Binning | None,
) -> Outcome:
    """Return each member's loss, with its gradient and information."""
    solution = predict(space, stage, coordinates, days, accuracy, skip, None, binning)
    curves = {name: jnp.moveaxis(curve, -1, 0) for name, curve in solution.curves.items()}
    total, gradient, information, noise = jnp.zeros(()), jnp.zeros(()), jnp.zeros(()), {}
    for name, kind in zip(stage.series, stage.noise, strict=True):
        rows, predicted = readings[name].rows(), as_rows(curves[name])
        noise[name] = estimate_noise(kind, rows, predicted)
        deviation = standard_deviation(noise[name], predicted)
        value, score, weight, by_deviation = row_terms(kind, rows, predicted, deviation)
        if kind in ("proportional", "combined"):
            score += by_deviation * noise[name][:, 1:] ** 2 * predicted / deviation**2
        slopes = as_rows(solution.slopes[name].transpose(3, 1, 0, 2))  # type: ignore[index]
        slopes = jnp.where(weight[:, None] > 0, slopes, 0)
        total += jnp.sum(value, axis=1)
        gradient += jnp.einsum("mpr,mr->mp", slopes, jnp.where(weight > 0, score, 0))
        information += jnp.einsum("mpr,mqr->mpq", slopes * weight[:, None], slopes)
    values, tangents = decoded(space, stage, coordinates)
    if space.prior is not None:
        residuals, slopes = jax.vmap(lambda t: jax.jvp(space.prior_residuals, (values,), (t,)), 0, (None, 1))(tangents)
        # The priors of other stages are constant here, and would only shift the loss.
        residuals *= np.isin(np.arange(values.shape[1]), space.indices(stage.fields))[None]
        total += jnp.sum(residuals**2, axis=1) / 2
        gradient += jnp.einsum("mpr,mr->mp", slopes, residuals)
        information += jnp.einsum("mpr,mqr->mpq", slopes, slopes)
    usable = ~solution.failed & jnp.isfinite(total + jnp.sum(information, axis=(1, 2)))
    loss = jnp.where(usable, loss_of(total, _points(readings)), jnp.inf)
    gradient, information = jnp.where(usable[:, None], gradient, 0), jnp.where(usable[:, None, None], information, 0)
    return Outcome(values, loss, gradient, information, curves, noise, skip, solution.exhausted.astype(int))  # type: ignore[arg-type]


def descend(
    space: Space,
    stage: Stage,
    optimiser: Optimiser,
    starts: Vectors,
    readings: dict[str, Readings],
    days: Days,
    effort: Effort,
    skip: MemberFlags,
    binning: Binning | None = None,
) -> Outcome:
    """Descend from each start, given as `Space.ratios`. The bounds and readings have an axis of members too."""
    moving, points = space.indices(stage.fields), _points(readings)
    # A fixed parameter gets its value from the space, and that may be infinite.
    first, lower, upper = (jnp.where(space.free, space.coordinates(x), 0) for x in (starts, space.lower, space.upper))
    lower, upper = lower[:, moving], upper[:, moving]
    default = optax.adam(lambda count: 0.05 * (1 - 0.99 * count / jnp.maximum(effort.optax_steps, 1)))
    transform = optax.with_extra_args_support(optimiser or default)
    accuracy = Accuracy(jnp.asarray(effort.tolerance), jnp.asarray(effort.budget))

    def evaluate_one(member: Int[Array, ""], position: Position) -> tuple[Scalar, Position]:
        def take(array: Array) -> Array:
            return array[member][None]

        coordinates = _put(take(first), moving, jnp.clip(position[None], take(lower), take(upper)))
        now = evaluate(
            space.map(take), stage, jax.tree.map(take, readings), coordinates, days, accuracy, take(skip), binning
        )
        return now.loss[0], _loss_gradient(now, take(points), take(lower < upper))[0]

    def optax_step(state: _Descent, now: Outcome) -> _Descent:
        def update(
            member: Array, position: Position, loss: Scalar, gradient: Position, memory: optax.OptState
        ) -> tuple:
            value_fn = functools.partial(_with_gradient(evaluate_one), member)
            return transform.update(gradient, memory, position, value=loss, grad=gradient, value_fn=value_fn)

        position, now = _choose(jnp.isfinite(now.loss), (state.trial, now), (state.position, state.best))
        arguments = jnp.arange(len(skip)), position, jnp.log(now.loss), _loss_gradient(now, points, lower < upper)
        try:
            updates, memory = jax.vmap(update)(*arguments, state.optimiser_state)
        except (TypeError, ValueError, AttributeError) as error:
            needs = "This optimiser needs more than a gradient, a value and a line search"
            raise InputError(f"{needs}: {error}") from error
        trial = jnp.clip(position + jnp.where(jnp.isfinite(updates), updates, 0), lower, upper)
        return state._replace(trial=trial, optimiser_state=memory)

    def newton_step(state: _Descent, _: Outcome) -> _Descent:
        position, best = state.position, state.best
        reach = jnp.where(space.log[None, moving], 1.5, jnp.maximum(1, jnp.abs(position)))
        room = lower - position, upper - position
        step, promised = jax.vmap(damped_step)(best.gradient, best.information, state.damping, room, reach)  # type: ignore[arg-type]
        return state._replace(trial=jnp.clip(position + step, lower, upper), promised=promised)

    def at(position: Position, skip: MemberFlags) -> Outcome:
        return evaluate(space, stage, readings, _put(first, moving, position), days, accuracy, skip, binning)

    def iterate(state: _Descent) -> _Descent:
        now = at(state.trial, state.best.converged)  # type: ignore[arg-type]
        state = _judge(state, now, points, effort)
        return jax.lax.cond(state.iterations <= effort.optax_steps, optax_step, newton_step, state, now)

    def unfinished(state: _Descent) -> Bool[Array, ""]:
        return (state.iterations <= effort.optax_steps + effort.newton_steps) & ~jnp.all(state.best.converged)

    position, zero = first[:, moving], jnp.zeros(len(skip))
    nothing = _no_outcome(space.decode(first), position, readings, skip)
    start = _Descent(
        jnp.zeros((), int), position, zero, position, nothing, zero + _FIRST_DAMPING, zero.astype(int),
        jax.vmap(transform.init)(position),
    )  # fmt: skip
    return jax.lax.while_loop(unfinished, iterate, start).best


def _points(readings: dict[str, Readings]) -> Float[Array, " member"]:
    return sum(jnp.maximum(jnp.sum(data.measured, axis=(1, 2)), 1.0) for data in readings.values())  # type: ignore[return-value]


def _put(coordinates: Array, moving: np.ndarray, position: Position) -> Array:
    """Return `coordinates.at[:, moving].set(position)` by a gather, which compiles much faster than a scatter."""
    count = coordinates.shape[1]
    source = [count + list(moving).index(k) if k in moving else k for k in range(count)]
    return jnp.concatenate([coordinates, position], axis=1)[:, jnp.asarray(source)]


def _no_outcome(values: Array, position: Position, readings: dict[str, Readings], skip: MemberFlags) -> Outcome:
    count, size = position.shape
    curves = {name: jnp.zeros_like(data.value) for name, data in readings.items()}
    noise = {name: jnp.zeros((count, 2)) for name in readings}
    loss, information, exhausted = jnp.full(count, jnp.inf), jnp.zeros((count, size, size)), jnp.zeros(count, int)
    return Outcome(values, loss, 0 * position, information, curves, noise, skip, exhausted)  # type: ignore[arg-type]


def _choose(first: MemberFlags, a: tuple, b: tuple) -> tuple:
    return jax.tree.map(lambda a, b: jnp.where(first.reshape(-1, *[1] * (a.ndim - 1)), a, b), a, b)


def _judge(state: _Descent, now: Outcome, points: Array, effort: Effort) -> _Descent:
    """Keep the better point. After a Gauss–Newton step, adapt the damping and test for convergence."""
    better = now.loss < state.best.loss
    position, best = _choose(better, (state.trial, now), (state.position, state.best))  # type: ignore[arg-type]
    gain = points * jnp.log(state.best.loss / now.loss)
    was_newton = state.iterations > effort.optax_steps
    # The more of its promised gain a step achieved, the less the next is damped.
    factor = jnp.where(gain > 0.5 * state.promised, 0.15, jnp.where(gain > 0.2 * state.promised, 0.7, 2))
    damping = jnp.where(was_newton, jnp.clip(state.damping * jnp.where(better, factor, 6), 1e-15, 1e6), state.damping)
    slight = was_newton & (jnp.abs(state.promised) < effort.least_gain) & ~(gain > effort.least_gain)
    stalls = jnp.where(slight, state.stalls + 1, 0)
    exhausted = state.best.exhausted + now.exhausted
    stops = (stalls >= 3) | ~jnp.isfinite(best.loss) | (exhausted >= effort.patience)
    best = best._replace(converged=state.best.converged | stops, exhausted=exhausted)
    return state._replace(iterations=state.iterations + 1, position=position, best=best, damping=damping, stalls=stalls)


def _loss_gradient(now: Outcome, points: Array, free: Array) -> Position:
    """Return the gradient of the log loss, which optax descends. It does not depend on the data's units."""
    return jnp.where(free, now.gradient / points[:, None], 0)


def _with_gradient(evaluate: Callable[[Array, Position], tuple[Scalar, Position]]) -> Callable[..., Scalar]:
    """Return one member's log loss, for optimisers that search along a line and differentiate it in reverse."""

    def forward(member: Array, position: Position) -> tuple[Scalar, Position]:
        loss, gradient = evaluate(member, position)
        return jnp.log(loss), gradient

    value = jax.custom_vjp(lambda member, position: forward(member, position)[0])
    value.defvjp(forward, lambda gradient, weight: (None, weight * gradient))
    return value
