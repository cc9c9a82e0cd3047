"""Compiling the package's programs with options that suit them."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

from follijax.runtime import store
from follijax.runtime.devices import current_device

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
CompilerOptions = Mapping[str, str | int | bool]

# XLA ignores these on accelerators.
COMPILER_OPTIONS: CompilerOptions = {
    "xla_cpu_prefer_vector_width": 512,
    # The programs are long loops of small operations, for which threads and library calls cost more than
    # they save. Cores are used by running several programs at once.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_unknown_options: set[str] = set()
_compiling: dict[int, threading.Lock] = {}
_ready: set[int] = set()
with jax.core.eval_context():
    _OUTSIDE_ANY_TRACE = get_opaque_trace_state()


def is_tracing() -> bool:
    """Return whether this runs inside a transformation such as `jit`, even if no argument is traced."""
    return get_opaque_trace_state() != _OUTSIDE_ANY_TRACE


def compiled(
    function: Callable[Arguments, Result], **extra_options: str | int | bool
) -> Callable[Arguments, Result]:
    """`eqx.filter_jit` with the options above, and through the store of programs where that can be used.

    Inside another trace, where JAX forbids options, it is plain `eqx.filter_jit`.
    """

    @functools.cache
    def jitted(*options: tuple[str, str | int | bool]) -> Callable[..., Result]:
        for_jit: dict[str, Any] = {"compiler_options": dict(options) or None}
        return eqx.filter_jit(function, **for_jit)

    def run(arguments: tuple[object, ...], options: CompilerOptions) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(map(store.described, leaves))
        call = store.Call(function, structure, shapes, current_device(), tuple(options.items()))
        if store.keeps_own_programs() and call.has_lasting_name:
            with _compiling.setdefault(hash(call), threading.Lock()):
                program = store.program_for(call)
            return program(*filter(eqx.is_array, leaves))

        store.use_persistent_cache()
        with _first_alone(hash(call)):
            return jitted(*call.options)(*arguments)

    @functools.wraps(function)
    def call(*arguments: object) -> Result:
        if is_tracing():
            return jitted()(*arguments)
        while True:
            wanted = {**COMPILER_OPTIONS, **extra_options}
            options = {
                name: value for name, value in wanted.items() if name not in _unknown_options
            }
            try:
                return run(arguments, options)
            except jax.errors.JaxRuntimeError as error:
                # Options come and go with XLA's versions, and they only tune.
                refused = {name for name in options if name in str(error)}
                if not refused:
                    raise
                _unknown_options.update(refused)

    return cast(Callable[Arguments, Result], call)


@contextlib.contextmanager
def _first_alone(program: int) -> Iterator[None]:
    """Make other threads wait for a program's first call. JAX would compile it in each of them."""
    if program not in _ready:
        with _compiling.setdefault(program, threading.Lock()):
            if program not in _ready:
                yield
                _ready.add(program)
                return
    yield
