"""Exact densities from characteristics, for g of degree two at most.

A parcel that starts at m₀ is at B + A d / (1 + C d), with d = m₀ − centre. That is a Möbius map, and an
affine one if g is linear. Its mass has grown by exp W(m₀), where Ẇ = Γ(m). W is one number per follicle if
Γ does not depend on m, and a Chebyshev series in m₀ otherwise. x and s are integrals over the parcels that
have not left [0, 1], so the solution stays right after the moment ODEs have stopped holding.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from follijax.models.arrays import PerFollicle, Scalar
from follijax.models.follicles import FollicleModel, coefficients
from follijax.models.initial import Panels, Points, averages_of
from follijax.models.ode_variables import hormone_rates_of, levels_at_start
from follijax.models.state import Instant, Levels, State
from follijax.solvers.odes.density_edges import BOUNDARIES, DensityEdges, Edges
from follijax.solvers.odes.hierarchy import Moments, degrees, moments_of
from follijax.solvers.odes.moments import Extent, Solution
from follijax.solvers.odes.single import solve_one
from follijax.solvers.polynomials import about, evaluate
from follijax.solvers.request import Request, SolveStatus

_SERIES_TERMS = 20
_BOX_NODES = 16


class Flow(NamedTuple):
    """The state of the ODEs. `kept` spans the m₀ that are still inside, and `born` is net mass gained."""

    b: PerFollicle
    log_a: PerFollicle
    c: PerFollicle
    w: Float[Array, "follicle term"]
    kept: Edges
    born: PerFollicle
    support: DensityEdges


class Parcels(eqx.Module):
    """The parcels of an initial density, and what a `Flow` has done to them."""

    model: FollicleModel
    initial: Panels
    origin: Edges
    tolerance: Scalar
    terms: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    def __init__(self, model: FollicleModel, initial: Panels, request: Request) -> None:
        g, growth = degrees(model)
        self.model = model
        self.initial = initial
        self.origin = initial.support()
        self.tolerance = request.tolerance
        self.terms = _SERIES_TERMS if growth else 1
        _, panels, powers = initial.powers.shape
        polynomial_nodes = (request.order + powers + 1) // 2
        # The density stays a polynomial, which that rule integrates exactly.
        if g <= 1 and not growth:
            self.nodes = max(polynomial_nodes, 1)
        else:
            self.nodes = max(polynomial_nodes, 4, 4 * _BOX_NODES // (3 + panels))

    def solve(self, request: Request) -> tuple[Flow, Levels, SolveStatus]:
        zero = jnp.zeros_like(self.model.x0)
        w = jnp.zeros((len(zero), self.terms))
        support = DensityEdges(self.origin, jnp.zeros(()))
        start = Flow(self._centre[:, 0], zero, zero, w, self.origin, zero, support)
        return solve_one(
            self.model, self._rates, self._view, (start, levels_at_start(self.model)), request
        )

    @property
    def _centre(self) -> Float[Array, "follicle 1"]:
        return self.origin.mean(axis=0)[:, None]

    @property
    def _radius(self) -> Float[Array, "follicle 1"]:
        return (self.origin[1] - self.origin[0])[:, None] / 2

    def position(self, flow: Flow, m0: Points) -> Points:
        d = m0 - self._centre
        stretch = jnp.exp(flow.log_a)[:, None]
        return flow.b[:, None] + stretch * d / (1 + flow.c[:, None] * d)

    def _origin_of(self, flow: Flow, m: Points, wanted: Array) -> Points:
        """The inverse of `position`, evaluated only where it is wanted: elsewhere it may have a pole."""
        d = jnp.where(wanted, m - flow.b[:, None], 0)
        denominator = jnp.exp(flow.log_a)[:, None] - flow.c[:, None] * d
        return self._centre + d / jnp.where(wanted, denominator, 1)

    def kept(self, flow: Flow) -> Edges:
        # While cells leave, the inverse map has the right derivative; the integrated edge misses the exit's.
        beyond = flow.support.beyond(self.tolerance)
        return jnp.where(
            beyond, self._origin_of(flow, jnp.asarray(BOUNDARIES.T), beyond.T).T, flow.kept
        )

    def _relative_growth(self, flow: Flow, m0: Points) -> Points:
        """exp W, less the constant term of W, which alone can underflow."""
        z = jnp.clip((m0 - self._centre) / self._radius, -1, 1)
        total = jnp.zeros_like(z)
        previous = jnp.ones_like(z)
        current = z
        for term in range(1, self.terms):
            total += flow.w[:, term : term + 1] * current
            previous, current = current, 2 * z * current - previous
        return jnp.exp(total)

    def _parcels(self, flow: Flow) -> tuple[Points, Points]:
        """Maturities, and masses over exp W₀."""
        m0, mass = self.initial.parcels(self.kept(flow), self.nodes)
        inside = jnp.where(mass != 0, m0, self._centre)
        return self.position(flow, inside), mass * self._relative_growth(flow, m0)

    def moments(self, flow: Flow, hormones: Levels, order: int) -> Moments:
        relative = moments_of(*self._parcels(flow), order, hormones)
        return relative._replace(log_x=relative.log_x + flow.w[:, 0])

    def _view(self, now: Instant, y: tuple[Flow, Levels]) -> State:
        return self.moments(*y, order=1).state(now)

    def _rates(self, now: Instant, y: tuple[Flow, Levels]) -> tuple[Flow, Levels]:
        flow = y[0]
        state = self._view(now, y)
        g, growth = coefficients(self.model, now.t, state)
        zero = jnp.zeros_like(flow.b)
        speed, stretch, bend, *_ = (*about(g, flow.b), zero, zero)  # g may be of a lower degree.
        a = jnp.exp(flow.log_a)
        z = chebyshev.chebpts1(self.terms)
        at_nodes = evaluate(growth, self.position(flow, self._centre + self._radius * z[None, :]))
        m, mass = self._parcels(flow)
        outflow = flow.support.outflow_speed(g, self.tolerance)
        from_centre = flow.kept - self._centre.T
        slope = a[None] / (1 + flow.c[None] * from_centre) ** 2
        growth_series = at_nodes
        if self.terms > 1:
            to_series = np.linalg.inv(chebyshev.chebvander(z, self.terms - 1))
            growth_series = at_nodes @ to_series.T
        births = jnp.sum(mass * evaluate(growth, m), axis=1)
        change = Flow(
            b=speed,
            log_a=stretch,
            c=-bend * a,
            w=growth_series,
            kept=-outflow / jnp.where(outflow != 0, slope, 1),
            born=jnp.exp(flow.w[:, 0]) * births,
            support=flow.support.rates(g, self.tolerance),
        )
        return change, hormone_rates_of(self.model, now.t, state)

    def edges(self, flow: Flow) -> Edges:
        return jnp.clip(self.position(flow, self.kept(flow).T).T, 0, 1)

    def cell_averages(self, flow: Flow, cells: int) -> Float[Array, "follicle cell"]:
        faces = jnp.linspace(0, 1, cells + 1)[None, :]
        (first, final) = self.kept(flow)[..., None]
        (lower, upper) = self.edges(flow)[..., None]
        outside = jnp.where(((faces <= lower) & (faces < 1)), first, final)
        within = (faces > lower) & (faces < upper)
        m0 = jnp.where(within, self._origin_of(flow, faces, within), outside)
        below = self.initial.mass_below(m0, self.nodes, lambda m0: self._relative_growth(flow, m0))
        return averages_of(below) * jnp.exp(flow.w[:, :1])


def solve_exact(model: FollicleModel, initial: Panels, request: Request) -> Solution:
    parcels = Parcels(model, initial, request)
    flows, hormones, health = parcels.solve(request)
    moments = jax.vmap(lambda flow, levels: parcels.moments(flow, levels, request.order))(
        flows, hormones
    )
    # One day at a time, since the quadrature needs many times the memory of the result.
    density = jax.lax.map(lambda flow: parcels.cell_averages(flow, request.cells or 0), flows)
    x0 = jnp.sum(initial.parcels(None, parcels.nodes)[1], axis=1)
    has_lost = jnp.any(jnp.abs(flows.kept - parcels.origin[None]) > request.tolerance, axis=1)
    lost = jnp.where(has_lost, jnp.maximum(x0[None] + flows.born - jnp.exp(moments.log_x), 0), 0)
    exit_day = flows.support.exit_day(request.days[-1], request.tolerance)
    return Solution(
        moments, Extent(jax.vmap(parcels.edges)(flows), exit_day), health, density, lost
    )
