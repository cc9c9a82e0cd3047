"""The shapes that models are written in, and how users' numbers become arrays."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from follijax.conventions import in_days
from follijax.errors import InputError, require

Scalar = Float[Array, ""]
PerFollicle = Float[Array, " follicle"]
Days = Float[Array, " day"]
Polynomial = tuple[PerFollicle, ...]
"""Coefficients of 1, m, m², …"""
Numbers = ArrayLike | Sequence[ArrayLike]
"""What a user may pass for an array."""
AnyArray = Any
"""A NumPy or a JAX array, in code that works on both."""


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require_float64() -> None:
    require(
        jax.config.read("jax_enable_x64"),
        "follijax needs float64, but jax_enable_x64 has been turned off. "
        "For single precision, sweeps take float32.",
    )


def as_float_array(value: Numbers) -> Float[Array, "..."]:
    require_float64()
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    in_numbers = in_days(value)
    try:
        # Unlike jnp.asarray, this compiles nothing, which shortens start-up.
        return jax.device_put(np.asarray(in_numbers, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"Expected a number or a list of numbers, not {value!r:.60}.") from None


def namespace(*arrays: object) -> ModuleType:
    """Return `jax.numpy` if any array is JAX's, and otherwise NumPy, which compiles nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np
