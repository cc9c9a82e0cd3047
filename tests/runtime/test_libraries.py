"""What the package relies on in JAX and Equinox beyond their stable interfaces."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import pytest

from follijax.runtime import one_kernel
from follijax.runtime.compiling import is_tracing


def test_equinox_still_differentiates_a_loop_of_unknown_length():
    def tenfold(start):
        return eqxi.while_loop(
            lambda y: y < 100, lambda y: 10 * y, start, kind="checkpointed", checkpoints=2
        )

    assert jax.grad(tenfold)(2.0) == 100, "solvers/densities/marching.py needs this loop."


def test_jax_still_tells_a_trace_from_a_plain_call():
    seen = []
    jax.jit(lambda: seen.append(is_tracing()))()
    assert seen == [True] and not is_tracing(), "runtime/compiling.py needs the state of the trace."


@pytest.mark.skipif(
    jax.__version_info__ >= one_kernel.FIRST_UNTRIED_JAX, reason="This JAX is untried."
)
def test_xla_still_compiles_a_marked_call_as_one_kernel():
    def swing(y):
        return jax.lax.while_loop(lambda y: y.sum() < 1e4, lambda y: y + jnp.cos(y[::-1]) + 2, y)

    start = jnp.arange(600.0) / 100
    program = jax.jit(lambda y: one_kernel.as_one_kernel(swing, y)).lower(start).compile()
    assert "xla_cpu_small_call" in program.as_text(), (
        "runtime/one_kernel.py no longer has an effect."
    )
    assert jnp.allclose(program(start), swing(start))


def test_jax_still_binds_a_primitive_from_a_traced_equation():
    (equation,) = jax.make_jaxpr(jax.nn.relu)(1.0).eqns
    primitive = equation.primitive
    (result,) = primitive.bind(jnp.asarray(-2.0), **primitive.get_bind_params(equation.params))
    assert result == 0, "runtime/members_last.py replays equations in this way."
