"""Finding the peak of each level while solving, from each step's interpolant."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from follijax.models.state import Levels
from follijax.solvers.odes.runge_kutta import PerMember, RungeKutta, Step, by_member
from follijax.solvers.odes.stepping import System
from follijax.solvers.odes.timeline import Segment


class Peak(NamedTuple):
    height: PerMember
    day: PerMember

    def beaten(self, height: Array, day: Array) -> "Peak":
        higher = height > self.height
        return Peak(jnp.where(higher, height, self.height), jnp.where(higher, day, self.day))


def watched(system: System, method: RungeKutta, levels_in: Callable[[PyTree], Levels], members: int) -> System:
    """Return the system with the highest value so far of each level as its memory."""
    jumps = bool(system.dose or system.conditions)

    def watch(peaks: dict[str, Peak], segment: Segment, step: Step, counts: PerMember, y: PyTree) -> dict[str, Peak]:
        higher = {}
        for name, peak in peaks.items():
            curve = step._replace(dense={key: levels_in(part)[name] for key, part in step.dense.items()})
            first, length, part, start, days = (
                by_member(value, peak.day) for value in (*step[:2], counts, *segment[:2])
            )
            height, within = _highest(method, curve, part, levels_in(y)[name])
            peak = peak.beaten(curve.dense["y0"], start + days * first) if jumps else peak
            higher[name] = peak.beaten(height, start + days * (first + within * length))
        return higher

    starts = {name: jnp.broadcast_to(y0, (*y0.shape[:-1], members)) for name, y0 in levels_in(system.start).items()}
    return system._replace(watch=watch, memory={name: Peak(y0, jnp.zeros_like(y0)) for name, y0 in starts.items()})


def _highest(method: RungeKutta, step: Step, counts: Array, last: Array) -> tuple[Array, Array]:
    """Return one level's maximum and its place, in the part of a step that `counts` and ends at `last`."""
    start, end, rise, fall = step.dense["y0"], step.dense["y1"], step.dense["k"][0], step.dense["k"][-1]
    turns, at_the_end = (rise > 0) & (fall < 0), jnp.broadcast_to(counts, last.shape)

    def on_the_quartic() -> tuple[Array, Array]:
        """That quartic passes through the step's start, middle and end, with the slopes at its ends."""
        middle = method.at(step, jnp.asarray(0.5, start.dtype))
        whole, half, bend = end - start - rise, middle - start - rise / 2, fall - rise
        a, b, c = 16 * half - 5 * whole + bend, 14 * whole - 32 * half - 3 * bend, 16 * half - 8 * whole + 2 * bend
        within = rise / jnp.where(turns, rise - fall, 1)
        for _ in range(2):  # Newton's method on the slope.
            slope = rise + within * (2 * a + within * (3 * b + within * 4 * c))
            curvature = 2 * a + within * (6 * b + within * 12 * c)
            within = jnp.clip(within - slope / jnp.where(curvature < 0, curvature, -jnp.inf), 0, 1)
        top = start + within * (rise + within * (a + within * (b + within * c)))
        inside = turns & (top > last) & (within < counts)
        return jnp.where(inside, top, last), jnp.where(inside, within, counts)

    # In most steps, no member turns.
    return jax.lax.cond(jnp.any(turns), on_the_quartic, lambda: (last, at_the_end))
