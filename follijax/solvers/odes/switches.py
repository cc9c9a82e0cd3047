"""Telling the operations that may make equations jump from those that are known not to.

The lists name what is continuous. Anything else counts as a switch, so a primitive that a later JAX
adds gives a needless warning, and never a wrong derivative without one.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params

_CONTINUOUS = frozenset(
    """
    abs acos acosh add add_any asin asinh atan atanh bessel_i0e bessel_i1e cbrt clamp cos cosh
    digamma div erf erf_inv erfc exp exp2 expm1 igamma igammac integer_pow lgamma log log1p logistic
    max min mul neg polygamma pow regularized_incomplete_beta rsqrt sin sinh sqrt square sub tan
    tanh zeta one_minus_square
    cumlogsumexp cummax cummin cumprod cumsum reduce_max reduce_min reduce_prod reduce_sum
    cholesky conv_general_dilated custom_linear_solve dot_general triangular_solve tridiagonal_solve
    broadcast_in_dim concatenate convert_element_type copy device_put dynamic_slice
    dynamic_update_slice gather iota name optimization_barrier pad reshape rev scatter scatter-add
    scatter_add select_n slice sort split squeeze stack stop_gradient tile transpose unstack
    debug_callback debug_print
    """.split()  # noqa: SIM905
)
_GUARDS = frozenset({"eq", "ne", "is_finite"})  # They single out points, which changes no solution.
_STEPWISE = frozenset({"sign", "floor", "ceil", "round"})
_CONTINUOUS_FUNCTIONS = frozenset(
    {"_interp", "elu", "celu", "selu", "leaky_relu", "hard_tanh", "solve", "inv"}
)


def is_opaque(equation: JaxprEqn) -> bool:
    """Return whether a call switches inside, but is known to give a continuous result.

    JAX's functions with a derivative rule of their own, such as `relu` and `logaddexp`, are such
    calls.
    """
    if equation.primitive.name == "custom_jvp_call":
        source = next(iter(jaxprs_in_params(equation.params))).debug_info.func_src_info or ""
        return "/jax/_src/" in source.replace("\\", "/")
    return (
        equation.params.get("name") in _CONTINUOUS_FUNCTIONS
        or equation.primitive.name == "custom_linear_solve"
    )


def is_switch(equation: JaxprEqn) -> bool:
    """Return whether an operation itself, and no program in it, may jump as its arguments vary."""
    name = equation.primitive.name
    has_inner_program = any(True for _ in jaxprs_in_params(equation.params))
    if not _any_real(equation.invars) or name in _GUARDS or has_inner_program:
        return False
    return name not in _CONTINUOUS or not all(_any_real([result]) for result in equation.outvars)


def has_no_slope(equation: JaxprEqn) -> bool:
    """Return whether an operation's result is constant between its jumps."""
    return equation.primitive.name in _STEPWISE or not _any_real(equation.outvars)


def _any_real(variables: Sequence[Any]) -> bool:
    return any(jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in variables)
