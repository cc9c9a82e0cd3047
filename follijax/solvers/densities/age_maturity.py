"""Densities over cell age and maturity, by MUSCL–Hancock sweeps with Strang's splitting.

Nothing depends on which cycle a cell is in, so age is folded onto one. Maturity cells narrow
towards m_s, where the support contracts onto the sink, and m_s is a face. The state is each cell's
mass, so the stretched grid is uniform in its own coordinate, and the uniform fluxes and limiter
serve. The scheme is of second order, conservative, and non-negative for Courant numbers up to 1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from follijax.models.arrays import PerFollicle, Scalar
from follijax.models.sisyphe_age import AgeSisyphe, OverMaturity
from follijax.solvers.densities.finite_volumes import COURANT, with_ghosts
from follijax.solvers.densities.fluxes import limited_slope, swept, swept_forward
from follijax.solvers.densities.marching import Stride, march, step_within
from follijax.solvers.odes.timeline import Segment
from follijax.solvers.request import Request, SolveStatus

Masses = Float[Array, "follicle age maturity"]
"""The first half of the ages is that of G1, and the first half of the maturities lies below m_s."""
Carried = TypeVar("Carried")
_NARROWEST = 0.9  # A cell at m_s, over the mean cell on the shorter side.
_MATURITIES_PER_AGE = 4  # Cells of each. The density is much smoother in age.
_SHORTEST_STEP = 1e-9  # A rate from a shorter one would be rounding.
_DAUGHTERS = 2.0


class AgeGrid(NamedTuple):
    edges: Float[Array, "1 edge"]
    spacing: Float[Array, "1 edge"]
    """The width of a cell that is centred on each edge."""
    vulnerability: OverMaturity

    @property
    def centres(self) -> Float[Array, " maturity"]:
        return (self.edges[0, 1:] + self.edges[0, :-1]) / 2


class AgeState(NamedTuple):
    masses: Masses
    s: PerFollicle
    s_rate: PerFollicle
    """Over the last step. It predicts FSH in the middle of the next."""
    integral: Scalar
    """Of the summed maturity, over time."""
    ovulation_day: Scalar


def grid_of(model: AgeSisyphe, cells: int) -> AgeGrid:
    """Return a grid whose distance from m_s is a parabola on either side, with one slope there."""
    side = np.linspace(-1, 1, cells + 1)[None, :]
    reach = jnp.where(side < 0, model.m_s, 1 - model.m_s)
    slope = _NARROWEST * jnp.minimum(model.m_s, 1 - model.m_s)
    bend = (reach - slope) * np.abs(side)
    edges = model.m_s + side * (slope + bend)
    spacing = (slope + 2 * bend) * 2 / cells
    return AgeGrid(edges, spacing, model.vulnerability(edges))


def initial_masses(model: AgeSisyphe, grid: AgeGrid, ages: int) -> Masses:
    by_maturity = jnp.diff(model.initial_mass_below(grid.edges))
    return jnp.repeat(by_maturity[:, None] / ages, ages, axis=1)


def solve_over_age(
    model: AgeSisyphe, keeps_density: bool, request: Request
) -> tuple[dict[str, Array], SolveStatus]:
    """On `cells` maturities by a quarter as many ages.

    `ovulation_day` is negative until the threshold is passed.
    """
    cells = request.cells or 0
    grid = grid_of(model, cells)
    masses = initial_masses(model, grid, cells // _MATURITIES_PER_AGE)
    s = _maturity(grid, masses)
    start = AgeState(
        masses=masses,
        s=s,
        s_rate=jnp.zeros_like(s),
        integral=jnp.zeros(()),
        ovulation_day=-jnp.ones(()),
    )

    def saved(y: AgeState) -> dict[str, Array]:
        cycling_masses = y.masses[..., : cells // 2]
        values = {
            "x": y.masses.sum(axis=(1, 2)),
            "cycling": cycling_masses.sum(axis=(1, 2)),
            "s": y.s,
            "ovulation_day": y.ovulation_day,
        }
        if keeps_density:
            ages = y.masses.shape[1]
            values["density"] = y.masses * ages / jnp.diff(grid.edges)[None]
        return values

    step = functools.partial(_step, model, grid)
    found, _, health = march(model, start, request, step=step, save=saved)
    return found, health


def _step(model: AgeSisyphe, grid: AgeGrid, segment: Segment, y: AgeState) -> Stride:
    # In cells a day. Outside G1 the speed in age is 1, and maturity moves in half steps.
    _, ages, _ = y.masses.shape
    by_age = jnp.maximum(jnp.max(model.ageing_in_g1(y.s)), 1) * ages
    by_maturity = jnp.max(jnp.abs(model.maturation(y.s, grid.edges)) / grid.spacing) / 2
    dt = step_within(segment, by_age / COURANT, by_maturity / COURANT)
    midway = y.s + dt / 2 * y.s_rate

    def half_in_maturity(masses: Masses) -> Masses:
        return matured(model, grid, masses, midway, dt / 2)

    def whole_in_age(masses: Masses) -> Masses:
        return aged(masses, model.ageing_in_g1(midway), dt)

    # Strang's splitting, which is of second order.
    masses = _in_turn([half_in_maturity, whole_in_age], [0, 1, 0], y.masses)
    s = _maturity(grid, masses)
    quotient = (s - y.s) / jnp.maximum(dt, _SHORTEST_STEP)
    s_rate = jnp.where(dt > _SHORTEST_STEP, quotient, y.s_rate)

    # The integral is by trapezoids, and the day of ovulation lies linearly within its step.
    integral = y.integral + dt * (y.s.sum() + s.sum()) / 2
    passes = (y.ovulation_day < 0) & (integral >= model.ovulation_threshold)
    gain = jnp.where(passes, integral - y.integral, 1)
    share = (model.ovulation_threshold - y.integral) / gain
    ovulation_day = jnp.where(passes, segment.start + share * dt, y.ovulation_day)

    state = AgeState(masses, s, s_rate, integral, ovulation_day)
    return Stride(state, dt, dt >= segment.length)


def _in_turn(
    stages: list[Callable[[Carried], Carried]], order: list[int], start: Carried
) -> Carried:
    """Apply stages in a loop, so that XLA stores each result.

    Fused, a stencil computes its input many times over.
    """

    def apply(y: Carried, stage: Array) -> tuple[Carried, None]:
        return jax.lax.switch(stage, stages, y), None

    end, _ = jax.lax.scan(apply, start, jnp.array(order))
    return end


def _maturity(grid: AgeGrid, masses: Masses) -> PerFollicle:
    return (masses @ grid.centres).sum(axis=1)


def matured(model: AgeSisyphe, grid: AgeGrid, masses: Masses, s: PerFollicle, dt: Scalar) -> Masses:
    """Transport along maturity, between two halves of the death.

    Cells in S and M stand still, and do not die.
    """
    _, ages, cells = masses.shape
    in_g1_ages = (np.arange(ages) < ages // 2)[None, :, None]
    face_is_above = (np.arange(cells + 1) > cells // 2)[None, None, :]
    cell_is_above = (np.arange(cells) >= cells // 2)[None, None, :]

    # The speed half a step upstream, where the cells that cross a face come from.
    speed = model.maturation(s, grid.edges) / grid.spacing
    stretch = jnp.asarray(jnp.gradient(speed, axis=1))
    courant = jnp.clip(speed * dt * (1 - dt / 2 * stretch), -1, 1)
    courant = jnp.where(in_g1_ages | face_is_above, courant[:, None], 0)

    survival = jnp.exp(-dt / 2 * (1 - model.fsh(s)) * grid.vulnerability)
    survival = jnp.where(in_g1_ages | cell_is_above, survival[:, None], 1)

    # Each stage takes and gives the masses, with two ghosts at either end, and what passes the
    # faces.
    def store(y: tuple[Masses, Masses]) -> tuple[Masses, Masses]:
        return y

    def cross(y: tuple[Masses, Masses]) -> tuple[Masses, Masses]:
        padded, _ = y
        rise = jnp.diff(padded)
        slope = limited_slope(rise[..., :-1], rise[..., 1:])
        return padded, swept(padded[..., 1:-1], slope, courant)

    padded = with_ghosts(with_ghosts(masses * survival))
    padded, passed = _in_turn([store, cross], [0, 1], (padded, jnp.zeros_like(courant)))
    moved = padded[..., 2:-2] - jnp.diff(passed)
    return jnp.where(moved < 0, 0, moved) * survival  # Only rounding takes `moved` below zero.


def aged(masses: Masses, g1_speed: PerFollicle, dt: Scalar) -> Masses:
    """Transport along age. What leaves M enters G1 doubled.

    Slopes are those of the flux, speed times mass, which unlike the mass is continuous between the
    phases.
    """
    _, ages, cells = masses.shape
    cycling = (np.arange(cells) < cells // 2)[None, None, :]
    in_g1_ages = (np.arange(ages) < ages // 2)[None, :, None]
    speed = jnp.where(cycling & in_g1_ages, g1_speed[:, None, None], 1)
    courant = speed * dt * ages
    mitosis = np.where(cycling, _DAUGHTERS, 1.0)

    def from_younger(values: Masses) -> Masses:
        return jnp.concatenate([values[:, -1:] * mitosis, values[:, :-1]], axis=1)

    def from_older(values: Masses) -> Masses:
        return jnp.concatenate([values[:, 1:], values[:, :1] / mitosis], axis=1)

    flux = courant * masses
    slope = limited_slope(flux - from_younger(flux), from_older(flux) - flux)
    leaving = swept_forward(flux, slope, courant)
    moved = masses - leaving + from_younger(leaving)
    return jnp.where(moved < 0, 0, moved)
