"""Compiling the package's programs, and keeping them on disk between runs of the command line."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import threading
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
from jax.experimental import serialize_executable
from jax.extend.core import get_opaque_trace_state

from follijax.files import atomic

# XLA ignores these on accelerators.
COMPILER_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # The programs are long loops of small operations, for which threads and library calls cost more than
    # they save. Cores are used by running several programs at once.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_MOST_STORED = 200
with jax.core.eval_context():
    _OUTSIDE_ANY_TRACE = get_opaque_trace_state()
_store: "ProgramStore | None" = None


def compiled(function: Callable[..., Any], **extra_options: Any) -> Callable[..., Any]:
    """`eqx.filter_jit` with the options above, except inside another trace, where JAX forbids options."""
    options = COMPILER_OPTIONS | extra_options
    nested, outermost = eqx.filter_jit(function), eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if get_opaque_trace_state() != _OUTSIDE_ANY_TRACE:
            return nested(*arguments)
        return _store.run(function, arguments, options) if _store else outermost(*arguments)

    return call


def keep_programs_in(folder: Path) -> None:
    """For the command line alone: stored programs are found by name, which only suits built-in models."""
    global _store
    _store = ProgramStore(folder)


class ProgramStore:
    """Whole executables on disk. JAX's own cache would still import diffrax and trace on every run."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._loaded: dict[str, Any] = {}

    def run(self, function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        dynamic, static = eqx.partition(arguments, eqx.is_array)
        arrays, structure = jax.tree.flatten(dynamic)
        device = jax.config.jax_default_device or jax.local_devices()[0]  # type: ignore[attr-defined]
        shapes = [(array.shape, array.dtype.name) for array in arrays]
        key = repr((function.__qualname__, structure, jax.tree.leaves(static), shapes, device, device.device_kind))

        def on_arrays(*arrays: Any) -> Any:
            return function(*eqx.combine(jax.tree.unflatten(structure, arrays), static))

        with self._lock:
            if key not in self._loaded:
                path = self._folder / hashlib.sha256((_environment() + key).encode()).hexdigest()
                self._loaded[key] = _load(path, device) or self._kept(
                    jax.jit(on_arrays).lower(*arrays).compile(options), path
                )
        return self._loaded[key](*arrays)

    def _kept(self, program: Any, path: Path) -> Any:
        with contextlib.suppress(Exception):  # a cache that cannot be written only costs time
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            content = pickle.dumps(serialize_executable.serialize(program))
            with atomic(path) as partial:
                partial.write_bytes(hashlib.sha256(content).digest() + content)
            for old in sorted(self._folder.iterdir(), key=lambda file: file.stat().st_mtime)[:-_MOST_STORED]:
                old.unlink()
        return program


def _load(path: Path, device: Any) -> Any:
    with contextlib.suppress(Exception):  # so does one that is missing or damaged
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            code, inputs, outputs = pickle.loads(stored[32:])
            return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=[device])
    return None


@functools.cache
def _environment() -> str:
    """All else that a program depends on. Home folders are often shared between unlike machines."""
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))))
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "diffrax", "equinox", "optax")]
    processor = [platform.node()]
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = [line for line in lines if line.startswith(("flags", "Features"))][:1] or processor
    return repr((source.hexdigest(), versions, processor, platform.python_version(), os.environ.get("XLA_FLAGS")))
