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

_EXTRA_NODES = 3  # Gauss's rule then integrates the moments of a cubic density exactly.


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
    # With diffusion, cells are everywhere from the first moment on.
    is_full = diffuses(model)

    def view(now: Instant, y: tuple[_WithEdges, Levels]) -> State:
        (moments, _), levels = y
        return together((moments, levels)).state(now)

    def rates(now: Instant, y: tuple[_WithEdges, Levels]) -> tuple[_WithEdges, Levels]:
        (moments, support), levels = y
        whole = together((moments, levels))
        of_moments, of_levels = moment_rates(model, now, whole).apart()
        g, _ = coefficients(model, now.t, whole.state(now))
        if is_full:
            of_support = support.rates_when_full(g, request.tolerance)
        else:
            of_support = support.rates(g, request.tolerance)
        return (of_moments, of_support), of_levels

    m, mass = initial.parcels(None, request.order // 2 + _EXTRA_NODES)
    moments = moments_of(m, mass, request.order, {})
    edges = initial.support()
    if is_full:
        edges = jnp.broadcast_to(BOUNDARIES, edges.shape)
    start = (moments, DensityEdges(edges, jnp.zeros(()))), levels_at_start(model)

    (moments, support), levels, health = solve_one(model, rates, view, start, request)
    exit_day = support.exit_day(request.days[-1], request.tolerance)
    extent = Extent(jnp.clip(support.edges, 0, 1), exit_day)
    return Solution(moments._replace(levels=levels), extent, health)


_WithEdges = tuple[Moments, DensityEdges]


def solve_fewest(model: Model, request: Request) -> tuple[Moments, SolveStatus]:
    """Solve the smallest system of ODEs that gives a model's curves."""

    def rates(now: Instant, y: tuple[Moments, Levels]) -> tuple[Moments, Levels]:
        return rates_of(model, now, together(y)).apart()

    moments, levels, health = solve_one(model, rates, view_of, start_of(model).apart(), request)
    return together((moments, levels)), health
