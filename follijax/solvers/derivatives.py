"""Making a solve differentiable in both directions, and to any order.

Reverse mode cannot pass through a plain while loop, nor forward mode through a checkpointed one. So a solve comes
in both forms, and its derivative is a linear operation of its own. JAX evaluates that for forward mode, which runs
the plain form, and transposes it for reverse mode, which runs the checkpointed one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad
from jaxtyping import Array

from follijax.solvers.request import Mode

Inputs = TypeVar("Inputs")
Result = TypeVar("Result")
Arrays = Sequence[Array]
Function = Callable[..., list[Array]]
"""From arrays to arrays of floats."""
_FEW_DIRECTIONS = 4  # up to here forward mode is as fast, and compiles sooner


def differentiable(solve: Callable[[Inputs, bool], Result], inputs: Inputs, mode: Mode) -> Result:
    """`solve(inputs, checkpoint)`, whose results are all floats."""
    if mode == "reverse":
        return solve(inputs, True)
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    results = []

    def flat(checkpoint: bool, *leaves: Array) -> list[Array]:
        result, result_structure = jax.tree.flatten(solve(eqx.combine(structure.unflatten(leaves), rest), checkpoint))
        results.append(result_structure)
        return result

    # A function within the model may close over values that are being differentiated. They become arguments here,
    # which the checkpointed form, traced only when it is needed, could no longer reach.
    plain, captured = jax.closure_convert(functools.partial(flat, False), *leaves)
    if mode == "forward" or captured:
        wrapped = _by_jacobian(plain)
    else:
        wrapped = _both_ways(plain, functools.partial(flat, True))
    return results[0].unflatten(wrapped(*leaves, *captured))


def _moving(tangents: Sequence[object]) -> dict[int, Array]:
    return {k: t for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero | ad.Zero)}  # type: ignore[misc]


def _of_some(function: Function, arguments: Arrays) -> Callable[[dict[int, Array]], list[Array]]:
    return lambda some: function(*(some.get(k, argument) for k, argument in enumerate(arguments)))


def _by_jacobian(function: Function) -> Function:
    """Derivatives from the whole forward-mode Jacobian, which JAX can transpose. That costs a solve per input."""

    def rule(primals: Arrays, tangents: Arrays) -> tuple[list[Array], list[Array]]:
        moving = _moving(tangents)

        def with_jacobian(*primals: Array) -> list[Array]:
            point, unravel = ravel_pytree({k: primals[k] for k in moving})

            def along(axis: Array) -> tuple[list[Array], list[Array]]:
                return jax.jvp(lambda point: _of_some(function, primals)(unravel(point)), (point,), (axis,))

            values, jacobians = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point)))
            return [*values, *jacobians]

        both = _by_jacobian(with_jacobian)(*primals)  # wrapped again, for derivatives of derivatives
        values, jacobians = both[: len(both) // 2], both[len(both) // 2 :]
        return values, [jnp.tensordot(ravel_pytree(moving)[0], rows, 1) for rows in jacobians]

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


class _Linearised(NamedTuple):
    """The derivative of a solve. Its arguments are the solve's, and then the tangents of those that are `moving`."""

    plain: Function
    checkpointed: Function
    moving: tuple[int, ...]
    results: tuple[jax.core.ShapedArray, ...]

    def push(self, *arguments: Array) -> list[Array]:
        primals, tangents = arguments[: -len(self.moving)], arguments[-len(self.moving) :]
        point = {k: primals[k] for k in self.moving}
        return jax.jvp(_of_some(self.plain, primals), (point,), (dict(zip(self.moving, tangents, strict=True)),))[1]

    def pull(self, *arguments: Array) -> list[Array]:
        primals, cotangents = arguments[: -len(self.results)], arguments[-len(self.results) :]
        _, pullback = jax.vjp(_of_some(self.checkpointed, primals), {k: primals[k] for k in self.moving})
        return list(pullback(list(cotangents))[0].values())


def _differentiate(arguments: Arrays, tangents: Arrays, *, of: _Linearised) -> tuple[list[Array], list[Array]]:
    moving = _moving(tangents)
    return jax.jvp(_of_some(_by_jacobian(of.push), arguments), ({k: arguments[k] for k in moving},), (moving,))


def _transpose(cotangents: Arrays, *arguments: Array, of: _Linearised) -> list[Array | None]:
    primals, tangents = arguments[: -len(of.moving)], arguments[-len(of.moving) :]
    pulled = _by_jacobian(of.pull)(*primals, *map(ad.instantiate_zeros, cotangents))
    wanted = [own if ad.is_undefined_primal(tangent) else None for own, tangent in zip(pulled, tangents, strict=True)]
    return [None] * len(primals) + wanted


_linearised = eqxi.create_vprim(
    "linearised_solve",
    lambda *arguments, of: of.push(*arguments),
    lambda *_, of: list(of.results),
    _differentiate,
    _transpose,
)


def _both_ways(plain: Function, checkpointed: Function) -> Function:
    def rule(primals: Arrays, tangents: Arrays) -> tuple[list[Array], list[Array]]:
        moving = _moving(tangents)
        if sum(tangent.size for tangent in moving.values()) <= _FEW_DIRECTIONS:
            return jax.jvp(_of_some(_by_jacobian(plain), primals), ({k: primals[k] for k in moving},), (moving,))
        values = _by_jacobian(plain)(*primals)
        results = tuple(jax.core.ShapedArray(value.shape, value.dtype) for value in values)
        derivative = _Linearised(plain, checkpointed, tuple(moving), results)
        return values, _linearised.bind(*primals, *moving.values(), of=derivative)

    wrapped = jax.custom_jvp(plain)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
