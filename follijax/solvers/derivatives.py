"""Making a solve differentiable in both directions, and to any order.

Reverse mode cannot pass through a plain while loop, nor forward mode through a checkpointed one. So a solve comes
in both forms, and its derivative is a linear operation of its own. JAX evaluates that for forward mode, which runs
the plain form, and transposes it for reverse mode, which goes back through the checkpoints that the solve has left.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from follijax.solvers.request import Mode, Request

Result = TypeVar("Result")
Arrays = Sequence[Array]
Function = Callable[..., list[Array]]
"""From arrays to arrays of floats."""
_FEW_DIRECTIONS = 4  # up to here forward mode is as fast, and compiles sooner


def differentiable(solve: Callable[..., Result], arguments: tuple[PyTree, ...], request: Request, mode: Mode) -> Result:
    """`solve(*arguments, request)`, whose results are all floats."""
    if mode == "reverse":
        return solve(*arguments, request._replace(checkpoint=True))
    arrays, rest = eqx.partition((arguments, request), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    results = []

    def flat(checkpoint: bool, *leaves: Array) -> list[Array]:
        arguments, request = eqx.combine(jax.tree.unflatten(structure, leaves), rest)
        result, result_structure = jax.tree.flatten(solve(*arguments, request._replace(checkpoint=checkpoint)))
        results.append(result_structure)
        return result

    # A function within the model may close over values that are being differentiated. They become arguments here,
    # which the checkpointed form, traced only when it is needed, could no longer reach.
    plain, captured = jax.closure_convert(functools.partial(flat, False), *leaves)
    forward_only = mode == "forward" or captured
    wrapped = _by_jacobian(plain) if forward_only else _both_ways(plain, functools.partial(flat, True))
    return jax.tree.unflatten(results[0], wrapped(*leaves, *captured))


def _moving(tangents: Sequence[object]) -> dict[int, Array]:
    return {k: t for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero | ad.Zero)}  # type: ignore[misc]


def _of_some(function: Function, arguments: Arrays) -> Callable[[dict[int, Array]], list[Array]]:
    return lambda some: function(*(some.get(k, argument) for k, argument in enumerate(arguments)))


def _by_jacobian(function: Function, twin: Function | None = None) -> Function:
    """Derivatives from the whole forward-mode Jacobian, which JAX can transpose. That costs a solve per input.

    They are taken of `twin`, which gives the same values, if forward mode cannot pass through the function itself.
    """

    def rule(primals: Arrays, tangents: Arrays) -> tuple[list[Array], list[Array]]:
        moving = _moving(tangents)

        def with_jacobian(*primals: Array) -> list[Array]:
            point, unravel = ravel_pytree({k: primals[k] for k in moving})

            def along(axis: Array) -> tuple[list[Array], list[Array]]:
                return jax.jvp(lambda point: _of_some(twin or function, primals)(unravel(point)), (point,), (axis,))

            values, jacobians = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point)))
            return [*values, *jacobians]

        both = _by_jacobian(with_jacobian)(*primals)  # wrapped again, for derivatives of derivatives
        values, jacobians = both[: len(both) // 2], both[len(both) // 2 :]
        return values, [jnp.tensordot(ravel_pytree(moving)[0], rows, 1) for rows in jacobians]

    @jax.custom_jvp
    def wrapped(*arguments: Array) -> list[Array]:
        # vmap assumes that a function and its rule batch the same results. In the rule, each depends on every argument.
        never = sum(jnp.sum(argument.ravel()[:1] > 0) for argument in arguments if eqx.is_inexact_array(argument)) < 0
        return [jnp.where(never, 0, result) for result in function(*arguments)]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


class _Linearised(NamedTuple):
    """The derivative of a solve.

    Each function takes `primals` arrays, which are the solve's arguments and its checkpoints, and then those that it
    is linear in.
    """

    push: Function
    """From the tangents of the moving arguments to those of the results."""
    transposed: Function
    """The transpose of that."""
    plain_pull: Function
    """The same, in a form that can be differentiated again."""
    primals: int
    results: tuple[jax.core.ShapedArray, ...]


def _both_ways(plain: Function, checkpointed: Function) -> Function:
    def rule(primals: Arrays, tangents: Arrays) -> tuple[list[Array], list[Array]]:
        given, count = _moving(tangents), len(primals)
        moving = list(given)  # the functions below outlive this trace, and must hold no tangent
        if sum(tangent.size for tangent in given.values()) <= _FEW_DIRECTIONS:
            return _along(_by_jacobian(plain), primals, given)

        def solved(solve: Function, primals: Arrays) -> tuple[list[Array], Callable]:
            return jax.vjp(_of_some(solve, primals), {k: primals[k] for k in moving})

        # One solve gives both the values and the checkpoints. Higher derivatives go round it, through the plain form.
        values, pullback = solved(checkpointed, jax.lax.stop_gradient(primals))
        values = _by_jacobian(lambda *arrays: list(arrays[count:]), twin=lambda *arrays: plain(*arrays[:count]))(
            *primals, *values
        )
        kept, rest = eqx.partition(pullback, eqx.is_array)
        checkpoints, structure = jax.tree.flatten(kept)
        known = count + len(checkpoints)

        def push(*arguments: Array) -> list[Array]:
            return _along(plain, arguments[:count], dict(zip(moving, arguments[known:], strict=True)))[1]

        def transposed(*arguments: Array) -> list[Array]:
            pullback = eqx.combine(jax.tree.unflatten(structure, arguments[count:known]), rest)
            return list(pullback(list(arguments[known:]))[0].values())

        def plain_pull(*arguments: Array) -> list[Array]:
            _, pullback = solved(_by_jacobian(plain), arguments[:count])
            return list(pullback(list(arguments[known:]))[0].values())

        results = tuple(jax.core.ShapedArray(value.shape, value.dtype) for value in values)
        derivative = _Linearised(push, transposed, plain_pull, known, results)
        return values, _linearised.bind(*primals, *checkpoints, *given.values(), of=derivative)

    wrapped = jax.custom_jvp(plain)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _along(function: Function, primals: Arrays, moving: dict[int, Array]) -> tuple[list[Array], list[Array]]:
    return jax.jvp(_of_some(function, primals), ({k: primals[k] for k in moving},), (moving,))


def _evaluate(*arguments: Array, of: _Linearised) -> list[Array]:
    return of.push(*arguments)


def _transpose(cotangents: Arrays, *arguments: Array, of: _Linearised) -> list[Array | None]:
    primals, tangents = arguments[: of.primals], arguments[of.primals :]
    input_cotangents = _by_jacobian(of.transposed, twin=of.plain_pull)(*primals, *map(ad.instantiate_zeros, cotangents))
    wanted = [
        cotangent if ad.is_undefined_primal(tangent) else None
        for cotangent, tangent in zip(input_cotangents, tangents, strict=True)
    ]
    return [None] * len(primals) + wanted


def _batch(
    batch: object, arguments: Arrays, axes: Sequence[int | None], *, of: _Linearised
) -> tuple[Arrays, list[int]]:
    """The tangents all get the batch as their first axis, and so do the results."""
    size, count = batch.size, of.primals  # type: ignore[attr-defined]
    tangents = [
        jnp.broadcast_to(tangent, (size, *tangent.shape)) if axis is None else jnp.moveaxis(tangent, axis, 0)
        for tangent, axis in zip(arguments[count:], axes[count:], strict=True)
    ]

    def batched(function: Function) -> Function:
        return lambda *given: jax.vmap(function, (*axes[:count], *[0] * (len(given) - count)))(*given)

    results = tuple(jax.core.ShapedArray((size, *result.shape), result.dtype) for result in of.results)
    whole = _Linearised(batched(of.push), batched(of.transposed), batched(of.plain_pull), count, results)
    return _linearised.bind(*arguments[:count], *tangents, of=whole), [0] * len(results)


_linearised = Primitive("linearised_solve")
_linearised.multiple_results = True
_linearised.def_impl(_evaluate)
_linearised.def_abstract_eval(lambda *_, of: list(of.results))
mlir.register_lowering(_linearised, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linearised] = lambda given, tangents, of: _along(_by_jacobian(of.push), given, _moving(tangents))
ad.primitive_transposes[_linearised] = _transpose
batching.fancy_primitive_batchers[_linearised] = _batch
