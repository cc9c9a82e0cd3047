"""Running a solver's whole loop as one compiled function.

On a CPU, XLA calls a separate kernel for each fused operation. A step of a small ODE has hundreds
of them, and calling them takes several times as long as their arithmetic. XLA can also compile a
call as a single function, and does so for calls that carry the attributes below. A later XLA that
ignores the attributes would only be slower.

That code generator lacks some operations, such as scatters, sorts and library calls. So the
attributes are given only to programs whose every operation is known to work.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array, PyTree

Result = TypeVar("Result")

_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}
FIRST_UNTRIED_JAX = (0, 13)
"""XLA can abort on a call that it cannot compile, so later versions do without the attributes."""
_SUMS = frozenset({"cumsum", "reduce_max", "reduce_min", "reduce_prod", "reduce_sum"})
_LARGEST_SUM = 4095  # By default, XLA hands a larger one to a library.
_SUPPORTED = frozenset(
    """
    abs add add_any and atan2 cbrt ceil clamp cos div eq erf exp exp2 expm1 floor ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign
    sin sqrt square sub tan tanh xor le_to lt_to
    argmax argmin reduce_and reduce_or
    broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice gather
    iota pad reshape rev slice split squeeze stack stop_gradient tile transpose unstack
    closed_call cond custom_jvp_call custom_vmap_call jit scan while
    """.split()  # noqa: SIM905
)


def as_one_kernel(
    function: Callable[..., Result], *arguments: PyTree, of_any_size: bool = False
) -> Result:
    """Return `function(*arguments)`, compiled as one kernel where that is possible.

    Take derivatives inside the function, and not of this call. Only a program that is compiled with
    the package's own options can be `of_any_size`.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    given = jax.tree.leaves(arguments)
    largest_sum = math.inf if of_any_size else _LARGEST_SUM
    is_tried = jax.default_backend() == "cpu" and jax.__version_info__ < FIRST_UNTRIED_JAX
    equations = _equations(program.jaxpr)
    is_possible = is_tried and all(_is_supported(equation, largest_sum) for equation in equations)
    if is_possible:
        results = _marked(program.jaxpr, program.consts, given)
    else:
        results = jaxpr_as_fun(program)(*given)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _is_supported(equation: JaxprEqn, largest_sum: float) -> bool:
    operation = equation.primitive.name
    if operation not in _SUMS:
        return operation in _SUPPORTED
    return all(getattr(operand.aval, "size", 0) <= largest_sum for operand in equation.invars)


def _marked(jaxpr: Jaxpr, constants: list[Array], arguments: list[Array]) -> list[Array]:
    def run(constants: list[Array], arguments: list[Array]) -> list[Array]:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*arguments)

    @jax.custom_batching.custom_vmap
    def kernel(constants: list[Array], arguments: list[Array]) -> list[Array]:
        leaves, structure = jax.tree.flatten((constants, arguments))
        filled = {index: leaf for index, leaf in enumerate(leaves) if jnp.size(leaf)}

        @jax.jit
        def call(filled: dict[int, Array]) -> tuple[Array, list[Array]]:
            given = []
            for index, leaf in enumerate(leaves):
                if index in filled:
                    given.append(filled[index])
                else:
                    given.append(jnp.zeros(leaf.shape, leaf.dtype))
            return never(filled.values()), run(*jax.tree.unflatten(structure, given))

        # XLA aborts if such a call has an argument that it does not read, so `never` reads all.
        # The barrier keeps XLA from moving a constant into the call, and leaving its argument.
        flag, results = call(jax.lax.optimization_barrier(filled))
        # The attributes go to the operation that made a value, which here is the call.
        flag = set_xla_metadata(flag, **_ATTRIBUTES)
        return [jnp.where(flag, jnp.zeros_like(result), result) for result in results]

    @kernel.def_vmap
    def batch(size: int, is_batched: PyTree, *given: list[Array]) -> tuple[list[Array], list[bool]]:
        """A batch has other operations, so it is left unmarked."""
        axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
        results = jax.vmap(run, axes, axis_size=size)(*given)
        return results, [True] * len(results)

    return kernel(list(constants), arguments)


def never(arrays: Iterable[Array]) -> Array:
    """Return False, in a form that seems to depend on each of the arrays."""
    positives = [jnp.sum(jnp.ravel(array)[:1] > 0) for array in arrays]
    return sum(positives, jnp.zeros((), int)) < 0
