"""Simulating a model over cell age and maturity, and its result."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from follijax.errors import require, whole_number
from follijax.models.arrays import Days, Scalar
from follijax.models.base import is_valid
from follijax.models.sisyphe_age import AgeSisyphe
from follijax.runtime.compiling import compiled
from follijax.runtime.devices import check_memory
from follijax.solvers.densities.age_maturity import grid_of, solve_over_age
from follijax.solvers.request import Request, made_safe
from follijax.solvers.trajectory import ByFollicle, Tabulated

AGE_CELLS = 320


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AgeTrajectory(Tabulated):
    """The result of simulating an `AgeSisyphe`. The first axis of each curve is the day.

    Attributes:
        days: the days that were saved.
        ok: whether the solve succeeded.
        steps: how many steps it took.
        failure_day: when the solver gave up. It is infinite if it did not.
        x: each follicle's number of cells.
        s: each follicle's maturity.
        fsh: the level of FSH in the blood.
        cycling: each follicle's share of cells that are in G1, S or M.
        ovulation_day: when the integral of the summed maturity passed its threshold, or infinity.
        vulnerable_zone: the maturities between which cells die at over 1/e of the highest rate.
        edges: the boundaries of the cells of maturity, which are uneven. Those of age are even,
            over one cycle.
        density: with the axes day, follicle, age and maturity, if `cells` or `method` was given.

    Examples:
        >>> fj.simulate(fj.AgeSisyphe(x0=[1.0]), [0.0, 1.0], cells=32).cycling[0].round(6).tolist()
        [1.0]
    """

    days: Days
    ok: Bool[Array, ""]
    steps: Int[Array, ""]
    failure_day: Scalar
    x: ByFollicle
    s: ByFollicle
    fsh: Float[Array, " day"]
    cycling: ByFollicle
    ovulation_day: Scalar
    vulnerable_zone: Float[Array, "2"]
    edges: Float[Array, " edge"]
    density: Float[Array, "day follicle age maturity"] | None

    @property
    def method(self) -> str:
        return "muscl over age and maturity"

    @property
    def s_bar(self) -> ByFollicle:
        return self.s / self.x

    def curves(self) -> dict[str, Array | None]:
        return {"x": self.x, "s": self.s, "fsh": self.fsh, "cycling": self.cycling}


def checked_age_cells(method: str | None, cells: int | None) -> int:
    require(method in (None, "muscl"), "A model over age and maturity has one method, muscl.")
    count = AGE_CELLS if cells is None else whole_number("cells", cells)
    require(
        count >= 16 and count % 8 == 0,
        "Over age and maturity, cells must be a multiple of 8, and at least 16.",
    )
    return count


def simulate_over_age(
    model: AgeSisyphe, request: Request, method: str | None, cells: int | None
) -> AgeTrajectory:
    """Naming the method or the cells asks for the density."""
    count = checked_age_cells(method, cells)
    keeps_density = (method, cells) != (None, None)
    # Beside the saved grids, the solver needs room for about 16.
    grids = 16 + (len(request.days) if keeps_density else 0)
    check_memory(grids * len(model.x0) * count**2 // 2, "Ask for fewer days or cells.")
    return solve_age_model(model, request._replace(cells=count), keeps_density)


@compiled
def solve_age_model(model: AgeSisyphe, request: Request, keeps_density: bool) -> AgeTrajectory:
    days, days_ok = made_safe(request.days)
    found, health = solve_over_age(model, keeps_density, request._replace(days=days))
    edges = grid_of(model, request.cells or 0).edges[0]
    ovulation_day = found["ovulation_day"][-1]
    is_solved = jnp.isinf(health.failure_day) & jnp.isfinite(found["s"]).all()
    half_width = jnp.max(model.width)
    return AgeTrajectory(
        days=request.days,
        ok=is_solved & is_valid(model) & days_ok,
        steps=health.steps.astype(int),
        failure_day=health.failure_day,
        x=found["x"],
        s=found["s"],
        fsh=jax.vmap(model.fsh)(found["s"]),
        cycling=found["cycling"] / jnp.maximum(found["x"], 1e-300),
        ovulation_day=jnp.where(ovulation_day < 0, jnp.inf, ovulation_day),
        vulnerable_zone=jnp.stack([model.m_s - half_width, model.m_s + half_width]),
        edges=edges,
        density=found.get("density"),
    )
