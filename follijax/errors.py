"""What can go wrong: the user's input, or the computation."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The data, a parameter or an option is wrong. The command line then exits with status 2.

    Examples:
        >>> fj.preset("cow419-wave1").replace(gama=0.1)
        Traceback (most recent call last):
        follijax.errors.InputError: Unknown parameter 'gama'. Did you mean gamma?
    """


class TooFewData(InputError):
    """A record is too sparse to fit. Its study can still be described."""


class ComputationError(RuntimeError):
    """A solve or a fit failed, although its input was valid.

    The command line then exits with status 1.

    Examples:
        >>> class Explosive(fj.OdeModel):
        ...     def initial_values(self): return {"y": 1.0}
        ...     def rates(self, t, y): return {"y": y["y"] ** 2}
        >>> fj.simulate(Explosive(), [2.0])
        Traceback (most recent call last):
        follijax.errors.ComputationError: ...
    """


class ModelWarning(UserWarning):
    """A result may be wrong, and the message says why.

    The usual reasons are moments that do not close, a jump that the model does not declare, and
    cells that have left the range of maturity.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", fj.ModelWarning)
        ...     _ = fj.simulate(fj.preset("cow419-wave1-density").replace(beta=0.012), [14.0])
        >>> caught[-1].category is fj.ModelWarning
        True
    """


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """Return the error for a misspelt name, with the nearest real ones."""
    known = list(known)
    if not known:
        return InputError(f"Unknown {kind} {name!r}. There are none to choose from.")
    if nearest := difflib.get_close_matches(name.lower(), known, n=3, cutoff=0.5):
        return InputError(f"Unknown {kind} {name!r}. Did you mean {' or '.join(nearest)}?")
    return InputError(f"Unknown {kind} {name!r}. Choose from {', '.join(known[:30])}.")


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def refuse_unknown_options(given: Iterable[str], known: Iterable[str]) -> None:
    """As Python does for a function that names its keywords."""
    for name in given:
        if name not in known:
            raise TypeError(unknown_name("option", name, known))


def whole_number(name: str, value: Any) -> int:
    """1e6 counts as one; 2.5 and "many" do not."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    require(number.is_integer(), f"{name} must be a whole number, not {value!r}.")
    return int(value) if isinstance(value, numbers.Integral) else int(number)


def real_number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}.") from None
