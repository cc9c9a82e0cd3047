"""Writing files whole or not at all, under names that are safe."""

import contextlib
import hashlib
import json
import math
import os
import re
import secrets
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import platformdirs

from follijax.errors import InputError, require

Json: TypeAlias = "Mapping[str, Json] | Sequence[Json] | str | float | bool | None"
Document = dict[str, Any]
"""JSON as it was read. Its readers turn what is missing or of the wrong kind into an error."""

_PLAIN_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden path beside `path`, which replaces it only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())  # or a crash could leave the new name with no content
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as partial:
        partial.write_bytes(content)


@contextlib.contextmanager
def read_document(path: Path, newest: int, kind: str) -> Iterator[Document]:
    """Yield a JSON file of a format up to `newest`.

    Whatever is wrong with it, in the block too, becomes one error.
    """
    try:
        document = json.loads(path.read_text(encoding="utf-8-sig"))
        version = document["format"]
        known = version in range(1, newest + 1)
        require(
            known,
            f"it has format {version!r}, and this follijax reads up to {newest}. Upgrade follijax.",
        )
        yield document
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except InputError as error:
        raise InputError(f"Cannot use {path}: {error}") from error
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is not a whole {kind} ({type(error).__name__}: {error})."
        ) from error


def finite_json(value: Any) -> Json:
    """Named tuples become objects.

    JSON has no infinity, which a bound or a day can be, so that becomes "inf".
    """
    value = value._asdict() if hasattr(value, "_asdict") else value
    if isinstance(value, Mapping):
        return {key: finite_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


def cache_folder() -> Path:
    return Path(os.environ.get("FOLLIJAX_CACHE") or platformdirs.user_cache_dir("follijax"))


def folder_name(name: str, *, distinguish: bool = False) -> str:
    """One path component for a user's name: itself if plain, else its plain part and a digest.

    No plain name contains `~`, so the two kinds cannot collide.
    """
    if _PLAIN_NAME.fullmatch(name) and not _WINDOWS_DEVICE.fullmatch(name) and not distinguish:
        return name
    plain = re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-")[:40] or "cow"
    return f"{plain}~{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:10]}"
