"""What drives a model from outside: a measured series, or doses."""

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
INPUT_CALL = "input_between_samples"
"""The name under which the function below shows in a traced program."""


@jax.jit
def input_between_samples(t: ArrayLike, days: Samples, values: Samples) -> Scalar:
    """Under jit, so that traced equations show by its name that this use of time is declared."""
    return jnp.interp(t, days, values)


class Input(eqx.Module):
    """A measured series that drives a model.

    Make it a field of the model, and call it with the day.

    It runs straight between samples, and stays level before the first and after the last. Every
    solver ends a step on each of its days.

    Args:
        days: the days of the samples, in rising order.
        values: one value for each day.

    Raises:
        InputError: if the days do not rise, or a number is not finite.

    Examples:
        >>> float(fj.Input([0, 4], [1.0, 3.0])(1.0))
        1.5
    """

    days: Samples | None
    values: Samples | None
    series: str | None = eqx.field(static=True)
    optional: bool = eqx.field(static=True)

    def __init__(self, days: Numbers, values: Numbers) -> None:
        self.days = as_float_array(days)
        self.values = as_float_array(values)
        self.series = None
        self.optional = False
        paired = self.days.ndim == 1 and self.days.size and self.days.shape == self.values.shape
        require(paired, "An input needs a list of days, and one value for each.")
        if not is_traced(self.days):
            known_days = np.asarray(self.days)
            rising = np.isfinite(known_days).all() and (np.diff(known_days) > 0).all()
            require(rising, "An input's days must be finite, and must increase.")
        require(
            is_traced(self.values) or np.isfinite(np.asarray(self.values)).all(),
            "An input's values must be finite.",
        )

    @classmethod
    def from_sheet(cls, series: str, *, optional: bool = False) -> Self:
        """Return an input that a fit fills with this series of each animal.

        An `optional` one may stay empty.
        """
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
        contents = f"{self.series!r}, {samples}" if self.series else samples
        return f"{type(self).__name__}({contents})"


class Doses(Input):
    """Amounts that are added to a variable, each at once on its day.

    A model returns them from its method `dosing`, by the name of the variable. The value on a
    dose's day includes that dose, and doses before day 0 do not count. Days and amounts may be
    parameters.

    Args:
        days: one day, or a list of them in any order.
        amounts: one amount for all days, or one for each. For a variable that is a vector, each
            amount may be a vector too.

    Examples:
        >>> class Injected(fj.OdeModel):
        ...     amount: float = fj.parameter(default=2.0)
        ...     def initial_values(self): return {"y": 0.0}
        ...     def rates(self, t, y): return {"y": 0.0}
        ...     def dosing(self): return {"y": fj.Doses([1.0, 2.0], self.amount)}
        >>> fj.simulate(Injected(), [0.5, 1.0, 3.0]).y.tolist()
        [0.0, 2.0, 4.0]
    """

    def __init__(self, days: Numbers, amounts: Numbers) -> None:
        days = jnp.atleast_1d(as_float_array(days))
        amounts = as_float_array(amounts)
        self.days = days
        self.values = amounts if amounts.ndim else jnp.broadcast_to(amounts, days.shape)
        self.series = None
        self.optional = False
        require(
            days.ndim == 1 and len(self.values) == len(days),
            "Doses need a list of days, and one amount or one for each.",
        )

    @classmethod
    def from_sheet(cls, series: str, *, optional: bool = False) -> Self:
        """Return doses that a fit fills from this column of each animal's sheet.

        With `optional`, an animal who has no value in that column gets no dose, and is not refused.
        """
        return super().from_sheet(series, optional=optional)

    def changed(self, *, factor: ArrayLike = 1.0, delay: ArrayLike = 0.0) -> "Doses":
        """Return the doses times a factor, such as a bioavailability, and later by a delay."""
        days, amounts = self.given()
        return Doses(days + delay, amounts * factor)

    def given(self) -> tuple[Samples, Array]:
        """Return the days and the amounts."""
        if self.days is None or self.values is None:
            raise InputError(
                f"This model takes the doses of {self.series} from an animal's sheet, "
                "and has none yet. Fit it to an animal, or give it fj.Doses(days, amounts)."
            )
        return self.days, self.values

    def __call__(self, t: ArrayLike) -> Scalar:
        raise InputError(
            "Doses have no value between their days. Return them from the model's dosing method."
        )


def with_samples(original: Input, days: Numbers | None, values: Numbers | None) -> Input:
    """Return a copy with other samples, or none.

    They are not checked, so padding may repeat the last.
    """
    filled = copy.copy(original)
    for name, samples in (("days", days), ("values", values)):
        object.__setattr__(filled, name, None if samples is None else as_float_array(samples))
    return filled
