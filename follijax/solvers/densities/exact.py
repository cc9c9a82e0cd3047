"""Exact densities from characteristics, for g of degree two at most.

A parcel that starts at m₀ is at B + A d / (1 + C d), with d = m₀ − centre. That is a Möbius map,
and an affine one if g is linear. Its mass has grown by exp W(m₀), where Ẇ = Γ(m). W is one number
per follicle if Γ does not depend on m, and a Chebyshev series in m₀ otherwise. x and s are
integrals over the parcels that have not left [0, 1], so the solution stays right after the moment
ODEs have stopped holding.
"""

import functools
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

_SERIES_TERMS = 20  # W is smooth, so this many reach the solver's tolerance.
# Gauss nodes on each panel, where the density is no polynomial. Narrower panels need fewer.
_BOX_NODES = 16
_FEWEST_NODES = 4


class Flow(NamedTuple):
    """The state of the ODEs.

    Attributes:
        b: B, where the parcel from the centre is.
        log_a: the logarithm of A, the stretch there.
        c: C, the bend of the map.
        w: the Chebyshev coefficients of W.
        kept: the range of the m₀ that are still inside.
        born: the net mass gained.
        support: the lowest and the highest maturity.
    """

    b: PerFollicle
    log_a: PerFollicle
    c: PerFollicle
    w: Float[Array, "follicle term"]
    kept: Edges
    born: PerFollicle
    support: DensityEdges

    @property
    def common_growth(self) -> PerFollicle:
        """The constant term of W."""
        return self.w[:, 0]


class Parcels(eqx.Module):
    """The parcels of an initial density, and what a `Flow` has done to them."""

    model: FollicleModel
    initial: Panels
    origin: Edges
    tolerance: Scalar
    terms: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    def __init__(self, model: FollicleModel, initial: Panels, request: Request) -> None:
        g_degree, growth_degree = degrees(model)
        self.model = model
        self.initial = initial
        self.origin = initial.support()
        self.tolerance = request.tolerance
        self.terms = _SERIES_TERMS if growth_degree else 1

        # Under an affine map the density stays a polynomial, which these nodes integrate exactly.
        _, panels, powers = initial.powers.shape
        nodes = max((request.order + powers + 1) // 2, 1)
        if g_degree > 1 or growth_degree:
            by_width = _FEWEST_NODES * _BOX_NODES // (_FEWEST_NODES - 1 + panels)
            nodes = max(nodes, _FEWEST_NODES, by_width)
        self.nodes = nodes

    def solve(self, request: Request) -> tuple[Flow, Levels, SolveStatus]:
        zero = jnp.zeros_like(self.model.x0)
        identity = Flow(
            b=self._centre.ravel(),
            log_a=zero,
            c=zero,
            w=jnp.zeros((len(zero), self.terms)),
            kept=self.origin,
            born=zero,
            support=DensityEdges(self.origin, jnp.zeros(())),
        )
        start = (identity, levels_at_start(self.model))
        return solve_one(self.model, self._rates, self._view, start, request)

    @property
    def _centre(self) -> Float[Array, "follicle 1"]:
        return self.origin.mean(axis=0)[:, None]

    @property
    def _radius(self) -> Float[Array, "follicle 1"]:
        lower, upper = self.origin
        return (upper - lower)[:, None] / 2

    def position(self, flow: Flow, m0: Points) -> Points:
        d = m0 - self._centre
        stretch = jnp.exp(flow.log_a)[:, None]
        return flow.b[:, None] + stretch * d / (1 + flow.c[:, None] * d)

    def _origin_of(self, flow: Flow, m: Points, wanted: Array) -> Points:
        """The inverse of `position`, only where it is wanted: elsewhere it may have a pole."""
        d = jnp.where(wanted, m - flow.b[:, None], 0)
        denominator = jnp.exp(flow.log_a)[:, None] - flow.c[:, None] * d
        return self._centre + d / jnp.where(wanted, denominator, 1)

    def kept(self, flow: Flow) -> Edges:
        """Return the range of the m₀ that are still inside."""
        # While cells leave, the inverse map has the right derivative; the integrated edge misses
        # the exit's.
        is_beyond = flow.support.beyond(self.tolerance)
        at_boundaries = self._origin_of(flow, jnp.asarray(BOUNDARIES.T), is_beyond.T).T
        return jnp.where(is_beyond, at_boundaries, flow.kept)

    def _relative_growth(self, flow: Flow, m0: Points) -> Points:
        """exp W, less the constant term of W, which alone can underflow."""
        z = jnp.clip((m0 - self._centre) / self._radius, -1, 1)
        total = jnp.zeros_like(z)
        previous = jnp.ones_like(z)
        current = z
        for term in range(1, self.terms):  # By Chebyshev's recurrence.
            total += flow.w[:, term : term + 1] * current
            previous, current = current, 2 * z * current - previous
        return jnp.exp(total)

    def _parcels(self, flow: Flow) -> tuple[Points, Points]:
        """Maturities, and masses over exp W₀."""
        m0, mass = self.initial.parcels(self.kept(flow), self.nodes)
        inside = jnp.where(mass != 0, m0, self._centre)
        return self.position(flow, inside), mass * self._relative_growth(flow, m0)

    def moments(self, flow: Flow, hormones: Levels, order: int) -> Moments:
        m, mass = self._parcels(flow)
        relative = moments_of(m, mass, order, hormones)
        return relative._replace(log_x=relative.log_x + flow.common_growth)

    def _view(self, now: Instant, y: tuple[Flow, Levels]) -> State:
        flow, hormones = y
        return self.moments(flow, hormones, order=1).state(now)

    def _rates(self, now: Instant, y: tuple[Flow, Levels]) -> tuple[Flow, Levels]:
        flow, _ = y
        state = self._view(now, y)
        g, growth = coefficients(self.model, now.t, state)

        # The map follows from g's Taylor series about B. g may be of a lower degree than two.
        zero = jnp.zeros_like(flow.b)
        speed, stretch, bend, *_ = (*about(g, flow.b), zero, zero)
        a = jnp.exp(flow.log_a)

        # W gains Γ at each parcel, which is sampled at Chebyshev's nodes.
        z = chebyshev.chebpts1(self.terms)
        origins = self._centre + self._radius * z[None, :]
        growth_series = evaluate(growth, self.position(flow, origins))
        if self.terms > 1:
            to_series = np.linalg.inv(chebyshev.chebvander(z, self.terms - 1))
            growth_series = growth_series @ to_series.T

        # As cells flow out, an edge of the kept range moves in at their speed over the map's slope.
        outflow = flow.support.outflow_speed(g, self.tolerance)
        from_centre = flow.kept - self._centre.T
        slope = a[None] / (1 + flow.c[None] * from_centre) ** 2
        kept_rate = -outflow / jnp.where(outflow != 0, slope, 1)

        m, mass = self._parcels(flow)
        births = jnp.sum(mass * evaluate(growth, m), axis=1)
        change = Flow(
            b=speed,
            log_a=stretch,
            c=-bend * a,
            w=growth_series,
            kept=kept_rate,
            born=jnp.exp(flow.common_growth) * births,
            support=flow.support.rates(g, self.tolerance),
        )
        return change, hormone_rates_of(self.model, now.t, state)

    def edges(self, flow: Flow) -> Edges:
        return jnp.clip(self.position(flow, self.kept(flow).T).T, 0, 1)

    def cell_averages(self, flow: Flow, cells: int) -> Float[Array, "follicle cell"]:
        """Each face is traced back to its m₀. Those outside the support go to its nearer end."""
        faces = jnp.linspace(0, 1, cells + 1)[None, :]
        first, last = self.kept(flow)[..., None]
        lower, upper = self.edges(flow)[..., None]
        is_below = (faces <= lower) & (faces < 1)
        is_within = (faces > lower) & (faces < upper)
        nearer_end = jnp.where(is_below, first, last)
        m0 = jnp.where(is_within, self._origin_of(flow, faces, is_within), nearer_end)

        growth = functools.partial(self._relative_growth, flow)
        mass_below = self.initial.mass_below(m0, self.nodes, growth)
        return averages_of(mass_below) * jnp.exp(flow.common_growth)[:, None]


def solve_exact(model: FollicleModel, initial: Panels, request: Request) -> Solution:
    parcels = Parcels(model, initial, request)
    flows, hormones, health = parcels.solve(request)
    moments = jax.vmap(functools.partial(parcels.moments, order=request.order))(flows, hormones)
    # One day at a time, since the quadrature needs many times the memory of the result.
    density = jax.lax.map(lambda flow: parcels.cell_averages(flow, request.cells or 0), flows)

    # What is missing has left, but only if an edge has moved. Otherwise it is the solver's error.
    _, initial_masses = initial.parcels(None, parcels.nodes)
    x0 = jnp.sum(initial_masses, axis=1)
    missing = x0[None] + flows.born - jnp.exp(moments.log_x)
    edges_moved = jnp.abs(flows.kept - parcels.origin[None]) > request.tolerance
    lost = jnp.where(edges_moved.any(axis=1), jnp.maximum(missing, 0), 0)

    exit_day = flows.support.exit_day(request.days[-1], request.tolerance)
    extent = Extent(jax.vmap(parcels.edges)(flows), exit_day)
    return Solution(moments, extent, health, density, lost)
