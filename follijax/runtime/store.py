"""Compiled programs on disk, so that a later process need not compile them again.

Scripts and notebooks use JAX's persistent cache. It finds a program by what was traced, so nothing
stale can come back. But tracing takes seconds, which is most of a command's second run. The
`follijax` command therefore keeps its programs under the function's name and its arguments' shapes.
Only a process that runs the installed files and nothing else does so, and the key holds their
digest.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from jax.stages import Compiled

from follijax.files import cache_folder, write_bytes
from follijax.runtime import installation
from follijax.runtime.early_imports import early_imports

_MOST_PROGRAMS = 400
_MOST_BYTES = 500_000_000
_CHECKSUM_BYTES = 32
# JAX keeps only programs that took a second to compile, and many of ours take a little less.
_LEAST_COMPILE_TIME = "jax_persistent_cache_min_compile_time_secs"
_JAXS_LEAST_SECONDS = 1.0
_LEAST_SECONDS = 0.2
_has_warned = threading.Event()


class ArrayShape(NamedTuple):
    """Stands for an array. It is much quicker to make than a `jax.ShapeDtypeStruct`."""

    shape: tuple[int, ...]
    dtype: np.dtype


def described(leaf: Any) -> object:
    """Return an array's shape, and anything else as it is."""
    return ArrayShape(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf


@dataclasses.dataclass(frozen=True)
class Call:
    """All that tells one program from another within a process. Its `leaves` are `described`."""

    function: Callable[..., object]
    structure: jax.tree_util.PyTreeDef
    leaves: tuple[object, ...]
    device: jax.Device
    options: tuple[tuple[str, str | int | bool], ...]

    @property
    def has_lasting_name(self) -> bool:
        """Whether the names of the static arguments mean the same in another process."""
        plain = ArrayShape | str | int | float
        others = [leaf for leaf in self.leaves if not isinstance(leaf, plain)]
        return all(map(installation.is_built_in, others))

    def jitted(self) -> jax.stages.Wrapped:
        """Return the function of the arrays alone."""

        def of_arrays(*arrays: jax.Array) -> object:
            given = iter(arrays)
            leaves = [next(given) if isinstance(leaf, ArrayShape) else leaf for leaf in self.leaves]
            return self.function(*jax.tree.unflatten(self.structure, leaves))

        of_arrays.__name__ = self.function.__name__  # JAX's logs and profiles show it.
        return jax.jit(of_arrays, compiler_options=dict(self.options))

    def lower(self) -> jax.stages.Lowered:
        arrays = [leaf for leaf in self.leaves if isinstance(leaf, ArrayShape)]
        shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
        return self.jitted().lower(*shapes)


def keeps_own_programs() -> bool:
    """Return whether this is the command, with no wish for JAX's own cache or for debugging."""
    chosen = ("jax_compilation_cache_dir", "jax_disable_jit", "jax_debug_nans")
    has_own_choice = any(getattr(jax.config, name) for name in chosen)
    return bool(installation.trusted_digest()) and not has_own_choice


@functools.cache
def use_persistent_cache() -> None:
    """Turn on JAX's cache, unless the user has chosen its folder or turned it off."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    folder = cache_folder() / "jax" / _digest(_environment())[:16]
    if not _is_writable(folder):
        return
    if settings["jax_compilation_cache_max_size"] < 0:
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    if settings[_LEAST_COMPILE_TIME] == _JAXS_LEAST_SECONDS:
        jax.config.update(_LEAST_COMPILE_TIME, _LEAST_SECONDS)
    compilation_cache.set_cache_dir(str(folder))
    compilation_cache.reset_cache()  # JAX may have decided already that there is no cache.


def program_for(call: Call) -> Compiled:
    """Return the command's stored program, or compile and store it."""
    installed = installation.trusted_digest()
    names = [getattr(leaf, "__qualname__", leaf) for leaf in (call.function, *call.leaves)]
    code = installed, call.function.__module__, names, call.structure, call.options
    machine = _environment(), call.device.platform, call.device.device_kind, call.device.id
    path = cache_folder() / "programs" / _digest(code, machine)
    if program := _load(path, call.device):
        return program

    lowered = call.lower()
    with early_imports():
        program = lowered.compile()
    # A call to a library, as in `jnp.linalg.inv`, is only prepared by tracing, and crashes without.
    calls_a_library = "custom_call" in lowered.as_text()
    was_upgraded_meanwhile = installed != installation.digest()
    if not (calls_a_library or was_upgraded_meanwhile) and _is_writable(path.parent):
        _keep(path, program)
    return program


def _digest(*key: object) -> str:
    return hashlib.sha256(repr(key).encode()).hexdigest()


def _is_writable(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        return True
    _warn_once(folder, "it cannot be written to")
    return False


def _warn_once(folder: Path, cause: object) -> None:
    if not _has_warned.is_set():
        _has_warned.set()
        warnings.warn(
            f"Compiled programs cannot be stored in {folder} ({cause}), so each run compiles them "
            "again. Set FOLLIJAX_CACHE to a folder that you can write to.",
            stacklevel=2,
        )


def _keep(path: Path, program: Compiled) -> None:
    try:
        content = pickle.dumps(serialize_executable.serialize(program))
        write_bytes(path, hashlib.sha256(content).digest() + content)
    except Exception as error:  # A program that cannot be stored only costs time.
        _warn_once(path.parent, error)
    with contextlib.suppress(OSError):  # Another process may be tidying up too.
        by_age = sorted(path.parent.iterdir(), key=lambda file: file.stat().st_mtime)
        for old in by_age[:-_MOST_PROGRAMS]:
            old.unlink()


def _load(path: Path, device: jax.Device) -> Compiled | None:
    with contextlib.suppress(Exception):  # A missing or damaged program is compiled again.
        stored = path.read_bytes()
        checksum = stored[:_CHECKSUM_BYTES]
        content = stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(content).digest() == checksum:
            code, arguments, results = pickle.loads(content)
            return serialize_executable.deserialize_and_load(
                code, arguments, results, backend=device.client, execution_devices=[device]
            )
    return None


@functools.cache
def _environment() -> str:
    """Return all else that a program depends on. Unlike machines often share a home folder."""
    processor = [platform.node()]
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        features = [line for line in lines if line.startswith(("flags", "Features"))]
        processor = features[:1] or processor
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    return repr((jax.__version__, jaxlib.__version__, processor, platform.python_version(), flags))
