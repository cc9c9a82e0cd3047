"""Solving the moment ODEs of one model."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from follijax.models.arrays import Scalar
from follijax.models.base import Model
from follijax.models.follicles import FollicleModel, coefficients
from follijax.models.initial import Panels
from follijax.models.ode_variables import levels_at_start
from follijax.models.state import Instant, Levels, State
from follijax.solvers.odes.density_edges import BOUNDARIES, DensityEdges
from follijax.solvers.odes.equations import rates_of, start_of, view_of
from follijax.solvers.odes.hierarchy import Moments, diffuses, moment_rates, moments_of, together
from follijax.solvers.odes.single import solve_one
from follijax.solvers.request import Request, SolveStatus


class Extent(NamedTuple):
    """The edges of each support, and the day on which one reached 0 or 1; negative if none did."""

    edges: Float[Array, "day 2 follicle"]
    exit_day: Scalar


class Solution(NamedTuple):
    """What each method returns; `moments` has a leading axis of days."""

    moments: Moments
    extent: Extent | None
    health: SolveStatus
    density: Float[Array, "day follicle cell"] | None = None
    lost: Float[Array, "day follicle"] | None = None


def solve_moments(model: FollicleModel, initial: Panels, request: Request) -> Solution:
    """Solve for the moments up to the request's order, and for the edges of the support."""

    is_full = diffuses(model)

    def view(now: Instant, y: tuple[tuple[Moments, DensityEdges], Levels]) -> State:
        return together((y[0][0], y[1])).state(now)

    def rates(
        now: Instant, y: tuple[tuple[Moments, DensityEdges], Levels]
    ) -> tuple[tuple[Moments, DensityEdges], Levels]:
        (moments, support), levels = y
        change, level_rates = moment_rates(model, now, together((moments, levels))).apart()
        g, _ = coefficients(model, now.t, view(now, y))
        return (
            change,
            (support.rates_when_full if is_full else support.rates)(g, request.tolerance),
        ), level_rates

    moments = moments_of(*initial.parcels(None, request.order // 2 + 3), request.order, {})
    edges = jnp.broadcast_to(BOUNDARIES, initial.support().shape) if is_full else initial.support()
    start = (moments, DensityEdges(edges, jnp.zeros(()))), levels_at_start(model)
    (moments, support), levels, health = solve_one(model, rates, view, start, request)
    exit_day = support.exit_day(request.days[-1], request.tolerance)
    return Solution(
        moments._replace(levels=levels), Extent(jnp.clip(support.edges, 0, 1), exit_day), health
    )


def solve_fewest(model: Model, request: Request) -> tuple[Moments, SolveStatus]:
    """Solve the smallest system of ODEs that gives a model's curves."""

    def rates(now: Instant, y: tuple[Moments, Levels]) -> tuple[Moments, Levels]:
        return rates_of(model, now, together(y)).apart()

    moments, levels, health = solve_one(model, rates, view_of, start_of(model).apart(), request)
    return together((moments, levels)), health
