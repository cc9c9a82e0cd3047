"""The SISYPHE model of Aymard et al., truncated as by Christhuraj, Iuliano and Lange."""

import math
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from follijax.errors import unknown_name
from follijax.models.arrays import PerFollicle, Scalar
from follijax.models.follicles import FollicleModel
from follijax.models.parameters import Parameter, parameter
from follijax.models.state import State

FORMS = ("linear", "quadratic")


class Sisyphe(FollicleModel):
    """The truncated SISYPHE model, whose follicles are coupled through FSH.

    Its units are arbitrary.

    FSH falls as θ, the follicles' mean relative maturity, rises. Both forms give the same x and s.

        G = α₀ (1 − s̄) ln 2 − K exp(−((s̄ − s_m)/s_v)²) (1 − U_m/U_M) θ
        linear:     g = c₂θ + m (c₁θ − s̄),    Γ = G
        quadratic:  g = c₂θ + m c₁θ − m²,     Γ = G − s̄ + m

    Args:
        alpha0: each follicle's proliferation rate α₀.
        k: its highest death rate K.
        s_m: the relative maturity at which its cells are most vulnerable.
        s_v: the width of that range.
        c1: its c₁.
        c2: its c₂, which is 1 − c₁ unless it is given.
        u_max: the highest FSH, U_M.
        u_min: the lowest FSH, U_m.
        form: "linear" or "quadratic".

    Raises:
        InputError: if a parameter lies outside its domain.

    Examples:
        >>> ovulatory, atretic = fj.simulate(fj.preset("sisyphe-pair"), [6.5]).x[0]
        >>> bool(ovulatory > atretic)
        True
    """

    alpha0: Parameter[PerFollicle] = parameter(per_follicle=True)
    k: Parameter[PerFollicle] = parameter(per_follicle=True, closed=True)
    s_m: Parameter[PerFollicle] = parameter(per_follicle=True, fit=None)
    s_v: Parameter[PerFollicle] = parameter(per_follicle=True, fit=None, default=0.05)
    c1: Parameter[PerFollicle] = parameter(0.0, 1.0, per_follicle=True, fit=None, default=0.1)
    c2: Parameter[PerFollicle | None] = parameter(per_follicle=True, fit=None, default=None)
    u_max: Parameter[Scalar] = parameter(fit=None, default=1.5)
    u_min: Parameter[Scalar] = parameter(fit=None, default=0.75, closed=True, below="u_max")
    form: Literal["linear", "quadratic"] = eqx.field(default="linear", static=True)

    def __check_init__(self) -> None:
        if self.form not in FORMS:
            raise unknown_name("form", self.form, FORMS)

    def _fsh(self, state: State) -> Scalar:
        return self.u_max - (self.u_max - self.u_min) * state.mean(state.s_bar)

    def maturation(self, t: Scalar, state: State) -> tuple[ArrayLike, ...]:
        theta = state.mean(state.s_bar)
        c2 = 1 - self.c1 if self.c2 is None else self.c2
        if self.form == "linear":
            return c2 * theta, self.c1 * theta - state.s_bar
        return c2 * theta, self.c1 * theta, -1.0

    def growth(self, t: Scalar, state: State) -> tuple[ArrayLike, ...]:
        proliferation = self.alpha0 * (1 - state.s_bar) * math.log(2)
        vulnerability = jnp.exp(-(((state.s_bar - self.s_m) / self.s_v) ** 2))
        net = proliferation - self.k * vulnerability * (1 - self._fsh(state) / self.u_max)
        return (net,) if self.form == "linear" else (net - state.s_bar, 1.0)

    def outputs(self, t: Scalar, state: State) -> dict[str, Float[Array, "..."]]:
        return {"fsh": self._fsh(state)}
