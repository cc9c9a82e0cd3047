"""Whole executables on disk. JAX's own cache would still import diffrax and trace on every run.

A program is found by its name and by the shapes of its arguments. That is only safe if all its code is the
package's own, so programs that hold a user's model or optimiser are never stored.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import threading
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled

from follijax.files import cache_folder, write_bytes
from follijax.runtime.devices import current_device

Result = TypeVar("Result")
_MOST_STORED = 200
_DIGEST_BYTES = 32
_lock = threading.Lock()


class _Array(NamedTuple):
    shape: tuple[int, ...]
    dtype: str


class _Call(NamedTuple):
    """All that tells one program from another within a process."""

    function: Callable[..., object]
    structure: jax.tree_util.PyTreeDef
    leaves: tuple[object, ...]
    device: jax.Device
    options: tuple[tuple[str, object], ...]


def program_for(
    function: Callable[..., Result], arguments: tuple[object, ...], options: Mapping[str, object]
) -> Callable[[], Result] | None:
    """The call, ready to run; None if it has to go through jit."""
    leaves, structure = jax.tree.flatten(arguments)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    debugging = jax.config.jax_disable_jit or jax.config.jax_debug_nans  # type: ignore[attr-defined]
    if debugging or any(getattr(array, "committed", False) and _elsewhere(array) for array in arrays):
        return None
    described = tuple(_Array(x.shape, x.dtype.name) if eqx.is_array(x) else x for x in leaves)
    if not _is_ours(structure, described):
        return None
    with _lock:
        program = _program(_Call(function, structure, described, current_device(), tuple(options.items())))
    return functools.partial(program, *arrays)


def is_built_in(code: object) -> bool:
    """Whether a function is the package's own, or a class with all its methods."""
    if isinstance(code, type):
        own = [kind for kind in code.__mro__ if kind.__module__.startswith("follijax.")]
        methods = (getattr(method, "method", method) for kind in own for method in vars(kind).values())
        patched = any(hasattr(m, "__code__") and not m.__name__.startswith("_") and not is_built_in(m) for m in methods)
        return code in own and not patched
    return getattr(code, "__module__", "").startswith("follijax.")


def _elsewhere(array: jax.Array) -> bool:
    return array.devices() != {current_device()}


@functools.lru_cache(maxsize=256)
def _is_ours(structure: jax.tree_util.PyTreeDef, leaves: tuple[object, ...]) -> bool:
    def kinds(node: jax.tree_util.PyTreeDef) -> Iterator[type]:
        if data := node.node_data():
            yield data[0]
        for child in node.children():
            yield from kinds(child)

    plain = all(isinstance(leaf, _Array | str | int | float) or is_built_in(leaf) for leaf in leaves)
    return plain and all(kind.__module__ == "builtins" or is_built_in(kind) for kind in kinds(structure))


@functools.lru_cache(maxsize=_MOST_STORED)
def _program(call: _Call) -> Compiled:
    names = [getattr(leaf, "__qualname__", leaf) for leaf in (call.function, *call.leaves)]
    key = repr((environment(), names, call.structure, call.device, call.device.device_kind))
    path = cache_folder() / "programs" / hashlib.sha256(key.encode()).hexdigest()

    def on_arrays(*arrays: jax.Array) -> object:
        given = iter(arrays)
        return call.function(
            *call.structure.unflatten(next(given) if isinstance(x, _Array) else x for x in call.leaves)
        )

    if not (program := _load(path, call.device)):
        shapes = [jax.ShapeDtypeStruct(*leaf) for leaf in call.leaves if isinstance(leaf, _Array)]
        program = jax.jit(on_arrays).lower(*shapes).compile(dict(call.options))  # type: ignore[arg-type]
        _keep(program, path)
    return program


def _keep(program: Compiled, path: Path) -> None:
    with contextlib.suppress(Exception):  # a program that cannot be stored only costs time
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        content = pickle.dumps(serialize_executable.serialize(program))
        write_bytes(path, hashlib.sha256(content).digest() + content)
        for old in sorted(path.parent.iterdir(), key=lambda file: file.stat().st_mtime)[:-_MOST_STORED]:
            old.unlink()


def _load(path: Path, device: jax.Device) -> Compiled | None:
    with contextlib.suppress(Exception):  # so does one that is missing or damaged
        stored = path.read_bytes()
        digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(content).digest() == digest:
            code, inputs, outputs = pickle.loads(content)
            return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=[device])
    return None


@functools.cache
def environment() -> str:
    """All else that a program depends on. Home folders are often shared between unlike machines."""
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))))
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "diffrax", "equinox", "optax")]
    processor = [platform.node()]
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = [line for line in lines if line.startswith(("flags", "Features"))][:1] or processor
    return repr((source.hexdigest(), versions, processor, platform.python_version(), os.environ.get("XLA_FLAGS")))
