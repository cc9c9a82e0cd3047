"""Solving the moment ODEs of one model."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.models.arrays import Scalar
from follijax.models.base import Model
from follijax.models.follicles import FollicleModel, coefficients
from follijax.models.initial import Panels
from follijax.models.levels import levels_at_start
from follijax.models.state import Instant, Levels
from follijax.solvers.odes.equations import rates_of, start_of
from follijax.solvers.odes.hierarchy import Moments, moment_rates, moments_of
from follijax.solvers.odes.single import solve_one
from follijax.solvers.odes.support import Support
from follijax.solvers.request import Health, Request


class Extent(NamedTuple):
    """The edges of each support, and the day on which one first reached 0 or 1; negative if none did."""

    edges: Float[Array, "day 2 follicle"]
    exit_day: Scalar


class Solution(NamedTuple):
    """What each method returns; `moments` has a leading axis of days."""

    moments: Moments
    extent: Extent | None
    health: Health
    density: Float[Array, "day follicle cell"] | None = None
    lost: Float[Array, "day follicle"] | None = None


def solve_moments(model: FollicleModel, initial: Panels, request: Request) -> Solution:
    """With the moments up to the request's order, and the edges of the support."""

    def rates(now: Instant, y: tuple[Moments, Support], levels: Levels) -> tuple[tuple[Moments, Support], Levels]:
        moments, support = y
        moments = moments._replace(levels=levels)
        change, level_rates = _apart(moment_rates(model, now, moments))
        g, _ = coefficients(model, now.t, moments.state(now))
        return (change, support.rates(g, request.tolerance)), level_rates

    moments = moments_of(*initial.parcels(None, request.order // 2 + 3), request.order, {})
    start = (moments, Support(initial.support(), jnp.zeros(()))), levels_at_start(model)
    (moments, support), levels, health = solve_one(model, rates, start, request)
    exit_day = support.exit_day(request.days[-1], request.tolerance)
    return Solution(moments._replace(levels=levels), Extent(jnp.clip(support.edges, 0, 1), exit_day), health)


def solve_fewest(model: Model, request: Request) -> tuple[Moments, Health]:
    """The smallest system, for any model."""

    def rates(now: Instant, y: Moments, levels: Levels) -> tuple[Moments, Levels]:
        return _apart(rates_of(model, now, y._replace(levels=levels)))

    moments, levels, health = solve_one(model, rates, _apart(start_of(model)), request)
    return moments._replace(levels=levels), health


def _apart(y: Moments) -> tuple[Moments, Levels]:
    return y._replace(levels={}), y.levels
