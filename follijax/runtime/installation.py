"""Whether this process runs the installed code and nothing else.

The store of programs relies on that.
"""

import hashlib
import sys
from importlib import metadata
from pathlib import Path

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "optax", "optimistix", "lineax")
_digest_at_start: str | None = None


def digest() -> str:
    """Return a digest of the package's files on disk and of its libraries' versions."""
    package = Path(__file__).parents[1]
    files = sorted(path for path in package.rglob("*") if path.suffix in (".py", ".toml"))
    versions = repr([metadata.version(name) for name in _LIBRARIES])
    return hashlib.sha256(b"".join(map(Path.read_bytes, files)) + versions.encode()).hexdigest()


def note_start_of_command() -> None:
    """Record the installation, if this process was started as the `follijax` command."""
    global _digest_at_start
    script = Path(getattr(sys.modules["__main__"], "__file__", None) or "")
    is_command = script == Path(__file__).parents[1] / "__main__.py" or script.name in (
        "follijax",
        "follijax.exe",
    )
    _digest_at_start = digest() if is_command and "jax" not in sys.modules else None


def note_foreign_code() -> None:
    """Record that a user's file is about to run, which may change anything."""
    global _digest_at_start
    _digest_at_start = None


def trusted_digest() -> str | None:
    """Return the digest of the running code, or None if that may differ from the files."""
    return _digest_at_start


def is_built_in(code: object) -> bool:
    """Return whether a function is the package's own, or a class with all its methods."""
    if not isinstance(code, type):
        return getattr(code, "__module__", "").startswith("follijax.")
    ancestors = [kind for kind in code.__mro__ if kind.__module__.startswith("follijax.")]
    members = [member for kind in ancestors for member in vars(kind).values()]
    methods = [getattr(member, "method", member) for member in members]  # Equinox wraps them.
    public = [
        each for each in methods if hasattr(each, "__code__") and not each.__name__.startswith("_")
    ]
    return code in ancestors and all(map(is_built_in, public))
