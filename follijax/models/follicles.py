"""The interface of a follicle model: its coefficients g and Γ, from which all else is derived."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from follijax.errors import require
from follijax.models.base import Model, check_values, specs, with_fields
from follijax.models.parameters import Search, as_float_array, parameter

Scalar = Float[Array, ""]
PerFollicle = Float[Array, " follicle"]
Polynomial = tuple[PerFollicle, ...]
"""Coefficients of 1, m, m², …"""


class State(NamedTuple):
    """The sizes and maturities that coefficients may depend on.

    They are held as logarithms, so `s_bar` and the powers stay smooth as a follicle vanishes.
    """

    log_x: PerFollicle
    log_s_bar: PerFollicle

    @property
    def x(self) -> PerFollicle:
        return jnp.exp(self.log_x)

    @property
    def s_bar(self) -> PerFollicle:
        return jnp.exp(self.log_s_bar)

    @property
    def s(self) -> PerFollicle:
        return self.x * self.s_bar

    def x_power(self, exponent: ArrayLike) -> PerFollicle:
        return jnp.exp(exponent * self.log_x)

    def s_power(self, exponent: ArrayLike) -> PerFollicle:
        return jnp.exp(exponent * (self.log_x + self.log_s_bar))


class FollicleModel(Model):
    """Cells of each follicle move through maturity m by ∂ₜφ + ∂ₘ(gφ) = Γφ.

    A subclass declares its fields with `parameter` and states `maturation` and `growth`.
    To have estradiol, it also declares `e2_0` and states `estradiol_rate`.
    """

    x0: PerFollicle = parameter(per_follicle=True, units="mm")
    s0: PerFollicle = parameter(per_follicle=True, units="mm", fit=None, below="x0", search=Search(starts=(0.02, 0.6)))
    box_ratio: float = eqx.field(default=1 / 3, static=True, kw_only=True)
    """The default initial density is a box whose lower edge is this fraction of its upper edge."""
    transformations: tuple[Callable[[Scalar, State], ArrayLike], ...] = eqx.field(default=(), kw_only=True)

    ignores_empty_follicles: ClassVar[bool] = False
    """True if a follicle of size 0 affects nothing. Cows can then be padded to share compiled programs."""

    def __check_init__(self) -> None:
        require(np.ndim(self.x0) == 1 and len(self.x0), "x0 needs one size per follicle, as a list.")
        for field, spec in specs(self).items():
            shape = np.shape(getattr(self, field))
            if spec.per_follicle and not shape:
                object.__setattr__(self, field, jnp.full(self.x0.shape, getattr(self, field)))
            elif spec.per_follicle:
                require(shape == self.x0.shape, f"{field} needs {len(self.x0)} values, one per follicle.")
            else:
                require(not shape, f"{field} takes one number.")
        require(0 <= self.box_ratio < 1, "box_ratio must lie in [0, 1).")
        check_values(self)

    @abstractmethod
    def maturation(self, t: Scalar, state: State) -> Sequence[ArrayLike]:
        """The maturation speed g, as coefficients of 1, m, m², …"""

    @abstractmethod
    def growth(self, t: Scalar, state: State) -> Sequence[ArrayLike]:
        """Proliferation minus death Γ, as coefficients of 1, m, m², …"""

    def estradiol_rate(self, t: Scalar, state: State, e2: Scalar) -> Scalar:
        """dE2/dt, for models that declare `e2_0`."""
        raise NotImplementedError(f"{type(self).__name__} declares e2_0 but has no estradiol_rate.")

    def outputs(self, t: Scalar, state: State) -> dict[str, Float[Array, "..."]]:
        """Further quantities that a simulation reports, by name."""
        return {}

    def dominant_follicles(self) -> Int[Array, ""] | None:
        """How many follicles end at full size, where the model has a formula for that."""
        return None

    def transformed(self, f: Callable[[Scalar, State], ArrayLike]) -> Self:
        """The model with g + f(t, state) (s − x m) for g. That changes the density but neither x nor s."""
        return with_fields(self, {"transformations": (*self.transformations, f)})


def spread(g: Sequence[ArrayLike], rate: ArrayLike, state: State) -> tuple[ArrayLike, ...]:
    """g + rate (m − s̄), which moves cells away from their mean and leaves the mean alone."""
    constant, linear = (*g, 0.0)[:2]
    return (constant - rate * state.s_bar, linear + rate, *g[2:])


def coefficients(model: FollicleModel, t: Scalar, state: State) -> tuple[Polynomial, Polynomial]:
    """g and Γ, with the transformations applied and one value per follicle in each coefficient."""
    g = model.maturation(t, state)
    for f in model.transformations:
        g = spread(g, -state.x * f(t, state), state)

    def per_follicle(terms: Sequence[ArrayLike]) -> Polynomial:
        require(isinstance(terms, tuple | list), "maturation and growth return tuples, such as (rate,).")
        return tuple(jnp.broadcast_to(jnp.asarray(c, state.log_x.dtype), state.log_x.shape) for c in terms)

    return per_follicle(g), per_follicle(model.growth(t, state))


def initial_estradiol(model: FollicleModel) -> Scalar | None:
    return getattr(model, "e2_0", None)


def resized(model: FollicleModel, follicles: int) -> FollicleModel:
    """The model for another number of follicles; added ones copy the last."""
    index = np.minimum(np.arange(follicles), len(model.x0) - 1)
    per_follicle = (field for field, spec in specs(model).items() if spec.per_follicle)
    return with_fields(model, {f: as_float_array(np.asarray(getattr(model, f))[index]) for f in per_follicle})
