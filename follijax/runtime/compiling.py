"""Compiling the package's programs with options that suit them."""

import functools
from collections.abc import Callable, Mapping
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

from follijax.runtime import store

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Options = Mapping[str, str | int | bool]

# XLA ignores these on accelerators.
COMPILER_OPTIONS: Options = {
    "xla_cpu_prefer_vector_width": 512,
    # The programs are long loops of small operations, for which threads and library calls cost more than
    # they save. Cores are used by running several programs at once.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_unknown_options: set[str] = set()
with jax.core.eval_context():
    _OUTSIDE_ANY_TRACE = get_opaque_trace_state()


def is_tracing() -> bool:
    """Return whether this runs inside a transformation such as `jit`, even if no argument is traced."""
    return get_opaque_trace_state() != _OUTSIDE_ANY_TRACE


def compiled(function: Callable[Arguments, Result], **extra_options: str | int | bool) -> Callable[Arguments, Result]:
    """`eqx.filter_jit` with the options above, and through the store of programs where that can be used.

    Inside another trace, where JAX forbids options, it is plain `eqx.filter_jit`.
    """

    @functools.cache
    def jitted(*options: tuple[str, str | int | bool]) -> Callable[..., Result]:
        return eqx.filter_jit(function, compiler_options=dict(options) or None)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*arguments: object) -> Result:
        if is_tracing():
            return jitted()(*arguments)
        while True:
            options = {k: v for k, v in {**COMPILER_OPTIONS, **extra_options}.items() if k not in _unknown_options}
            try:
                program = store.program_for(function, arguments, options)
                return program() if program else jitted(*options.items())(*arguments)
            except jax.errors.JaxRuntimeError as error:  # options come and go with XLA's versions, and only tune
                if not (refused := {name for name in options if name in str(error)}):
                    raise
                _unknown_options.update(refused)

    return call  # type: ignore[return-value]
