"""Mapping a function over the last axis of its arguments, so that a CPU can vectorise it.

`jax.vmap` moves the mapped axis to the front whenever a number meets a vector, as in `x / size`.
The innermost loops then run over a few follicles, with transposes between them. Here the function
is traced for one member, and replayed with the member as the last axis of every array. An operation
that was traced twice is replayed once, since a model's equations often share a helper method.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike, PyTree

MEMBER = -1
"""The axis of an array that differs between members. A shared array has the axis None."""

_ELEMENTWISE = frozenset(
    """
    abs add and convert_element_type cbrt cos div eq exp expm1 ge gt integer_pow is_finite le log
    log1p logistic lt max min mul ne neg not or pow select_n sign sin sqrt square sub tanh
    """.split()  # noqa: SIM905
)


@dataclasses.dataclass(frozen=True, eq=False)
class _Value:
    """An array of the replay, and whether it has the member axis."""

    array: Any
    varies: bool = False

    @property
    def axis(self) -> int | None:
        return MEMBER if self.varies else None

    def spread_to(self, shape: tuple[int, ...], members: int) -> Array:
        """Return the array as it would be if each member had its own, of this shape."""
        own_axes = list(range(jnp.ndim(self.array) - self.varies))
        if self.varies:
            own_axes.append(len(shape))
        return jax.lax.broadcast_in_dim(self.array, (*shape, members), own_axes)


def map_members(
    function: Callable[..., PyTree],
    arguments: tuple[PyTree, ...],
    axes: PyTree = MEMBER,
    result_axes: PyTree = MEMBER,
) -> PyTree:
    """Return `jax.vmap(function, axes, result_axes)(*arguments)`, for axes MEMBER or None."""
    leaves, structure = jax.tree.flatten(arguments)
    given = list(map(_Value, leaves, _which_vary(axes, arguments)))
    (members,) = {value.array.shape[MEMBER] for value in given if value.varies}

    of_one_member = jax.tree.unflatten(structure, map(_shape_in_one_member, given))
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*of_one_member)
    found = _Interpreter(members).run(program, given)

    results = []
    shape_leaves, result_structure = jax.tree.flatten(shapes)
    must_vary = _which_vary(result_axes, shapes)
    for value, shape, varies in zip(found, shape_leaves, must_vary, strict=True):
        if varies:
            results.append(value.spread_to(shape.shape, members))
        else:
            assert not value.varies, "A result that the members should share differs between them."
            results.append(jnp.asarray(value.array))
    return jax.tree.unflatten(result_structure, results)


def _which_vary(axes: PyTree, tree: PyTree) -> list[bool]:
    """Return a flag for each leaf. As in `jax.vmap`, one axis can stand for a whole subtree."""

    def of_subtree(axis: int | None, subtree: PyTree) -> PyTree:
        return jax.tree.map(lambda _: axis is not None, subtree)

    flags = jax.tree.map(of_subtree, axes, tree, is_leaf=lambda node: node is None)
    return jax.tree.leaves(flags)


def _shape_in_one_member(value: _Value) -> ArrayLike | jax.ShapeDtypeStruct:
    if not value.varies:
        return value.array
    kind = jax.typeof(value.array)
    return jax.ShapeDtypeStruct(kind.shape[:MEMBER], kind.dtype, weak_type=kind.weak_type)


class _Interpreter:
    def __init__(self, members: int) -> None:
        self._members = members
        self._literals: dict[Hashable, _Value] = {}
        self._done: dict[Hashable, list[_Value]] = {}

    def run(self, program: ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = program.jaxpr
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        known.update(zip(jaxpr.constvars, map(_Value, program.consts), strict=True))

        def read(variable: Var | Literal) -> _Value:
            if isinstance(variable, Var):
                return known[variable]
            key = np.asarray(variable.val).tobytes(), variable.aval
            return self._literals.setdefault(key, _Value(variable.val))

        for equation in jaxpr.eqns:
            operands = [read(variable) for variable in equation.invars]
            known.update(zip(equation.outvars, self._once(equation, operands), strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _once(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        """Return the results of an operation, or those that the same one gave earlier."""
        if equation.primitive.name == "jit":
            return self.run(equation.params["jaxpr"], operands)
        if equation.effects:  # Each `jax.debug.print` must still print.
            return self._apply(equation, operands)
        key = equation.primitive, tuple(equation.params.items()), tuple(operands)
        if key not in self._done:
            self._done[key] = self._apply(equation, operands)
        return self._done[key]

    def _apply(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        operation = equation.primitive.name
        arrays = [operand.array for operand in operands]
        if not any(operand.varies for operand in operands):
            return [_Value(result) for result in _function_of(equation)(*arrays)]

        if operation in _ELEMENTWISE:
            spread = [self._as_operand(operand, equation) for operand in operands]
            results = [equation.primitive.bind(*spread, **equation.params)]
        elif operation == "broadcast_in_dim":
            shape = equation.params["shape"]
            kept_axes = (*equation.params["broadcast_dimensions"], len(shape))
            (array,) = arrays
            results = [jax.lax.broadcast_in_dim(array, (*shape, self._members), kept_axes)]
        elif operation in ("concatenate", "stack"):
            shapes = [_shape_of(variable) for variable in equation.invars]
            members = [self._members] * len(shapes)
            spread = list(map(_Value.spread_to, operands, shapes, members))
            results = [equation.primitive.bind(*spread, **equation.params)]
        elif operation == "reshape" and equation.params["dimensions"] is None:
            (array,) = arrays
            results = [array.reshape(*equation.params["new_sizes"], self._members)]
        else:
            axes = tuple(operand.axis for operand in operands)
            results = jax.vmap(_function_of(equation), axes, MEMBER)(*arrays)
        return [_Value(result, varies=True) for result in results]

    def _as_operand(self, operand: _Value, equation: JaxprEqn) -> Array:
        """Return an operand of an elementwise operation, in the shape of all members' results."""
        is_number = jnp.ndim(operand.array) == 0
        if is_number and equation.primitive.name != "select_n":
            return operand.array
        return operand.spread_to(_shape_of(equation.outvars[0]), self._members)


def _shape_of(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def _function_of(equation: JaxprEqn) -> Callable[..., list[Array]]:
    primitive = equation.primitive

    def apply(*operands: Array) -> list[Array]:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        return results if primitive.multiple_results else [results]

    return apply
