"""A measured series that drives a model."""

import copy
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from follijax.conventions import series_name
from follijax.errors import InputError, require
from follijax.models.arrays import Numbers, Scalar, as_float_array, is_traced

Samples = Float[Array, " sample"]


@jax.jit
def input_between_samples(t: ArrayLike, days: Samples, values: Samples) -> Scalar:
    """Under jit, so that its name shows in traced equations: this dependence on time is declared."""
    return jnp.interp(t, days, values)


class Input(eqx.Module):
    """Straight lines between samples, and level before the first and after the last. Call it with the day.

    Make it a field of a model, and every solver ends a step on each of its days.
    """

    days: Samples | None
    values: Samples | None
    series: str | None = eqx.field(static=True)
    optional: bool = eqx.field(static=True)

    def __init__(self, days: Numbers, values: Numbers) -> None:
        self.days, self.values = as_float_array(days), as_float_array(values)
        self.series, self.optional = None, False
        paired = self.days.ndim == 1 and self.days.size and self.days.shape == self.values.shape
        require(paired, "An input needs a list of days, and one value for each.")
        if not is_traced(self.days):
            rising = np.isfinite(np.asarray(self.days)).all() and (np.diff(np.asarray(self.days)) > 0).all()
            require(rising, "An input's days must be finite, and must increase.")
        require(
            is_traced(self.values) or np.isfinite(np.asarray(self.values)).all(), "An input's values must be finite."
        )

    @classmethod
    def from_sheet(cls, series: str, *, optional: bool = False) -> Self:
        """An input that a fit fills with this series of each cow. An `optional` one may stay empty."""
        empty = object.__new__(cls)
        vars(empty).update(days=None, values=None, series=series_name(series), optional=optional)
        return empty

    @property
    def is_empty(self) -> bool:
        return self.days is None

    def __call__(self, t: ArrayLike) -> Scalar:
        if self.days is None or self.values is None:
            raise InputError(
                f"This model takes {self.series} from a cow's sheet, and has none yet. "
                "Fit it to a cow, or give it fj.Input(days, values)."
            )
        return input_between_samples(t, self.days, self.values)

    def __repr__(self) -> str:
        samples = "no samples" if self.days is None else f"{self.days.shape[0]} samples"
        return f"Input({f'{self.series!r}, ' if self.series else ''}{samples})"


def with_samples(original: Input, days: Numbers | None, values: Numbers | None) -> Input:
    """A copy with other samples, or none. They are not checked, so padding may repeat the last."""
    filled = copy.copy(original)
    for name, samples in (("days", days), ("values", values)):
        object.__setattr__(filled, name, None if samples is None else as_float_array(samples))
    return filled
