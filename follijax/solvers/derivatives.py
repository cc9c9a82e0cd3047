"""Making a solve differentiable in both directions."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

Result = TypeVar("Result")
MOST_FORWARD_INPUTS = 512


def differentiable(solve: Callable[[bool], Result], inputs: Any) -> Result:
    """Run `solve(checkpoint)`, whose results are all floats, so that grad and jacfwd both work.

    Reverse mode cannot pass through a plain while loop, nor forward mode through a checkpointed one.
    Models have few parameters, so derivatives come from the whole forward-mode Jacobian, which JAX can
    transpose and which stores no steps. With many `inputs`, such as an array of initial densities, the
    loop is checkpointed instead, and only reverse mode works.
    """
    if sum(leaf.size for leaf in jax.tree.leaves(inputs) if eqx.is_inexact_array(leaf)) > MOST_FORWARD_INPUTS:
        return solve(True)
    closed, arguments = jax.closure_convert(lambda: solve(False))

    def through_jacobian(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}
        point, unravel = ravel_pytree({i: primals[i] for i in moving})

        def at(point: jax.Array) -> Any:
            moved = unravel(point)
            return closed(*(moved.get(i, primal) for i, primal in enumerate(primals)))

        along = jax.vmap(lambda axis: jax.jvp(at, (point,), (axis,)), out_axes=(None, 0))
        result, jacobian = along(jnp.eye(len(point)))
        direction = ravel_pytree(moving)[0]
        return result, jax.tree.map(lambda rows: jnp.tensordot(direction, rows, 1), jacobian)

    wrapped = jax.custom_jvp(closed)
    wrapped.defjvp(through_jacobian, symbolic_zeros=True)
    return wrapped(*arguments)
