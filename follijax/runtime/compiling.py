"""Compiling the package's programs with options that suit them."""

import functools
import gc
import threading
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

from follijax.runtime import store
from follijax.runtime.devices import current_device
from follijax.runtime.memory_maps import memory_maps_run_short

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
CompilerOptions = Mapping[str, str | int | bool]

# XLA ignores these on accelerators.
COMPILER_OPTIONS: CompilerOptions = {
    "xla_cpu_prefer_vector_width": 512,
    # The programs are long loops of small operations, for which threads and library calls cost more
    # than they save. Cores are used by running several programs at once.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_unknown_options: set[str] = set()
_MOST_IN_MEMORY = 400
_finding_a_program = threading.Lock()
with jax.core.eval_context():
    _OUTSIDE_ANY_TRACE = get_opaque_trace_state()


def is_tracing() -> bool:
    """Return whether this runs inside a transformation such as `jit`, whatever its arguments."""
    return get_opaque_trace_state() != _OUTSIDE_ANY_TRACE


def compiled(
    function: Callable[Arguments, Result], **extra_options: str | int | bool
) -> Callable[Arguments, Result]:
    """Compile a function of positional arguments, with the options above.

    As in `eqx.filter_jit`, the arrays among the arguments are traced, and all else is static.
    """
    without_options = eqx.filter_jit(function)

    def run(arguments: tuple[object, ...], options: CompilerOptions) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(map(store.described, leaves))
        call = store.Call(function, structure, shapes, current_device(), tuple(options.items()))
        with _finding_a_program:
            program = _program_of(call, store.keeps_own_programs())
        return program(*filter(eqx.is_array, leaves))

    @functools.wraps(function)
    def call(*arguments: Any) -> Result:
        if is_tracing():  # JAX forbids options inside another trace.
            return cast(Callable[..., Result], without_options)(*arguments)
        while True:
            options = {**COMPILER_OPTIONS, **extra_options}
            for name in tuple(_unknown_options):
                options.pop(name, None)
            try:
                return run(arguments, options)
            except jax.errors.JaxRuntimeError as error:
                # Options come and go with XLA's versions, and they only tune.
                refused = {name for name in options if name in str(error)}
                if not refused:
                    raise
                _unknown_options.update(refused)

    return cast(Callable[Arguments, Result], call)


def compiled_around_one_kernel(
    function: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """Return `compiled(function)` for a program that spends its time within `as_one_kernel`.

    XLA's older code generator then serves for the rest. It is quicker, and needs 100 MB less.
    """
    return compiled(function, xla_cpu_use_fusion_emitters=False)


class _Program:
    """Makes other threads wait for its first call. JAX would compile it in each of them."""

    def __init__(self, call: store.Call, is_stored: bool) -> None:
        self._call = call
        self._is_stored = is_stored
        self._compiling = threading.Lock()
        self._ready: Callable[..., Any] | None = None

    def __call__(self, *arrays: object) -> Any:
        if self._ready is None:
            with self._compiling:
                if self._ready is None:
                    program = self._prepare()
                    result = program(*arrays)
                    self._ready = program
                    return result
        return self._ready(*arrays)

    def _prepare(self) -> Callable[..., Any]:
        _make_room_for_programs()
        if self._is_stored and self._call.has_lasting_name:
            return store.program_for(self._call)
        store.use_persistent_cache()
        return self._call.jitted()


_program_of = functools.lru_cache(maxsize=_MOST_IN_MEMORY)(_Program)


def _make_room_for_programs() -> None:
    """Forget the compiled programs if there are too many. Those in use are made or loaded again."""
    if memory_maps_run_short():
        _program_of.cache_clear()
        gc.collect()
