"""The interface of a follicle model: g, Γ and the hormones, from which all else is derived."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from follijax.conventions import E2
from follijax.errors import require
from follijax.models.arrays import PerFollicle, Polynomial, Scalar, as_float_array
from follijax.models.base import (
    Model,
    SomeModel,
    check_follicles,
    follicle_count,
    specs,
    with_fields,
)
from follijax.models.parameters import Parameter, Search, event_day, parameter
from follijax.models.state import State


class FollicleModel(Model):
    r"""The base class of models in which each follicle has a density of cells over maturity m.

    $$\partial_t \varphi + \partial_m (g \varphi) = \Gamma \varphi$$

    A subclass declares its fields with `parameter`, and states g as `maturation` and Γ as `growth`.
    For hormones it states `initial_hormones` and `hormone_rates`.

    Args:
        x0: each follicle's size when it enters.
        s0: each follicle's maturity when it enters.
        box_ratio: the default initial density is a box, whose lower edge is this fraction of its
            upper edge.
        entry_day: the day on which each follicle enters. By default all are there from day 0.
        removal_day: the day on which each follicle leaves. It is infinite for one that stays.

    Raises:
        InputError: if a parameter lies outside its domain.

    Examples:
        >>> class Exponential(fj.FollicleModel):
        ...     rate: float = fj.parameter(default=0.1)
        ...     def maturation(self, t, state): return 0.05, -0.05
        ...     def growth(self, t, state): return (self.rate,)
        >>> round(float(fj.simulate(Exponential(x0=[1.0], s0=0.1), [10.0]).x[0, 0]), 4)
        2.7183
    """

    x0: Parameter[PerFollicle] = parameter(
        per_follicle=True, units="mm", meaning="initial diameter"
    )
    s0: Parameter[PerFollicle] = parameter(
        per_follicle=True,
        units="mm",
        fit=None,
        below="x0",
        search=Search(starts=(0.02, 0.6)),
        meaning="initial maturity",
    )
    box_ratio: float = eqx.field(default=1 / 3, static=True, kw_only=True)
    """The default initial density is a box whose lower edge is this fraction of its upper edge."""
    transformations: tuple[Callable[[Scalar, State], ArrayLike], ...] = eqx.field(
        default=(), kw_only=True
    )
    entry_day: Parameter[PerFollicle | None] = event_day(0.0, "day on which the follicle enters")
    removal_day: Parameter[PerFollicle | None] = event_day(math.inf, "day of ovulation or ablation")

    structured_by: ClassVar[tuple[str, ...]] = ("maturity",)

    ignores_empty_follicles: ClassVar[bool] = False
    """True if a follicle of size 0 affects nothing.

    Cows can then be padded to share compiled programs.

    It is not inherited, since a subclass may change the equations.
    """

    takes_events_from_scans: ClassVar[bool] = False
    """Whether a fit lets each follicle enter when first seen, and leave as the sheet says."""

    def __check_init__(self) -> None:
        require(0 <= self.box_ratio < 1, "box_ratio must lie in [0, 1).")
        check_follicles(self)

    @abstractmethod
    def maturation(self, t: Scalar, state: State) -> Sequence[ArrayLike]:
        """Return the maturation speed g, as the coefficients of 1, m, m², …"""

    @abstractmethod
    def growth(self, t: Scalar, state: State) -> Sequence[ArrayLike]:
        """Return Γ, which is proliferation minus death, as the coefficients of 1, m, m², …"""

    def maturity_diffusion(self, t: Scalar, state: State) -> ArrayLike | None:
        """Return D ≥ 0 in the further term ∂ₘ²(D m (1 − m) φ), or None for no diffusion.

        This term is the project's own extension. It spreads the cells, and leaves x and s alone.
        """
        return None

    def initially_present(self) -> ArrayLike:
        """Return False for each follicle that stays away until a trigger lets it enter."""
        return True

    def initial_hormones(self) -> Mapping[str, ArrayLike]:
        """Return each hormone's level on day 0, by name.

        The equations read them as `state.hormones[name]`.
        """
        return {}

    def hormone_rates(self, t: Scalar, state: State) -> Mapping[str, ArrayLike]:
        """Return the change per day of each of the `initial_hormones`."""
        return {}

    def estradiol_rate(self, t: Scalar, state: State, e2: Scalar) -> Scalar:
        """Return dE2/dt, in a model that declares `e2_0`.

        The two together declare a hormone named `e2`.
        """
        raise NotImplementedError(f"{type(self).__name__} declares e2_0 but has no estradiol_rate.")

    def observables(self, t: Scalar, state: State) -> Mapping[str, ArrayLike]:
        """Return what a fit compares with an animal's series of the same names.

        By default it is every hormone.
        """
        return state.hormones

    def outputs(self, t: Scalar, state: State) -> dict[str, Float[Array, "..."]]:
        """Return further quantities for a simulation to report, by name."""
        return {}

    def dominant_follicles(self) -> Int[Array, ""] | None:
        """Return how many follicles end at full size, if the model has a formula for that."""
        return None

    def transformed(self, f: Callable[[Scalar, State], ArrayLike]) -> Self:
        """Return the model with f(t, state) (s − x m) added to g.

        That changes the density, but neither x nor s.
        """
        return with_fields(self, {"transformations": (*self.transformations, f)})


def spread(g: Sequence[ArrayLike], rate: ArrayLike, state: State) -> tuple[ArrayLike, ...]:
    """g + rate (m − s̄), which moves cells away from their mean and leaves the mean alone."""
    constant, linear = (*g, 0.0)[:2]
    return (constant - rate * state.s_bar, linear + rate, *g[2:])


def coefficients(model: FollicleModel, t: Scalar, state: State) -> tuple[Polynomial, Polynomial]:
    """g and Γ, with the transformations applied and one value per follicle.

    They are 0 for an absent one.
    """
    g = model.maturation(t, state)
    for f in model.transformations:
        g = spread(g, -state.x * f(t, state), state)

    def per_follicle(terms: Sequence[ArrayLike]) -> Polynomial:
        require(
            isinstance(terms, tuple | list),
            "maturation and growth must return tuples, such as (rate,).",
        )
        polynomial = []
        for term in terms:
            coefficient = jnp.asarray(term, state.log_x.dtype)
            coefficient = jnp.broadcast_to(coefficient, state.log_x.shape)
            if state.presence is not None:
                coefficient = jnp.where(state.presence, coefficient, 0)
            polynomial.append(coefficient)
        return tuple(polynomial)

    return per_follicle(g), per_follicle(model.growth(t, state))


def diffusion_of(model: FollicleModel, t: Scalar, state: State) -> PerFollicle | None:
    """Return D for each follicle.

    It is 0 for an absent one, and NaN where the model gives less than 0.
    """
    if (given := model.maturity_diffusion(t, state)) is None:
        return None
    rate = jnp.broadcast_to(jnp.asarray(given, state.log_x.dtype), state.log_x.shape)
    return jnp.where(state.present, rate + 0 * jnp.sqrt(jax.lax.stop_gradient(rate)), 0)


def all_initial_hormones(model: FollicleModel) -> dict[str, ArrayLike]:
    e2_0 = getattr(model, "e2_0", None)
    return ({} if e2_0 is None else {E2: e2_0}) | dict(model.initial_hormones())


def all_hormone_rates(model: FollicleModel, t: Scalar, state: State) -> dict[str, ArrayLike]:
    rates = dict(model.hormone_rates(t, state))
    if E2 in state.hormones and E2 not in rates:
        rates[E2] = model.estradiol_rate(t, state, state.hormones[E2])
    return rates


def resized(model: SomeModel, follicles: int) -> SomeModel:
    """Return the model for another number of follicles.

    Added ones copy the last, but not its events.
    """
    have = follicle_count(model)
    fields = {}
    for field, spec in specs(model).items():
        if spec.per_follicle:
            values = np.asarray(getattr(model, field))
            filling = values[-1] if spec.no_event is None else spec.no_event
            added = np.full(max(follicles - have, 0), filling)
            fields[field] = as_float_array(np.r_[values[:follicles], added])
    return with_fields(model, fields)
