"""The first steps of a descent, by an optax optimiser. It descends the logarithm of the loss."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from follijax.errors import InputError
from follijax.fitting.search.evaluation import Landscape, Position
from follijax.fitting.search.outcome import Effort, Optimiser, Outcome
from follijax.models.arrays import AnyArray, Scalar
from follijax.runtime.compiling import compiled

if TYPE_CHECKING:
    import optax

Memory = list[Array]
"""The leaves of the optimiser's state, for all members."""
Update = Callable[[Position, Outcome, Memory | None], tuple[Position, Memory]]

_FIRST_RATE = 0.05
_DECAY = 0.99  # Adam's rate falls by this share in the course of its steps.
# Positions are padded to multiples of these, so that most descents share one program.
_PADDING = 256
_PADDED_MEMBERS = 32


def optax_update(landscape: Landscape, effort: Effort, optimiser: Optimiser) -> Update:
    """Return a function that gives the change in each position, and the optimiser's new memory."""
    if optimiser is None:
        return functools.partial(_by_adam, landscape, effort)

    step: Callable[..., tuple[Array, Memory]]
    if _searches_along_a_line(optimiser):
        # Its program holds the loss itself, and so serves only this descent.
        loss_of = functools.partial(_log_loss_of, landscape, effort)
        step = jax.jit(functools.partial(_own_step, optimiser, loss_of))
        padding = 0
    else:
        step = functools.partial(_step_without_loss, optimiser)
        padding = -len(landscape.start) % _PADDED_MEMBERS

    def update(position: Position, now: Outcome, memory: Memory | None) -> tuple[Position, Memory]:
        given = position, np.log(now.loss), _gradient_of_log_loss(landscape, now)
        members = np.minimum(np.arange(len(position) + padding), len(position) - 1)
        padded = [np.asarray(array)[members] for array in given]
        is_first = np.bool_(memory is None)
        memory = memory or _blank_memory(optimiser, padded[0])
        changes, memory = step(*padded, memory, is_first)
        return np.asarray(changes)[: len(position)], memory

    return update


@functools.lru_cache(maxsize=16)
def _searches_along_a_line(optimiser: "optax.GradientTransformation") -> bool:
    """Return whether the optimiser evaluates the loss itself."""
    calls = []

    def loss(position: Array) -> Scalar:
        calls.append(position)
        return jnp.sum(position)

    position = np.zeros((1, 2))
    step = functools.partial(_own_step, optimiser, lambda member: loss)
    jax.eval_shape(step, position, np.zeros(1), position, _blank_memory(optimiser, position), True)
    return bool(calls)


def _blank_memory(optimiser: "optax.GradientTransformation", positions: Position) -> Memory:
    """It has the shapes of the real one, so the first step needs no program of its own."""
    shapes = jax.eval_shape(jax.vmap(optimiser.init), positions)
    return jax.device_put([np.zeros(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(shapes)])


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
    changes, memory = _adam_step(gradient, memory, np.float64(effort.optax_steps))
    return np.asarray(changes)[: position.size].reshape(position.shape), memory


@compiled
def _adam_step(gradient: AnyArray, memory: Memory, steps: np.float64) -> tuple[Array, Memory]:
    import optax  # A stored program does not need it.

    mean, square, count = memory
    state = optax.ScaleByAdamState(count, mean, square)
    scaled, state = optax.scale_by_adam().update(gradient, state)
    rate = _FIRST_RATE * (1 - _DECAY * count / steps)
    return -rate * scaled, [state.mu, state.nu, state.count]


@functools.partial(jax.jit, static_argnums=0)
def _step_without_loss(
    optimiser: "optax.GradientTransformation", *given: Any
) -> tuple[Array, Memory]:
    """One program serves all descents of this shape."""
    return _own_step(optimiser, lambda member: jnp.sum, *given)


def _own_step(
    optimiser: "optax.GradientTransformation",
    loss_of: Callable[[Array], Callable[[Array], Scalar]],
    positions: Array,
    log_losses: Array,
    gradients: Array,
    memory: Memory,
    is_first: Array,
) -> tuple[Array, Memory]:
    import optax

    transform = optax.with_extra_args_support(optimiser)
    fresh, structure = jax.tree.flatten(jax.vmap(transform.init)(positions))
    leaves = jax.tree.map(functools.partial(jnp.where, is_first), fresh, memory)
    states = jax.tree.unflatten(structure, leaves)

    def update(given: tuple) -> tuple[Array, optax.OptState]:
        member, position, log_loss, gradient, state = given
        return transform.update(
            gradient, state, position, value=log_loss, grad=gradient, value_fn=loss_of(member)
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
