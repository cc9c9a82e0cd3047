"""Writing files whole or not at all, under names that are safe."""

import contextlib
import hashlib
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path

import platformdirs

_PLAIN_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden path beside `path`, which replaces it only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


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
