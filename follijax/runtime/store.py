"""Compiled programs on disk, so that a later process need not compile them again.

A program is stored under a digest of what was traced, so no change to a constant or a library can go
unnoticed. Tracing takes seconds, though. The `follijax` command therefore keeps a shortcut from a
function's name and its arguments' shapes to that digest. Shortcuts are only written and followed by a
process that runs the installed files and nothing else, and they name those files' own digest.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.stages import Compiled

from follijax.files import cache_folder, write_bytes
from follijax.runtime import installation
from follijax.runtime.devices import current_device

Result = TypeVar("Result")
_MOST_STORED = 400
_DIGEST_BYTES = 32
_locks: dict[object, threading.Lock] = {}
_has_warned = threading.Event()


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
    call = _Call(function, structure, described, current_device(), tuple(options.items()))
    with _locks.setdefault(call, threading.Lock()):  # Different programs may compile at the same time.
        program = _program(call)
    return functools.partial(program, *arrays)


def is_built_in(code: object) -> bool:
    """Whether a function is the package's own, or a class with all its methods."""
    if isinstance(code, type):
        ancestors = [kind for kind in code.__mro__ if kind.__module__.startswith("follijax.")]
        methods = (getattr(method, "method", method) for kind in ancestors for method in vars(kind).values())
        patched = any(hasattr(m, "__code__") and not m.__name__.startswith("_") and not is_built_in(m) for m in methods)
        return code in ancestors and not patched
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
    setting = environment(), call.device.platform, call.device.device_kind, call.options
    names = [getattr(leaf, "__qualname__", leaf) for leaf in (call.function, *call.leaves)]
    installed = installation.trusted_digest()
    shortcut = _path_for(installed, call.function.__module__, names, call.structure, setting, call.device)
    with contextlib.suppress(OSError, ValueError):
        if installed and (program := _load(shortcut.with_name(shortcut.read_text("ascii")), call.device)):
            return program

    def on_arrays(*arrays: jax.Array) -> object:
        given = iter(arrays)
        leaves = (next(given) if isinstance(leaf, _Array) else leaf for leaf in call.leaves)
        return call.function(*call.structure.unflatten(leaves))

    shapes = [jax.ShapeDtypeStruct(*leaf) for leaf in call.leaves if isinstance(leaf, _Array)]
    lowered = jax.jit(on_arrays).lower(*shapes)
    # The static parts of the result are not in the program's text.
    outputs = jax.tree.structure(lowered.out_info)
    path = _path_for(lowered.as_text(), len(shapes), str(outputs), names, setting, call.device)
    if not (program := _load(path, call.device)):
        program = lowered.compile(dict(call.options))  # type: ignore[arg-type]
        _keep(path, lambda: _serialised(program))
    if installed and installed == installation.digest():  # The package may have been upgraded meanwhile.
        _keep(shortcut, path.name.encode)
    return program


def _path_for(*key: object) -> Path:
    return cache_folder() / "programs" / hashlib.sha256(repr(key).encode()).hexdigest()


def _serialised(program: Compiled) -> bytes:
    content = pickle.dumps(serialize_executable.serialize(program))
    return hashlib.sha256(content).digest() + content


def _keep(path: Path, content: Callable[[], bytes]) -> None:
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_bytes(path, content())
    except Exception as error:  # A program that cannot be stored only costs time.
        if not _has_warned.is_set():
            _has_warned.set()
            warnings.warn(
                f"Compiled programs cannot be stored in {path.parent} ({error}), so each run compiles them again. "
                "Set FOLLIJAX_CACHE to a folder that you can write to.",
                stacklevel=2,
            )
    with contextlib.suppress(OSError):  # Another process may be tidying up too.
        for old in sorted(path.parent.iterdir(), key=lambda file: file.stat().st_mtime)[:-_MOST_STORED]:
            old.unlink()


def _load(path: Path, device: jax.Device) -> Compiled | None:
    with contextlib.suppress(Exception):  # A missing or damaged program is compiled again.
        stored = path.read_bytes()
        digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(content).digest() == digest:
            code, inputs, outputs = pickle.loads(content)
            return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=[device])
    return None


@functools.cache
def environment() -> str:
    """Return all else that a program depends on. Home folders are often shared between unlike machines."""
    processor = [platform.node()]
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = [line for line in lines if line.startswith(("flags", "Features"))][:1] or processor
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    return repr((jax.__version__, jaxlib.__version__, processor, platform.python_version(), flags))
