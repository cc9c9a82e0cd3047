"""Making a solve differentiable in both directions, and to any order.

Reverse mode cannot pass through a while loop. So the derivative of a solve is a linear operation
of its own. JAX evaluates that for forward mode, which differentiates the loop, and transposes it
for reverse mode, which calls the solver's own `pull_back`. Derivatives of those derivatives come
from whole forward-mode Jacobians.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from follijax.runtime.one_kernel import as_one_kernel, never
from follijax.solvers.odes.powers import undefined_as_nan

Given = TypeVar("Given")
Result = TypeVar("Result")
Arrays = Sequence[Array]
Function = Callable[..., list[Array]]
"""From arrays to arrays of floats."""


def differentiable(
    given: Given,
    *,
    solve: Callable[[Given], Result],
    solve_for_derivatives: Callable[[Given], Result],
    pull_back: Callable[[Given, Given, Result], Given] | None,
    few_directions: int,
) -> Result:
    """Return `solve(given)`, whose results are all floats.

    Args:
        given: a tree of arrays. The functions must not close over anything that is traced.
        solve: gives the values.
        solve_for_derivatives: gives the same values, by steps that suit forward mode.
        pull_back: takes the part of `given` that moves, the rest of it, and the cotangents of the
            results. It gives those of the moving part. Without it, reverse mode costs a solve for
            each moving number.
        few_directions: up to so many moving numbers, that is as fast, and compiles much sooner.
    """
    leaves, structure = jax.tree.flatten(given)
    # Under jit, the solve is traced once for the shapes, the values and the derivative's rule.
    solve_leaves = jax.jit(lambda *leaves: solve(jax.tree.unflatten(structure, leaves)))
    result_shapes, result_structure = jax.tree.flatten(jax.eval_shape(solve_leaves, *leaves))

    @jax.custom_jvp
    def values_of(*leaves: Array) -> list[Array]:
        return _tied_to(leaves, jax.tree.leaves(as_one_kernel(solve_leaves, *leaves)))

    def for_derivatives(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(solve_for_derivatives(jax.tree.unflatten(structure, leaves)))

    def rule(primals: Arrays, tangents: Arrays) -> tuple[list[Array], list[Array]]:
        changes = jax.tree.map(undefined_as_nan, _moving(tangents))
        if sum(change.size for change in changes.values()) <= few_directions:
            values, result_changes = _along(_by_jacobian(for_derivatives), primals, changes)
        else:
            derivative = linearised(moving=list(changes))
            values = values_of(*primals)
            result_changes = _linearised.bind(*primals, *changes.values(), of=derivative)
        return values, [undefined_as_nan(change) for change in result_changes]

    def linearised(moving: list[int]) -> _Linearised:
        count = len(leaves)

        def push(*arguments: Array) -> list[Array]:
            direction = dict(zip(moving, arguments[count:], strict=True))
            _, result_changes = _along(for_derivatives, arguments[:count], direction)
            return result_changes

        def pull_by_jacobian(*arguments: Array) -> list[Array]:
            point = arguments[:count]
            cotangents = arguments[count:]
            function = _of_some(_by_jacobian(for_derivatives), point)
            _, pullback = jax.vjp(function, {index: point[index] for index in moving})
            (by_index,) = pullback(list(cotangents))
            return list(by_index.values())

        def pull(*arguments: Array) -> list[Array]:
            assert pull_back is not None
            is_moving = jax.tree.unflatten(structure, [index in moving for index in range(count)])
            parts = eqx.partition(jax.tree.unflatten(structure, arguments[:count]), is_moving)
            cotangents = pull_back(*parts, jax.tree.unflatten(result_structure, arguments[count:]))
            return jax.tree.leaves(cotangents)

        return _Linearised(
            push=push,
            pull=pull if pull_back else None,
            pull_by_jacobian=pull_by_jacobian,
            primals=count,
            results=tuple(jax.core.ShapedArray(each.shape, each.dtype) for each in result_shapes),
        )

    values_of.defjvp(rule, symbolic_zeros=True)
    return jax.tree.unflatten(result_structure, values_of(*leaves))


def _moving(tangents: Sequence[Any]) -> dict[int, Array]:
    """Return the tangents that are not known to be 0, by their places."""
    return {
        index: tangent
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero | ad.Zero)
    }


def _of_some(function: Function, arguments: Arrays) -> Callable[[dict[int, Array]], list[Array]]:
    """Return the function of some of its arguments, which are given by their places."""

    def of_some(some: dict[int, Array]) -> list[Array]:
        merged = [some.get(index, old) for index, old in enumerate(arguments)]
        return function(*merged)

    return of_some


def _along(
    function: Function, primals: Arrays, direction: dict[int, Array]
) -> tuple[list[Array], list[Array]]:
    point = {index: primals[index] for index in direction}
    return jax.jvp(_of_some(function, primals), (point,), (direction,))


def _tied_to(arguments: Arrays, results: Arrays) -> list[Array]:
    """Return the results, made to depend on every argument.

    vmap assumes that a function and its rule batch the same results, and in a rule each depends on
    every argument.
    """
    flag = never(filter(eqx.is_inexact_array, arguments))
    return [jnp.where(flag, 0, result) for result in results]


def _by_jacobian(function: Function, twin: Function | None = None) -> Function:
    """Return the function with derivatives from its whole Jacobian, which JAX can transpose.

    They are taken of `twin`, which gives the same values, if forward mode cannot pass through the
    function itself.
    """

    @jax.custom_jvp
    def wrapped(*arguments: Array) -> list[Array]:
        return _tied_to(arguments, function(*arguments))

    def rule(primals: Arrays, tangents: Arrays) -> tuple[list[Array], list[Array]]:
        changes = _moving(tangents)
        moving = list(changes)

        def with_jacobian(*primals: Array) -> list[Array]:
            point, unravel = ravel_pytree({index: primals[index] for index in moving})

            def along(axis: Array) -> tuple[list[Array], list[Array]]:
                return _along(twin or function, primals, unravel(axis))

            values, jacobians = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point)))
            return [*values, *jacobians]

        # It is wrapped again, for derivatives of derivatives.
        both = _by_jacobian(functools.partial(as_one_kernel, with_jacobian))(*primals)
        values = both[: len(both) // 2]
        jacobians = both[len(both) // 2 :]
        direction, _ = ravel_pytree(changes)
        return values, [jnp.tensordot(direction, rows, 1) for rows in jacobians]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


@dataclasses.dataclass(frozen=True, eq=False)
class _Linearised:
    """The derivative of a solve.

    Each function takes the solve's arguments, and then the arrays that it is linear in.

    Attributes:
        push: from the tangents of the moving arguments to those of the results.
        pull: the transpose of that, if the solver has its own.
        pull_by_jacobian: the same, in a form that can be differentiated again.
        primals: how many arguments the solve has.
        results: the shapes of its results.
    """

    push: Function
    pull: Function | None
    pull_by_jacobian: Function
    primals: int
    results: tuple[jax.core.ShapedArray, ...]


def _evaluate(*arguments: Array, of: _Linearised) -> list[Array]:
    return as_one_kernel(of.push, *arguments)


def _differentiate(arguments: Arrays, tangents: Arrays, *, of: _Linearised) -> tuple:
    return _along(_by_jacobian(of.push), arguments, _moving(tangents))


def _transpose(cotangents: Arrays, *arguments: Array, of: _Linearised) -> list[Array | None]:
    primals = arguments[: of.primals]
    tangents = arguments[of.primals :]
    pull = of.pull_by_jacobian
    if of.pull:
        pull = _by_jacobian(functools.partial(as_one_kernel, of.pull), twin=of.pull_by_jacobian)
    pulled = pull(*primals, *map(ad.instantiate_zeros, cotangents))
    wanted = [
        cotangent if ad.is_undefined_primal(tangent) else None
        for cotangent, tangent in zip(pulled, tangents, strict=True)
    ]
    return [None] * len(primals) + wanted


def _batch(
    batch: Any, arguments: Arrays, axes: Sequence[int | None], *, of: _Linearised
) -> tuple[Arrays, list[int]]:
    """The tangents all get the batch as their first axis, and so do the results."""
    count = of.primals

    def batch_first(tangent: Array, axis: int | None) -> Array:
        if axis is None:
            return jnp.broadcast_to(tangent, (batch.size, *tangent.shape))
        return jnp.moveaxis(tangent, axis, 0)

    def batched(function: Function) -> Function:
        def of_batch(*given: Array) -> list[Array]:
            linear_axes = [0] * (len(given) - count)
            return jax.vmap(function, (*axes[:count], *linear_axes))(*given)

        return of_batch

    results = [
        jax.core.ShapedArray((batch.size, *result.shape), result.dtype) for result in of.results
    ]
    of_batch = _Linearised(
        push=batched(of.push),
        pull=batched(of.pull) if of.pull else None,
        pull_by_jacobian=batched(of.pull_by_jacobian),
        primals=count,
        results=tuple(results),
    )
    tangents = map(batch_first, arguments[count:], axes[count:])
    return _linearised.bind(*arguments[:count], *tangents, of=of_batch), [0] * len(of.results)


_linearised = Primitive("linearised_solve")
_linearised.multiple_results = True
_linearised.def_impl(_evaluate)
_linearised.def_abstract_eval(lambda *_, of: list(of.results))
mlir.register_lowering(_linearised, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linearised] = _differentiate
ad.primitive_transposes[_linearised] = _transpose
batching.fancy_primitive_batchers[_linearised] = _batch
