"""Finding the peak of each level while solving, from each step's own interpolant."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from follijax.models.state import Levels
from follijax.solvers.odes.stepping import PerMember, Step, System
from follijax.solvers.odes.timeline import Leg


class Peak(NamedTuple):
    height: PerMember
    day: PerMember


def watched(system: System, levels_in: Callable[[PyTree], Levels], members: int) -> System:
    """The system, with the highest value so far of each level as its memory."""

    def watch(peaks: dict[str, Peak], leg: Leg, step: Step, y1: PyTree) -> dict[str, Peak]:
        higher = {}
        for name, peak in peaks.items():
            own = step._replace(y0=levels_in(step.y0)[name], slopes=levels_in(step.slopes)[name])
            height, within = _highest(own, levels_in(y1)[name])
            day = leg.start + leg.length * (step.first + within * (step.last - step.first))
            beats = height > peak.height
            higher[name] = Peak(jnp.where(beats, height, peak.height), jnp.where(beats, day, peak.day))
        return higher

    starts = {name: jnp.broadcast_to(level, members) for name, level in levels_in(system.start).items()}
    return system._replace(watch=watch, memory={name: Peak(y0, jnp.zeros_like(y0)) for name, y0 in starts.items()})


def _highest(step: Step, end: PerMember) -> tuple[PerMember, PerMember]:
    """One level's maximum within a step, and the share of the step at which it lies."""
    start, rise, fall = step.y0, step.slopes[0], step.slopes[-1]
    turns = (rise > 0) & (fall < 0)

    def on_the_quartic() -> tuple[PerMember, PerMember]:
        """That through the step's start, middle and end, with the slopes at its ends."""
        middle = step.at((step.first + step.last) / 2)
        whole, half, bend = end - start - rise, middle - start - rise / 2, fall - rise
        a, b, c = 16 * half - 5 * whole + bend, 14 * whole - 32 * half - 3 * bend, 16 * half - 8 * whole + 2 * bend
        share = rise / jnp.where(turns, rise - fall, 1)
        for _ in range(2):  # Newton's method on the slope
            slope = rise + share * (2 * a + share * (3 * b + share * 4 * c))
            curvature = 2 * a + share * (6 * b + share * 12 * c)
            share = jnp.clip(share - slope / jnp.where(curvature < 0, curvature, -jnp.inf), 0, 1)
        top = start + share * (rise + share * (a + share * (b + share * c)))
        inside = turns & (top > end)
        return jnp.where(inside, top, end), jnp.where(inside, share, 1)

    # In most steps, no member turns.
    return jax.lax.cond(jnp.any(turns), on_the_quartic, lambda: (end, jnp.ones_like(end)))
