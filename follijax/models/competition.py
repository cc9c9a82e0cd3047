"""Competing follicles (Lange et al.), with maturity and estradiol."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from follijax.errors import unknown_name
from follijax.models.estradiol import estradiol_balance
from follijax.models.follicles import FollicleModel, PerFollicle, Scalar, State, spread
from follijax.models.parameters import Search, parameter

MATURATION_LAWS = ("maturity-dependent", "constant")


def _per_size(values: Mapping[str, Any]) -> Any:
    """γ over this is γξ, the growth rate of a small follicle on its own."""
    return 1 / values["xi"]


def _balance(values: Mapping[str, Any]) -> Any:
    """The κ at which one full-sized follicle just stops the growth of all others."""
    return values["gamma"] / values["xi"] ** values["nu"]


class CompetingFollicles(FollicleModel):
    """Follicles that grow towards the size ξ and hold each other back.

        Γᵢ = (ξ − xᵢ) [γ − κ (η xᵢ^ν + Σ_{j≠i} xⱼ^ν)]
        gᵢ = α (1 − m) sᵢ − β (ξ − xᵢ)(s̄ᵢ − m),    without the factor sᵢ if `law` is "constant"
        E2' = 2.19 (ε/ξ)^ν Σᵢ (xᵢ^ν − sᵢ^ν) − 1.23 E2

    Time is in days, sizes in mm and estradiol in pg/ml.
    """

    x0: PerFollicle = parameter(per_follicle=True, units="mm", below="xi")
    gamma: Scalar = parameter(
        units="1/(mm day)", search=Search(scale=_per_size, starts=(0.3, 4.0), limits=(1e-3, 50.0))
    )
    kappa: Scalar = parameter(
        units="1/(mm^(ν+1) day)", search=Search(scale=_balance, starts=(0.4, 2.5), limits=(1e-4, 1e3))
    )
    eta: Scalar = parameter(0.0, 1.0, search=Search(starts=(0.02, 0.7), log=False))
    nu: Scalar = parameter(1.0, closed=True, search=Search(bounds=(1.0, 3.0), starts=(1.0, 3.0), log=False))
    xi: Scalar = parameter(units="mm", search=Search(bounds=(0.0, 30.0)))
    alpha: Scalar = parameter(
        default=0.05,
        closed=True,
        fit="estradiol",
        units="1/(mm day)",
        search=Search(starts=(0.005, 0.3), limits=(1e-6, 5.0)),
    )
    beta: Scalar = parameter(-math.inf, default=0.0, fit=None, units="1/(mm day)")
    epsilon: Scalar = parameter(default=1.0, fit="estradiol", search=Search(starts=(0.5, 4.0)))
    e2_0: Scalar = parameter(default=0.3, closed=True, fit="estradiol", units="pg/ml", search=Search(log=False))
    law: Literal["maturity-dependent", "constant"] = eqx.field(default="maturity-dependent", static=True)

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

    def estradiol_rate(self, t: Scalar, state: State, e2: Scalar) -> Scalar:
        androgens = jnp.sum(state.x_power(self.nu) - state.s_power(self.nu))
        # XLA vectorises exp but not pow, which would take most of a sweep's time.
        return estradiol_balance(jnp.exp(self.nu * jnp.log(self.epsilon / self.xi)) * androgens, e2)

    def dominant_follicles(self) -> Int[Array, ""]:
        """⌊γ/(κξ^ν) + 1 − η⌋, and at most all of them."""
        room = _balance(vars(self)) / self.kappa + 1 - self.eta
        return (room // 1).clip(0, len(self.x0)).astype(int)
