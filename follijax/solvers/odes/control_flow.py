"""Branches and loops that stay cheap under `vmap`, and that reverse mode can pass through."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Tree = TypeVar("Tree")
Flag = Bool[Array, ""]

_FEW_NUMBERS = 1024


def by_member(values: Array, like: Array) -> Array:
    """Give one value for each member the rank of an array whose last axis is the member."""
    if not values.ndim:
        return values
    leading_axes = (1,) * (like.ndim - values.ndim)
    return values.reshape(leading_axes + values.shape)


def select(flags: Bool[Array, "*member"], chosen: Tree, otherwise: Tree) -> Tree:
    """Return `jnp.where` of two trees, with one flag or with one for each member."""
    return jax.tree.map(lambda a, b: jnp.where(by_member(flags, a), a, b), chosen, otherwise)


def with_row(rows: Array, index: Array | int, row: Array, *, in_block: bool = False) -> Array:
    """Return `rows.at[index].set(row)`, in a form that lets a solve be one kernel."""
    if in_block or rows.size > _FEW_NUMBERS:
        return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0)
    # A single solve's array is as fast to rewrite, and under vmap that needs no scatter.
    is_row = jnp.arange(len(rows)) == index
    return jnp.where(jnp.expand_dims(is_row, range(1, rows.ndim)), row[None], rows)


def weighted_sum(
    weights: Float[Array, "row *member"], rows: Float[Array, "row ..."], *, in_block: bool = False
) -> Array:
    """Return the sum of the rows, each times its weight."""
    middle_axes = (1,) * (rows.ndim - weights.ndim)
    weights = weights.reshape(len(weights), *middle_axes, *weights.shape[1:])
    if not in_block and rows.size <= _FEW_NUMBERS:
        return jnp.sum(weights * rows, axis=0)
    # Written out, this compiles more slowly, but becomes one vectorised loop.
    terms = [weight * row for weight, row in zip(weights, rows, strict=True)]
    return functools.reduce(jnp.add, terms)


def row_of(tree: Tree, index: Array | int) -> Tree:
    return jax.tree.map(lambda rows: rows[index], tree)


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Flag) -> Flag:
    """Return the flag. Under `vmap`, return whether it holds anywhere in the batch."""
    return flag


@any_in_batch.def_vmap
def _any_in_batch(size: int, is_batched: list[bool], flags: Array) -> tuple[Flag, bool]:
    return any_in_batch(jnp.any(flags)), False


def when(flag: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return `compute()` if the flag holds.

    Under `vmap`, `lax.cond` would always compute. This does so only if some member needs it.
    """

    def for_those_flagged() -> Tree:
        return select(flag, compute(), otherwise)

    return jax.lax.cond(any_in_batch(flag), for_those_flagged, lambda: otherwise)


def bounded_while(
    is_unfinished: Callable[[Tree], Flag],
    advance: Callable[[Tree], Tree],
    start: Tree,
    most: int,
    *,
    reversible: bool,
) -> Tree:
    """Return the state after a while loop of at most so many rounds.

    Reverse mode cannot pass through a while loop. A `reversible` loop therefore always goes through
    all its rounds, and skips those that it does not need.
    """
    if reversible:

        def advance_if_needed(_: int, state: Tree) -> Tree:
            return when(is_unfinished(state), lambda: advance(state), state)

        return jax.lax.fori_loop(0, most, advance_if_needed, start)

    def goes_on(counted: tuple[Array, Tree]) -> Flag:
        count, state = counted
        return (count < most) & is_unfinished(state)

    def count_and_advance(counted: tuple[Array, Tree]) -> tuple[Array, Tree]:
        count, state = counted
        return count + 1, advance(state)

    _, end = jax.lax.while_loop(goes_on, count_and_advance, (jnp.zeros((), int), start))
    return end
