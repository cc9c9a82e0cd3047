"""The first steps of a descent, by an optax optimiser. It descends the logarithm of the loss."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from follijax.errors import InputError
from follijax.fitting.search.evaluation import Landscape, Position
from follijax.fitting.search.outcome import Effort, Optimiser, Outcome
from follijax.models.arrays import AnyArray, Scalar, as_float_array
from follijax.runtime.compiling import compiled

if TYPE_CHECKING:
    import optax

Memory = list[Array]
"""The leaves of the optimiser's state, for all members."""
Update = Callable[[Position, Outcome, Memory | None], tuple[Position, Memory]]

_FIRST_RATE = 0.05  # Adam's rate falls from here to a hundredth of it.
_PADDING = 256


def optax_update(landscape: Landscape, effort: Effort, optimiser: Optimiser) -> Update:
    """Return a function that gives the change in each position, and the optimiser's new memory."""
    if optimiser is None:
        return functools.partial(_by_adam, landscape, effort)

    update = jax.jit(functools.partial(_by_own_optimiser, landscape, effort, optimiser))
    return lambda position, now, memory: update(
        position, np.log(now.loss), _gradient_of_log_loss(landscape, now), memory
    )


def _gradient_of_log_loss(landscape: Landscape, now: Outcome) -> AnyArray:
    """It does not depend on the data's units."""
    return now.gradient * (landscape.lower < landscape.upper) / landscape.points[:, None]


def _by_adam(
    landscape: Landscape, effort: Effort, position: Position, now: Outcome, memory: Memory | None
) -> tuple[Position, Memory]:
    # Adam treats each number alone, so all are laid out in one padded vector that compiles once.
    gradient = _gradient_of_log_loss(landscape, now).ravel()
    gradient = np.pad(gradient, (0, -len(gradient) % _PADDING))
    if not memory:
        zeros = np.zeros(gradient.shape)
        memory = jax.device_put([zeros, zeros, np.zeros((), np.int32)])
    changes, memory = _adam_step(gradient, memory, as_float_array(effort.optax_steps))
    return np.asarray(changes)[: position.size].reshape(position.shape), memory


@compiled
def _adam_step(gradient: AnyArray, memory: Memory, steps: Scalar) -> tuple[Array, Memory]:
    import optax  # A stored program does not need it.

    mean, square, count = memory
    scaled, state = optax.scale_by_adam().update(
        gradient, optax.ScaleByAdamState(count, mean, square)
    )
    rate = _FIRST_RATE * (1 - 0.99 * count / steps)
    return -rate * scaled, [state.mu, state.nu, state.count]


def _by_own_optimiser(
    landscape: Landscape,
    effort: Effort,
    optimiser: "optax.GradientTransformation",
    positions: Array,
    log_losses: Array,
    gradients: Array,
    memory: Memory | None,
) -> tuple[Array, Memory]:
    import optax

    transform = optax.with_extra_args_support(optimiser)
    states = jax.vmap(transform.init)(positions)
    states = jax.tree.unflatten(jax.tree.structure(states), memory) if memory else states

    def update(given: tuple) -> tuple[Array, optax.OptState]:
        member, position, log_loss, gradient, state = given
        value_fn = _log_loss_of(landscape, effort, member)
        return transform.update(
            gradient, state, position, value=log_loss, grad=gradient, value_fn=value_fn
        )

    try:
        members = jnp.arange(len(positions))
        changes, states = jax.lax.map(update, (members, positions, log_losses, gradients, states))
    except (TypeError, ValueError, AttributeError) as error:
        needs = "This optimiser needs more than a gradient, a value and a line search"
        raise InputError(f"{needs}: {error}") from error
    return changes, jax.tree.leaves(states)


def _log_loss_of(landscape: Landscape, effort: Effort, member: Array) -> Callable[[Array], Scalar]:
    """Return one member's log loss, for optimisers that search along a line."""

    def with_gradient(member: Array, position: Array) -> tuple[Scalar, Array]:
        own = landscape.of_members(member[None])
        within: AnyArray = jnp.clip(position[None], own.lower, own.upper)
        now = own.at(within, effort)
        return jnp.log(now.loss[0]), _gradient_of_log_loss(own, now)[0]

    log_loss = jax.custom_vjp(lambda member, position: with_gradient(member, position)[0])
    log_loss.defvjp(with_gradient, lambda gradient, weight: (None, weight * gradient))
    return functools.partial(log_loss, member)
