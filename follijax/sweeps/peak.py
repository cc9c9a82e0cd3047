"""Finding the estradiol peak while solving, from each step's own interpolant."""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float

PerMember = Float[Array, " member"]


class Peak(NamedTuple):
    height: PerMember
    time: PerMember


class PeakWatcher(diffrax.AbstractAdaptiveSolver):
    """Tsit5, which also keeps the maximum of the state's last leaf in its solver state."""

    solver: diffrax.Tsit5 = diffrax.Tsit5(scan_kind="lax")

    @property
    def term_structure(self) -> Any:
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args), Peak(y0[-1], jnp.zeros_like(y0[-1]))

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        inner, peak = solver_state
        y1, error, dense, inner, result = self.solver.step(terms, t0, t1, y0, args, inner, made_jump)
        slopes = dense["k"][-1]
        middle = self.interpolation_cls(t0=t0, t1=t1, y0=y0[-1], y1=y1[-1], k=slopes).evaluate((t0 + t1) / 2)
        height, share = _highest(y0[-1], middle, y1[-1], slopes[0], slopes[-1])
        higher = height > peak.height
        peak = Peak(jnp.where(higher, height, peak.height), jnp.where(higher, t0 + share * (t1 - t0), peak.time))
        return y1, error, dense, (inner, peak), result


def _highest(start: PerMember, middle: PerMember, end: PerMember, rise: PerMember, fall: PerMember) -> tuple[Any, Any]:
    """The maximum on (0, 1] of the quartic with these three values and two end slopes, and where it is."""
    whole, half, bend = end - start - rise, middle - start - rise / 2, fall - rise
    a, b, c = (16 * half - 5 * whole + bend, 14 * whole - 32 * half - 3 * bend, 16 * half - 8 * whole + 2 * bend)
    turns = (rise > 0) & (fall < 0)
    share = rise / jnp.where(turns, rise - fall, 1)
    for _ in range(2):  # Newton's method on the slope
        slope, curvature = (
            rise + share * (2 * a + share * (3 * b + share * 4 * c)),
            2 * a + share * (6 * b + share * 12 * c),
        )
        share = jnp.clip(share - slope / jnp.where(curvature < 0, curvature, -jnp.inf), 0, 1)
    top = start + share * (rise + share * (a + share * (b + share * c)))
    inside = turns & (top > end)
    return jnp.where(inside, top, end), jnp.where(inside, share, 1)
