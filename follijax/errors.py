"""What can go wrong: the user's input, or the computation."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A mistake in the data, parameters or options. The command line exits 2."""


class ComputationError(RuntimeError):
    """A solve or a fit failed on valid input. The command line exits 1."""


class ModelWarning(UserWarning):
    """A result rests on a moment closure, or lies beyond where the reduction to ODEs holds."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest real ones."""
    known = list(known)
    if nearest := difflib.get_close_matches(name.lower(), known, n=3, cutoff=0.5):
        return InputError(f"Unknown {kind} {name!r}. Did you mean {' or '.join(nearest)}?")
    return InputError(f"Unknown {kind} {name!r}. Choose from {', '.join(known[:30])}.")


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)
