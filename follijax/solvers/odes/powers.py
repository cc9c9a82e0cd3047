"""Derivatives of powers and roots of 0.

A hormone is often exactly 0 until it is released. The slope of hⁿ is then infinite for n < 1, and
automatic differentiation multiplies it by a change of 0. That gives NaN, although the derivative
of the solution exists. So in a model's traced equations, that slope is replaced by a huge finite
one. It adds nothing where the base stays at 0. Where the base does move, the derivative comes out
huge, and `undefined_as_nan` turns it into NaN.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array, Bool, PyTree

Result = TypeVar("Result")

_HUGE_SLOPE = 1e100  # Three of these can be chained without overflow.
_LARGEST_DERIVATIVE = 1e50
_ROOTS = {"sqrt": (jax.lax.sqrt, 1 / 2), "cbrt": (jax.lax.cbrt, 1 / 3)}


def is_defined(derivative: Array) -> Bool[Array, "..."]:
    """Return where a derivative is finite, and has not come through an infinite slope."""
    largest = min(_LARGEST_DERIVATIVE, float(jnp.finfo(derivative.dtype).max))
    return jnp.abs(derivative) < largest


def undefined_as_nan(derivative: Array) -> Array:
    return derivative * jnp.where(is_defined(derivative), 1, jnp.nan)


def undefined_as_zero(derivative: Array) -> Array:
    return jnp.where(is_defined(derivative), derivative, 0)


def traced_with_safe_powers(
    function: Callable[..., Result], *examples: PyTree
) -> Callable[..., Result]:
    """Return the function for arguments like these, as a pytree of the arrays that it closes over.

    Solvers can thus differentiate by those arrays, wherever the model keeps them.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr = _rewritten(program.jaxpr)
    structure = jax.tree.structure(shapes)

    def run(constants: list[Array], *arguments: PyTree) -> Result:
        results = jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, results)

    # A solver calls the function in several places, and jit traces it only once.
    return jax.tree_util.Partial(jax.jit(run), list(program.consts))


def with_safe_powers(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """Return `function(*arguments)`."""
    return traced_with_safe_powers(function, *arguments)(*arguments)


def _rewritten(jaxpr: Jaxpr) -> Jaxpr:
    return jaxpr.replace(eqns=[_safe_equation(equation) for equation in jaxpr.eqns])


def _safe_equation(equation: JaxprEqn) -> JaxprEqn:
    operation = equation.primitive.name
    if operation == "jit":
        inner = equation.params["jaxpr"]
        safe_inner = ClosedJaxpr(_rewritten(inner.jaxpr), inner.consts)
        return equation.replace(params=equation.params | {"jaxpr": safe_inner})
    if operation != "pow" and operation not in _ROOTS:
        return equation
    operands = [variable.aval for variable in equation.invars]
    (safe,) = jax.make_jaxpr(functools.partial(_power, operation))(*operands).eqns
    return safe.replace(invars=equation.invars, outvars=equation.outvars)


def _plain_power(operation: str, *operands: Array) -> Array:
    function = _ROOTS[operation][0] if operation in _ROOTS else jax.lax.pow
    return function(*operands)


_power = jax.custom_jvp(_plain_power, nondiff_argnums=(0,))


@_power.defjvp
def _power_jvp(operation: str, operands: tuple, changes: tuple) -> tuple[Array, Array]:
    base, *others = operands
    exponent = others[0] if others else _ROOTS[operation][1]
    is_zero = base == 0
    away_from_zero = (jnp.where(is_zero, 1, base), *others)
    _, usual_change = jax.jvp(functools.partial(_plain_power, operation), away_from_zero, changes)

    is_flat = (exponent > 1) | (exponent == 0)
    huge_slope = min(_HUGE_SLOPE, float(jnp.finfo(base.dtype).max))
    slope_at_zero = jnp.where(is_flat, 0, jnp.where(exponent == 1, 1, huge_slope))
    change = jnp.where(is_zero, slope_at_zero * changes[0], usual_change)
    return _power(operation, *operands), change
