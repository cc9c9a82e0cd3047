"""Competing follicles (Lange et al.), with maturity and estradiol."""

import math
from collections.abc import Mapping
from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from follijax.conventions import MATURITY
from follijax.errors import unknown_name
from follijax.models.arrays import PerFollicle, Scalar
from follijax.models.estradiol import estradiol_balance
from follijax.models.follicles import FollicleModel, spread
from follijax.models.parameters import Parameter, Search, optional_parameter, parameter
from follijax.models.state import State

MATURATION_LAWS = ("maturity-dependent", "constant")


def _per_size(values: Mapping[str, Array]) -> Array:
    """γ over this is γξ, the growth rate of a small follicle on its own."""
    return 1 / values["xi"]


def _balance(values: Mapping[str, Array]) -> Array:
    """Return the κ at which one full-sized follicle just stops the growth of all others."""
    return values["gamma"] / values["xi"] ** values["nu"]


class CompetingFollicles(FollicleModel):
    r"""The paper's model of follicles that grow towards a full size, and hold each other back.

    $$\Gamma_i = (\xi - x_i) \Bigl[\gamma - \kappa
    \Bigl(\eta x_i^\nu + \sum_{j \ne i} x_j^\nu\Bigr)\Bigr]$$

    $$g_i = \alpha (1 - m) s_i - \beta (\xi - x_i)(\bar s_i - m)$$

    $$E_2' = 2.19\, (\varepsilon / \xi)^\nu \sum_i (x_i^\nu - s_i^\nu) - 1.23\, E_2$$

    Time is in days, sizes are in mm, and estradiol is in pg/ml. Sizes never cross, and do not
    depend on maturity.

    Args:
        x0: each follicle's initial diameter, between 0 and ξ.
        s0: each follicle's initial maturity, between 0 and its diameter.
        gamma: the growth rate γ.
        kappa: the strength of competition κ.
        eta: a follicle's effect on itself, relative to its effect on the others.
        nu: the power ν of size, which is at least 1.
        xi: the full size ξ.
        alpha: the maturation rate α.
        beta: the rate β at which cells spread. It changes neither x nor s.
        epsilon: the scale ε of estradiol production.
        e2_0: estradiol on day 0.
        law: with "constant", the first term of g lacks the factor s.
        cell_diffusion: the diffusion D in maturity, which is this project's extension.

    Raises:
        InputError: if a parameter lies outside its domain.

    Examples:
        >>> model = fj.CompetingFollicles(
        ...     x0=[4, 3], s0=0.3, gamma=0.07, kappa=2e-4, eta=0.01, nu=2.5, xi=15
        ... )
        >>> int(model.dominant_follicles())
        1
    """

    x0: Parameter[PerFollicle] = parameter(
        per_follicle=True, units="mm", below="xi", meaning="initial diameter"
    )
    gamma: Parameter[Scalar] = parameter(
        units="1/(mm day)",
        search=Search(scale=_per_size, starts=(0.3, 4.0), limits=(1e-3, 50.0)),
        meaning="growth rate",
    )
    kappa: Parameter[Scalar] = parameter(
        units="1/(mm^(ν+1) day)",
        search=Search(scale=_balance, starts=(0.4, 2.5), limits=(1e-4, 1e3)),
        meaning="strength of competition",
    )
    eta: Parameter[Scalar] = parameter(
        0.0,
        1.0,
        search=Search(starts=(0.02, 0.7), log=False, unit=1.0, shared=True),
        meaning="a follicle's hold on itself, relative to that on others",
    )
    nu: Parameter[Scalar] = parameter(
        1.0,
        closed=True,
        search=Search(bounds=(1.0, 3.0), starts=(1.0, 3.0), log=False, unit=1.0, shared=True),
        meaning="how steeply competition and estradiol rise with size",
    )
    xi: Parameter[Scalar] = parameter(
        units="mm", search=Search(bounds=(0.0, 30.0), follows_size=True), meaning="full diameter"
    )
    alpha: Parameter[Scalar] = parameter(
        default=0.05,
        closed=True,
        fit="estradiol",
        units="1/(mm day)",
        search=Search(starts=(0.005, 0.3), limits=(1e-6, 5.0)),
        meaning="maturation rate",
    )
    beta: Parameter[Scalar] = parameter(
        -math.inf,
        default=0.0,
        fit=None,
        units="1/(mm day)",
        meaning="spreading of cells over maturity",
    )
    epsilon: Parameter[Scalar] = parameter(
        default=1.0,
        fit="estradiol",
        search=Search(starts=(0.5, 4.0)),
        meaning="scale of estradiol production",
    )
    e2_0: Parameter[Scalar] = parameter(
        default=0.3,
        closed=True,
        fit="estradiol",
        units="pg/ml",
        search=Search(log=False, unit="estradiol"),
        meaning="initial estradiol",
    )
    law: Literal["maturity-dependent", "constant"] = eqx.field(
        default="maturity-dependent", static=True
    )
    cell_diffusion: Parameter[Scalar | None] = optional_parameter(
        fit=MATURITY, units="1/day", meaning="diffusion in maturity, which is not in the paper"
    )

    ignores_empty_follicles: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.law not in MATURATION_LAWS:
            raise unknown_name("maturation law", self.law, MATURATION_LAWS)

    def maturation(self, t: Scalar, state: State) -> tuple[ArrayLike, ...]:
        speed = self.alpha if self.law == "constant" else self.alpha * state.s
        return spread((speed, -speed), self.beta * (self.xi - state.x), state)

    def growth(self, t: Scalar, state: State) -> tuple[PerFollicle]:
        weight = state.x_power(self.nu)
        pressure = jnp.sum(weight) - (1 - self.eta) * weight
        return ((self.xi - state.x) * (self.gamma - self.kappa * pressure),)

    def maturity_diffusion(self, t: Scalar, state: State) -> Scalar | None:
        return self.cell_diffusion

    def estradiol_rate(self, t: Scalar, state: State, e2: Scalar) -> Scalar:
        androgens = jnp.sum(state.x_power(self.nu) - state.s_power(self.nu))
        # XLA vectorises exp but not pow, which would take most of a sweep's time.
        return estradiol_balance(jnp.exp(self.nu * jnp.log(self.epsilon / self.xi)) * androgens, e2)

    def dominant_follicles(self) -> Int[Array, ""]:
        """Return the number of dominant follicles, ⌊γ/(κξ^ν) + 1 − η⌋.

        It is at most the number never removed.
        """
        room = _balance(vars(self)) / self.kappa + 1 - self.eta
        staying = len(self.x0) if self.removal_day is None else (self.removal_day == math.inf).sum()
        return (room // 1).clip(0, staying).astype(int)
