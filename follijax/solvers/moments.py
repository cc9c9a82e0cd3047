"""Solving the moment ODEs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.models.densities import Panels
from follijax.models.follicles import FollicleModel, Scalar, coefficients, initial_estradiol
from follijax.solvers.hierarchy import Moments, moment_rates, moments_of
from follijax.solvers.integrate import Effort, Request, integrate
from follijax.solvers.support import Support


class Solution(NamedTuple):
    """What each method returns; `moments` has a leading axis of days."""

    moments: Moments
    support: Float[Array, "day 2 follicle"]
    exit_day: Scalar
    effort: Effort
    density: Float[Array, "day follicle cell"] | None = None
    lost: Float[Array, "day follicle"] | None = None


def solve_moments(model: FollicleModel, initial: Panels, request: Request) -> Solution:
    def rates(t: Scalar, y: tuple[Moments, Support]) -> tuple[Moments, Support]:
        moments, support = y
        g, _ = coefficients(model, t, moments.state)
        return moment_rates(model, t, moments), support.rates(g, request.tolerance)

    state, central = moments_of(*initial.parcels(None, request.order // 2 + 3), request.order)
    start = Moments(*state, central, initial_estradiol(model)), Support(initial.support(), jnp.zeros(()))
    (moments, support), effort = integrate(rates, start, request)
    exit_day = last(support).exit_day(request.days[-1], request.tolerance)
    return Solution(moments, jnp.clip(support.edges, 0, 1), exit_day, effort)


def last(support: Support) -> Support:
    return jax.tree.map(lambda days: days[-1], support)
