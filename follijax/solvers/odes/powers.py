"""Derivatives of powers and roots of 0.

A hormone is often exactly 0 until it is released. The slope of hⁿ is then infinite for n < 1, and
automatic differentiation multiplies it by a change of 0. That gives NaN, although the derivative
of the solution exists. So in a model's traced equations, that slope is replaced by a huge finite
one. It adds nothing where the base stays at 0. Where the base does move, the derivative comes out
huge, and `undefined_as_nan` turns it into NaN.

A base that only starts from 0 makes the derivative's rate singular at that one instant, and the
integral still exists. So at the start of a segment, that slope counts as 0.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, Var, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Bool, PyTree

Result = TypeVar("Result")

_HUGE_SLOPE = 1e100  # Three of these can be chained without overflow.
_LARGEST_DERIVATIVE = 1e50
_ROOTS = {"sqrt": 1 / 2, "cbrt": 1 / 3}


def is_defined(derivative: Array) -> Bool[Array, "..."]:
    """Return where a derivative is finite, and has not come through an infinite slope."""
    largest = min(_LARGEST_DERIVATIVE, float(jnp.finfo(derivative.dtype).max))
    return jnp.abs(derivative) < largest


def undefined_as_nan(derivative: Array) -> Array:
    """Return a derivative with NaN where it is not defined.

    To JAX this is the identity. In reverse mode it thus does the same for what flows back.
    """
    return _marking.bind(derivative)


def _marked(derivative: Array) -> Array:
    return jnp.where(is_defined(derivative), derivative, jnp.nan)


_marking = Primitive("undefined_as_nan")
_marking.def_impl(_marked)
_marking.def_abstract_eval(lambda derivative: derivative)
mlir.register_lowering(_marking, mlir.lower_fun(_marked, multiple_results=False))
ad.deflinear2(_marking, lambda cotangent, _: [undefined_as_nan(cotangent)])
batching.defvectorized(_marking)


def undefined_as_zero(derivative: Array) -> Array:
    return jnp.where(is_defined(derivative), derivative, 0)


def traced_with_safe_powers(
    function: Callable[..., Result], *examples: PyTree
) -> Callable[..., Result]:
    """Return the function for arguments like these, as a pytree of the arrays that it closes over.

    Solvers can thus differentiate by those arrays, wherever the model keeps them. The result takes
    the keyword `is_start`, for the first instant of a segment.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    # The new program takes the slope at 0 as its first constant.
    (slope,) = jax.make_jaxpr(lambda slope: None)(np.float64(0)).jaxpr.invars
    jaxpr = _rewritten(program.jaxpr, slope).replace(constvars=[slope, *program.jaxpr.constvars])
    structure = jax.tree.structure(shapes)

    def run(constants: list[Array], *arguments: PyTree, is_start: ArrayLike = False) -> Result:
        slope = jnp.where(is_start, np.float64(0), _HUGE_SLOPE)
        results = jaxpr_as_fun(ClosedJaxpr(jaxpr, [slope, *constants]))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, results)

    # A solver calls the function in several places, and jit traces it only once.
    return jax.tree_util.Partial(jax.jit(run), list(program.consts))


def with_safe_powers(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """Return `function(*arguments)`."""
    return traced_with_safe_powers(function, *arguments)(*arguments)


def _rewritten(jaxpr: Jaxpr, slope: Var) -> Jaxpr:
    return jaxpr.replace(eqns=[_safe_equation(equation, slope) for equation in jaxpr.eqns])


def _safe_equation(equation: JaxprEqn, slope: Var) -> JaxprEqn:
    """Return an equation that takes the slope too, if it is a power or a call that holds one."""
    if not _has_power(equation):
        return equation
    operation = equation.primitive.name

    def safe_call(slope: Array, *operands: Array) -> list[Array]:
        inner = equation.params["jaxpr"]
        (inner_slope,) = jax.make_jaxpr(lambda slope: None)(slope).jaxpr.invars
        constvars = [inner_slope, *inner.jaxpr.constvars]
        jaxpr = _rewritten(inner.jaxpr, inner_slope).replace(constvars=constvars)
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, [slope, *inner.consts]))(*operands)

    function = jax.jit(safe_call) if operation == "jit" else functools.partial(_power, operation)
    operands = [slope, *equation.invars]
    (safe,) = jax.make_jaxpr(function)(*(operand.aval for operand in operands)).eqns
    return safe.replace(invars=operands, outvars=equation.outvars)


def _has_power(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "jit":
        return any(map(_has_power, equation.params["jaxpr"].eqns))
    return equation.primitive.name in ("pow", *_ROOTS)


def _plain_power(operation: str, *operands: Array) -> Array:
    return getattr(jax.lax, operation)(*operands)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _power(operation: str, infinite_slope: Array, *operands: Array) -> Array:
    value = _plain_power(operation, *operands)
    # vmap needs a function to batch the same results as its rule, so this must read the slope.
    return jnp.where(infinite_slope < 0, 0, value)


@_power.defjvp
def _power_jvp(operation: str, given: tuple, changes: tuple) -> tuple[Array, Array]:
    infinite_slope, base, *others = given
    _, base_change, *other_changes = changes
    exponent = others[0] if others else _ROOTS[operation]
    is_zero = base == 0
    _, usual_change = jax.jvp(
        functools.partial(_plain_power, operation),
        (jnp.where(is_zero, 1, base), *others),
        (base_change, *other_changes),
    )

    is_flat = (exponent > 1) | (exponent == 0)
    steep = jnp.minimum(infinite_slope, jnp.finfo(base.dtype).max).astype(base.dtype)
    slope_at_zero = jnp.where(is_flat, 0, jnp.where(exponent == 1, 1, steep))
    change = jnp.where(is_zero, slope_at_zero * base_change, usual_change)
    return _power(operation, *given), change
